"""What a generated `derived` function can ask for, as tables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mrdsl.arrays import Bools, Floats, Ints, Tensor
from mrdsl.bind.covariates.places import Place
from mrdsl.bind.derive.naming import MEAN, PINNED, Context
from mrdsl.bind.derive.table import NamedArray, Scale
from mrdsl.bind.layout import UNSEEN, Layout
from mrdsl.bind.parameters.design import by_part
from mrdsl.bind.parameters.random import Random
from mrdsl.bind.parameters.terms import BASELINE, Axis
from mrdsl.bind.parameters.theta import Role
from mrdsl.errors import Fault, SpecError, nearest
from mrdsl.language.ir.derived import tallies
from mrdsl.language.ir.evaluate import constant_bounds
from mrdsl.language.ir.expressions import EDGE_AXES, SESSION, Expr, Param, Variable, show, variables, walk
from mrdsl.language.ir.graph import Graph, Parameter
from mrdsl.language.ir.links import SHARPNESS
from mrdsl.language.ir.sites import is_match

_SCALES: dict[str, Scale] = {"probability": "unit", "simplex": "unit", "indicator": "unit", "positive": "positive"}
EFFECT = "effect_"
_RESULTS: dict[str, Scale] = {"logistic": "unit", "binomial": "unit", "exp": "positive", "abs": "positive"}


class Census(NamedTuple):
    """Numbers of animals, expected or drawn. Each array starts with the axes (draw, group)."""

    flows: Tensor  # (occasion, state before or "not yet", state now)
    ever: Tensor  # for each of `ever_sets`
    inclusion: Tensor
    detected: Tensor


class SightingCounts(NamedTuple):
    """Counts from the data, by group."""

    by_code: Floats  # (occasion, code); it may have an axis of draws before the group's
    known_ever: Floats  # for each of `ever_sets`, the animals seen to be in it
    caught: Floats | None = None  # (session, kind), as in bind/counting.py


def ever_sets(graph: Graph) -> list[tuple[str, ...]]:
    """The sets of states whose `ever` is needed. The first is of the states that can be seen."""
    sets = [tuple(dict.fromkeys(edge.source for edge in graph.sightings if edge.code != graph.unseen)), graph.states]
    for tally in tallies(graph):
        if tally.kind == "ever":
            sets += [(state,) for state in tally.states] if tally.by_state else [tally.states]
    return [*sets[:2], *(states for states in dict.fromkeys(sets[2:]) if states not in sets[:2])]


def membership(graph: Graph, sets: Sequence[Sequence[str]]) -> Bools:
    return np.array([[state in states for state in graph.states] for states in sets])


def telling_codes(graph: Graph, states: Sequence[str]) -> Bools:
    """The codes that only these states give."""
    givers = [{edge.source for edge in graph.sightings if edge.code == code} for code in graph.codes]
    return np.array([i > 0 and bool(sources) and sources <= set(states) for i, sources in enumerate(givers)])


def known_leaves(graph: Graph) -> dict[str, Expr]:
    nodes = (node for derived in graph.derived for node in walk(derived.expr))
    return {show(node): node for node in nodes if isinstance(node, Variable) or is_match(node)}


@dataclass(frozen=True, eq=False)
class Estimands:
    layout: Layout
    xp: Any
    functions: Mapping[str, Callable[..., Tensor]]
    values: Mapping[str, Tensor]  # each parameter over (draw, profile of layout.reported, occasion, slot)
    theta: Tensor  # (draw, entry)
    to_user: Mapping[str, Tensor | None]  # None for the identity
    sightings: SightingCounts
    census: Census | None = None
    expectation: Census | None = None  # where the census is drawn
    remarks: list[str] = field(default_factory=list)  # as in Context

    @property
    def expected(self) -> "Estimands":
        return replace(self, census=self.expectation or self.census)

    @cached_property
    def context(self) -> Context:
        return Context(self.xp, self.layout.covariates, self.remarks)

    def _axis(self, name: str) -> Axis:
        return self.context.axis(name)

    def _scattered(self, axes: Sequence[Axis], levels: Sequence[Ints], values: Tensor, places: Ints) -> NamedArray:
        """A table that has `values[:, places[i]]` at the point `levels[:][i]`, and nothing elsewhere."""
        shape = tuple(len(axis.levels) for axis in axes)
        where = np.full(shape, -1)
        if len(places):
            where[tuple(levels)] = places if axes else places[0]
        return NamedArray(self.context, tuple(axes), values[:, np.maximum(where, 0)], np.asarray(where >= 0))

    def number(self, value: float) -> NamedArray:
        return NamedArray(self.context, (), self.xp.zeros(1), np.ones((), dtype=bool)).like(value)

    def parameter(self, name: str) -> NamedArray:
        cells, touched = self.layout.skeleton.cells[name], self.layout.reach.touched[name]
        pinned, value = self._by_cell(name)
        axes = [self._axis(axis) for axis in cells.shown]

        def scattered(among: Bools) -> NamedArray:
            which = cells.reported(among)
            table = self._scattered(axes, [cells.coordinates[axis][which] for axis in cells.shown], value, which)
            valid = np.logical_and.outer(table.valid, np.ones(value.shape[2:], dtype=bool))
            return replace(table, axes=(*axes, *pinned), valid=np.asarray(valid))

        time = cells.coordinates.get("time", np.full(len(cells), cells.use.first))
        unreached = ~touched & (cells.use.first <= time) & (time <= cells.use.last)
        unreached &= cells.shown == cells.axes
        return replace(
            scattered(touched),
            scale=_SCALES.get(cells.parameter.type, "real"),
            domain=self._domain(name),
            unreached=scattered(unreached).valid if unreached.any() else None,
            oldest=cells.oldest if "age" in cells.shown else None,
        )

    def _by_cell(self, name: str) -> tuple[list[Axis], Tensor]:
        """The axes of the selected numbers that a parameter depends on, and its values by (draw, cell, *those)."""
        cells, pins, value = self.layout.skeleton.cells[name], self.layout.covariates.pins, self.values[name]
        reads = self.layout.skeleton.needs.reads(Param(name)) - {*cells.axes} if pins else set()
        sizes = [1 + len(labels) for labels in pins.values()]
        draws, (classes, times, slots) = len(value), cells.index.shape
        if reads & pins.keys():
            value = self.xp.broadcast_to(value, (draws, len(self.layout.reported), *value.shape[2:]))
            value = value.reshape(draws, *sizes, -1, *value.shape[2:])
            value = value[(slice(None), *(slice(None) if column in reads else 0 for column in pins))]
        value = value[..., :classes, :times, :slots]
        value = self.xp.broadcast_to(value, (*value.shape[:-3], *cells.index.shape)).reshape(*value.shape[:-3], -1)
        by_cell = self.xp.moveaxis(value[..., np.unique(cells.index, return_index=True)[1]], -1, 1)
        return [Axis(column + PINNED, (MEAN, *labels)) for column, labels in pins.items() if column in reads], by_cell

    def _domain(self, name: str) -> dict[Axis, Bools]:
        cells, time = self.layout.skeleton.cells[name], self.context.time
        applies = cells.use.applies(time)
        domain = {self._axis(cells.use.clock): applies if cells.use.clock == "time" else time.membership @ applies}
        for axis in map(self._axis, EDGE_AXES):
            domain[axis] = np.isin(np.arange(len(axis.levels)), [getattr(slot, axis.name) for slot in cells.asked])
        return domain

    def parts(self, name: str) -> dict[str, NamedArray]:
        """The baseline, the other coefficients, and the standard deviations of a parameter."""
        design, parameter = self.layout.designs[name], self.layout.graph.parameter(name)
        own, to_user = self.theta[:, design.places], self.to_user[name]
        coefficients = own if to_user is None else own @ to_user.T
        parts = {}
        for part, places in by_part(design.coefficients).items():
            levels = np.array([design.coefficients[j].levels for j in places], dtype=int).T
            table = self._scattered(design.coefficients[places[0]].axes, list(levels), coefficients, np.array(places))
            parts[part] = table
        if BASELINE in parts:
            parts = dict([self._baseline(parameter, parts.pop(BASELINE))]) | parts
        for random in design.random:
            parts |= self._of_random(random)
        return parts

    def _of_random(self, random: Random) -> dict[str, NamedArray]:
        """Its standard deviation and correlation. Effects that the cells do not show are given too."""
        xp, one = self.xp, np.ones((), dtype=bool)
        sd, deviates = xp.exp(self.theta[:, random.log_sd]), self.theta[:, random.places]
        parts = {f"sd_{random.name}": NamedArray(self.context, (), sd, one, "positive")}
        if (place := self.layout.correlation_of(random)) is not None:
            share = self.functions["logistic"](self.theta[:, place])
            parts[f"cor_{random.name}"] = NamedArray(self.context, (), 2 * share - 1, one)
            if random.origin.lead:
                along, across = 2 * share - 1, 2 * (share * (1 - share)) ** 0.5
                deviates = along[:, None] * self.theta[:, random.lead_places] + across[:, None] * deviates
        if random.axes and (random.term.slope or random.term.bond):
            each = np.arange(len(random.places))
            effects = self._scattered(random.axes, list(random.levels.T), sd[:, None] * deviates, each)
            parts[f"{EFFECT}{random.name}"] = effects
        return parts

    def _baseline(self, parameter: Parameter, intercept: NamedArray) -> tuple[str, NamedArray]:
        if parameter.type == "probability":
            return BASELINE, replace(self._natural(parameter.link, intercept), scale="unit")
        if parameter.type == "positive":
            return BASELINE, self.call("exp", intercept)
        if bounds := constant_bounds(parameter):
            return BASELINE, replace(
                bounds[0] + (bounds[1] - bounds[0]) * self.call("logistic", intercept), scale="real"
            )
        # A simplex has no natural scale of its own, nor has what lies between bounds that move.
        return BASELINE if parameter.type in ("real", "indicator") else "intercept", intercept

    def _natural(self, link: str, eta: NamedArray) -> NamedArray:
        if link == "logit":
            return self.call("logistic", eta)
        if link == "log":  # As in links.py, in a form that cannot underflow.
            rounding = self.call("logistic", SHARPNESS * self.call("abs", eta)) ** (1 / SHARPNESS)
            return self.call("exp", self.call("min", eta, self.number(0))) * rounding
        lasting = self.call("exp", -self.call("exp", eta))
        return lasting if link == "loglog" else 1 - lasting

    def part(self, name: str, part: str) -> NamedArray:
        parts = self.parts(name)
        if part not in parts:
            remedy = nearest(f"{name}.{part}", [f"{name}.{other}" for other in parts])
            raise SpecError(Fault(f"with these data and constraints there is no {name}.{part}", None, remedy))
        return replace(parts[part], is_part=True)

    def known(self, key: str) -> NamedArray:
        covariates, leaf = self.layout.covariates, known_leaves(self.layout.graph)[key]
        names = covariates.axes(leaf) | {name for name in variables(leaf) if name in covariates.levels}
        by_session = covariates.time.has_sessions and "time" in names and all(map(self._lasts, variables(leaf)))
        axes = self.context.ordered(map(self._axis, names - {"time"} | {SESSION} if by_session else names))
        valid = np.ones([len(axis.levels) for axis in axes], dtype=bool)
        levels: dict[str, Tensor] = dict(zip((axis.name for axis in axes), np.indices(valid.shape), strict=True))
        levels |= {"time": covariates.time.closings[levels[SESSION]]} if by_session else {}
        place = Place(covariates, levels.__getitem__, clock=SESSION if by_session else "time")
        values = np.broadcast_to(place.value(leaf), valid.shape)
        if "time" in levels:
            valid &= ~self._unknown_times(leaf)[levels["time"]]
        scale: Scale = "real" if values.min() < 0 else "unit" if values.max() <= 1 else "positive"
        oldest = covariates.time.sessions - 1 if "age" in levels else None
        return NamedArray(self.context, axes, self.xp.asarray(values[None]), valid, scale, oldest=oldest)

    def _lasts(self, name: str) -> bool:
        """Through a session. In a derived quantity, t and dt are those of the sessions."""
        return self.context.lasts_sessions(name) if name in self.layout.covariates.by_occasion else name != "time"

    def _unknown_times(self, leaf: Expr) -> Bools:
        covariates, names = self.layout.covariates, variables(leaf)
        unknown = np.zeros(covariates.occasions, dtype=bool)
        if "dt" in names and covariates.time.last is None and not self.layout.skeleton.needs.last_interval:
            unknown[-1] = True
        return np.logical_or.reduce([unknown, *(covariates.gaps[name] for name in names if name in covariates.gaps)])

    def call(self, function: str, first: NamedArray, *others: NamedArray) -> NamedArray:
        scales = {table.scale for table in (first, *others)}
        kept = first.scale if function in ("sqrt", "min", "max") and len(scales) == 1 else "real"
        return first.combine(self.functions[function], others, _RESULTS.get(function, kept))

    def _by_group(self, values: Tensor, inner: Sequence[Axis] = (), valid: Bools | bool = True) -> NamedArray:
        """A table from values with axes (draw, group, *inner)."""
        groups = self.layout.groups
        outer = self._scattered(
            [self._axis(name) for name in groups], list(groups.values()), values, np.arange(self.layout.group_count)
        )
        shape = [len(axis.levels) for axis in inner]
        mask = np.logical_and.outer(outer.valid, np.broadcast_to(valid, shape))
        return NamedArray(
            self.context, (*outer.axes, *inner), outer.values, np.asarray(mask), "positive", counts_animals=True
        )

    def unseen(self) -> dict[str, NamedArray]:
        places, counting = self.layout.places(Role.UNSEEN), self.layout.counting
        if counting and counting.unseen is not None:
            states = np.array(self.layout.graph.states)[counting.states].tolist()
            sets, axes = (
                ([(state,) for state in self._axis("state").levels], ["state"]) if states[1:] else ([states], [])
            )
            missed = self.xp.exp(self.theta[:, counting.unseen])
            return {UNSEEN: self._by_session(missed, sets, axes)}
        return {UNSEEN: self._by_group(self.xp.exp(self.theta[:, places]))} if places.size else {}

    def _by_session(self, numbers: Tensor, sets: Sequence[Sequence[str]], axes: Sequence[str]) -> NamedArray:
        """From (draw, group, session, kind), the sum for each set of states. One set has no axis."""
        counting = self.layout.counting
        assert counting is not None
        kinds = 1.0 * membership(self.layout.graph, sets)[:, counting.states]

        def table(by_kind: Tensor) -> NamedArray:
            summed = (by_kind @ kinds.T).transpose(0, 1, 3, 2)
            return self._by_group(summed if axes else summed[:, :, 0], [*map(self._axis, [*axes, SESSION])])

        found, possible = table(numbers), table(1.0 * counting.possible[None]).values[0] > 0
        has_kind = table(np.ones((1, *counting.possible.shape))).values[0] > 0
        return replace(found, valid=found.valid & possible, unreached=found.valid & has_kind & ~possible)

    def _counted_in_sessions(self, states: tuple[str, ...], by_state: bool) -> NamedArray:
        assert self.census is not None and self.layout.counting is not None and self.sightings.caught is not None
        numbers = self.census.flows[:, :, self.context.time.openings, -1][..., self.layout.counting.states]
        sets = [(state,) * (state in states) for state in self._axis("state").levels] if by_state else [states]
        found = self._by_session(numbers, sets, ["state"] * by_state)
        caught = self._by_session(self.sightings.caught[None], sets, ["state"] * by_state)
        return replace(found, floor=caught.values[0] if self.xp is np else None)

    def chance(self, name: str) -> NamedArray:
        return replace(self._by_group(getattr(self.census, name)), scale="unit", counts_animals=False)

    def tally(self, kind: str, *states: str, by_state: bool = False) -> NamedArray:
        graph, time = self.layout.graph, self.context.time
        if kind == "count" and self.layout.counting:
            return self._counted_in_sessions(states, by_state)
        clock = SESSION if time.has_sessions and kind != "seen" else "time"
        sets = (
            [(state,) if state in states else states[:1] for state in self._axis("state").levels]
            if by_state
            else [states]
        )
        inner = [self._axis("state"), self._axis(clock)][not by_state : 1 + (kind != "ever")]
        valid = np.isin(self._axis("state").levels, states).reshape(-1, *[1] * (kind != "ever")) if by_state else True

        def table(values: Tensor) -> NamedArray:
            return self._by_group(values if by_state else values[:, :, 0], inner, valid)

        if kind == "seen":
            by_code = self.sightings.by_code
            codes = np.array([telling_codes(graph, own) for own in sets], dtype=float)
            return table(self.xp.einsum("dgtc,sc->dgst", by_code.reshape(-1, *by_code.shape[-3:]), codes))
        assert self.census is not None
        if kind == "ever":
            places = np.array([ever_sets(graph).index(own) for own in sets])
            floor = table(self.sightings.known_ever[None][:, :, places]).values[0] if self.xp is np else None
            return replace(table(self.census.ever[:, :, places]), floor=floor)
        now = membership(graph, sets).astype(float)
        before = np.ones((len(sets), len(graph.states) + 1))
        before[:, :-1] = 1 - now if kind == "arrived" else float(kind == "count")
        flows = self.census.flows
        by_set = flows.reshape(*flows.shape[:3], -1) @ (before[:, :, None] * now[:, None]).reshape(len(sets), -1).T
        by_set = by_set.transpose(0, 1, 3, 2)
        if time.has_sessions and kind == "arrived":
            # What `then` moves within a session has arrived by the next.
            return table(by_set @ (1.0 * (time.session + ~time.opens)[:, None] == np.arange(time.sessions)))
        return table(by_set[..., time.openings] if time.has_sessions else by_set)
