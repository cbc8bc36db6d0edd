"""Finds the data columns that a model reads, checks them, and turns them into levels or numbers."""

import re
from collections.abc import Mapping

import numpy as np

from mrdsl.arrays import Bools, Floats, Ints
from mrdsl.bind.covariates.columns import NOT_YET, Animals, Covariates, classes_of, spelt_as
from mrdsl.bind.structure.needs import Needs
from mrdsl.data.dataset import Data
from mrdsl.data.records import Column
from mrdsl.data.timeline import NOWHERE
from mrdsl.errors import DataError, Fault, Span, SpecError, listing, nearest
from mrdsl.language.ir.evaluate import evaluate
from mrdsl.language.ir.expressions import (
    SESSION,
    Basis,
    Expr,
    Label,
    Param,
    Pick,
    Reduce,
    Share,
    Variable,
    is_number,
    show,
    variables,
    walk,
)
from mrdsl.language.ir.graph import Factor, Formula, Parameter, RandomTerm
from mrdsl.language.ir.sites import INCLUSION, is_match, leaf_uses


def read_covariates(needs: Needs, data: Data, first: Ints, end: Ints) -> tuple[Covariates, Animals]:
    """`first` and `end` are the occasions, from 0, on which each history starts and stops."""
    reader = _Reader(needs, data, first, end)
    reader.read()
    return reader.found, reader.animals


class _Reader:
    def __init__(self, needs: Needs, data: Data, first: Ints, end: Ints) -> None:
        self.needs, self.graph, self.data, self.first, self.end = needs, needs.graph, data, first, end
        self.latent = self.graph.entry.form != "first_capture"
        times = tuple(str(t + 1) for t in range(data.occasions))
        sessions = times[: data.time.sessions]
        levels = {"state": (*self.graph.states, NOT_YET), "to": self.graph.states, "code": self.graph.codes}
        levels |= {"time": times, "cohort": sessions, "age": tuple(map(str, range(len(sessions))))}
        levels |= {SESSION: sessions} if data.time.has_sessions else {}
        self.found = Covariates(data.time, levels)
        self.animals, self.built_in = Animals(), self.found.built_in
        self.series: dict[str, list[str | None]] = {}  # the data's column for each occasion

    def read(self) -> None:
        for parameter in self.graph.parameters:
            self.found.formulas[parameter.name] = self._formula(parameter)
        for site in self.needs.sites:
            self._expression(site.expr, site.span)
        for name in self.graph.entry.by or ():
            self._use(name, self.graph.entry.span, categorical=True)
            if name not in self.animals.levels or name in self.found.varying:
                cause = f"abundance cannot be kept apart by '{name}', which is not a lasting trait of the animal"
                raise SpecError(Fault(cause, self.graph.entry.span, "Name a column such as sex or site."))
        groups = self.graph.entry.by
        if groups is None:
            groups = tuple(name for name in self.animals.levels if name not in self.found.varying)
        self.found.by = self.found.ordered(groups)
        for derived in self.graph.derived:
            self._derived(derived.expr, derived.span)
            self._selections(derived.expr, derived.span)
        for share in self.needs.shares:
            span = share.span or self.graph.entry.span
            if len(self._find(share.within, span)) > 1 or _named(share.within, self.data.occasion_columns):
                cause = f"an animal must stay in one social group, but '{share.within}' changes with time"
                raise SpecError(Fault(cause, span, "Name a column with one value for each animal."))
            self.animals.flock = self._levels(share.within)[1][:, 0]
            self.found.numeric.add(show(share))
        if self._has_free_inclusion():
            term = tuple(Factor(label=name, expr=Variable(name), categorical=True) for name in self.found.by)
            self.found.formulas[INCLUSION] = Formula(terms=(term,) if term else ())
        if not self.latent and self.needs.readers.keys() & {"age", "cohort"}:
            self.animals.levels["cohort"] = self.data.time.session[self.first][:, None]

    def _has_free_inclusion(self) -> bool:
        free = any(site.kind == "inclusion" for site in self.needs.sites) and self.graph.entry.inclusion is None
        return free and "formula" not in self.graph.parameter(INCLUSION).model_fields_set

    def _formula(self, parameter: Parameter) -> Formula:
        if self.needs.is_constant(parameter.name):
            return Formula()
        formula = parameter.formula
        terms = tuple(tuple(self._factor(factor, parameter.span) for factor in term) for term in formula.terms)
        random = tuple(self._random(term, parameter.span) for term in formula.random)
        for name in formula.groups:
            self._use(name, parameter.span, categorical=True)
        for pick, span in self.needs.picks(parameter.name):
            self._use(pick.axis, span, categorical=True)
        return formula.model_copy(update={"terms": terms, "random": random}) if terms or random else formula

    def _random(self, term: RandomTerm, span: Span) -> RandomTerm:
        slope = term.slope and self._factor(term.slope, span)
        if slope and slope.categorical:
            remedy = f"For an effect at each of its levels, write (1 | {slope.label}:{':'.join(term.groups)})."
            raise SpecError(Fault(f"{slope.label} is not a number, so it has no slope", slope.expr.span, remedy))
        return term.model_copy(update={"slope": slope})

    def _factor(self, factor: Factor, span: Span) -> Factor:
        span = factor.expr.span or span
        if isinstance(factor.expr, Variable):
            name = factor.expr.name
            text = name not in self.built_in and any(c.numbers is None for c in self._find(name, span) if c)
            text = text or (name == SESSION and name in self.built_in)
            self._use(name, span, factor.categorical or text)
            return factor.model_copy(update={"categorical": factor.categorical or text})
        names = [name for name in variables(factor.expr) if name not in self.built_in]
        own = [n for n in names if self._exists(n) and not _named(n, self.data.occasion_columns)]
        if factor.categorical and any(c.numbers is not None for n in own for c in self._find(n, span) if c):
            return self._classes_of_numbers(factor, span, own)
        self._expression(factor.expr, span)
        if isinstance(factor.expr, Basis) and self.found.numeric.intersection(own):
            self._sample(factor.expr, span, own)
        return factor

    def _sample(self, basis: Basis, span: Span, own: list[str]) -> None:
        """Its knots and centres come from the values that were recorded."""
        if own != variables(basis) or not self.found.numeric.issuperset(own):
            cause = f"{show(basis.operand)} mixes numbers of the animal with other things"
            raise SpecError(Fault(cause, span, f"Put one of them in {basis.function}(...), and join them with ':'."))
        recorded = {name: self._recorded(name, span) for name in own}
        values, counts = np.broadcast_arrays(
            evaluate(basis.operand, lambda leaf: recorded[show(leaf)]), self.data.counts[:, None]
        )
        self.found.samples[basis.operand] = values[np.isfinite(values)], counts[np.isfinite(values)]

    def _classes_of_numbers(self, factor: Factor, span: Span, own: list[str]) -> Factor:
        """factor(weight > 3) becomes a categorical column of its own."""
        if own != variables(factor.expr):
            cause = f"factor({show(factor.expr)}) mixes numbers of the animal with other things"
            raise SpecError(Fault(cause, span, "Give each its own factor(...), and join them with ':'."))
        numbers = {name: self._numbers(name, span) for name in own}
        values = evaluate(factor.expr, lambda leaf: numbers[show(leaf)])
        levels, index = classes_of(factor.expr, values.ravel())
        if (index < 0).any():
            self._missing(factor.label, (index < 0).reshape(values.shape))
        self.found.levels[factor.label] = levels
        self.found.grouped |= dict.fromkeys(own, factor.label)
        self.animals.levels[factor.label] = index.reshape(values.shape)
        self.found.varying |= {factor.label} if values.shape[1] > 1 else set()
        return factor.model_copy(update={"expr": Variable(factor.label)})

    def _expression(self, expr: Expr, span: Span) -> None:
        for leaf, _ in leaf_uses(expr):
            if is_match(leaf):
                self._match(leaf, leaf.span or span)
            elif isinstance(leaf, Variable):
                text = leaf.name not in self.built_in and all(c.order for c in self._find(leaf.name, span) if c)
                self._use(leaf.name, leaf.span or span, categorical=text)
            elif not isinstance(leaf, Param | Share):
                raise TypeError(leaf)

    def _derived(self, expr: Expr, span: Span) -> None:
        for name in variables(expr):
            if name in self.built_in or name in self.animals.levels:
                continue
            if _named(name, self.data.occasion_columns):
                self._use(name, span, categorical=False)
            elif any(name in levels for levels in self.found.levels.values()):
                self.found.bare_levels.add(name)
            else:
                self._find(name, span)
                cause = f"'{name}' differs from animal to animal, so a derived quantity cannot use it"
                raise SpecError(Fault(cause, span, "Use a number in its place, with parts such as phi.baseline."))

    def _selections(self, expr: Expr, span: Span) -> None:
        """What is wrong with one is said when the quantity is worked out."""
        for node in walk(expr):
            over = (Pick(node.over),) if isinstance(node, Reduce) and node.over else ()
            for pick in (pick for pick in getattr(node, "selector", over) if pick.axis not in self.built_in):
                name = spelt_as(pick.axis, [*self.animals.numbers, *self.found.levels, *self.found.by_occasion])
                if name in self.animals.numbers:
                    self._pin(name, pick.labels)
                elif _named(name, self.data.occasion_columns):
                    self._use(name, span, categorical=True)
                elif columns := [column for column in self._own(name) if column]:
                    levels = [level for column in columns if column.numbers is None for level in column.factor()[0]]
                    self.found.selected[name] = tuple(levels) or None

    def _pin(self, name: str, labels: tuple[str, ...]) -> None:
        numbers = [label for label in labels if is_number(label)]
        if numbers:
            self.found.pins[name] = tuple(dict.fromkeys([*self.found.pins.get(name, ()), *numbers]))
        low, high = self.animals.numbers[name].min(), self.animals.numbers[name].max()
        for label in (label for label in numbers if not low <= float(label) <= high):
            self.found.notes.append(f"{name} = {label} is outside the data, which run from {low:g} to {high:g}.")

    def _match(self, match: Expr, span: Span) -> None:
        sides = [side.name for side in match.children if isinstance(side, Variable)]
        present = [name for name in sides if name in self.built_in or self._exists(name)] or sides
        texts = [side.text for side in match.children if isinstance(side, Label)]
        texts += [name for name in sides if name not in present]
        for name in (name for name in present if name not in self.built_in):
            categorical = bool(texts) or any(c.numbers is None for c in self._find(name, span) if c)
            self._use(name, span, categorical)
            known = self.found.levels.get(name) or self.found.by_occasion.get(name, Column(np.array([""]))).factor()[0]
            for text in (text for text in texts if text.casefold() not in map(str.casefold, known)):
                raise SpecError(Fault(f"'{text}' is not a level of {name} in the data", span, nearest(text, known)))
        for name in (name for name in sides if name not in present):
            if present[0] in self.built_in:
                self._find(name, span)
            self.found.bare_levels.add(name)

    def _exists(self, name: str) -> bool:
        return bool(_named(name, self.data.occasion_columns) or self._own(name))

    def _own(self, name: str) -> list[Column | None]:
        """A column of the animal; or its columns name1, name2, ..., one for each occasion."""
        if column := _named(name, self.data.columns):
            return [column]
        if name not in self.series:
            self.series[name] = self._series(name)
        return [self.data.columns[key] if key else None for key in self.series[name]]

    def _series(self, name: str) -> list[str | None]:
        numbered: dict[int, str] = {}
        for key in self.data.columns:
            found = re.fullmatch(re.escape(name) + r"_?(\d{1,9})", key, re.IGNORECASE)
            if found and (int(found[1]) not in numbered or key == f"{name}{found[1]}"):
                numbered[int(found[1])] = key
        if not numbered:
            return []
        numbers, keys = map(list, zip(*sorted(numbered.items()), strict=True))
        match = self.data.time.match(numbers, len(self.data.columns[keys[0]].factor()[0]) < 2)
        columns = f"the columns {keys[0]} to {keys[-1]}" if len(keys) > 1 else f"the column {keys[0]}"
        if match.doubt:
            count = self.data.occasions + (self.data.time.dummy is not None)
            remedy = f"Name them {name}1 to {name}{count}, one for each occasion of the file. Some may be blank."
            cause = f"{columns} cannot be matched to the occasions: {match.doubt}"
            self.found.faults.append(Fault(cause, Span(self.data.source), remedy))
        if match.how and match.places[0] != NOWHERE:
            whose = "session's" if "session" in match.how else "occasion's"
            self.found.notes.append(f"Of {columns}, {keys[match.places[0]]} was taken as the first {whose}.")
        if unused := [key for place, key in enumerate(keys) if place > max(match.places)]:
            self.found.notes.append(f"There is no occasion for {listing(unused)}, which `{name}` leaves out.")
        return [None if place == NOWHERE else keys[place] for place in match.places]

    def _find(self, name: str, span: Span) -> list[Column | None]:
        of_occasion, own = _named(name, self.data.occasion_columns), self._own(name)
        if of_occasion and own:
            cause = f"'{name}' is both a column of {self.data.source} and a covariate of the occasions"
            raise DataError(Fault(cause, span, "Rename one of them."))
        columns: list[Column | None] = [of_occasion] if of_occasion else own
        if not columns and name == SESSION:
            remedy = "Give --sessions, as in --sessions 2,2,4: the number of occasions in each."
            raise DataError(Fault(f"this uses `session`, and {self.data.source} has no sessions", span, remedy))
        if not columns:
            known = [*self.data.columns, *self.data.occasion_columns]
            known += sorted({re.sub(r"\d+$", "", column) for column in known} - set(known))
            hint = nearest(name, known) if known else "The data have no covariates."
            remedy = f"{hint} Columns are named by --groups, --covariates, --occasion or the file's header."
            raise DataError(Fault(f"'{name}' is neither a parameter nor a column of {self.data.source}", span, remedy))
        for column in columns:
            if column and column.doubt:
                raise DataError(column.doubt)
        return columns

    def _use(self, name: str, span: Span, categorical: bool) -> None:
        if name in self.built_in:
            return
        self._find(name, span)
        if column := _named(name, self.data.occasion_columns):
            self.found.by_occasion[name] = self._of_occasions(name, column, span, categorical)
        elif not categorical:
            self.animals.numbers[name] = self._numbers(name, span)
            self.found.numeric.add(name)
        elif name not in self.animals.levels:
            self.found.levels[name], self.animals.levels[name] = self._levels(name)

    def _of_occasions(self, name: str, column: Column, span: Span, categorical: bool) -> Column:
        if column.numbers is None and not categorical:
            raise _not_numeric(name, span)
        count, index = self.found.occasions, column.factor()[1]
        present = np.zeros(count, dtype=bool)
        present[: len(index)] = index >= 0
        missing = np.flatnonzero(self._needed(name).any(axis=0) & ~present)
        if len(index) < count and self.needs.kinds_reading(name) - {"move"}:
            cause = f"'{name}' has {len(index)} values, one for each interval, but is used on occasions"
            raise DataError(Fault(cause, span, f"Give {count} values, starting with the first occasion."))
        if missing.size:
            cause = f"'{name}' has no value for occasion {listing(missing + 1)}"
            raise DataError(Fault(cause, span, "Give one: the model uses it there."))
        self.found.gaps[name] = ~present
        return column.take(np.where(present, np.arange(count), present.argmax()))

    def _needed(self, name: str) -> Bools:
        """Where, by row and occasion, the likelihood reads a column."""
        time, kinds, timeline = np.arange(self.found.occasions), self.needs.kinds_reading(name), self.data.time
        if self.latent:
            moving = timeline.closes & (time < time[-1]) & ("move" in kinds)
            return (moving | (timeline.opens & ("entry" in kinds)) | bool(kinds - {"move", "entry"}))[None]
        # The chance of being caught in a session takes in all its occasions.
        first = timeline.openings[timeline.session[self.first]][:, None]
        end = timeline.closings[timeline.session[self.end]][:, None]
        mix = timeline.has_sessions or any(arrival.code is None for arrival in self.graph.entry.arrivals)
        moving, looking = timeline.closes & (first <= time) & (time < end), (first + (not mix) <= time) & (time <= end)
        return (moving & ("move" in kinds)) | (looking & ("look" in kinds)) | ((time == first) & ("entry" in kinds))

    def _recorded(self, name: str, span: Span) -> Floats:
        """NaN where there is no value."""
        columns = self._own(name)
        if any(column.numbers is None for column in columns if column):
            raise _not_numeric(name, span)
        blank = np.full(len(self.first), np.nan)
        values = np.stack([blank if c is None or c.numbers is None else c.numbers for c in columns], axis=1)
        if not any(columns):
            raise DataError(*self.found.faults)
        return values

    def _numbers(self, name: str, span: Span) -> Floats:
        values = self._recorded(name, span)
        absent = ~np.isfinite(values)
        self._check_present(name, absent)
        if absent.any():
            present = np.maximum((~absent).sum(axis=0), 1)
            means = np.where(absent.all(axis=0), values[~absent].mean(), np.where(absent, 0, values).sum(0) / present)
            values = np.where(absent, means, values)
        return values

    def _levels(self, name: str) -> tuple[tuple[str, ...], Ints]:
        columns = self._own(name)
        factors = [column.factor() if column else ((), np.full(len(self.first), -1)) for column in columns]
        levels = tuple(dict.fromkeys(level for own, _ in factors for level in own))
        if len(columns) > 1:
            levels = tuple(sorted(levels, key=lambda level: (len(level), level)))
        index = np.stack([np.array([*map(levels.index, own), -1])[index] for own, index in factors], axis=1)
        self._check_present(name, index < 0)
        return levels, np.maximum(index, 0)

    def _check_present(self, name: str, absent: Bools) -> None:
        if absent.shape[1] > 1:
            self.found.varying.add(name)
            absent = absent & self._needed(name) if not absent.all() else absent
        if absent.any():
            self._missing(name, absent)

    def _missing(self, name: str, absent: Bools) -> None:
        rows = np.flatnonzero(absent.any(axis=1))
        column, time = name, int(absent[rows[0]].argmax())
        if absent.shape[1] > 1 and name in self.series:
            column = self.series[name][time] or f"{name}{time + 1}"
        lines = np.unique(self.data.lines[rows])
        cause = f"'{column}' has no value here, and the model uses it"
        cause += f" (it is missing on lines {listing(lines)})" if len(lines) > 1 else ""
        remedy = "Fill it in, remove those animals from the file, or leave it out of the model."
        raise DataError(Fault(cause, Span(self.data.source, int(self.data.lines[rows[0]])), remedy))


def _named(name: str, columns: Mapping[str, Column]) -> Column | None:
    """The column of this name; failing that, the only one that differs from it in letter case alone."""
    alike = {key: column for key, column in columns.items() if key.casefold() == name.casefold()}
    return alike.get(name) or (next(iter(alike.values())) if len(alike) == 1 else None)


def _not_numeric(name: str, span: Span) -> DataError:
    remedy = f'Use it as a term of a formula, or compare it with a level: {name} == "…".'
    return DataError(Fault(f"'{name}' holds text, but is used here as a number", span, remedy))
