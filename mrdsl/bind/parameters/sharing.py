"""A `between` whose bounds move. Its value moves with them, unless it is `shared`: then all the cells that its formula
does not tell apart have the tightest of their bounds, and so one value."""

from collections.abc import Iterator

import numpy as np

from mrdsl.arrays import Bools, Ints
from mrdsl.bind.parameters.cells import formula_axes
from mrdsl.bind.parameters.frame import Sharing, Skeleton
from mrdsl.bind.pooling import distinct
from mrdsl.errors import Fault, SpecError, listing
from mrdsl.language.ir.expressions import Share, walk


def _sets(skeleton: Skeleton, name: str) -> Ints:
    """For each cell, a number that is the same where the linear predictor is."""
    cells, root = skeleton.cells[name], skeleton.rules[name].root
    axes = formula_axes(name, skeleton.covariates) & cells.coordinates.keys()
    return distinct(len(cells), [cells.coordinates[axis][root] for axis in sorted(axes)])[1]


def _numbers_in_bounds(skeleton: Skeleton, name: str) -> set[str]:
    """What its bounds read of the single animal, or of its flock, that makes no cell."""
    needs, bounds = skeleton.needs, skeleton.cells[name].parameter.bounds or ()
    reads = {read for bound in bounds for read in needs.reads(bound)} - {*skeleton.cells[name].axes}
    nodes = (node for bound in bounds for part in needs.behind(bound) for node in walk(part))
    shares = {"share(...)" for node in nodes if isinstance(node, Share)}
    return reads & {*skeleton.covariates.numeric, "id"} | shares


def check_can_share(skeleton: Skeleton, name: str) -> None:
    cells, parameter = skeleton.cells[name], skeleton.cells[name].parameter
    if unbounded := _numbers_in_bounds(skeleton, name) & {"id", "share(...)"}:
        what = listing(sorted(unbounded)).replace("id", "(1 | id)")
        cause = f"{name} cannot be shared: its bounds depend on {what}, so there is no list of them"
        raise SpecError(Fault(cause, parameter.span, f"Lift that with `{name} = free`."))
    formula = skeleton.covariates.formulas[name]
    own = {read for factor in formula.factors for read in skeleton.needs.reads(factor.expr)}
    if by_animal := (own | {*formula.groups}) & {*skeleton.covariates.numeric, "id"} - {*cells.axes}:
        cause = f"{name} cannot be shared, since its own formula depends on the animal's {listing(sorted(by_animal))}"
        raise SpecError(Fault(cause, parameter.span, f"Lift that with `{name} = free`."))


def find_sharing(skeleton: Skeleton, name: str, touched: Bools, class_of: Ints) -> Sharing:
    """`class_of` is for each of the data's profiles."""
    cells = skeleton.cells[name]
    shape = (len(class_of), skeleton.covariates.occasions, cells.index.shape[2])
    cell = np.broadcast_to(cells.index[class_of] if len(cells.index) > 1 else cells.index, shape).ravel()
    sets, counted = _sets(skeleton, name), (touched & skeleton.rules[name].free)[cell]
    members = [np.flatnonzero(sets[cell] == each) for each in range(sets.max() + 1)]
    members = [places[counted[places]] if counted[places].any() else places[:1] for places in members]
    most = max(map(len, members))
    return Sharing(np.array([np.resize(places, most) for places in members], dtype=int), sets)


def moving_notes(skeleton: Skeleton, name: str, touched: Bools) -> Iterator[str]:
    cells, rules = skeleton.cells[name], skeleton.rules[name]
    estimated = touched & rules.free
    if not cells.parameter.bounds or cells.parameter.shared or not estimated.any():
        return
    sets = _sets(skeleton, name)[estimated]
    count = len(np.unique(sets))
    moving = [a for a in cells.axes if len(distinct(len(sets), [sets, cells.coordinates[a][estimated]])[0]) > count]
    numbers = _numbers_in_bounds(skeleton, name)
    if moving or numbers:
        by = listing([*moving, *sorted(numbers)])
        remedy = "" if numbers & {"id", "share(...)"} else f' For one value, add --set "{name} = shared".'
        yield (f"{name} varies by {by} only because its bounds do: what is constant is its place between them.{remedy}")
