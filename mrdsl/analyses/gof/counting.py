"""How many different histories a model can produce."""

from collections import Counter

import numpy as np

from mrdsl.arrays import Bools, Ints
from mrdsl.bind.layout import Layout
from mrdsl.bind.structure.chain import Edges
from mrdsl.data.records import NOT_LOOKED_FOR

States = frozenset[int]


class HistoryCounter:
    """For one class of animals. Histories that leave an animal in the same set of possible states have the same
    futures, so they are counted together and never listed."""

    def __init__(self, layout: Layout, klass: int) -> None:
        self._chain = layout.skeleton.structure.chain
        self._possible, self._looked = layout.reach.possible[klass], layout.fieldwork.looked[klass]
        self._codes = range(len(layout.graph.codes))
        self._steps: dict[tuple[States, int, int], States] = {}
        self._totals: dict[tuple[States, int], int] = {}

    @staticmethod
    def of(layout: Layout, klass: int) -> "HistoryCounter":
        key = (HistoryCounter, klass)
        if key not in layout.memo:
            layout.memo[key] = HistoryCounter(layout, klass)
        return layout.memo[key]

    def starting(self, codes: Ints) -> int:
        """The number of histories that begin with these codes, and from then on have the dots of the class."""
        states = frozenset([len(self._chain.base) - 1])
        for time, code in enumerate(codes.tolist()):
            states = self._step(states, time, code)
        if (states, len(codes)) not in self._totals:
            self._totals[states, len(codes)] = self._count(states, len(codes))
        return self._totals[states, len(codes)]

    def _count(self, states: States, start: int) -> int:
        ways = Counter({states: 1})
        for time in range(start, len(self._looked)):
            before, ways = ways, Counter()
            for code in self._codes if self._looked[time] else [NOT_LOOKED_FOR]:
                for now, count in before.items():
                    if after := self._step(now, time, code):
                        ways[after] += count
        return ways.total()

    def _step(self, states: States, time: int, code: int) -> States:
        key, chain = (states, time, code), self._chain
        if key not in self._steps:
            if chain.entry is not None:
                states = self._follow(states, chain.entry, time)
            states = self._follow(states, chain.look, time, chain.look_code == code)
            for move in chain.moves if time < len(self._looked) - 1 else ():
                states = self._follow(states, move, time)
            self._steps[key] = states
        return self._steps[key]

    def _follow(self, states: States, edges: Edges, time: int, among: Bools | bool = True) -> States:
        here = np.zeros(len(self._chain.base), dtype=bool)
        here[list(states)] = True
        return frozenset(edges.target[here[edges.source] & self._possible[time, edges.column] & among].tolist())
