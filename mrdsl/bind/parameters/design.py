"""Design matrices, and the place of each coefficient in theta."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrdsl.arrays import Bools, Floats, Ints
from mrdsl.bind.covariates.places import Profiles
from mrdsl.bind.parameters.frame import Linear, Skeleton
from mrdsl.bind.parameters.random import Random, make_random
from mrdsl.bind.parameters.terms import Aliasing, Coefficient, DesignColumn, TermColumns, find_aliasing, unaliased
from mrdsl.bind.parameters.theta import Role, Theta
from mrdsl.errors import Fault, SpecError
from mrdsl.language.ir.expressions import Basis, Expr
from mrdsl.language.ir.graph import Factor, Formula

_FAR = 3  # standard deviations
_WIDE, _DENSE = 40, 1000  # columns


@dataclass(frozen=True, eq=False)
class Design:
    """Where the formula gives each cell its own value, theta holds the cells' linear predictors. Otherwise it holds
    the coefficients, with numeric covariates centred and scaled."""

    formula: Formula  # as the data have settled it
    places: Ints
    matrices: Floats  # as in Linear
    covariates: tuple[tuple[Expr, ...], ...]  # for each matrix after the first, the factors that multiply it
    coefficients: tuple[Coefficient, ...]
    to_user: Floats  # theta to the coefficients, in the units of the user's columns
    own_cells: Ints | None  # the cell of each entry of theta, where each has its own
    applies: Bools  # the cells that the linear predictor sets
    random: tuple[Random, ...]
    aliasing: Aliasing
    has_slopes: bool
    far_terms: dict[str, float]  # the mean of each numeric term whose 0, where the intercept is, lies far outside it

    def linear(self, skeleton: Skeleton, name: str, profiles: Profiles) -> Linear:
        cells = skeleton.cells[name]
        numbers = {column: values for column, values in profiles.numbers.items() if column not in cells.axes}
        place = skeleton.place(cells.use, replace(profiles, numbers=numbers))
        covariates = tuple(np.asarray(math.prod(map(place.value, factors))) for factors in self.covariates)
        effects = tuple(effect for random in self.random for effect in random.effects(profiles, place))
        matrices, columns = self._packed
        return Linear(self.places, matrices, covariates, effects, columns)

    @cached_property
    def is_as_written(self) -> bool:
        """Whether theta holds the coefficients themselves, and they are so many that this is worth knowing."""
        size = len(self.to_user)
        return size > _DENSE and np.count_nonzero(self.to_user) == size and bool((self.to_user.diagonal() == 1).all())

    @cached_property
    def _packed(self) -> tuple[Floats, Ints | None]:
        """A wide matrix is given by the few entries in each row that are not 0, and the place in theta of each."""
        filled = np.asarray(self.matrices.any(axis=0))
        most = int(filled.sum(axis=1).max())
        if len(self.places) < max(_WIDE, 4 * most):
            return self.matrices, None
        cell, column = np.nonzero(filled)
        rank = np.arange(len(cell)) - np.searchsorted(cell, cell)
        matrices, columns = np.zeros((*self.matrices.shape[:2], most)), np.full((len(filled), most), self.places[0])
        matrices[:, cell, rank], columns[cell, rank] = self.matrices[:, cell, column], self.places[column]
        return matrices, columns


def make_design(
    skeleton: Skeleton, name: str, touched: Bools, profiles: Profiles, animals: Floats, theta: Theta
) -> Design:
    """`animals` is the number in each of the data's profiles."""
    cells, rules = skeleton.cells[name], skeleton.rules[name]
    formula = _settled(skeleton, name, touched, profiles, animals)
    active = np.unique(rules.root[touched & rules.free & ~rules.reference])
    applies = np.isin(rules.root, active)
    row_of_cell = np.searchsorted(active, rules.root[applies])
    terms = ([()] if formula.intercept else []) + list(formula.terms)
    builder = TermColumns(skeleton, cells, active, profiles, animals)
    kept = unaliased([builder.candidates(term) for term in terms] if active.size else [], cells)
    covariates = list(dict.fromkeys([(), *(column.covariate for column in kept)]))
    saturated = len(kept) == len(active) and all(math.isnan(column.mean) for column in kept)
    # Thousands of cells with a value each make a matrix of 0s and 1s that would fill the memory as floats.
    matrices = np.zeros(
        (len(covariates), len(cells), len(kept)), np.int8 if saturated and len(kept) > _DENSE else float
    )
    if saturated:
        to_user, matrices[0, applies, row_of_cell] = _inverse([column.pattern for column in kept]), 1
    else:
        stacked, to_user = np.zeros((len(covariates), len(active), len(kept))), _standardising(kept, len(active))
        for j, column in enumerate(kept):
            stacked[covariates.index(column.covariate), :, j] = column.values
        matrices[:, applies] = (stacked @ to_user)[:, row_of_cell]
    if cells.parameter.type == "indicator" and (formula.random or not saturated):
        cause = f"the indicator {name} is 0 or 1, so each of its cells needs a value of its own"
        raise SpecError(Fault(cause, cells.parameter.span, "Give it no formula, or one factor."))
    places = theta.add(Role.SWITCH if cells.parameter.type == "indicator" else Role.COEFFICIENT, name, len(kept))
    row = np.minimum(np.searchsorted(active, rules.root), len(active) - 1)
    origins = [(term, skeleton.needs.origins[name, term.name]) for term in formula.random if active.size]
    random = tuple(make_random(term, origin, builder, row, applies, theta) for term, origin in origins)
    coefficients = tuple(column.coefficient for column in kept)
    own_cells = active if saturated else None
    aliasing = find_aliasing(builder, terms if active.size else [], kept)
    if aliasing.terms and rules.chosen:
        aliasing = _unconstrained(
            aliasing, TermColumns(skeleton, cells, np.flatnonzero(touched & ~rules.reference), profiles, animals), terms
        )
    far = {column.coefficient.part: column.mean for column in kept if abs(column.mean) > _FAR * column.scale}
    numbers, sloped = tuple(covariates[1:]), any(not math.isnan(column.mean) for column in kept)
    return Design(
        formula, places, matrices, numbers, coefficients, to_user, own_cells, applies, random, aliasing, sloped, far
    )


def _settled(skeleton: Skeleton, name: str, touched: Bools, profiles: Profiles, animals: Floats) -> Formula:
    """The formula, with the knots and centres that the data give it."""
    formula = skeleton.covariates.formulas[name]
    if not touched.any() or not any(isinstance(factor.expr, Basis) for factor in formula.factors):
        return formula
    settled = TermColumns(skeleton, skeleton.cells[name], np.flatnonzero(touched), profiles, animals).settled
    terms = tuple(tuple(map(settled, term)) for term in formula.terms)
    random = tuple(own.model_copy(update={"slope": own.slope and settled(own.slope)}) for own in formula.random)
    return formula.model_copy(update={"terms": terms, "random": random})


def _unconstrained(aliasing: Aliasing, builder: TermColumns, terms: list[tuple[Factor, ...]]) -> Aliasing:
    """A term that does not vary only because constraints take its other cells is as the user meant."""
    kept = unaliased([builder.candidates(term) for term in terms], builder.cells)
    anyway = find_aliasing(builder, terms, kept).terms
    return aliasing._replace(
        terms={term: others for term, others in aliasing.terms.items() if others or term in anyway}
    )


def _inverse(columns: list[Bools]) -> Floats:
    matrix = np.reshape(columns, (len(columns), len(columns))).T
    if len(columns) <= _DENSE:
        return np.linalg.inv(1.0 * matrix).round(12)
    if np.count_nonzero(matrix) == len(matrix) and matrix.diagonal().all():
        return np.eye(len(matrix), dtype=np.int8)
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    inverse = splu(csc_array(matrix, dtype=float)).solve(np.eye(len(columns)))
    return inverse.round(12, out=inverse)


def _standardising(kept: list[DesignColumn], cells: int) -> Floats:
    """Scale each numeric column, and centre it if the columns of factors can take up the shift."""
    to_user = np.eye(len(kept))
    plain = [j for j, column in enumerate(kept) if math.isnan(column.mean)]
    dummies = np.array([kept[j].values for j in plain]).reshape(len(plain), cells).T
    for j, column in enumerate(kept):
        if j not in plain:
            shift = np.linalg.lstsq(dummies, 1.0 * column.pattern)[0].round(12)
            if np.allclose(dummies @ shift, column.pattern):
                to_user[plain, j] = -shift * column.mean
            to_user[:, j] /= column.scale
    return to_user


def by_part(coefficients: tuple[Coefficient, ...]) -> Mapping[str, list[int]]:
    """The places of each term's coefficients."""
    grouped = itertools.groupby(range(len(coefficients)), key=lambda j: coefficients[j].part)
    return {part: list(places) for part, places in grouped}
