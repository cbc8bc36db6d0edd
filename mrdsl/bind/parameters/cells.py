"""A parameter's cells: the axes that it varies over, worked out from its formula and from where it is used."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Floats, Index, Ints
from mrdsl.bind.covariates.columns import Covariates
from mrdsl.bind.covariates.places import Profiles, grid, picked
from mrdsl.bind.pooling import distinct
from mrdsl.bind.structure.needs import Needs
from mrdsl.bind.structure.states import Slot, Structure
from mrdsl.errors import Fault, SpecError
from mrdsl.language.ir.expressions import EDGE_AXES, Param, Variable
from mrdsl.language.ir.graph import Parameter
from mrdsl.language.ir.sites import Site, leaf_uses, leaves

MOST_CELLS = 2_000_000


class Use(NamedTuple):
    """Where a site is evaluated."""

    slots: tuple[Slot, ...]
    first: int  # its first and last occasions, from 0
    last: int
    arriving: bool = False  # it is in entry, where dt is the interval before the occasion

    def times(self, occasions: int) -> Ints:
        """An occasion on which a site does not apply repeats one on which it does, so that no new value arises."""
        return np.clip(np.arange(occasions), min(self.first, self.last), self.last)


@dataclass(frozen=True, eq=False)
class Cells:
    """A parameter is evaluated as an array over (profile, occasion, slot); each element of it is one of these cells."""

    parameter: Parameter
    axes: tuple[str, ...]
    oldest: int
    asked: tuple[Slot, ...]  # the edges on which it is used
    use: Use  # its own slots: those, as far as `axes` tell them apart
    coordinates: Mapping[str, Ints]  # the level of each axis, for each cell
    index: Ints  # the cell at (class or 1, occasion or 1, slot)

    @property
    def name(self) -> str:
        return self.parameter.name

    def __len__(self) -> int:
        return int(self.index.max()) + 1

    def label(self, cell: Index, covariates: Covariates) -> str:
        index = ", ".join(f"{axis}={covariates.levels[axis][self.coordinates[axis][cell]]}" for axis in self.axes)
        return f"{self.name}[{index}]" if index else self.name

    def siblings(self) -> Floats:
        """For a simplex along an edge's axis: which slots sum to 1 together."""
        others = np.array([slot._replace(**{str(self.parameter.axis): 0}) for slot in self.use.slots])
        return (others[:, None] == others).all(axis=2).astype(float)


class Lookup(NamedTuple):
    """Where in a parameter's array a site finds it; None where it takes an axis as it is."""

    times: Ints | None
    slots: Ints | None


def find_cells(
    needs: Needs, covariates: Covariates, structure: Structure, classes: Profiles
) -> tuple[dict[str, Cells], list[Use]]:
    """The cells of each parameter, and the use of each site."""
    graph, count = needs.graph, covariates.occasions
    axes: dict[str, set[str]] = {}
    uses: dict[Site, Use] = {}
    for site, slots in zip(needs.sites, structure.slots, strict=False):
        unused_first = site.kind == "look" and structure.chain.entry is None and not structure.columns.mix_look.size
        arriving = site.kind == "entry" and structure.chain.entry is not None
        uses[site] = Use(slots, int(unused_first), count - 1 - (site.kind == "move" and count > 1), arriving)
    for site in needs.sites:
        if site.kind == "inclusion":
            uses[site] = Use((Slot(),), 0, 0)
    for parameter in graph.parameters:
        axes[parameter.name] = _axes(parameter, needs, covariates, axes, uses)
    cells: dict[str, Cells] = {}
    for parameter in reversed(graph.parameters):
        found = _cells(parameter, covariates.ordered(axes[parameter.name]), needs, covariates, classes, uses)
        cells[parameter.name] = found
        uses |= dict.fromkeys(needs.owned(parameter.name), found.use)
    return dict(reversed(cells.items())), [uses[site] for site in needs.sites]


def _axes(
    parameter: Parameter, needs: Needs, covariates: Covariates, known: Mapping[str, set[str]], uses: Mapping[Site, Use]
) -> set[str]:
    formula = covariates.formulas[parameter.name]
    axes: set[str] = {parameter.axis} if parameter.axis else set()
    named = [group for group in formula.random if group != "id"]
    if not needs.is_constant(parameter.name):
        named += [pick.axis for pick, _ in needs.picks(parameter.name)]
    for factor in (factor for term in formula.terms for factor in term):
        if factor.categorical and isinstance(factor.expr, Variable):
            named.append(factor.expr.name)
        else:
            axes |= covariates.axes(factor.expr)
    axes |= {name if name in covariates.levels else "time" for name in named}
    for site in needs.owned(parameter.name):
        for leaf, _ in leaf_uses(site.expr):
            if isinstance(leaf, Param):
                axes |= known[leaf.name] - {pick.axis for pick in leaf.selector}
            else:
                axes |= covariates.axes(leaf)
    if parameter.axis in ("to", "code") and _differs_by_source(parameter, covariates, uses):
        axes.add("state")
    if parameter.axis == "time" and axes & {"age", "cohort", *covariates.varying} - covariates.numeric:
        cause = f"{parameter.name} sums to 1 over time, so it cannot also depend on what changes with time"
        raise SpecError(Fault(cause, parameter.span, "Take age, cohort and changing classes out of its formula."))
    return set(axes)


def _differs_by_source(parameter: Parameter, covariates: Covariates, uses: Mapping[Site, Use]) -> bool:
    """Whether a simplex has other members, or another reference, from one source state to the next."""
    members: dict[int, set[tuple[int, bool]]] = {}
    for slot in _used(parameter.name, covariates, uses).slots:
        stays = parameter.axis == "to" and slot.to == slot.state
        members.setdefault(slot.state, set()).add((getattr(slot, str(parameter.axis)), stays))
    moves = any(stays for own in members.values() for _, stays in own)
    return moves or len(set(map(frozenset, members.values()))) > 1


def _used(name: str, covariates: Covariates, uses: Mapping[Site, Use]) -> Use:
    """All the slots and occasions at which a parameter is asked for."""
    slots: list[Slot] = []
    firsts, lasts, arriving = [], [], []
    for site, use in uses.items():
        for leaf, breaking in leaf_uses(site.expr):
            if isinstance(leaf, Param) and leaf.name == name:
                slots += _selected(leaf, use.slots, covariates, site)
                last = min(use.last, max(covariates.occasions - 2, 0)) if breaking else use.last
                time = [pick for pick in leaf.selector if pick.axis == "time"]
                named = picked(time[0], covariates, last, site.span) if time and time[0].labels else []
                firsts.append(min(named, default=use.first))
                lasts.append(max(named, default=last))
                arriving.append(use.arriving)
    distinct_slots = tuple(dict.fromkeys(slots)) or (Slot(),)
    return Use(distinct_slots, min(firsts, default=0), max(lasts, default=0), set(arriving) == {True})


def _selected(leaf: Param, slots: Sequence[Slot], covariates: Covariates, site: Site) -> list[Slot]:
    """The slots that `leaf` reads when it is evaluated at `slots`."""
    changes = {}
    for pick in leaf.selector:
        own = site.constraint is not None and pick in site.constraint.target.selector
        if pick.axis in EDGE_AXES and len(pick.labels) == 1:
            changes[pick.axis] = picked(pick, covariates, 0, site.span)[0]
        elif (pick.axis != "time" or len(pick.labels) > 1) and not own:
            cause = f"another parameter's cell cannot be chosen by {pick}"
            remedy = "Choose one state, to, code or time; or write the same clause on both sides."
            raise SpecError(Fault(cause, site.span, remedy))
    return [slot._replace(**changes) for slot in slots]


def _restricted(slot: Slot, axes: Sequence[str], oldest: int) -> Slot:
    kept = {axis: getattr(slot, axis) for axis in EDGE_AXES if axis in axes}
    return Slot(**kept, age=min(slot.age, oldest), marked=slot.marked if "cohort" in axes else 0)


def _cells(
    parameter: Parameter,
    axes: tuple[str, ...],
    needs: Needs,
    covariates: Covariates,
    classes: Profiles,
    uses: Mapping[Site, Use],
) -> Cells:
    count = covariates.occasions
    oldest = needs.oldest(Param(parameter.name), count) if "age" in axes else 0
    used = _used(parameter.name, covariates, uses)
    slots = list(used.slots)
    entering = any(site.kind == "entry" and parameter.name in leaves(site.expr) for site in uses)
    if needs.graph.entry.form == "dirichlet" and parameter.axis == "state" and entering:
        slots.insert(0, Slot(state=len(needs.graph.states)))
    use = used._replace(slots=tuple(dict.fromkeys(_restricted(slot, axes, oldest) for slot in slots)))
    if len(classes) ** any(axis in classes.classes for axis in axes) * count * len(use.slots) > MOST_CELLS:
        cause = f"{parameter.name} would have more than {MOST_CELLS:,} cells"
        raise SpecError(Fault(cause, parameter.span, "Look in its formula for a column with a level for each animal."))
    place = grid(covariates, classes, np.arange(count), use.slots)
    levels = [np.minimum(place.level(axis), oldest) if axis == "age" else place.level(axis) for axis in axes]
    blank, *levels = np.broadcast_arrays(np.zeros((1, 1, len(use.slots))), *levels)
    first, index = distinct(blank.size, [level.ravel() for level in levels])
    coordinates = {axis: level.ravel()[first] for axis, level in zip(axes, levels, strict=True)}
    return Cells(parameter, axes, oldest, used.slots, use, coordinates, index.reshape(blank.shape).astype(np.int32))


def look_up(leaf: Param, site: Site, use: Use, cells: Cells, covariates: Covariates) -> Lookup:
    """Where a site finds a parameter."""
    place = {slot: i for i, slot in enumerate(cells.use.slots)}
    slots = [
        place[_restricted(slot, cells.axes, cells.oldest)] for slot in _selected(leaf, use.slots, covariates, site)
    ]
    times = None
    for pick in leaf.selector:
        if pick.axis == "time" and len(pick.labels) < 2 and cells.index.shape[1] > 1:
            times = np.array(picked(pick, covariates, cells.use.last, site.span))
    return Lookup(times, None if len(place) == 1 or slots == list(range(len(place))) else np.array(slots))
