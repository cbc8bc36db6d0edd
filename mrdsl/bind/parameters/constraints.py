"""Constraints, and the references of simplexes, applied to cells."""

from dataclasses import dataclass

import numpy as np

from mrdsl.arrays import Bools, Floats, Ints
from mrdsl.bind.covariates.columns import Covariates
from mrdsl.bind.covariates.places import last_level, picked, selects
from mrdsl.bind.parameters.cells import Cells
from mrdsl.bind.pooling import distinct
from mrdsl.bind.structure.needs import Needs
from mrdsl.errors import Fault, Span, SpecError
from mrdsl.language.ir.expressions import Number, Param, Selector, show, show_selector
from mrdsl.language.ir.graph import Constraint

SLACK = 1e-9


@dataclass(frozen=True, eq=False)
class Rules:
    """What the constraints make of each cell of a parameter."""

    root: Ints  # the cell whose value it takes: itself, unless it is tied
    fixed: Floats  # NaN where it is not
    borrowed: Ints  # the site that ties it to another parameter, or -1
    exists: Bools  # False for the occasions that are no part of a simplex
    family: Ints  # which simplex it belongs to
    reference: Bools  # it is its simplex's reference, or is tied to one
    chosen: tuple[tuple[Constraint, Bools], ...]  # the cells that each constraint names
    ruling: Ints  # the last of those that names it, or -1

    @property
    def free(self) -> Bools:
        return np.isnan(self.fixed) & (self.borrowed < 0)


def select(cells: Cells, selector: Selector, covariates: Covariates, span: Span | None) -> Bools:
    chosen = np.ones(len(cells), dtype=bool)
    for pick in map(cells.own, selector):
        axis = cells.use.clock if pick.axis in covariates.by_occasion else pick.axis
        if axis not in cells.coordinates or (axis == "time" and axis not in cells.axes):
            cause = f"{cells.name} does not vary by {pick.axis}"
            raise SpecError(Fault(cause, span, f"Add {pick.axis} to its formula, or drop it from the selector."))
        chosen &= selects(pick, cells.coordinates, covariates, cells.use.last, span)
    if not chosen.any():
        cause = f"{cells.name} has no cell {show_selector(selector)}"
        raise SpecError(Fault(cause, span, "A parameter has cells only for the edges on which it is used."))
    return chosen


def apply_constraints(cells: Cells, needs: Needs, covariates: Covariates) -> Rules:
    count = len(cells)
    parent, fixed, borrowed = np.arange(count), np.full(count, np.nan), np.full(count, -1)
    own = [constraint for constraint in needs.graph.constraints if constraint.target.name == cells.name]
    named, ruling = [], np.full(count, -1)
    for constraint in own[-1:] if needs.is_constant(cells.name) else own:
        chosen, value = select(cells, constraint.target.selector, covariates, constraint.span), constraint.value
        named.append((constraint, chosen))
        if isinstance(value, Param) and value.name == cells.name:
            partners = np.array(_partners(cells, chosen, constraint, covariates))
            # A cell that is on both sides stays as it was.
            others = partners != np.flatnonzero(chosen)
            tied = np.flatnonzero(chosen)[others]
            parent[tied], fixed[tied], borrowed[tied], ruling[tied] = partners[others], np.nan, -1, len(named) - 1
            continue
        ruling[chosen] = len(named) - 1
        parent[chosen] = np.flatnonzero(chosen)
        fixed[chosen] = value.value if isinstance(value, Number) else np.nan
        borrowed[chosen] = next((i for i, site in enumerate(needs.sites) if site.constraint is constraint), -1)
    root = _roots(parent, ruling)
    fixed, borrowed = fixed[root], borrowed[root]
    exists, family, reference = np.ones(count, dtype=bool), np.arange(count), np.zeros(count, dtype=bool)
    if axis := cells.along:
        if cells.parameter.axis == "time":
            exists = (cells.use.first <= cells.coordinates["time"]) & (cells.coordinates["time"] <= cells.use.last)
            fixed = np.where(exists, fixed, 0.0)
        family = distinct(count, [cells.coordinates[other] for other in cells.axes if other != axis])[1]
        _check_simplex(cells, family, fixed, borrowed, own[-1].span if own else cells.parameter.span, covariates)
        reference = np.isin(root, root[_references(cells, family, np.isnan(fixed))])
    return Rules(root, fixed, borrowed, exists, family, reference, tuple(named), ruling)


def _roots(parent: Ints, ruling: Ints) -> Ints:
    """Follow each cell's ties to their end. Where they lead in a circle, the earliest of them gives way."""
    root = parent.copy()
    for cell in np.flatnonzero(parent != np.arange(len(parent))):
        path = [cell]
        while parent[path[-1]] not in path:
            path.append(parent[path[-1]])
        circle = path[path.index(parent[path[-1]]) :]
        root[cell] = min(circle, key=ruling.__getitem__)
    return root


def _partners(cells: Cells, chosen: Bools, tie: Constraint, covariates: Covariates) -> list[int]:
    """For each chosen cell, the one that it is tied to: the same, but for the axes that the right side names."""
    assert isinstance(tie.value, Param)
    points = np.stack([cells.coordinates[axis] for axis in cells.axes] or [np.zeros(1, dtype=int)], axis=1)
    wanted = points[chosen]
    for pick in (cells.own(pick) for pick in tie.value.selector if pick not in tie.target.selector):
        if pick.axis not in cells.axes or len(pick.labels) > 1:
            raise SpecError(Fault(f"{show(tie.value)} is more than one cell", tie.span, "Name one time or state."))
        last = last_level(pick.axis, cells.coordinates, covariates, cells.use.last)
        wanted[:, cells.axes.index(pick.axis)] = picked(pick, covariates, last, tie.span)[0]
    place = {tuple(point): cell for cell, point in enumerate(points.tolist())}
    for cell, point in zip(np.flatnonzero(chosen), wanted.tolist(), strict=True):
        if tuple(point) not in place:
            cause = f"{cells.label(cell, covariates)} has no match among {show(tie.value)}"
            remedy = "Name every axis on which the two sides differ, and on the left only cells that have a partner."
            raise SpecError(Fault(cause, tie.span, remedy))
    return [place[tuple(point)] for point in wanted.tolist()]


def _references(cells: Cells, family: Ints, free: Bools) -> Ints:
    """The first free cell of each simplex: staying put if it can be, else by time, else as listed."""
    if cells.parameter.axis == "time":
        rank = cells.coordinates["time"]
    else:
        rank = np.zeros(len(cells), dtype=int)
        rank[cells.index] = np.arange(cells.index.shape[2])
        if cells.parameter.axis == "to" and "state" in cells.axes:
            rank[cells.coordinates["to"] == cells.coordinates["state"]] = -1
    order = np.lexsort((rank, family))
    order = order[free[order]]
    return order[np.unique(family[order], return_index=True)[1]]


def _check_simplex(
    cells: Cells, family: Ints, fixed: Floats, borrowed: Ints, span: Span, covariates: Covariates
) -> None:
    if (borrowed >= 0).any() and (borrowed != borrowed[np.unique(family, return_index=True)[1]][family]).any():
        cause = f"part of the simplex {cells.name} is tied to another parameter, so it might not sum to 1"
        raise SpecError(Fault(cause, span, "Tie the whole of it, or use one parameter for both."))
    total = np.bincount(family, np.nan_to_num(fixed))
    all_fixed = np.bincount(family, np.isnan(fixed)) == 0
    for wrong in np.flatnonzero((total > 1 + SLACK) | (all_fixed & (total < 1 - 1e-6))):
        example = cells.label(int(np.argmax(family == wrong)), covariates)
        cause = f"the fixed cells of the simplex that holds {example} sum to {total[wrong]:.6g}"
        raise SpecError(Fault(cause, span, "A simplex sums to 1: leave one cell free to take what remains."))
