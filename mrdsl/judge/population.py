"""From single animals to all of them: the log-likelihood, and the expected numbers."""

import itertools
import math

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.judge.animals import EachAnimal, History
from mrdsl.judge.fieldbook import Moment


class AllAnimals(EachAnimal):
    def unseen(self, group: tuple[str, ...], **others: str) -> float | None:
        """The number never seen, where that is a parameter of the likelihood."""
        levels = dict(zip(self.by, group, strict=True)) | others
        return self.values.rows["entry.unseen"].get(tuple(levels[axis] for axis in self.values.axes["entry.unseen"]))

    def spare(self, group: tuple[str, ...]) -> int:
        """The members of its pool that were never seen."""
        assert self.graph.entry.pool is not None
        n = self.data.counts[self.groups[group]].sum()
        return round(float(self.book.value(self.graph.entry.pool, Moment().at("n", n))) - n)

    def log_likelihood(self) -> float:
        counts, entry = self.data.counts, self.graph.entry
        total = sum(count * self.follow(self.like[row], self.history(row)).logs[-1] for row, count in enumerate(counts))
        for group, rows in self.groups.items() if self.enters else ():
            n, unseen = counts[rows].sum(), self.unseen(group)
            if entry.pool is not None:
                total += spare * np.log1p(-self.detected(rows[0])) if (spare := self.spare(group)) else 0
            elif unseen is not None:
                newly = np.bincount((self.data.histories[rows] > 0).argmax(axis=1), counts[rows])
                never = self.follow(self.like[rows[0]], self.unseen_like(rows[0])).logs[-1]
                total += unseen * max(never, -1e4) + math.lgamma(n + unseen + 1) - math.lgamma(unseen + 1)
                total -= sum(math.lgamma(count + 1) for count in newly if self.graph.accounts.constants != "none")
            else:
                total -= sum(counts[row] * np.log(self.detected(row)) for row in rows)
        for group in self.groups if not self.enters and entry.likelihood == "full" else ():
            for session, state in itertools.product(range(1, self.data.time.sessions + 1), self.states):
                total += self._closed_likelihood(group, session, state)
        return float(total)

    # Abundance by session, under first_capture

    def _chance_in_session(self, row: int, session: int, state: str) -> float:
        first, time = int((self.data.histories[row] > 0).argmax()), int(self.data.time.openings[session - 1])
        chances = self.first_sightings(self._point(self.like[row], time, first, first)).values()
        return float(sum(own[0, self.states.index(state)].sum() for own in chances))

    def _caught(self, group: tuple[str, ...], session: int, state: str) -> list[int]:
        """The rows of the animals that began a session in a state, and were caught in it."""
        found = []
        for row in self.groups[group]:
            places = self.data.histories[row, self.data.time.session == session - 1]
            point = self._point(self.like[row], 0, 0, 0)
            if (places > 0).any() and self.openers(point, self.data.codes[places[places > 0][0]])[
                self.states.index(state)
            ]:
                found.append(row)
        return found

    def _missed(self, group: tuple[str, ...], session: int, state: str) -> float | None:
        point = self._point(self.like[self.groups[group][0]], 0, 0, 0)
        counted = any(self.openers(point, code)[self.states.index(state)] for code in self.graph.codes[1:])
        return self.unseen(group, session=str(session), state=state) if counted else None

    def _closed_likelihood(self, group: tuple[str, ...], session: int, state: str) -> float:
        if (missed := self._missed(group, session, state)) is None:
            return 0.0
        n = self.data.counts[self._caught(group, session, state)].sum()
        chance = self._chance_in_session(self.groups[group][0], session, state)
        ways = math.lgamma(n + missed + 1) - math.lgamma(missed + 1)
        return float(ways + n * np.log(chance) + missed * max(np.log1p(-chance), -1e4))

    def present(self, group: tuple[str, ...], session: int, state: str) -> float:
        rows = self._caught(group, session, state)
        if (missed := self._missed(group, session, state)) is not None:
            return float(self.data.counts[rows].sum() + missed)
        return float(sum(self.data.counts[row] / self._chance_in_session(row, session, state) for row in rows))

    # Expected numbers

    def _stands_for(self, group: tuple[str, ...], row: int) -> float:
        """The real animals, seen or not, that those in a row stand for."""
        if (unseen := self.unseen(group)) is not None:
            return self.data.counts[row] * (1 + unseen / self.data.counts[self.groups[group]].sum())
        return self.data.counts[row] * self.real(row) / self.detected(row)

    def _any_history(self, row: int) -> History:
        return tuple(self.graph.codes if codes else () for codes in self.unseen_like(row))

    def flows(self, group: tuple[str, ...]) -> Floats:
        """(occasion, state before or "not yet", state). What would have become of a lost animal does not happen."""
        total = np.zeros((self.occasions, len(self.states) + 1, len(self.states)))
        for row in self.groups[group]:
            anything, known = self._any_history(row), self.history(row)
            flows = np.array(self.follow(self.like[row], anything).flows)
            flows[0] /= self.real(row)  # the later ones are already given that it is real
            total += self._stands_for(group, row) * flows
            if len(known) < self.occasions:
                future = self.follow(self.like[row], known + anything[len(known) :]).flows[len(known) :]
                total[len(known) :] -= self.data.counts[row] * np.array(future)
        return total

    def ever(self, group: tuple[str, ...], states: tuple[str, ...]) -> float:
        def never(row: int, history: History) -> float:
            return math.exp(
                self.follow(self.like[row], history, states).logs[-1] - self.follow(self.like[row], history).logs[-1]
            )

        total = 0.0
        for row in self.groups[group]:
            anything, known = self._any_history(row), self.history(row)
            total += self._stands_for(group, row) * (1 - never(row, anything))
            if len(known) < self.occasions:
                total -= self.data.counts[row] * (never(row, known) - never(row, known + anything[len(known) :]))
        return total
