"""True values, as a user gives them: by cell, or by baseline, coefficients and standard deviations."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from mrdsl.arrays import Bools, Floats, Index
from mrdsl.bind.covariates.places import Profiles
from mrdsl.bind.layout import Layout
from mrdsl.bind.parameters.constraints import SLACK, select
from mrdsl.bind.parameters.design import by_part
from mrdsl.bind.parameters.frame import Frame
from mrdsl.bind.parameters.terms import BASELINE
from mrdsl.bind.parameters.theta import Role
from mrdsl.bind.problem import Problem
from mrdsl.bind.weights import numeric
from mrdsl.bind.weights.admissible import check_weights
from mrdsl.errors import Fault, Span, SpecError, listing, nearest
from mrdsl.language.ir.evaluate import constant_bounds, logistic, logit
from mrdsl.language.ir.expressions import Pick, Selector
from mrdsl.language.ir.links import LINKS
from mrdsl.language.ir.sites import INCLUSION

TrueValues = Mapping[str, float | Sequence[float]] | Sequence[str]
_TARGET = re.compile(r"\s*([^\s.\[\]=]+)(?:\.([^\[\]]+?))?\s*(?:\[(.*)\])?\s*")
_RANGES: dict[str, tuple[float, float]] = {
    "probability": (0, 1),
    "simplex": (0, 1),
    "indicator": (0, 1),
    "positive": (0, np.inf),
}


class Given(NamedTuple):
    name: str
    part: str | None
    selector: Selector
    values: Floats
    span: Span


@dataclass(frozen=True, eq=False)
class Truth:
    layout: Layout
    theta: Floats  # NaN where the cells were given and no coefficients could give them
    cells: Mapping[str, Floats] = field(default_factory=dict)  # values that take the place of theta's; else NaN
    notes: tuple[str, ...] = ()

    def _frame(self, profiles: Profiles) -> Frame:
        frame = self.layout.report_frame if profiles is self.layout.classes else self.layout.frame(profiles)
        return self._with_cells(frame)._replace(wider=frame.wider and self._with_cells(frame.wider))

    def _with_cells(self, frame: Frame) -> Frame:
        spreads = dict(frame.spreads)
        for name, given in self.cells.items():
            value = np.where(np.isnan(given), self.layout.skeleton.rules[name].fixed, given)
            spreads[name] = spreads[name]._replace(fixed=~np.isnan(value), value=np.nan_to_num(value))
        return frame._replace(spreads=spreads)

    def values(self, profiles: Profiles) -> dict[str, Floats]:
        return numeric.at_theta(self.layout.skeleton, self._frame(profiles), self._finite_theta())

    def _finite_theta(self) -> Floats:
        return np.nan_to_num(self.theta, posinf=700, neginf=-700)

    def table(self, profiles: Profiles, check: bool = False) -> Floats:
        """The table of weights, for real animals."""
        skeleton, frame = self.layout.skeleton, self._frame(profiles)
        values = numeric.at_theta(skeleton, frame, self._finite_theta())
        table = numeric.table(skeleton, frame, values)
        if check:
            check_weights(skeleton, frame, values, table)
        return table

    def with_deviates(self, rng: np.random.Generator) -> "Truth":
        """With the random intercepts on time and groups drawn anew."""
        theta, places = self.theta.copy(), self.layout.places(Role.DEVIATE)
        theta[places] = rng.standard_normal(len(places))
        return replace(self, theta=theta)


def parse_true(true: TrueValues, what: str = "true values") -> list[Given]:
    items: Iterable[tuple[str, object]]
    if isinstance(true, Mapping):
        items = true.items()
    else:
        items = (text.rpartition("=")[::2] for text in ([true] if isinstance(true, str) else true))
    found = []
    for target, value in items:
        span = Span(what, text=f"{target.strip()} = {str(value).strip()}" if target else str(value))
        try:
            values = np.array(value.replace(",", " ").split() if isinstance(value, str) else value, dtype=float).ravel()
        except (TypeError, ValueError):
            values = np.zeros(0)
        if not (match := _TARGET.fullmatch(target)) or not values.size or not np.isfinite(values).all():
            remedy = 'Write them as "phi = 0.7", "b = 0.4, 0.3, 0.3", "p[sex = M] = 0.5" or "phi.weight = 0.2".'
            raise SpecError(Fault("this is not a parameter, an equals sign and numbers", span, remedy))
        clauses = match[3].split(",") if match[3] else []
        found.append(
            Given(
                match[1],
                match[2] and "".join(match[2].split()),
                tuple(_pick(clause, span) for clause in clauses),
                values,
                span,
            )
        )
    return found


def _pick(clause: str, span: Span) -> Pick:
    axis, _, label = (word.strip() for word in clause.rpartition("="))
    if not axis or not label:
        raise SpecError(Fault(f"'{clause.strip()}' is not a selector", span, "Write it as time = 2, or state = adult."))
    if last := re.fullmatch(r"last\s*(?:-\s*(\d+))?", label):
        return Pick(axis, before_last=int(last[1] or 0))
    return Pick(axis, (label.strip("\"'"),))


def checked_truth(problem: Problem, true: TrueValues) -> Truth:
    """Raises unless the values give these animals weights that are probabilities."""
    truth = resolve_truth(problem.layout, true)
    if problem.flock_of_row is None:
        truth.table(problem.profiles, check=True)
    return truth


def given_for(layout: Layout, values: TrueValues, what: str = "true values") -> list[Given]:
    given = parse_true(values, what)
    for item in (item for item in given if item.name not in layout.designs):
        remedy = nearest(item.name, layout.designs)
        raise SpecError(Fault(f"the model has no parameter '{item.name}'", item.span, remedy))
    return given


def resolve_truth(layout: Layout, true: TrueValues, fill: bool = False) -> Truth:
    """With `fill`, what is not given takes an ordinary value; without it, that is an error."""
    given = given_for(layout, true)
    theta, cells, notes, missing = np.zeros(len(layout.roles)), {}, [], []
    theta[layout.places(Role.LOG_SD)] = -np.inf
    for name in layout.designs:
        own = GivenParameter(layout, name, theta)
        if (values := own.read(given)) is not None:
            cells[name] = values
        notes += own.notes
        if own.missing and (fill or name == INCLUSION):
            own.fill()
        else:
            missing += own.missing
    if missing:
        remedy = 'Give each with --true, as in --true "phi = 0.7"; or let --fill choose ordinary values.'
        raise SpecError(Fault(f"there is no true value for {listing(missing)}", None, remedy))
    return Truth(layout, theta, cells, tuple(notes))


class GivenParameter:
    """Reads the true values of one parameter into theta."""

    def __init__(self, layout: Layout, name: str, theta: Floats) -> None:
        self.layout, self.name, self.theta, self.design = layout, name, theta, layout.designs[name]
        self.cells, self.rules = layout.skeleton.cells[name], layout.skeleton.rules[name]
        self.parameter, self.touched = self.cells.parameter, layout.reach.touched[name]
        self.free = self.touched & self.rules.free
        self.notes: list[str] = []
        self.missing: list[str] = []
        # Its standard deviations and correlations.
        rows = ((row.partition("."), place) for place, names in layout.names_of_place.items() for row in names)
        self.of_effects = {part: place for (owner, _, part), place in rows if owner == name}

    def values(self, given: list[Given]) -> tuple[Floats, Floats, list[Given], list[Given]]:
        """Of its cells and its coefficients, NaN where they are not given; and the statements that gave each."""
        # What two parameters have in common can be given for either.
        names = self.layout.names_of_place
        own = {row: part for part, place in self.of_effects.items() for row in names[place]}
        given = [
            item._replace(name=self.name, part=own[row]) if (row := f"{item.name}.{item.part}") in own else item
            for item in given
        ]
        given = [item for item in given if item.name == self.name]
        parts = [item for item in given if item.part]
        plain = [item for item in given if not item.part]
        # Beside coefficients, one number for the whole parameter is its baseline.
        one_number = len(plain) == 1 and not plain[0].selector and len(plain[0].values) == 1
        if parts and one_number and BASELINE in by_part(self.design.coefficients) and not self.parameter.axis:
            parts, plain = [plain[0]._replace(part=BASELINE), *parts], []
        coefficients = self._coefficients(parts)
        values = np.full(len(self.cells), np.nan)
        for item in plain:
            self._assign(values, item)
        if plain:
            self._complete(values, plain[-1].span)
        return values, coefficients, plain, parts

    def read(self, given: list[Given]) -> Floats | None:
        """Gives the cells' values, where these and not theta are what counts."""
        values, coefficients, plain, parts = self.values(given)
        unknown = np.isnan(values) & self.free & self.design.applies
        if unknown.any() and (plain or not parts) and (self.design.places.size or not parts):
            every = (unknown == self.design.applies & self.touched).all()
            self.missing = [self.name] if every else [self._label(c) for c in np.flatnonzero(unknown)]
        elif parts and not plain and BASELINE in (own := by_part(self.design.coefficients)):
            self.missing = [f"{self.name}.{BASELINE}"] * bool(np.isnan(coefficients[own[BASELINE]]).any())
        exact = self._solve(values, coefficients)
        if parts and not exact:
            cause = f"the values given for {self.name} cannot come from its formula with those coefficients"
            raise SpecError(Fault(cause, plain[-1].span, "Give its baseline and coefficients, or its cells alone."))
        self._note_zeros(parts)
        return values if plain and not parts else None

    def _label(self, cell: Index) -> str:
        return self.cells.label(cell, self.layout.covariates)

    def _note_zeros(self, given: list[Given]) -> None:
        slopes = [c.part for j, c in enumerate(self.design.coefficients) if self.design.matrices[1:, :, j].any()]
        unsaid = {*slopes, *self.of_effects} - {item.part for item in given}
        if unsaid and not self.missing:
            self.notes.append(
                f"No true value was given for {listing(f'{self.name}.{p}' for p in sorted(unsaid))}: taken as 0."
            )

    def fill(self) -> None:
        rng = np.random.default_rng(list(self.name.encode()))
        entering = any(
            site.kind == "entry" and self.name in self.layout.skeleton.lookups[i]
            for i, site in enumerate(self.layout.skeleton.needs.sites)
        )
        centre = (
            -1.0
            if entering and self.layout.graph.entry.form != "first_capture"
            else -0.8
            if self.parameter.axis
            else 0.6
        )
        eta = centre + rng.uniform(-0.4, 0.4, len(self.cells))
        eta = (eta if self.parameter.link == "logit" else self._link(logistic(eta))) * self.design.applies
        fitted = np.linalg.lstsq(self.design.matrices[0], eta)[0]
        self.theta[self.design.places] = 1.0 if self.parameter.type == "indicator" else fitted
        for random in self.design.random:
            self.theta[random.log_sd] = (
                np.log(0.5 / random.size) if np.isinf(self.theta[random.log_sd]) else self.theta[random.log_sd]
            )

    def _check_range(self, item: Given, low: float, high: float) -> None:
        whole = self.parameter.type != "indicator" or np.isin(item.values, (0, 1)).all()
        if not whole or (item.values < low).any() or (item.values > high).any():
            span = "0 or 1" if self.parameter.type == "indicator" else f"from {low:g} to {high:g}"
            raise SpecError(Fault(f"{self._as_given(item)} cannot have this value", item.span, f"It is {span}."))

    def _as_given(self, item: Given) -> str:
        return (item.span.text or self.name).partition("=")[0].strip() if item.part else self.name

    def _range(self) -> tuple[float, float]:
        return constant_bounds(self.parameter) or _RANGES.get(self.parameter.type, (-np.inf, np.inf))

    def _link(self, values: Floats, bounds: Any = None) -> Floats:
        low, high = bounds or self._range()
        with np.errstate(all="ignore"):
            if self.parameter.type in ("real", "indicator"):
                return values
            if self.parameter.type in ("positive", "simplex"):
                return np.log(values)
            return LINKS[self.parameter.link].linked((values - low) / (high - low))

    def _coefficients(self, parts: list[Given]) -> Floats:
        """In the user's units; NaN where not given."""
        design = self.design
        found, terms = np.full(len(design.places), np.nan), dict(by_part(design.coefficients))
        sds, said = self.of_effects, dict[int, Given]()
        for item in parts:
            if item.part in sds:
                is_sd = self.layout.roles[sds[item.part]] == Role.LOG_SD
                self._check_range(item, *((0, np.inf) if is_sd else (-1, 1)))
                before = said.setdefault(sds[item.part], item)
                if self._as_given(before) != self._as_given(item) and before.values[0] != item.values[0]:
                    cause = f"{self._as_given(item)} is the same thing as {self._as_given(before)}, with another value"
                    raise SpecError(Fault(cause, item.span, "Give one of them."))
                with np.errstate(divide="ignore"):
                    self.theta[sds[item.part]] = np.log(item.values[0]) if is_sd else logit((1 + item.values[0]) / 2)
                continue
            part = BASELINE if item.part == "intercept" else str(item.part)
            places = [j for j in terms.get(part, ()) if self._selects(j, item.selector)]
            if not places:
                remedy = nearest(part, [*(str(c) for c in design.coefficients), *sds])
                raise SpecError(Fault(f"{self.name} has no such part", item.span, remedy))
            if len(item.values) not in (1, len(places)):
                raise self._wrong_count(item, [f"{self.name}.{design.coefficients[j]}" for j in places])
            if item.part == BASELINE:
                self._check_range(item, *self._range())
            found[places] = self._link(item.values) if item.part == BASELINE else item.values
        return found

    def _selects(self, j: int, selector: Selector) -> bool:
        coefficient = self.design.coefficients[j]
        own = {axis.name: axis.levels[i] for axis, i in zip(coefficient.axes, coefficient.levels, strict=True)}
        return all(own.get(pick.axis) in pick.labels for pick in map(self.cells.own, selector))

    def _wrong_count(self, item: Given, labels: list[str]) -> SpecError:
        cause = f"{len(item.values)} values were given for {len(labels)} cells"
        return SpecError(Fault(cause, item.span, f"Give one for all, or one for each of: {listing(labels, 20)}."))

    def _assign(self, values: Floats, item: Given) -> None:
        self._check_range(item, *self._range())
        rules = self.rules
        # A selector on an axis that the parameter lacks would give one group's value to all.
        chosen = select(self.cells, item.selector, self.layout.covariates, item.span) & self.touched
        free = chosen & rules.free
        lists = [chosen, free, free & (rules.root == np.arange(len(free))), free & ~rules.reference]
        if len(item.values) == 1:
            cells: Bools = free if free.any() else chosen
            sums = np.bincount(rules.family, cells * item.values[0] + np.nan_to_num(rules.fixed))[rules.family[cells]]
            if self.parameter.axis and (cells & ~rules.reference).any() and (abs(sums - 1) > 1e-6).any():
                cells = cells & ~rules.reference
        else:
            cells = next((mask for mask in lists if mask.sum() == len(item.values)), np.zeros(0, dtype=bool))
            if not cells.size:
                raise self._wrong_count(item, [self._label(cell) for cell in np.flatnonzero(chosen)])
        new = np.full(len(values), np.nan)
        new[cells] = item.values
        by_root = np.full(len(values), np.nan)
        by_root[rules.root[cells]] = new[cells]
        held = np.where(np.isnan(rules.fixed), by_root[rules.root], rules.fixed)
        for cell in np.flatnonzero(cells & ((abs(held - new) > SLACK) | (rules.borrowed >= 0)))[:1]:
            cause = f"a constraint of the model does not let {self._label(cell)} be {new[cell]:g}"
            raise SpecError(Fault(cause, item.span, "Change the constraint with --set, or leave this value out."))
        spread = ~np.isnan(by_root[rules.root]) & rules.free
        values[spread] = by_root[rules.root][spread]

    def _complete(self, values: Floats, span: Span) -> None:
        """The one cell of a simplex that is not given takes what remains."""
        if not self.parameter.axis:
            return
        rules = self.rules
        open_ = np.isnan(values) & np.isnan(rules.fixed)
        total = np.bincount(rules.family, np.nan_to_num(values) + np.nan_to_num(rules.fixed))[rules.family]
        lacking = np.bincount(rules.family, open_)[rules.family]
        for cell in np.flatnonzero(self.free & ((total > 1 + 1e-6) | ((lacking == 0) & (total < 1 - 1e-6))))[:1]:
            cause = f"the simplex that holds {self._label(cell)} sums to {total[cell]:.7g}"
            raise SpecError(Fault(cause, span, "It must sum to 1. Leave one cell out, and it takes what remains."))
        last = open_ & (lacking == 1) & self.touched
        values[last] = np.maximum(1 - total[last], 0)
        values[lacking == 0] /= np.where(rules.free, total, 1)[lacking == 0]

    def predictor(self, values: Floats, bounds: Any = None) -> Floats:
        """By cell. `bounds` are those of each cell, where they move."""
        eta = self._link(values, bounds)
        if not self.parameter.axis:
            return eta
        reference = np.zeros(len(eta))
        reference[self.rules.family[self.rules.reference]] = eta[self.rules.reference]
        with np.errstate(invalid="ignore"):
            return eta - reference[self.rules.family]

    def _solve(self, values: Floats, coefficients: Floats) -> bool:
        """Fill in theta, and say whether it gives the cells' values."""
        design, eta = self.design, self.predictor(values)
        known, unknown = design.applies & ~np.isnan(values), np.isnan(coefficients)
        to_theta = np.linalg.inv(design.to_user)
        matrix, found = design.matrices[0][known] @ to_theta, np.nan_to_num(coefficients, posinf=40, neginf=-40)
        target = np.nan_to_num(eta[known], nan=0, posinf=40, neginf=-40)
        found[unknown] = np.linalg.lstsq(matrix[:, unknown], target - matrix @ found)[0]
        exact = np.allclose(matrix @ found, target, atol=1e-6) and not np.isnan(eta[known]).any()
        self.theta[design.places] = to_theta @ found if exact else np.nan
        return bool(exact)
