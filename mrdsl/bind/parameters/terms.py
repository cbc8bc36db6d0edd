"""The columns that the terms of a formula give, and which of them add nothing to the others."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Bools, Floats, Ints
from mrdsl.bind.covariates.columns import classes_of
from mrdsl.bind.covariates.places import Place, Profiles
from mrdsl.bind.parameters.cells import Cells
from mrdsl.bind.parameters.frame import Skeleton
from mrdsl.bind.pooling import distinct
from mrdsl.errors import Fault, SpecError
from mrdsl.language.ir import bases
from mrdsl.language.ir.expressions import Basis, Cut, Expr, Share, Variable, show, variables, walk
from mrdsl.language.ir.graph import Factor

MOST_COLUMNS = 5000
MOST_ENTRIES = 50_000_000
BASELINE = "baseline"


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


class DesignColumn(NamedTuple):
    coefficient: Coefficient
    pattern: Bools  # by active cell: the product of its dummies
    of_cells: Floats | float  # the product of its numeric factors of the cell
    covariate: tuple[Expr, ...]  # its numeric factors of the animal
    mean: float  # of the product of all its numeric factors; NaN where it has none
    scale: float

    @property
    def values(self) -> Floats:
        return 1.0 * self.pattern * self.of_cells


class TermColumns:
    """The columns that the terms of one parameter's formula could give."""

    def __init__(self, skeleton: Skeleton, cells: Cells, active: Ints, profiles: Profiles, animals: Floats) -> None:
        self.covariates, self.cells, self.active, self.animals = skeleton.covariates, cells, active, animals
        self.at_cells = Place(self.covariates, self._level, arriving=cells.use.arriving, clock=cells.use.clock)
        times = np.flatnonzero(cells.use.applies(self.covariates.time))
        self.at_animals = skeleton.place(cells.use, profiles, times)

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
            axis = self.cells.use.clock if name == "time" else name
            return Axis(factor.label if axis == name else axis, known.levels[axis]), self._level(axis)
        at_cells = self.at_cells.value(factor.expr) if isinstance(factor.expr, Cut) else self.at_active(factor)
        values = np.broadcast_to(at_cells, self.active.shape)
        levels, level = classes_of(factor.expr, values)
        return Axis(factor.label, levels), level

    def at_active(self, factor: Factor) -> Floats:
        return np.broadcast_to(self._value(factor, self.at_cells), self.active.shape)

    def of_animals(self, factor: Factor) -> bool:
        shared = any(isinstance(node, Share) for node in walk(factor.expr))
        # A column that is also an axis of the cells has one value in each of them.
        return shared or bool((self.covariates.numeric - {*self.cells.axes}).intersection(variables(factor.expr)))

    def moments(self, factor: Factor) -> tuple[float, float]:
        if any(isinstance(node, Share) for node in walk(factor.expr)):
            return 0.0, 1.0
        weights = None
        if self.of_animals(factor):
            values = self._value(factor, self.at_animals)
            weights = np.broadcast_to(self.animals[:, None, None], values.shape)
        else:
            values = self.at_active(factor)
        mean = float(np.average(values, weights=weights))
        spread = math.sqrt(np.average((values - mean) ** 2, weights=weights))
        return mean, spread if spread > 1e-12 * abs(mean) else 1.0

    def candidates(self, term: tuple[Factor, ...]) -> list[DesignColumn]:
        factors = [self.levels(factor) for factor in term if factor.categorical]
        points = np.stack([level for _, level in factors] or [np.zeros(len(self.active), dtype=int)], axis=1)
        combinations, which = np.unique(points, axis=0, return_inverse=True)
        choices = [_columns_of(factor) for factor in term if not factor.categorical]
        count = len(combinations) * math.prod(map(len, choices))
        if count > MOST_COLUMNS or count * len(self.cells) > MOST_ENTRIES:
            raise _too_many(self.cells)
        part = ":".join(factor.label for factor in term) or BASELINE
        sizes = [len(own) for own in choices if len(own) > 1]
        of_bases = [Axis(f"basis{i + 1 if i else ''}", tuple(map(str, range(1, n + 1)))) for i, n in enumerate(sizes)]
        axes, found = (*(axis for axis, _ in factors), *of_bases), []
        for numbers, columns in zip(itertools.product(*choices), np.ndindex(*sizes), strict=True):
            covariate = tuple(factor.expr for factor in numbers if self.of_animals(factor))
            of_cells = math.prod(self.at_active(factor) for factor in numbers if not self.of_animals(factor))
            moments = [self.moments(factor) for factor in numbers]
            mean = math.prod(mean for mean, _ in moments) if numbers else math.nan
            scale = math.prod(spread for _, spread in moments)
            for i, levels in enumerate(combinations.tolist()):
                coefficient = Coefficient(part, axes, (*levels[: len(factors)], *columns))
                found.append(DesignColumn(coefficient, which.ravel() == i, of_cells, covariate, mean, scale))
        return sorted(found, key=lambda column: column.coefficient.levels) if sizes else found

    def settled(self, factor: Factor) -> Factor:
        """With the knots and centres of a basis. A variable of the cells counts once for each occasion, or age."""
        if not isinstance(basis := factor.expr, Basis):
            return factor
        if given := self.covariates.bases.get(f"{self.cells.name}.{factor.label}"):
            return factor.model_copy(update={"expr": bases.with_constants(basis, given)})
        if basis.operand in self.covariates.samples:
            values, counts = self.covariates.samples[basis.operand]
        else:
            levels = [self._level(axis) for axis in sorted(self.covariates.axes(basis.operand))]
            values = self.at_active(factor.model_copy(update={"expr": basis.operand}))
            values = values[distinct(len(values), levels)[0]]
            counts = np.ones(len(values))
        return factor.model_copy(update={"expr": bases.settled(basis, values, counts)})


def _columns_of(factor: Factor) -> list[Factor]:
    if not isinstance(basis := factor.expr, Basis):
        return [factor]
    return [factor.model_copy(update={"expr": replace(basis, column=i)}) for i in range(basis.size)]


def _too_many(cells: Cells) -> SpecError:
    cause = f"the formula of {cells.name} makes too many columns: the most is {MOST_COLUMNS}, and fewer with many cells"
    remedy = "If a column of numbers was read as text or put in factor(...), use it as a number; or use (1 | column)."
    return SpecError(Fault(cause, cells.parameter.span, remedy))


def unaliased(terms: list[list[DesignColumn]], cells: Cells) -> list[DesignColumn]:
    """The columns that add something to those before. A factor's first level is tried last, so that it is the one
    left out where one must be: R's treatment contrasts."""
    total = sum(map(len, terms))
    if total > MOST_COLUMNS or total * len(cells) > MOST_ENTRIES:
        raise _too_many(cells)
    spans: dict[tuple[Expr, ...], _Span] = {}
    kept = []
    for term in terms:
        levels = np.array([column.coefficient.levels for column in term])
        order = np.argsort((levels == levels.min(axis=0)).sum(axis=1), kind="stable")
        chosen = [j for j in order if spans.setdefault(term[j].covariate, _Span()).takes(term[j].values)]
        kept += [term[j] for j in sorted(chosen)]
    return kept


class _Span:
    """Gaussian elimination, which unlike orthogonalising keeps a column of a few cells to a few cells."""

    def __init__(self) -> None:
        self._columns: list[tuple[Ints, Floats]] = []  # the entries of each that are not 0
        self._pivots = np.zeros(0, dtype=int)  # at which each is 1, and all later ones are 0

    def takes(self, column: Floats) -> bool:
        """Adds a column, unless it is a sum of those before."""
        size, left, start = abs(column).max(), column.copy(), 0
        while (ahead := np.flatnonzero(left[self._pivots[start:]])).size:
            start += ahead[0] + 1
            places, values = self._columns[start - 1]
            left[places] -= left[self._pivots[start - 1]] * values
        pivot = len(left) - 1 - abs(left)[::-1].argmax()
        if not abs(left[pivot]) > 1e-10 * size:
            return False
        places = np.flatnonzero(left)
        self._columns.append((places, left[places] / left[pivot]))
        self._pivots = np.append(self._pivots, pivot)
        return True


class Aliasing(NamedTuple):
    """The terms of a formula that lose columns to other terms, beyond what contrasts always cost."""

    terms: dict[str, list[str]]  # each, and those that it cannot be told from; none if it does not vary
    coefficients: frozenset[str]  # those that are left with no meaning of their own, as a result labels them


def find_aliasing(builder: TermColumns, terms: Sequence[tuple[Factor, ...]], kept: list[DesignColumn]) -> Aliasing:
    aliased: dict[str, list[str]] = {}
    coefficients: set[str] = set()
    have = {column.coefficient for column in kept}
    for term in (term for term in terms if term):
        columns = builder.candidates(term)
        part, alike = columns[0].coefficient.part, [c for c in kept if c.covariate == columns[0].covariate]
        lone = len(terms) <= 1 + (() in terms)
        if all(column.coefficient in have for column in columns):
            continue
        if lone and any(column.coefficient in have for column in columns):
            continue
        # What the term adds to its own margins, as sex:time does to sex and time, is what it should keep.
        margins = [builder.candidates(own) for size in range(len(term)) for own in itertools.combinations(term, size)]
        own = [column for column in unaliased([*margins, columns], builder.cells) if column.coefficient.part == part]
        if lost := [column for column in own if column.coefficient not in have]:
            partners = _standing_in(lost, alike)
            coefficients.update(str(column.coefficient) for column in partners)
            others = {
                column.coefficient.part: None for column in partners if column.coefficient.part not in (part, BASELINE)
            }
            aliased[part] = list(others) or [BASELINE]
        elif all(column.coefficient.part != part for column in kept) and not builder.cells.parameter.axis:
            # In a simplex of two cells, the intercept rightly takes the place of the axis.
            aliased[part] = []
    return Aliasing(aliased, frozenset(coefficients))


def _standing_in(lost: list[DesignColumn], kept: list[DesignColumn]) -> list[DesignColumn]:
    """The kept columns of which the lost ones are a sum."""
    matrix, targets = (np.array([c.values / np.linalg.norm(c.values) for c in own]).T for own in (kept, lost))
    used = abs(np.linalg.lstsq(matrix, targets)[0]).max(axis=1) > 1e-8
    return [column for column, is_used in zip(kept, used, strict=True) if is_used]
