"""Observed and expected counts of histories.

A cohort is a set of animals whose histories are one multinomial sample: a group, and under first_capture the occasion
of marking too, and its code where the likelihood conditions on that. Losses on capture and dots are the field worker's
doing, so they are taken as they fell.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrdsl.analyses.gof.counting import HistoryCounter
from mrdsl.analyses.gof.groups import group_levels
from mrdsl.arrays import Bools, Floats, Ints
from mrdsl.bind.histories import Histories
from mrdsl.bind.pooling import distinct
from mrdsl.bind.problem import Problem
from mrdsl.data.records import NOT_LOOKED_FOR
from mrdsl.inference.simulation.chances import chance_real, chance_seen, log_probabilities
from mrdsl.inference.simulation.truth import Truth


@dataclass(frozen=True, eq=False)
class HistoryTable:
    """A cell for each history that was observed in each cohort. Numbers of the animal do not part the cohorts."""

    problem: Problem
    truth: Truth
    cells: Histories
    cohort: Ints
    cohort_of_row: Ints

    @cached_property
    def sizes(self) -> Floats:
        return np.bincount(self.cohort, self.cells.counts).astype(float)

    @cached_property
    def _classes(self) -> Ints:
        return self.problem.profiles.class_of[self.cells.profile]

    @cached_property
    def _conditional(self) -> bool:
        return self.problem.layout.likelihood == "first_capture"

    @cached_property
    def _seen(self) -> Floats:
        """By profile, the chance of being in the data."""
        return np.ones(len(self.problem.profiles)) if self._conditional else chance_seen(self.problem, self.truth)

    @cached_property
    def log_expected(self) -> Floats:
        if self.problem.profiles.numbers:
            found = np.empty(len(self.cohort))
            for cohort in range(len(self.sizes)):
                found[self.cohort == cohort] = self._summed_over_animals(cohort)
        else:
            scale = self.sizes[self.cohort] / self._seen[self.cells.profile]
            found = log_probabilities(self.problem, self.truth, self.cells) + np.log(scale)
        for _, node, dotted in self._forks:
            alike = np.bincount(2 * node + dotted, self.cells.counts)[2 * node + dotted]
            found = found + np.log(alike / np.bincount(node, self.cells.counts)[node])
        return found

    def _summed_over_animals(self, cohort: int) -> Floats:
        problem, rows = self.problem, self.cohort_of_row == cohort
        animals = np.bincount(problem.histories.profile[problem.history_of_row[rows]], problem.data.counts[rows])
        profiles, own = np.flatnonzero(animals), np.flatnonzero(self.cohort == cohort)
        every = self.cells.take(np.tile(own, len(profiles)))._replace(profile=np.repeat(profiles, len(own)))
        logs = log_probabilities(problem, self.truth, every).reshape(len(profiles), len(own))
        return np.logaddexp.reduce(logs + np.log(animals[profiles] / self._seen[profiles])[:, None], axis=0)

    @cached_property
    def _forks(self) -> list[tuple[int, Ints, Bools]]:
        """For each occasion on which some animals were not looked for while their class was: the occasion, a number for
        each cell that is the same where the histories are the same so far, and which cells have the dot."""
        cells = self.cells
        inside = np.arange(cells.codes.shape[1]) >= cells.start[:, None]
        dotted = (cells.codes == NOT_LOOKED_FOR) & inside & self.problem.layout.fieldwork.looked[self._classes]
        return [
            (time, distinct(len(dotted), [self.cohort, cells.codes[:, :time]])[1], dotted[:, time])
            for time in np.flatnonzero(dotted.any(axis=0)).tolist()
        ]

    def _forked(self) -> Iterator[tuple[int, int, bool]]:
        """For each history so far that some animals leave by a dot: a cell of one, the occasion, and whether all do."""
        for time, node, dotted in self._forks:
            carried_on = np.bincount(node, ~dotted) > 0
            nodes, first = np.unique(node[dotted], return_index=True)
            for which, cell in zip(nodes, np.flatnonzero(dotted)[first], strict=True):
                yield int(cell), time, not carried_on[which]

    @cached_property
    def splits(self) -> int:
        """How many shares of lost or skipped animals were taken from the data. Each costs a degree of freedom."""
        return sum(not everyone for _, _, everyone in self._forked())

    @cached_property
    def possible(self) -> Floats:
        """By cohort, the number of histories that could have been observed."""
        layout, cells, counts = self.problem.layout, self.cells, []

        def starting(cell: int, codes: Ints) -> int:
            return HistoryCounter.of(layout, int(self._classes[cell])).starting(codes)

        for cell in np.unique(self.cohort, return_index=True)[1]:
            if self._conditional:
                start, session = cells.start[cell], layout.covariates.time.session
                firsts = (
                    [cells.codes[cell, start]] if _given_first_code(self.problem) else range(1, len(layout.graph.codes))
                )
                # With sessions, a cohort is first caught on any occasion of one.
                others = (session == session[start]) & layout.fieldwork.looked[self._classes[cell]]
                beginnings = (
                    [*[NOT_LOOKED_FOR] * t, first] for t in {start, *np.flatnonzero(others)} for first in firsts
                )
                counts.append(sum(starting(cell, np.array(codes)) for codes in beginnings))
            else:
                unseen = self.problem.never_seen(cells.profile[[cell]]).codes[0]
                counts.append(starting(cell, unseen[:0]) - starting(cell, unseen))
        for cell, time, everyone in self._forked():
            closed = starting(cell, cells.codes[cell, :time]) if everyone else 0
            counts[self.cohort[cell]] += starting(cell, cells.codes[cell, : time + 1]) - closed
        return np.array([float(min(count, 10**300)) for count in counts])

    def pool_counts(self) -> tuple[Floats, Floats]:
        """The observed and expected numbers of each pool that were seen, then of those that were not."""
        problem = self.problem
        if problem.layout.likelihood != "pool":
            return np.zeros(0), np.zeros(0)
        chance = np.zeros(len(problem.pool))
        chance[problem.group] = chance_real(problem, self.truth) * self._seen
        observed = np.r_[problem.seen_by_group, problem.pool - problem.seen_by_group]
        return observed, np.tile(problem.pool, 2) * np.maximum(np.r_[chance, 1 - chance], 1e-300)

    @cached_property
    def deviance(self) -> float:
        observed, expected = self.pool_counts()
        some, counts = observed > 0, self.cells.counts
        total = counts @ (np.log(counts) - self.log_expected) + observed[some] @ np.log(observed[some] / expected[some])
        return max(0.0, 2 * float(total))


def _given_first_code(problem: Problem) -> bool:
    """An entry that names states and no codes gives the first code a probability, like any other."""
    return any(arrival.code is not None for arrival in problem.layout.graph.entry.arrivals)


def tabulate(problem: Problem, theta: Floats, groups: Sequence[str]) -> HistoryTable:
    histories, of_row = problem.histories, problem.history_of_row
    keys = [problem.profiles.class_of[histories.profile]]
    if problem.layout.likelihood == "first_capture":
        keys.append(problem.data.time.session[histories.start])
        if _given_first_code(problem):
            keys.append(histories.codes[np.arange(len(histories.start)), histories.start])
    levels = [index for _, index in group_levels(problem.data, groups)]
    cohort = distinct(len(of_row), [*(key[of_row] for key in keys), *levels])[1]
    first, cell = distinct(len(of_row), [cohort, histories.codes[of_row]])
    cells = histories.take(of_row[first])._replace(counts=np.bincount(cell, problem.data.counts).astype(float))
    return HistoryTable(problem, Truth(problem.layout, theta), cells, cohort[first], cohort)
