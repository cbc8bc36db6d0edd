"""The rows of one fit, at each combination of the chosen values."""

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mrdsl.analyses.prediction.choices import Choices, as_level, classes_at, names_in
from mrdsl.arrays import Floats
from mrdsl.bind.derive.rows import Reported, Row, even_census, numpy_quantities, numpy_scope, quantities, rows_of
from mrdsl.bind.derive.table import NamedArray
from mrdsl.bind.elsewhere import at_values
from mrdsl.bind.layout import Layout
from mrdsl.bind.weights import numeric
from mrdsl.errors import Fault, MrdslError, Span, listing
from mrdsl.inference.estimate import Estimate, Status
from mrdsl.inference.intervals import of_scales
from mrdsl.inference.result import Result
from mrdsl.language.ir.derived import behind
from mrdsl.language.ir.evaluate import constant_bounds, has_moving_bounds
from mrdsl.language.ir.expressions import SESSION, Chance, Param, Quantity, Tally, Variable

_DRAWS, _STEP = 2000, 1e-5


class Predictor:
    def __init__(self, fit: Result, choices: Choices) -> None:
        self.fit, self.layout, self.choices, self.names = fit, fit.problem.layout, choices, names_in(fit)
        self.numbers = [name for name in choices if name in self.names.numbers]
        self.fitted = {estimate.row.label: estimate for estimate in fit.outcome.estimates}
        own = numpy_quantities(fit.problem, fit.model.derive)
        self.reported = {q.name: q for q in own if q.kind == "derived" or q.name in self.layout.designs}
        self.moving = [own.name for own in self.layout.graph.parameters if has_moving_bounds(own)]
        # A random effect is 0 unless its level is chosen.
        chosen = {*choices, *[SESSION] * ("time" in choices)}
        self.at_zero = {name: own for name, own in self.layout.deviates.items() if not own.axes or own.axes - chosen}

    def _parts(self, name: str) -> list[Any]:
        return [Param(name)] if name in self.layout.designs else list(behind(Quantity(name), self.layout.graph))

    def counts_animals(self, name: str) -> bool:
        return any(isinstance(part, Tally | Chance) for part in self._parts(name))

    def reads(self, name: str) -> set[str]:
        """The columns and axes that a parameter or a derived quantity depends on."""
        needs, found = self.layout.skeleton.needs, set(self.reported[name].table.names)
        for part in self._parts(name):
            if isinstance(part, Param | Variable):
                found |= needs.reads(part) - {pick.axis for pick in getattr(part, "selector", ())}
        return found | ({"time"} if found & {"t", SESSION} else set())

    def dependent(self, numbers: Collection[str]) -> list[str]:
        """What is given when no names are: all that depends on the chosen numbers; or, with none, on the levels."""
        found = [name for name in self.reported if self.reads(name) & {*(numbers or self.choices)}]
        if numbers:
            return [name for name in found if not self.counts_animals(name)]
        return [n for n in found if not self.counts_animals(n) or {*self.choices} <= {*self.reported[n].table.names}]

    def zeroed(self, name: str) -> list[str]:
        """The random effects behind it that are put at 0."""
        needs = self.layout.skeleton.needs
        owners = {own for part in self._parts(name) if isinstance(part, Param) for own in needs.parameters_behind(part)}
        effects = [own for owner in sorted(owners) for own in self.layout.designs[owner].random]
        return [own.name for own in effects if own.origin.own in self.at_zero and not self.counts_animals(name)]

    def estimates(self, names: Sequence[str]) -> list[Estimate]:
        for name in (name for name in names if self.numbers and self.counts_animals(name)):
            cause = f"{name} is of the whole population, so it has no value at a chosen {self.numbers[0]}"
            raise MrdslError(Fault(cause, Span("--at"), "It is among the fit's own estimates."))
        # The rest keep the fit's own rows, with their profiles and their drawn counts.
        anew = [name for name in names if self.reads(name) & {*self.numbers} or self.zeroed(name)]
        found: dict[str, list[Estimate]] = {name: [] for name in names}
        tables: dict[tuple[float, ...], dict[str, NamedArray]] = {}
        for labels in itertools.product(*self.choices.values()):
            setting = dict(zip(self.choices, labels, strict=True))
            numbers = {name: float(setting[name]) for name in self.numbers}
            if (key := tuple(numbers.values())) not in tables:
                tables = {key: self._tables(numbers, anew)}
            levels = {name: label for name, label in setting.items() if name in self.names.levels}
            levels |= classes_at(self.names, numbers)
            for name in names:
                found[name] += self._at(name, tables[key].get(name), levels, setting)
        return [estimate for name in names for estimate in self._merged(found[name])]

    @cached_property
    def _thetas(self) -> Floats:
        """Draws; or the maximum, a step up each entry, a step down each, and two places kept for moving bounds."""
        thetas = self.fit.thetas(_DRAWS)
        if self.fit.outcome.draws is None:
            steps = _STEP * np.eye(thetas.shape[1])
            thetas = np.vstack([thetas, thetas + steps, thetas - steps, thetas, thetas])
        thetas = thetas.copy()
        thetas[:, [place for own in self.at_zero.values() for place in own.places.values()]] = 0
        return thetas

    def _tables(self, numbers: Mapping[str, float], names: Collection[str]) -> dict[str, NamedArray]:
        if not names:
            return {}
        layout = at_values(self.layout, numbers)
        with np.errstate(all="ignore"):
            values = numeric.at_thetas(layout.skeleton, layout.rows_frame, self._thetas)
            if self.fit.outcome.draws is None:
                values |= {name: _with_bounds(layout, name, values[name], self._thetas[0]) for name in self.moving}
            scope = numpy_scope(replace(self.fit.problem, layout=layout), values, self._thetas, even_census(layout))
            return {own.name: own.table for own in quantities(scope, self.fit.model.derive) if own.name in names}

    def _at(
        self, name: str, table: NamedArray | None, levels: Mapping[str, str], setting: Mapping[str, str]
    ) -> list[Estimate]:
        def selected(table: NamedArray) -> NamedArray:
            for axis, label in levels.items():
                table = table.at(axis, before_last=0) if label == "last" else table.at(axis, label)
            return table

        # Selecting from the numbers of the fit's rows shows which of them each new row stands for.
        whole, labels = self.reported[name].table, [row.label for row in rows_of(self.reported[name])]
        places = selected(replace(whole, values=(np.cumsum(whole.valid) - 1).reshape(1, *whole.valid.shape)))
        if lacking := [label for label in labels if label not in self.fitted]:
            cause = f"this fit was saved by another release, and has no row {lacking[0]}"
            raise MrdslError(Fault(cause, None, "Run it again: mrdsl refit DIR --out NEW."))
        own = [self.fitted[labels[place]] for place in places.flat()[0]]
        if table is not None and own:
            own = list(
                self._with_intervals(own, np.broadcast_to(selected(table).flat(), (len(self._thetas), len(own))))
            )
        index: Any = {axis: self._level(axis, label) for axis, label in setting.items()}
        rows = rows_of(Reported(name, self.reported[name].kind, places, False))
        return [e._replace(row=replace(e.row, index={**row.index, **index})) for e, row in zip(own, rows, strict=True)]

    def _level(self, axis: str, label: str) -> Any:
        """An occasion that is given by its name stands in the index by its number, as in any result."""
        time = self.layout.covariates.time
        named = axis in ("time", "cohort", SESSION) and axis in self.layout.covariates.built_in and label != "last"
        place = time.along(axis).occasion(label) if named else None
        alike = [level for level in self.names.levels.get(axis, ()) if level.casefold() == label.casefold()]
        return as_level(axis, alike[0] if len(alike) == 1 else label) if place is None else place + 1

    def _with_intervals(self, fitted: Sequence[Estimate], values: Floats) -> Iterator[Estimate]:
        """`values` is (one of `_thetas`, row)."""
        rows = [replace(own.row, floor=0.0) for own in fitted]
        if self.fit.outcome.draws is None:
            yield from self._by_delta_method(rows, fitted, values)
            return
        lower, median, upper = np.quantile(values, [0.025, 0.5, 0.975], axis=0).tolist()
        for i, (row, own) in enumerate(zip(rows, fitted, strict=True)):
            mean, sd = float(values[:, i].mean()), float(values[:, i].std(ddof=1))
            unsure = own.status == "confounded" or not np.isfinite(mean)
            status: Status = "confounded" if unsure else "ok" if np.ptp(values[:, i]) else "fixed"
            yield Estimate(row, mean, sd, lower[i], upper[i], status, {"median": median[i]})

    def _by_delta_method(self, rows: list[Row], fitted: Sequence[Estimate], values: Floats) -> Iterator[Estimate]:
        value, (above, below) = values[0], np.split(values[1:-2], 2)
        with np.errstate(invalid="ignore"):
            gradients, ranges = (above - below).T / (2 * _STEP), of_scales(rows, value)
        if rows[0].kind == "parameter" and (bounds := constant_bounds(self.layout.graph.parameter(rows[0].name))):
            ranges.low[:], ranges.high[:] = bounds
        elif rows[0].name in self.moving:
            ranges.low[:], ranges.high[:] = values[-2:]
        size, covariance = np.linalg.norm(gradients, axis=1), self.fit.outcome.covariance
        boundary, flat = ranges.unsettled(value, np.linalg.norm(gradients @ self.fit.flat, axis=1), size)
        assert covariance is not None
        errors = np.sqrt(np.maximum((gradients @ covariance * gradients).sum(axis=1), 0))
        lower, upper = ranges.wald(value, errors)
        for i, (row, own) in enumerate(zip(rows, fitted, strict=True)):
            status: Status = "confounded" if flat[i] or not np.isfinite(value[i] + size[i]) else "ok"
            if status == "ok" and (boundary[i] or not size[i]):
                status = "fixed" if not size[i] and (own.status == "fixed" or not boundary[i]) else "boundary"
            spread = (errors[i], lower[i], upper[i]) if status == "ok" else (np.nan,) * 3
            yield Estimate(row, *map(float, (value[i], *spread)), status)  # type: ignore[call-arg,arg-type]

    def _merged(self, estimates: list[Estimate]) -> list[Estimate]:
        """Without each axis that the chosen values have left with nothing to tell apart."""
        idle = ["time", SESSION, *(axis for own in self.at_zero.values() for axis in sorted(own.axes))]
        for axis in (axis for axis in dict.fromkeys(idle) if axis not in self.choices):
            groups: dict[str, list[Estimate]] = {}
            for own in estimates:
                row = replace(own.row, index={key: level for key, level in own.row.index.items() if key != axis})
                groups.setdefault(row.label, []).append(own._replace(row=row))
            numbers = [np.array([own[1:5] for own in group]) for group in groups.values()]
            if all(np.allclose(own, own[0], rtol=1e-7, atol=1e-12, equal_nan=True) for own in numbers):
                estimates = [group[0] for group in groups.values()]
        return estimates

    def warnings(self) -> Iterator[str]:
        for name in (name for name in self.numbers if self.names.numbers[name].size):
            low, high = np.nanmin(self.names.numbers[name]), np.nanmax(self.names.numbers[name])
            slack = 1e-9 * max(abs(low), abs(high))
            if outside := [own for own in self.choices[name] if not low - slack <= float(own) <= high + slack]:
                yield f"{name} = {listing(outside, 4)} is outside the data, which run from {low:g} to {high:g}."
        if self.fit.outcome.draws is None and "settings" in self.fit.outcome.details:
            yield "What depends on the chosen numbers is given for the best setting of the indicators alone."
        if not self.fit.converged:
            yield "The fit did not converge, so do not use these."


def _with_bounds(layout: Layout, name: str, values: Floats, theta: Floats) -> Floats:
    """The values of a `between` by (one of the thetas, ...), with its bounds at theta in the last two places."""
    values = values.copy()
    values[-2], values[-1] = numeric.bounds_at(layout.skeleton, layout.rows_frame, theta, name)
    return values
