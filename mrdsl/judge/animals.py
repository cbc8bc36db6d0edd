"""The matrices of each animal and occasion, the forward pass, the log-likelihood, and expected numbers."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.data.records import NOT_LOOKED_FOR
from mrdsl.judge.fieldbook import Moment
from mrdsl.judge.parameters import ReportedValues
from mrdsl.language.ir.expressions import BUILT_IN, Binary, Param, Variable, variables, walk
from mrdsl.language.ir.graph import Arrival, Edge, Sighting

# For each occasion, the codes of which any one will do. None at all means that the animal was not looked for.
History = tuple[tuple[str, ...], ...]


class Followed(NamedTuple):
    logs: list[float]  # by occasion: the log-probability of the history so far
    flows: list[Floats]  # by occasion, given the history before it: (state on the occasion before or "not yet", state)


class EachAnimal:
    """`node_weights` are those of the integral over (1 | id); a single 1 where there is none."""

    def __init__(self, values: ReportedValues, node_weights: Floats) -> None:
        self.values, self.book, self.graph, self.data = values, values.book, values.graph, values.book.data
        self.node_weights, self.states, self.occasions = node_weights, self.graph.states, self.data.occasions
        self.enters = self.graph.entry.form != "first_capture"
        # Animals with the same columns have the same matrices, which are then worked out once.
        first: dict[tuple[str, ...], int] = {}
        self.like = [first.setdefault(self._levels(row, self.book.names), row) for row in range(len(self.data.counts))]
        self.look, self.move, self.entering = cache(self._look), cache(self._move), cache(self._entering)
        self.follow, self.never_seen = cache(self._follow), cache(self._never_seen)
        self.classes = self._categorical_columns()
        lasting = [name for name in self.classes if self._lasts(name)]
        self.by = sorted(lasting if self.graph.entry.by is None else self.graph.entry.by)
        self.groups: dict[tuple[str, ...], list[int]] = defaultdict(list)
        for row in range(len(self.like)):
            self.groups[tuple(self.book.level(name, Moment(1, animal=row)) for name in self.by)].append(row)

    # Who is like whom

    def _levels(self, row: int, names: set[str]) -> tuple[str, ...]:
        own = [name for name in sorted(names) if name not in BUILT_IN and (self.book.of_animals(name) or "(" in name)]
        times = {name: [1] if self._lasts(name) else range(1, self.occasions + 1) for name in own}
        return tuple(self.book.level(name, Moment(time, animal=row)) for name in own for time in times[name])

    def _lasts(self, name: str) -> bool:
        columns = variables(self.book.factors[name].expr) if name in self.book.factors else [name]
        return all(len(self.book.of_animals(column)) == 1 for column in columns)

    def _categorical_columns(self) -> set[str]:
        names = {axis for parameter in self.graph.parameters for axis in self.values.axes[parameter.name]}
        for node in (node for expr in self.book.weights() for node in walk(expr)):
            if isinstance(node, Binary) and node.operator in ("==", "!=") and self.book.compares_text(*node.children):
                names.update(variables(node))
            elif isinstance(node, Variable) and self.book.is_text(node.name):
                names.add(node.name)
        names = {name for name in names - {*BUILT_IN} if self.book.of_animals(name) or name in self.book.factors}
        return names | {*(self.graph.entry.by or ())}

    # Matrices. Each is (node, state from, state to).

    def _chances(self, edges: Sequence[Arrival | Edge | Sighting], point: Moment) -> tuple[list[Floats], Floats]:
        """The chance of each edge out of one state, and what they leave over once `rest` has had its share."""
        written = {}
        for i, edge in enumerate(edges):
            if edge.weight is None:
                continue
            source = edge.state if isinstance(edge, Arrival) else edge.source
            own = point._replace(
                state=source, to=edge.target if isinstance(edge, Edge) else None, code=getattr(edge, "code", None)
            )
            # The weight out of a state that the animal cannot be in may have no value.
            written[i] = np.nan_to_num(self.values.weight(edge.weight, own), posinf=0) * np.ones(len(self.node_weights))
        left = 1 - sum(written.values(), np.zeros(len(self.node_weights)))
        return [written.get(i, left) for i in range(len(edges))], left * (len(written) == len(edges))

    def _move(self, point: Moment) -> Floats:
        whole = np.eye(len(self.states))[None]
        for step in self.graph.steps:
            matrix = np.zeros((len(self.node_weights), len(self.states), len(self.states)))
            for source, state in enumerate(self.states):
                edges = [edge for edge in step.edges if edge.source == state]
                chances, matrix[:, source, source] = self._chances(edges, point)
                for edge, chance in zip(edges, chances, strict=True):
                    matrix[:, source, self.states.index(edge.target)] += chance
            whole = whole @ matrix
        return whole

    def _look(self, point: Moment) -> dict[str, Floats]:
        """For each code, the chance of being recorded so and of then being in each state."""
        matrices = {
            code: np.zeros((len(self.node_weights), len(self.states), len(self.states))) for code in self.graph.codes
        }
        for source, state in enumerate(self.states):
            edges = [sighting for sighting in self.graph.sightings if sighting.source == state]
            chances, matrices[self.graph.unseen][:, source, source] = self._chances(edges, point)
            for edge, chance in zip(edges, chances, strict=True):
                matrices[edge.code][:, source, self.states.index(edge.target)] += chance
        return matrices

    def _arrivals(self, point: Moment, code: str | None = None) -> Floats:
        """(node, state)."""
        arrivals = [arrival for arrival in self.graph.entry.arrivals if arrival.code == code]
        shares = np.zeros((len(self.node_weights), len(self.states)))
        for arrival, chance in zip(arrivals, self._chances(arrivals, point)[0], strict=True):
            shares[:, self.states.index(arrival.state)] += chance
        return shares

    def _entering(self, animal: int) -> Floats:
        """(occasion, node, state): the chance of being real, and of entering then and so."""
        entry, points = (
            self.graph.entry,
            [Moment(t + 1, age=0, animal=animal, arriving=True) for t in range(self.occasions)],
        )
        chances = np.array([self._arrivals(point) for point in points])
        if entry.form in ("removal", "dirichlet"):
            outside = np.cumprod(1 - chances.sum(axis=2, keepdims=True), axis=0)
            chances[1:] *= outside[:-1]
        elif entry.pool is not None:
            chances *= np.reshape(self.values.weight(entry.inclusion or Param("inclusion"), points[0]), (-1, 1))
        return chances * self.node_weights[:, None]

    def _first_capture(self, point: Moment, codes: tuple[str, ...]) -> Floats:
        """(node, state): where the animal is once it has been caught, times the chance of the code if that counts."""
        if self.graph.entry.arrivals[0].code is not None:
            return self._arrivals(point, codes[0]) * self.node_weights[:, None]
        look = self.look(point)
        seen = sum(look[code] for code in self.graph.codes[1:]).sum(axis=2)  # type: ignore[union-attr]
        shares = self._arrivals(point) / np.where(seen == 0, 1, seen) * self.node_weights[:, None]
        return np.einsum("ns,nst->nt", shares, sum(look[code] for code in codes))

    # The forward pass

    def _point(self, animal: int, time: int, entered: int, cohort: int | None) -> Moment:
        """Times count from 0 here. An age or a cohort that the spec never reads is left out, to share the matrices."""
        age = max(time - entered, 0) if "age" in self.book.names else None
        counted = self.book.names & {"age", "cohort"} if not self.enters else "cohort" in self.book.names
        return Moment(
            time + 1, age=age, cohort=1 + (time if cohort is None else cohort) if counted else None, animal=animal
        )

    def _follow(self, animal: int, history: History, avoiding: tuple[str, ...] = ()) -> Followed:
        """With `avoiding`, the probabilities are of the history and of never being in those states."""
        size, allowed = len(self.states), ~np.isin(self.states, avoiding)
        as_before = np.eye(size + 1, size)
        start = 0 if self.enters else next(t for t, codes in enumerate(history) if {*codes} - {self.graph.unseen})
        # By (occasion of entry, occasion of first sighting): (node, state on the occasion before, state).
        masses: dict[tuple[int, int | None], Floats] = defaultdict(
            lambda: np.zeros((len(self.node_weights), size + 1, size))
        )
        logs, flows = Followed([], [])
        waiting = 1.0  # scales the chances of entering later
        for time, codes in list(enumerate(history))[start:]:
            if self.enters:
                masses[time * ("age" in self.book.names), None][:, -1] += waiting * self.entering(animal)[time]
            flows.append(sum(masses.values(), np.zeros((1, size + 1, size))).sum(axis=0))
            before, masses = masses, defaultdict(masses.default_factory)  # type: ignore[attr-defined]
            for (entered, cohort), mass in before.items():
                now = (mass.sum(axis=1) * allowed)[:, None] * as_before
                if not codes:
                    masses[entered, cohort] += now
                for code in codes:
                    marks = cohort is None and code != self.graph.unseen and "cohort" in self.book.names
                    look = self.look(self._point(animal, time, entered, cohort))[code]
                    masses[entered, time if marks else cohort] += now @ look * allowed
            if not self.enters and time == start:
                masses[time, time][:, -1] = self._first_capture(self._point(animal, time, time, time), codes)
            waiting *= self.enters and (not codes or self.graph.unseen in codes)
            later = waiting * self.entering(animal)[time + 1 :].sum() if waiting else 0
            total = later + sum(mass.sum() for mass in masses.values())
            logs.append((logs[-1] if logs else 0) + np.log(total))
            waiting /= total or 1
            for (entered, cohort), mass in masses.items():
                moving = (
                    self.move(self._point(animal, time, entered, cohort)) if time + 1 < len(history) else np.eye(size)
                )
                masses[entered, cohort] = mass / (total or 1) @ moving
        return Followed(logs, flows)

    # The data

    def history(self, row: int) -> History:
        """That of an animal that was not released stops at its last sighting, whose code may stand for several."""
        places = self.data.histories[row].tolist()
        history: list[tuple[str, ...]] = [
            () if place == NOT_LOOKED_FOR else (self.data.codes[place],) for place in places
        ]
        if self.data.lost[row]:
            history = history[: max(time for time, place in enumerate(places) if place > 0) + 1]
            history[-1] = next((codes for codes in self.graph.lost if codes[:1] == history[-1]), history[-1])
        return tuple(history)

    def _never_seen(self, levels: tuple[str, ...]) -> History:
        """An occasion was missed for a class if those of its histories that reach it all have a dot there."""
        peers = [self.history(row) for row in range(len(self.like)) if self._levels(row, self.classes) == levels]
        looks = [[bool(history[time]) for history in peers if time < len(history)] for time in range(self.occasions)]
        return tuple((self.graph.unseen,) if any(own) or not own else () for own in looks)

    def unseen_like(self, row: int) -> History:
        return self.never_seen(self._levels(row, self.classes))

    def real(self, row: int) -> float:
        return float(self.entering(self.like[row]).sum())

    def detected(self, row: int) -> float:
        """The chance of being real and seen."""
        return self.real(row) - math.exp(self.follow(self.like[row], self.unseen_like(row)).logs[-1])

    def unseen(self, group: tuple[str, ...]) -> float | None:
        """The number never seen, where that is a parameter of the likelihood."""
        levels = dict(zip(self.by, group, strict=True))
        return self.values.rows["entry.unseen"].get(tuple(levels[axis] for axis in self.values.axes["entry.unseen"]))

    def log_likelihood(self) -> float:
        counts, entry = self.data.counts, self.graph.entry
        total = sum(count * self.follow(self.like[row], self.history(row)).logs[-1] for row, count in enumerate(counts))
        for group, rows in self.groups.items() if self.enters else ():
            n, unseen = counts[rows].sum(), self.unseen(group)
            if entry.pool is not None:
                spare = round(float(self.book.value(entry.pool, Moment().at("n", n))) - n)
                total += spare * np.log1p(-self.detected(rows[0])) if spare else 0
            elif unseen is not None:
                newly = np.bincount((self.data.histories[rows] > 0).argmax(axis=1), counts[rows])
                never = self.follow(self.like[rows[0]], self.unseen_like(rows[0])).logs[-1]
                total += unseen * max(never, -1e4) + math.lgamma(n + unseen + 1) - math.lgamma(unseen + 1)
                total -= sum(math.lgamma(count + 1) for count in newly)
            else:
                total -= sum(counts[row] * np.log(self.detected(row)) for row in rows)
        return float(total)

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
