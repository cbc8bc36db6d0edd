"""The exact likelihood of flocks, as a forward pass over counts of hidden animals.

A node is (hidden, waiting, strangers): the animals alive that will not be seen again; those alive that have yet to be
seen for the first time; and those that have entered and are never seen. Under first_capture the last two are 0.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Floats, Ints
from mrdsl.bind.flocks.grid import DIE, ENTER, LOOK, SURVIVE, Flock, Selection, ShareGrid, selection
from mrdsl.bind.parameters.frame import Frame
from mrdsl.bind.problem import Problem
from mrdsl.errors import DataError, Fault, Span

MOST_EDGES = 1_500_000
MOST_ANIMALS = 600  # in a flock: the weights of one stage must stay within the range of a float


class Stage(NamedTuple):
    """Edges from one layer of nodes to the next. The log of an edge's weight is `log_ways` plus the sum of `powers`
    times the logs of `rates`, which are places in the flattened (profile, occasion, rate) array."""

    source: Ints
    target: Ints
    log_ways: Floats
    rates: Ints  # (edge, term)
    powers: Floats
    flock: Ints  # of each node of the next layer


class Ending(NamedTuple):
    """By node of the last layer."""

    absent: Floats  # the members of the pool that never entered
    flock: Ints


class FlockBlock(NamedTuple):
    frame: Frame
    selection: Selection
    stages: tuple[tuple[Stage, ...], ...]  # by occasion. The first layer has one node for each flock.
    ending: Ending
    home: Ints  # by flock: a profile at which to read its entry


class TooLarge(DataError):
    """The flocks are too large for the exact pass."""


def flock_block(problem: Problem, flocks: Sequence[Flock], most_edges: int = MOST_EDGES) -> FlockBlock:
    grid, budget = ShareGrid(problem), [most_edges]
    builders = [_Builder(problem, flock, grid, budget) for flock in flocks]
    stages, sizes = [], np.ones(len(flocks), dtype=int)
    for time in range(problem.layout.occasions):
        joined = []
        for parts in zip(*(builder.occasion(time) for builder in builders), strict=True):
            sources, sizes = np.cumsum(sizes) - sizes, np.array([len(part.flock) for part in parts])
            shifted = [
                part._replace(source=part.source + sources[i], target=part.target + target, flock=part.flock + i)
                for i, (part, target) in enumerate(zip(parts, np.cumsum(sizes) - sizes, strict=True))
            ]
            joined.append(Stage(*map(np.concatenate, zip(*shifted, strict=True))))
        stages.append(tuple(joined))
    absent = np.concatenate([builder.spare - builder.nodes[2] for builder in builders]).astype(float)
    home = np.array([builder.home for builder in builders])
    frame = problem.layout.frame(grid.profiles())
    return FlockBlock(frame, selection(problem.layout), tuple(stages), Ending(absent, stages[-1][-1].flock), home)


class _Builder:
    def __init__(self, problem: Problem, flock: Flock, grid: ShareGrid, budget: list[int]) -> None:
        self.problem, self.flock, self.grid, self.budget = problem, flock, grid, budget
        self.first, self.last, self.seen = flock.first, flock.last, len(flock.codes)
        self.entering = problem.layout.likelihood == "pool"
        self.spare = flock.pool - self.seen if self.entering else 0
        self.occasions, self.codes = problem.layout.occasions, len(problem.layout.graph.codes)
        if self.seen + self.spare > MOST_ANIMALS:
            raise self._too_large()
        self.log_factorial = np.array([math.lgamma(k + 1) for k in range(self.seen + self.spare + 1)])
        self.nodes = np.zeros((3, 1), dtype=int)
        self.home = int(grid.places(flock.profile, 0, 0))

    def _too_large(self) -> TooLarge:
        cause = f"the groups are too large for the exact likelihood: one has {self.seen + self.spare} members"
        remedy = "Use --backend pymc, which samples the hidden animals, or a smaller pool."
        return TooLarge(
            Fault(cause, Span(self.problem.data.source), remedy if self.entering else "Use smaller groups.")
        )

    def _branch(self, least: Ints | int, most: Ints) -> tuple[Ints, Ints]:
        """An edge from each node for each count from `least` to `most`: its source, and the count."""
        least = np.broadcast_to(least, most.shape)
        widths = np.maximum(most - least + 1, 0)
        self.budget[0] -= int(widths.sum())
        if self.budget[0] < 0:
            raise self._too_large()
        source = np.repeat(np.arange(len(most)), widths)
        return source, np.arange(len(source)) - (np.cumsum(widths) - widths - least)[source]

    def _choose(self, size: Ints, k: Ints) -> Floats:
        return self.log_factorial[size] - self.log_factorial[k] - self.log_factorial[size - k]

    def _stage(self, time: int, source: Ints, nodes: Ints, log_ways: Floats, place: Ints, powers: dict) -> Stage:
        size = self.seen + self.spare + 1
        keys, target = np.unique(np.ravel_multi_index(tuple(nodes), (size,) * 3), return_inverse=True)
        self.nodes = np.array(np.unravel_index(keys, (size,) * 3))
        start = np.broadcast_to((place * self.occasions + time) * (LOOK + self.codes), source.shape)
        amounts = np.stack([np.broadcast_to(power, source.shape) for power in powers.values()], axis=1).astype(float)
        return Stage(source, target, log_ways, start[:, None] + list(powers), amounts, np.zeros(len(keys), dtype=int))

    def occasion(self, time: int) -> list[Stage]:
        """Entry of the animals that will be seen, entry of those that will not, the look, and survival."""
        stages = [self._enter_seen(time), self._enter_strangers(time)] if self.entering else []
        return [*stages, self._look(time), self._survive(time)]

    def _enter_seen(self, time: int) -> Stage:
        waiting = self.nodes[1]
        least = np.maximum(np.sum(self.first == time) - waiting, 0)
        source, count = self._branch(least, np.sum(self.first >= time) - waiting)
        nodes = self.nodes[:, source] + np.outer([0, 1, 0], count)
        # The look gives the entrants their identities, so they enter in no order.
        return self._stage(time, source, nodes, -self.log_factorial[count], np.array(self.home), {ENTER: count})

    def _enter_strangers(self, time: int) -> Stage:
        outside = self.spare - self.nodes[2]
        source, count = self._branch(0, outside)
        nodes = self.nodes[:, source] + np.outer([1, 0, 1], count)
        return self._stage(
            time, source, nodes, self._choose(outside[source], count), np.array(self.home), {ENTER: count}
        )

    def _places(self, nodes: Ints, time: int, leaving: int) -> Ints:
        """The share of each node, once the look is done. `leaving` animals are counted both as known and as hidden."""
        entered = np.sum(self.first <= time) + nodes[1] + nodes[2]
        alive = np.sum((self.first <= time) & (time <= self.last)) + nodes[0] + nodes[1] - leaving
        return self.grid.places(self.flock.profile, entered, entered - alive)

    def _look(self, time: int) -> Stage:
        new, source = int(np.sum(self.first == time)) * self.entering, np.arange(self.nodes.shape[1])
        nodes = self.nodes - np.array([[0], [new], [0]])
        log_ways = self.log_factorial[self.nodes[1]] - self.log_factorial[nodes[1]]
        modelled = (self.first + (not self.entering) <= time) & (time <= self.last)
        counts = np.bincount(self.flock.codes[modelled, time].clip(0), minlength=self.codes) * self.flock.looked[time]
        powers = {LOOK + code: count for code, count in enumerate(counts)}
        powers[LOOK] = powers[LOOK] + (nodes[0] + nodes[1]) * self.flock.looked[time]
        place = self._places(nodes, time, 0)
        return self._stage(
            time, source, nodes + np.array([[np.sum(self.last == time)], [0], [0]]), log_ways, place, powers
        )

    def _survive(self, time: int) -> Stage:
        hidden, final = self.nodes[0], time == self.occasions - 1
        source, count = self._branch(hidden if final else 0, hidden)
        place = self._places(self.nodes, time, int(np.sum(self.last == time)))[source]
        nodes = np.vstack([count, self.nodes[1:, source]])
        survivors = (np.sum((self.first <= time) & (time < self.last)) + count + nodes[1]) * (not final)
        powers = {SURVIVE: survivors, DIE: hidden[source] - count}
        return self._stage(time, source, nodes, self._choose(hidden[source], count), place, powers)
