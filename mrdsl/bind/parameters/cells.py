"""A parameter's cells: the axes that it varies over, worked out from its formula and from where it is used."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Bools, Floats, Index, Ints
from mrdsl.bind.covariates.columns import Covariates
from mrdsl.bind.covariates.places import Profiles, grid, picked
from mrdsl.bind.parameters.uses import Use, When, before_last_session, use_of
from mrdsl.bind.pooling import distinct
from mrdsl.bind.structure.needs import Needs
from mrdsl.bind.structure.states import Slot, Structure
from mrdsl.errors import Fault, Span, SpecError
from mrdsl.language.ir.expressions import EDGE_AXES, OVER_INTERVALS, SESSION, Param, Pick, Variable, show
from mrdsl.language.ir.graph import Parameter
from mrdsl.language.ir.sites import Site, leaf_uses, leaves

MOST_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class Cells:
    """A parameter is evaluated as an array over (profile, occasion, slot); each element of it is one of these cells."""

    parameter: Parameter
    axes: tuple[str, ...]
    oldest: int
    asked: tuple[Slot, ...]  # the edges on which it is used
    use: Use  # its own slots: those, as far as `axes` tell them apart
    coordinates: Mapping[str, Ints]  # the level of each axis, for each cell; with sessions, both time and session
    index: Ints  # the cell at (class or 1, occasion or 1, slot)
    shown: tuple[str, ...]  # the axes of its rows: all, but for those that only the bounds of a shared parameter have

    @property
    def name(self) -> str:
        return self.parameter.name

    @property
    def along(self) -> str | None:
        """The axis of a simplex."""
        return self.use.clock if self.parameter.axis == "time" else self.parameter.axis

    def own(self, pick: Pick) -> Pick:
        """A clause on time, as it applies to these cells."""
        return replace(pick, axis=self.use.clock) if pick.axis == "time" else pick

    def __len__(self) -> int:
        return int(self.index.max()) + 1

    def label(self, cell: Index, covariates: Covariates) -> str:
        index = ", ".join(f"{axis}={covariates.levels[axis][self.coordinates[axis][cell]]}" for axis in self.axes)
        return f"{self.name}[{index}]" if index else self.name

    def reported(self, among: Bools) -> Ints:
        """One of these cells for each row of a result, in order."""
        cells = np.flatnonzero(among)
        if self.shown == self.axes or not cells.size:
            return cells
        return cells[distinct(len(cells), [self.coordinates[axis][cells] for axis in self.shown])[0]]

    def families(self) -> Floats:
        """For a simplex along an edge's axis: by (slot, simplex), 1 for the slots that sum to 1 together."""
        others = np.array([slot._replace(**{str(self.parameter.axis): 0}) for slot in self.use.slots])
        return (others[:, None] == np.unique(others, axis=0)).all(axis=2).astype(float)


class Lookup(NamedTuple):
    """Where in a parameter's array a site finds it; None where it takes an axis as it is."""

    times: Ints | None
    slots: Ints | None


def find_cells(
    needs: Needs, covariates: Covariates, structure: Structure, classes: Profiles
) -> tuple[dict[str, Cells], list[Use]]:
    """The cells of each parameter, and the use of each site."""
    graph = needs.graph
    axes: dict[str, set[str]] = {}
    uses: dict[Site, Use] = {}
    for site, slots in zip(needs.sites, structure.slots, strict=False):
        uses[site] = use_of(site, slots, structure, covariates.time)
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
    _check_clocks(needs, cells)
    return dict(reversed(cells.items())), [uses[site] for site in needs.sites]


def _check_clocks(needs: Needs, cells: Mapping[str, Cells]) -> None:
    for site in (site for site in needs.sites if site.owner and cells[site.owner].use.when != "each"):
        for leaf in (leaf for leaf, _ in leaf_uses(site.expr) if isinstance(leaf, Param)):
            if "time" in cells[leaf.name].axes and all(pick.axis != "time" for pick in leaf.selector):
                cause = f"{site.owner} is used once a session, and {leaf.name} changes within one"
                raise SpecError(Fault(cause, site.span, f"Let {leaf.name} vary by session, and not by time."))


def formula_axes(name: str, covariates: Covariates) -> set[str]:
    formula, axes = covariates.formulas[name], set[str]()
    named = [group for group in formula.groups if group != "id"]
    for factor in formula.factors:
        if factor.categorical and isinstance(factor.expr, Variable):
            named.append(factor.expr.name)
        else:
            axes |= covariates.axes(factor.expr)
    return axes | _as_axes(named, covariates)


def _as_axes(names: Sequence[str], covariates: Covariates) -> set[str]:
    """A covariate of the occasions has time for its axis."""
    return {name if name in covariates.levels else "time" for name in names}


def _axes(
    parameter: Parameter, needs: Needs, covariates: Covariates, known: Mapping[str, set[str]], uses: Mapping[Site, Use]
) -> set[str]:
    axes = formula_axes(parameter.name, covariates) | ({parameter.axis} if parameter.axis else set())
    if not needs.is_constant(parameter.name):
        axes |= _as_axes([pick.axis for pick, _ in needs.picks(parameter.name)], covariates)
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
    firsts, lasts, arriving, whens = [], [], [], set[When]()
    for site, use in uses.items():
        for leaf, inside in leaf_uses(site.expr):
            if isinstance(leaf, Param) and leaf.name == name:
                slots += _selected(leaf, use.slots, covariates, site)
                last = min(use.last, before_last_session(covariates.time)) if inside else use.last
                times = [pick for pick in leaf.selector if pick.axis in _clocks(covariates) and pick.labels]
                named = _occasions(times[0], use.clock, covariates, last, site.span) if times else []
                firsts.append(min(named, default=use.first))
                lasts.append(max(named, default=last))
                arriving.append(use.arriving)
                whens.add(("closing" if inside in OVER_INTERVALS else "opening") if use.when == "ends" else use.when)
    distinct_slots = tuple(dict.fromkeys(slots)) or (Slot(),)
    when: When = "each" if "each" in whens or not whens else "closing" if "closing" in whens else "opening"
    return Use(distinct_slots, min(firsts, default=0), max(lasts, default=0), set(arriving) == {True}, when)


def _clocks(covariates: Covariates) -> tuple[str, ...]:
    return ("time", SESSION) if covariates.time.has_sessions else ("time",)


def _occasions(pick: Pick, clock: str, covariates: Covariates, last: int, span: Span) -> list[int]:
    """Those that a clause on time or session names."""
    if SESSION not in (clock, pick.axis):
        return picked(pick, covariates, last, span)
    session = covariates.time.session
    return np.flatnonzero(
        np.isin(session, picked(replace(pick, axis=SESSION), covariates, session[last], span))
    ).tolist()


def _selected(leaf: Param, slots: Sequence[Slot], covariates: Covariates, site: Site) -> list[Slot]:
    """The slots that `leaf` reads when it is evaluated at `slots`."""
    changes = {}
    for pick in leaf.selector:
        own = site.constraint is not None and pick in site.constraint.target.selector
        if pick.axis in EDGE_AXES and len(pick.labels) == 1:
            changes[pick.axis] = picked(pick, covariates, 0, site.span)[0]
        elif (pick.axis not in _clocks(covariates) or len(pick.labels) > 1) and not own:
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
    oldest = needs.oldest(Param(parameter.name), covariates.time.sessions) if "age" in axes else 0
    used, timed = _used(parameter.name, covariates, uses), set(axes) & {*_clocks(covariates)}
    if "time" in axes and covariates.time.has_sessions:
        axes = covariates.ordered(set(axes) - timed | {used.clock})
    slots = list(used.slots)
    entering = any(site.kind == "entry" and parameter.name in leaves(site.expr) for site in uses)
    if needs.graph.entry.form == "dirichlet" and parameter.axis == "state" and entering:
        slots.insert(0, Slot(state=len(needs.graph.states)))
    use = used._replace(slots=tuple(dict.fromkeys(_restricted(slot, axes, oldest) for slot in slots)))
    if len(classes) ** any(axis in classes.classes for axis in axes) * count * len(use.slots) > MOST_CELLS:
        cause = f"{parameter.name} would have more than {MOST_CELLS:,} cells"
        raise SpecError(Fault(cause, parameter.span, "Look in its formula for a column with a level for each animal."))
    place = grid(covariates, classes, use.snapped(covariates.time), use.slots)
    levels = [np.minimum(place.level(axis), oldest) if axis == "age" else place.level(axis) for axis in axes]
    blank, *levels = np.broadcast_arrays(np.zeros((1, 1, len(use.slots))), *levels)
    first, index = distinct(blank.size, [level.ravel() for level in levels])
    coordinates = {axis: level.ravel()[first] for axis, level in zip(axes, levels, strict=True)}
    if covariates.time.has_sessions and "time" in axes:
        coordinates[SESSION] = covariates.time.session[coordinates["time"]]
    elif covariates.time.has_sessions and SESSION in axes:
        coordinates["time"] = use.snapped(covariates.time)[covariates.time.openings][coordinates[SESSION]]
    shown = _own_axes(parameter, axes, needs, covariates) if parameter.shared else axes
    index = index.reshape(blank.shape).astype(np.int32)
    return Cells(parameter, axes, oldest, used.slots, use, coordinates, index, shown)


def _own_axes(parameter: Parameter, axes: tuple[str, ...], needs: Needs, covariates: Covariates) -> tuple[str, ...]:
    """Those that it has apart from its bounds."""
    if any(site.kind == "tie" for site in needs.owned(parameter.name)):
        return axes
    picks = [pick.axis for pick, _ in needs.picks(parameter.name)]
    own = formula_axes(parameter.name, covariates) | _as_axes(picks, covariates)
    if own & {*_clocks(covariates)} - {*axes}:
        own |= {*_clocks(covariates)}
    return tuple(axis for axis in axes if axis in own)


def look_up(leaf: Param, site: Site, use: Use, cells: Cells, covariates: Covariates) -> Lookup:
    """Where a site finds a parameter."""
    place = {slot: i for i, slot in enumerate(cells.use.slots)}
    slots = [
        place[_restricted(slot, cells.axes, cells.oldest)] for slot in _selected(leaf, use.slots, covariates, site)
    ]
    times = None
    for pick in leaf.selector:
        if pick.axis in _clocks(covariates) and len(pick.labels) < 2 and cells.index.shape[1] > 1:
            named = _occasions(pick, cells.use.clock, covariates, cells.use.last, site.span)
            own = site.constraint is not None and pick in site.constraint.target.selector
            if len(named) > 1 and "time" in cells.axes and not own:
                cause = f"{show(leaf)} is more than one cell, since {leaf.name} changes within a session"
                raise SpecError(Fault(cause, site.span, "Name one time."))
            times = None if len(named) > 1 and own else np.array(named[:1])
    return Lookup(times, None if len(place) == 1 or slots == list(range(len(place))) else np.array(slots))
