"""The matrices of each animal and occasion, and the forward pass."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Bools, Floats
from mrdsl.data.records import NOT_LOOKED_FOR
from mrdsl.judge.fieldbook import Moment
from mrdsl.judge.parameters import ReportedValues
from mrdsl.language.ir.expressions import Binary, Param, Variable, variables, walk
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
        own = [
            name
            for name in sorted(names)
            if name not in self.book.built_in and (self.book.of_animals(name) or "(" in name)
        ]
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
        names = {
            name for name in names - {*self.book.built_in} if self.book.of_animals(name) or name in self.book.factors
        }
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
        entry, first = self.graph.entry, self.book.moment(age=0, animal=animal, arriving=True)
        points = [self.book.once(first.at("time", t + 1), opening=True) for t in range(self.occasions)]
        chances = np.array([self._arrivals(point) for point in points]) * self.data.time.opens[:, None, None]
        if entry.relative:
            chances /= chances.sum(axis=(0, 2), keepdims=True)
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

    def first_sightings(self, point: Moment) -> dict[tuple[int, str], Floats]:
        """By occasion of the point's session and by code: the chance of being first caught then and so, having begun
        the session in each state."""
        missed, found = np.eye(len(self.states)), dict[tuple[int, str], Floats]()
        for time, looked in enumerate(self.unseen_like(point.animal or 0), 1):
            if looked and (now := point._replace(time=time)).session == point.session:
                found |= {(time, code): missed @ self.look(now)[code] for code in self.graph.codes[1:]}
                missed = missed @ self.look(now)[self.graph.unseen]
        return found

    def openers(self, point: Moment, code: str) -> Bools:
        """The states that can be seen as a code, and that an entry or a move can leave an animal in."""
        reached = (self.move(self.book.once(point.at("time", 1), opening=False)) > 0).any(axis=(0, 1))
        reached |= np.isin(self.states, [own.state for own in self.graph.entry.arrivals if own.code is None])
        givers = np.isin(self.states, [own.source for own in self.graph.sightings if own.code == code])
        return givers & reached if givers.sum() > 1 else givers

    def _first_in_session(self, point: Moment, codes: tuple[str, ...]) -> Floats:
        """As `_first_capture`, given only that the animal is caught at some time in the session."""
        first, opening = self.first_sightings(point), self.book.once(point, opening=True)
        if self.graph.entry.arrivals[0].code is None:
            shares, possible = self._arrivals(opening), self.graph.codes
        else:
            codes = possible = codes[:1]
            ways = [own for own in self.graph.sightings if own.code == codes[0]]
            leads_to = np.array(
                [[any((w.source, w.target) == (a, b) for w in ways) for a in self.states] for b in self.states]
            )
            only_way = leads_to.sum(axis=1, keepdims=True) == 1
            shares = self._arrivals(opening, codes[0]) @ (leads_to & (only_way | self.openers(point, codes[0])))
        caught = sum(chances.sum(axis=2) for (_, code), chances in first.items() if code in possible)
        shares = shares / np.where(caught == 0, 1, caught) * self.node_weights[:, None]
        return np.einsum("ns,nst->nt", shares, sum(first[point.time or 0, code] for code in codes))

    # The forward pass

    def _point(self, animal: int, time: int, entered: int, cohort: int | None) -> Moment:
        """Times count from 0 here. An age or a cohort that the spec never reads is left out, to share the matrices."""
        session = self.data.time.session  # which age and cohort count
        age = int(max(session[time] - session[entered], 0)) if "age" in self.book.names else None
        counted = self.book.names & {"age", "cohort"} if not self.enters else "cohort" in self.book.names
        marked = 1 + int(session[time if cohort is None else cohort]) if counted else None
        return self.book.moment(time + 1, age=age, cohort=marked, animal=animal)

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
                point = self._point(animal, time, time, time)
                first_capture = self._first_in_session if self.book.sessions else self._first_capture
                masses[time, time][:, -1] = first_capture(point, codes)
            waiting *= self.enters and (not codes or self.graph.unseen in codes)
            later = waiting * self.entering(animal)[time + 1 :].sum() if waiting else 0
            total = later + sum(mass.sum() for mass in masses.values())
            logs.append((logs[-1] if logs else 0) + np.log(total))
            waiting /= total or 1
            for (entered, cohort), mass in masses.items():
                moving = np.eye(size)
                if time + 1 < len(history) and self.data.time.closes[time]:
                    moving = self.move(self.book.once(self._point(animal, time, entered, cohort), opening=False))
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
