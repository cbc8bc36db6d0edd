"""Design matrices, and the place of each coefficient in theta, the vector that backends work on."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Bools, Floats, Ints
from mrdsl.bind.covariates.places import Place, Profiles, grid
from mrdsl.bind.parameters.cells import Cells
from mrdsl.bind.parameters.constraints import Rules
from mrdsl.bind.parameters.frame import Effect, Linear, Skeleton
from mrdsl.data.records import Column
from mrdsl.errors import Fault, SpecError
from mrdsl.language.ir.expressions import Expr, Share, Variable, show, variables, walk
from mrdsl.language.ir.graph import Factor

MOST_COLUMNS = 5000
MOST_ENTRIES = 50_000_000
BASELINE = "baseline"


class Role(IntEnum):
    COEFFICIENT = 0
    LOG_SD = 1
    DEVIATE = 2  # of a random intercept, standard normal
    SWITCH = 3  # an indicator: 0 or 1
    UNSEEN = 4  # the log of the number never seen, under the full likelihood


class Axis(NamedTuple):
    name: str
    levels: tuple[str, ...]


class Coefficient(NamedTuple):
    part: str
    axes: tuple[Axis, ...]
    levels: tuple[int, ...]

    def __str__(self) -> str:
        index = ", ".join(f"{axis.name}={axis.levels[i]}" for axis, i in zip(self.axes, self.levels, strict=True))
        return f"{self.part}[{index}]" if index else self.part


class Random(NamedTuple):
    group: str
    log_sd: int
    deviate: Ints | None  # by cell; None for (1 | id), which is integrated out


@dataclass(frozen=True, eq=False)
class Design:
    """Where the formula gives each cell its own value, theta holds the cells' linear predictors. Otherwise it holds
    the coefficients, with numeric covariates centred and scaled."""

    places: Ints
    matrices: Floats  # as in Linear
    covariates: tuple[tuple[Expr, ...], ...]  # for each matrix after the first, the factors that multiply it
    coefficients: tuple[Coefficient, ...]
    to_user: Floats  # theta to the coefficients, in the units of the user's columns
    own_cells: Ints | None  # the cell of each entry of theta, where each has its own
    applies: Bools  # the cells that the linear predictor sets
    random: tuple[Random, ...]

    def linear(self, skeleton: Skeleton, name: str, profiles: Profiles) -> Linear:
        place = skeleton.place(skeleton.cells[name].use, profiles)
        covariates = tuple(np.asarray(math.prod(map(place.value, factors))) for factors in self.covariates)
        effects = tuple(
            Effect(
                np.array(random.log_sd),
                self.applies.astype(float),
                random.deviate,
                profiles.deviates.get(name, np.zeros(1))[:, None, None] if random.deviate is None else None,
            )
            for random in self.random
        )
        return Linear(self.places, self.matrices, covariates, effects)


@dataclass
class Theta:
    """The entries of theta, in the making."""

    roles: list[Role] = field(default_factory=list)
    owners: list[str] = field(default_factory=list)

    def add(self, role: Role, owner: str, count: int) -> Ints:
        self.roles += [role] * count
        self.owners += [owner] * count
        return np.arange(len(self.roles) - count, len(self.roles))


class _Candidate(NamedTuple):
    coefficient: Coefficient
    pattern: Floats  # by active cell: the product of its dummies
    values: Floats  # that, times its numeric factors of the cell
    covariate: tuple[Expr, ...]  # its numeric factors of the animal
    mean: float  # of the product of all its numeric factors; NaN where it has none
    scale: float


def make_design(
    skeleton: Skeleton, name: str, touched: Bools, profiles: Profiles, animals: Floats, theta: Theta
) -> Design:
    """`animals` is the number in each of the data's profiles."""
    cells, rules = skeleton.cells[name], skeleton.rules[name]
    formula = skeleton.covariates.formulas[name]
    active = np.unique(rules.root[touched & rules.free & ~rules.reference])
    applies = np.isin(rules.root, active)
    row_of_cell = np.searchsorted(active, rules.root[applies])
    terms = ([()] if formula.intercept else []) + list(formula.terms)
    builder = _Columns(skeleton, cells, active, profiles, animals)
    kept = _unaliased([builder.candidates(term) for term in terms] if active.size else [], cells)
    covariates = list(dict.fromkeys([(), *(column.covariate for column in kept)]))
    stacked = np.zeros((len(covariates), len(active), len(kept)))
    for j, column in enumerate(kept):
        stacked[covariates.index(column.covariate), :, j] = column.values
    saturated = len(kept) == len(active) and all(math.isnan(column.mean) for column in kept)
    to_user = np.linalg.inv(stacked[0]).round(12) if saturated else _standardising(kept, len(active))
    matrices = np.zeros((len(covariates), len(cells), len(kept)))
    matrices[:, applies] = (np.eye(len(kept))[None] if saturated else stacked @ to_user)[:, row_of_cell]
    if cells.parameter.type == "indicator" and (formula.random or not saturated):
        cause = f"the indicator {name} is 0 or 1, so each of its cells needs a value of its own"
        raise SpecError(Fault(cause, cells.parameter.span, "Give it no formula, or one factor."))
    places = theta.add(Role.SWITCH if cells.parameter.type == "indicator" else Role.COEFFICIENT, name, len(kept))
    random = tuple(_random(group, builder, rules, applies, theta) for group in formula.random if active.size)
    coefficients = tuple(column.coefficient for column in kept)
    own_cells = active if saturated else None
    return Design(places, matrices, tuple(covariates[1:]), coefficients, to_user, own_cells, applies, random)


def _random(group: str, builder: "_Columns", rules: Rules, applies: Bools, theta: Theta) -> Random:
    name = builder.cells.name
    log_sd = int(theta.add(Role.LOG_SD, name, 1)[0])
    if group == "id":
        return Random(group, log_sd, None)
    _, level = builder.levels(Factor(label=group, expr=Variable(group), categorical=True))
    found, level = np.unique(level, return_inverse=True)
    places = theta.add(Role.DEVIATE, name, len(found))
    deviate = np.full(len(applies), places[0])
    deviate[applies] = places[level[np.searchsorted(builder.active, rules.root[applies])]]
    return Random(group, log_sd, deviate)


class _Columns:
    """The columns that the terms of one parameter's formula could give."""

    def __init__(self, skeleton: Skeleton, cells: Cells, active: Ints, profiles: Profiles, animals: Floats) -> None:
        self.covariates, self.cells, self.active, self.animals = skeleton.covariates, cells, active, animals
        self.at_cells = Place(self.covariates, self._level, arriving=cells.use.arriving)
        times = np.arange(cells.use.first, cells.use.last + 1)
        self.at_animals = grid(self.covariates, profiles, times, cells.use.slots, cells.use.first, cells.use.arriving)

    def _level(self, axis: str) -> Ints:
        # An expression that never tells ages apart has no such axis.
        return self.cells.coordinates.get(axis, np.zeros(len(self.cells), dtype=int))[self.active]

    def _value(self, factor: Factor, place: Place) -> Floats:
        value = place.value(factor.expr)
        if not np.isfinite(value).all():
            cause = f"{show(factor.expr)} is not a number for some of the cells of {self.cells.name}"
            remedy = "Look for a division by 0, or the log or root of a number that is not above 0."
            raise SpecError(Fault(cause, factor.expr.span or self.cells.parameter.span, remedy))
        return value

    def levels(self, factor: Factor) -> tuple[Axis, Ints]:
        known = self.covariates
        if isinstance(factor.expr, Variable) and (name := factor.expr.name) in known.by_occasion:
            levels, of_time = known.by_occasion[name].factor()
            return Axis(factor.label, levels), of_time[self._level("time")]
        if isinstance(factor.expr, Variable) and (name := factor.expr.name) in known.levels:
            return Axis(factor.label, known.levels[name]), self._level(name)
        values = np.broadcast_to(self._value(factor, self.at_cells), self.active.shape)
        levels, level = Column(None, values).factor()
        return Axis(factor.label, levels), level

    def _of_animals(self, factor: Factor) -> bool:
        shared = any(isinstance(node, Share) for node in walk(factor.expr))
        return shared or bool(self.covariates.numeric.intersection(variables(factor.expr)))

    def _moments(self, factor: Factor) -> tuple[float, float]:
        if any(isinstance(node, Share) for node in walk(factor.expr)):
            return 0.0, 1.0
        weights = None
        if self._of_animals(factor):
            values = self._value(factor, self.at_animals)
            weights = np.broadcast_to(self.animals[:, None, None], values.shape)
        else:
            values = np.broadcast_to(self._value(factor, self.at_cells), self.active.shape)
        mean = float(np.average(values, weights=weights))
        spread = math.sqrt(np.average((values - mean) ** 2, weights=weights))
        return mean, spread if spread > 1e-12 * abs(mean) else 1.0

    def candidates(self, term: tuple[Factor, ...]) -> list[_Candidate]:
        factors = [self.levels(factor) for factor in term if factor.categorical]
        numbers = [factor for factor in term if not factor.categorical]
        covariate = tuple(factor.expr for factor in numbers if self._of_animals(factor))
        of_cells = math.prod(self._value(f, self.at_cells) for f in numbers if not self._of_animals(f))
        moments = [self._moments(factor) for factor in numbers]
        mean = math.prod(mean for mean, _ in moments) if numbers else math.nan
        scale = math.prod(spread for _, spread in moments)
        points = np.stack([level for _, level in factors] or [np.zeros(len(self.active), dtype=int)], axis=1)
        combinations, which = np.unique(points, axis=0, return_inverse=True)
        if len(combinations) > MOST_COLUMNS or len(combinations) * len(self.cells) > MOST_ENTRIES:
            raise _too_many(self.cells)
        part = ":".join(factor.label for factor in term) or BASELINE
        axes = tuple(axis for axis, _ in factors)
        found = []
        for i, levels in enumerate(combinations.tolist()):
            pattern = (which.ravel() == i).astype(float)
            coefficient = Coefficient(part, axes, tuple(levels[: len(axes)]))
            found.append(_Candidate(coefficient, pattern, pattern * of_cells, covariate, mean, scale))
        return found


def _too_many(cells: Cells) -> SpecError:
    cause = f"the formula of {cells.name} makes too many columns: the most is {MOST_COLUMNS}, and fewer with many cells"
    remedy = "If a column of numbers was read as text or put in factor(...), use it as a number; or use (1 | column)."
    return SpecError(Fault(cause, cells.parameter.span, remedy))


def _unaliased(terms: list[list[_Candidate]], cells: Cells) -> list[_Candidate]:
    """The columns that add something to those before. A factor's first level is tried last, so that it is the one
    left out where one must be: R's treatment contrasts."""
    total = sum(map(len, terms))
    if total > MOST_COLUMNS or total * len(cells) > MOST_ENTRIES:
        raise _too_many(cells)
    bases: dict[tuple[Expr, ...], tuple[Floats, int]] = {}
    kept = []
    for term in terms:
        firsts = np.min([column.coefficient.levels for column in term], axis=0)
        chosen = []
        for j in sorted(range(len(term)), key=lambda j: int(np.sum(firsts == term[j].coefficient.levels))):
            column = term[j]
            size = len(column.values)
            basis, rank = bases.get(column.covariate) or (np.zeros((min(total, size), size)), 0)
            residual = column.values
            for _ in range(2):
                residual = residual - (basis[:rank] @ residual) @ basis[:rank]
            if np.linalg.norm(residual) > 1e-10 * np.linalg.norm(column.values):
                basis[rank] = residual / np.linalg.norm(residual)
                bases[column.covariate] = basis, rank + 1
                chosen.append(j)
        kept += [term[j] for j in sorted(chosen)]
    return kept


def _standardising(kept: list[_Candidate], cells: int) -> Floats:
    """Scale each numeric column, and centre it if the columns of factors can take up the shift."""
    to_user = np.eye(len(kept))
    plain = [j for j, column in enumerate(kept) if math.isnan(column.mean)]
    dummies = np.array([kept[j].values for j in plain]).reshape(len(plain), cells).T
    for j, column in enumerate(kept):
        if j not in plain:
            shift = np.linalg.lstsq(dummies, column.pattern)[0].round(12)
            if np.allclose(dummies @ shift, column.pattern):
                to_user[plain, j] = -shift * column.mean
            to_user[:, j] /= column.scale
    return to_user


def by_part(coefficients: tuple[Coefficient, ...]) -> Mapping[str, list[int]]:
    """The places of each term's coefficients."""
    grouped = itertools.groupby(range(len(coefficients)), key=lambda j: coefficients[j].part)
    return {part: list(places) for part, places in grouped}
