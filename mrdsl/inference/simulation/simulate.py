"""Drawing data sets: for a planned study, or again for one that was fitted."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mrdsl.arrays import Bools, Floats, Ints
from mrdsl.bind.binder import Binder
from mrdsl.bind.checks.time import check_time, last_interval_notes
from mrdsl.bind.counting import chance_caught, first_in_sessions
from mrdsl.bind.covariates.places import Profiles
from mrdsl.bind.derive.listing import list_rows
from mrdsl.bind.derive.rows import Derive, Row, numpy_scope, row_values
from mrdsl.bind.derive.scope import Census, ever_sets, membership
from mrdsl.bind.derive.sessions import as_census
from mrdsl.bind.flocks.grid import with_shares
from mrdsl.bind.flocks.limits import check_flock_data, live_state
from mrdsl.bind.histories import Histories
from mrdsl.bind.problem import Problem
from mrdsl.bind.weights.drawing import Paths, draw_paths, from_first_capture
from mrdsl.data.dataset import Data
from mrdsl.data.records import NOT_LOOKED_FOR
from mrdsl.errors import DataError, Fault, MrdslError
from mrdsl.inference.estimate import plain
from mrdsl.inference.result import Result
from mrdsl.inference.simulation.chances import chance_real, chance_seen
from mrdsl.inference.simulation.design import Plan, template
from mrdsl.inference.simulation.fitted import on_its_occasions, plan_on_its_occasions, truths_of, with_its_levels
from mrdsl.inference.simulation.truth import TrueValues, Truth, resolve_truth

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Simulation:
    """`data` is what a field worker would have; `truth`, the parameters and the abundances that really came about."""

    data: Data
    notes: tuple[str, ...]
    _everyone: Problem
    _paths: Paths
    _truth: Truth
    _derive: Derive
    _seed: int  # for what is drawn only when the truth is asked for

    @cached_property
    def rows(self) -> list[tuple[Row, float]]:
        problem, truth = self._everyone, self._truth
        row = problem.history_of_row
        seen: Bools = np.logical_or.reduce(self._paths.codes > 0, axis=1)
        start = np.zeros(len(row), dtype=int)
        observed = Histories(self._paths.codes, problem.histories.profile[row], start, start, start > 0, seen * 1.0)
        census = None if problem.layout.likelihood == "first_capture" else self._census()
        theta = truth.theta.copy()
        if problem.layout.likelihood == "full":
            with np.errstate(divide="ignore"):
                theta[-problem.layout.group_count :] = np.log(np.bincount(problem.group[observed.profile], ~seen))
        sample = replace(problem, histories=observed)
        if problem.layout.counting:
            census = self._in_sessions(sample, theta)
        values = {name: value[None] for name, value in truth.values(problem.layout.reported).items()}
        with np.errstate(all="ignore"):
            found = row_values(numpy_scope(sample, values, theta[None], census), self._derive)[0]
        return list(zip(list_rows(sample, self._derive), found.tolist(), strict=True))

    def _in_sessions(self, sample: Problem, theta: Floats) -> Census:
        """The marked animals that were present, those newly caught, and a draw of the unmarked ones that were missed
        while those were caught. Fills in the numbers missed where theta has them."""
        layout, histories, rng = sample.layout, sample.histories, np.random.default_rng(self._seed)
        counting, time = layout.counting, layout.covariates.time
        assert counting is not None
        marked: Bools = (histories.codes > 0).argmax(axis=1)[:, None] < time.openings
        marked &= histories.counts[:, None] > 0
        present = marked[:, :, None] & (self._paths.states[:, time.openings, None] == counting.states)
        kind = first_in_sessions(histories.codes, counting, time.membership)
        new = ~marked[:, :, None] & (kind[:, :, None] == np.arange(len(counting.states)))
        chance = chance_caught(self._truth.table(sample.profiles), layout.frame(sample.profiles), counting)
        by_animal = present + new * rng.geometric(np.where(new, chance[histories.profile], 1))
        numbers = np.zeros(counting.possible.shape)
        np.add.at(numbers, sample.group[histories.profile], by_animal)
        counting.put_missed(theta, numbers - sample.caught_by_group)
        return as_census(layout, np, numbers[None])

    def _census(self) -> Census:
        problem, graph = self._everyone, self._everyone.layout.graph
        base, states = problem.layout.skeleton.structure.chain.base, len(graph.states)
        profile = problem.histories.profile[problem.history_of_row]
        group, now = problem.group[profile], base[self._paths.states]
        before = np.column_stack([np.full(len(now), -1), now[:, :-1]])
        flows = np.zeros((problem.layout.group_count, now.shape[1], states + 1, states + 1))
        np.add.at(flows, (group[:, None], np.arange(now.shape[1]), before, now), 1)
        inside = np.pad(membership(graph, ever_sets(graph)), ((0, 0), (0, 1)))
        visited = np.logical_or.reduce(inside[:, np.column_stack([now, base[self._paths.after]])], axis=2)
        ever = np.array([np.bincount(group, flags) for flags in visited]).T
        size = np.bincount(group)
        inclusion = np.bincount(group, chance_real(problem, self._truth)[profile]) / size
        alone = problem.flock_of_row is None
        detected = np.bincount(group, chance_seen(problem, self._truth)[profile]) / size if alone else size * np.nan
        return Census(flows[None, ..., :-1], ever[None], inclusion[None], detected[None])

    @property
    def truth(self) -> "pd.DataFrame":
        from mrdsl.inference.frames import tidy

        return tidy([row for row, _ in self.rows], [{"value": value} for _, value in self.rows])

    def to_dict(self) -> dict[str, Any]:
        truth = [{"name": row.name, "index": row.index, "value": value} for row, value in self.rows]
        sizes = {"animals": int(self.data.animals), "occasions": self.data.occasions}
        name = self._everyone.layout.graph.name
        return plain({"format": 1, "model": name, "data": sizes, "truth": truth, "warnings": self.notes})

    def __repr__(self) -> str:
        return (
            f"<Simulation: {self.data.animals:g} animals seen on {self.data.occasions} occasions; see .data and .truth>"
        )


class Simulator:
    """A planned study, ready to be drawn many times. Covariates are drawn once."""

    def __init__(
        self,
        binder: Binder,
        derive: Derive,
        true: TrueValues | Result,
        plan: Plan,
        rng: np.random.Generator,
        fill: bool = False,
    ) -> None:
        if isinstance(true, Result):
            planned = on_its_occasions(true, template(binder.needs, plan_on_its_occasions(true, plan), rng))
            with with_its_levels(true):
                self._problem, truths = truths_of(true, binder.unchecked(planned, any_release=True))
            self._truth = truths[rng.integers(len(truths))]
        else:
            self._problem = binder.unchecked(template(binder.needs, plan, rng), any_release=True)
            self._truth = resolve_truth(self._problem.layout, true, fill)
        self._derive = derive
        layout, profiles = self._problem.layout, self._problem.profiles
        check_time(layout)
        notes = [*self._truth.notes, *layout.graph.notes, *last_interval_notes(layout)]
        if plan.first and not any(arrival.code is not None for arrival in layout.graph.entry.arrivals):
            notes.append("--first has no effect: in this model the parameters decide how an animal is first seen.")
        self._truth = replace(self._truth, notes=tuple(notes))
        if self._problem.flock_of_row is not None:
            check_flock_data(self._problem)
            profiles = with_shares(layout, profiles, np.zeros((len(profiles), 1)))
        self._truth.table(profiles, check=True)

    def draw(self, rng: np.random.Generator) -> Simulation:
        problem, truth = self._problem, self._truth.with_deviates(rng)
        rows = np.arange(len(problem.history_of_row))
        looked = np.arange(problem.layout.occasions) >= problem.histories.start[problem.history_of_row, None]
        paths = _draw(problem, truth, rows, looked, rng)
        data, seed = _observed(problem.data, rows, paths.codes), int(rng.integers(2**31))
        return Simulation(data, truth.notes, problem, paths, truth, self._derive, seed)


_MOST_COPIES, _MOST_TRIES = 500_000, 60


def replicate(problem: Problem, theta: Floats, rng: np.random.Generator, new_deviates: bool = True) -> Data:
    """Another data set from a fitted study: the same releases, or as many animals as were estimated to be present.

    Animals are lost on capture at the rate seen on each occasion."""
    truth, histories, looked = Truth(problem.layout, theta), problem.histories, _looked_for(problem)
    history, counts = problem.history_of_row, problem.data.counts
    if problem.layout.likelihood != "first_capture":
        counts = counts / chance_seen(problem, truth)[histories.profile[history]]
    # Systematic rounding keeps the total right.
    rows = np.repeat(np.arange(len(counts)), np.diff(np.floor(np.r_[0, np.cumsum(counts)] + rng.random())).astype(int))
    codes = _draw(problem, truth.with_deviates(rng) if new_deviates else truth, rows, looked[history[rows]], rng).codes
    if not histories.lost.any():
        return _observed(problem.data, rows, codes)
    losses = np.bincount(histories.end, histories.counts * histories.lost, codes.shape[1])
    rate = losses / np.maximum(histories.counts @ (histories.codes > 0), 1e-300)
    taken = (codes > 0) & (rng.random(codes.shape) < rate)
    for recorded, *others in ([*map(problem.layout.graph.codes.index, own)] for own in problem.layout.graph.lost):
        codes = np.where(taken & np.isin(codes, others), recorded, codes)
    return _observed(problem.data, rows, np.where(np.cumsum(taken, axis=1) - taken > 0, 0, codes), taken.any(axis=1))


def _looked_for(problem: Problem) -> Bools:
    """By (history, occasion), had the animal not been lost."""
    histories = problem.histories
    looked = problem.layout.fieldwork.looked[problem.profiles.class_of[histories.profile]]
    if problem.layout.likelihood != "first_capture":
        return looked
    return np.where(np.arange(looked.shape[1]) > histories.end[:, None], looked, histories.codes != NOT_LOOKED_FOR)


def redrawn(problem: Problem, theta: Floats, rows: Ints, rng: np.random.Generator) -> Ints:
    """Codes for an animal like each of these rows, given its first capture or that it is seen. None is lost."""
    truth, looked = Truth(problem.layout, theta), _looked_for(problem)[problem.history_of_row[rows]]
    codes, waiting, tries = np.zeros(looked.shape, dtype=np.int16), np.arange(len(rows)), 0
    while waiting.size:
        # Ever more copies of each animal that is still unseen, of which the first to be seen is kept.
        copies = np.repeat(waiting, min(4**tries, 1 + _MOST_COPIES // len(waiting)))
        drawn = _draw(problem, truth, rows[copies], looked[copies], rng).codes
        seen = np.flatnonzero((drawn > 0).any(axis=1))[::-1]
        codes[copies[seen]], waiting, tries = drawn[seen], np.setdiff1d(waiting, copies[seen]), tries + 1
        if tries > _MOST_TRIES and waiting.size:
            cause = "at these values an animal is almost never seen, so no history can be drawn for one that was"
            raise MrdslError(Fault(cause, None, "Give detection a prior that keeps it away from 0."))
    marked = np.cumsum(codes > 0, axis=1) > 0
    return np.where(marked | (problem.data.histories[rows] < 0), codes, 0)


def _draw(problem: Problem, truth: Truth, rows: Ints, looked: Bools, rng: np.random.Generator) -> Paths:
    """A path for an animal like each of these rows of the data."""
    layout, history = problem.layout, problem.history_of_row[rows]
    profiles: Profiles = problem.profiles
    profile = problem.histories.profile[history]
    if names := layout.skeleton.needs.varying_by_animal:
        deviates = {name: rng.standard_normal(len(rows)) for name in names}
        profiles, profile = replace(profiles.take(profile), deviates=deviates), np.arange(len(rows))
    first_code = None
    if any(arrival.code is not None for arrival in layout.graph.entry.arrivals):
        first_code = problem.histories.codes[history, problem.histories.start[history]]
    chain = layout.skeleton.structure.chain
    if problem.flock_of_row is None:
        table, time = truth.table(profiles), layout.covariates.time
        if time.has_sessions and chain.entry is None:
            first = time.session == time.session[problem.histories.start[history], None]
            looked = np.where(
                first, layout.fieldwork.looked[problem.profiles.class_of[problem.histories.profile[history]]], looked
            )
            looked &= from_first_capture(rng, table, chain, profile, first, first_code)
        return draw_paths(rng, table, chain, profile, looked, first_code)
    _, first, flock = np.unique(problem.flock_of_row[rows], return_index=True, return_inverse=True)
    profiles, live = profiles.take(profile[first]), layout.graph.states.index(live_state(layout.graph))

    def retable(state: Ints) -> Floats:
        entered = np.bincount(flock, chain.base[state] >= 0)
        dead = entered - np.bincount(flock, chain.base[state] == live)
        return truth.table(with_shares(layout, profiles, (dead / np.maximum(entered, 1))[:, None]))

    return draw_paths(rng, retable(np.full(len(rows), -1)), chain, flock, looked, first_code, retable)


def _observed(source: Data, rows: Ints, codes: Ints, lost: Bools | None = None) -> Data:
    """The animals that were seen, as data."""
    seen = (codes > 0).any(axis=1)
    if not seen.any():
        raise DataError(
            Fault("no animal was seen in the simulation", None, "Give more animals, or a higher detection.")
        )
    # Under first_capture, what comes before the first sighting is written as unseen.
    waiting = (np.cumsum(codes > 0, axis=1) == 0) & (source.histories[rows] != NOT_LOOKED_FOR)
    count = int(seen.sum())
    return replace(
        source.take(rows[seen]),
        histories=np.where(waiting, 0, codes)[seen],
        counts=np.ones(count),
        lost=np.zeros(count, dtype=bool) if lost is None else lost[seen],
        lines=np.arange(2, count + 2),
        source="simulated data",
        notes=(),
    )
