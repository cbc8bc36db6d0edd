"""The graph as a chain: states expanded by age and cohort, and every edge given a column of weights."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Bools, Floats, Ints
from mrdsl.bind.structure.chain import Chain, Edges
from mrdsl.bind.structure.needs import Needs
from mrdsl.bind.structure.openers import before_capture, check_stays_while_unseen
from mrdsl.data.records import NOT_LOOKED_FOR
from mrdsl.data.timeline import Timeline
from mrdsl.errors import Fault, SpecError
from mrdsl.language.ir.expressions import Number
from mrdsl.language.ir.graph import Arrival, Edge, Sighting
from mrdsl.language.ir.sites import WEIGHTS

MOST_STATES = 3000
UNMARKED = -1


class Slot(NamedTuple):
    """What an expression can ask of an edge. States and codes are places in the graph's lists."""

    state: int = 0
    to: int = 0
    code: int = 0
    age: int = 0
    marked: int = 0  # occasions since the first sighting, from which a latent cohort follows


class State(NamedTuple):
    name: str
    age: int = 0
    marked: int = UNMARKED


@dataclass(frozen=True, eq=False)
class Columns:
    """How a table of weights is filled. In order: the written weights, site by site; what each source leaves over;
    the first sightings of a mix; the weight of still waiting to enter; with sessions, 1 between them and then 1 inside
    them; 1."""

    written: int
    leftover: Ints  # for each written weight, the leftover that it is taken from, or `leftovers` for none
    leftovers: int
    flipped: Bools  # the written weights that are computed as their complements
    entering: Ints  # the written weights of entry
    mix_share: Ints  # for each first sighting of a mix: the column of its state's share,
    mix_look: Ints  # that of its observation,
    mix_siblings: Floats  # and a matrix that sums over all the ways in which that state is seen
    mix_missed: Ints  # with sessions: the column of that state's going unseen
    missed: Ints  # the same, for each state
    moving: Bools  # by written weight, and then by leftover: it is a transition's
    sessions: bool
    relative: bool  # the weights of entry are scaled to sum to 1

    @property
    def whole(self) -> Floats:
        """What each leftover starts from, before weights are taken away and complements added."""
        return 1 - np.bincount(self.leftover, self.flipped, self.leftovers + 1)[:-1]

    @property
    def waiting(self) -> int:
        return self.written + self.leftovers + len(self.mix_share)

    @property
    def one(self) -> int:
        return self.waiting + 1 + 2 * self.sessions


@dataclass(frozen=True, eq=False)
class Structure:
    chain: Chain
    columns: Columns
    slots: tuple[tuple[Slot, ...], ...]  # for each site of weights, its edges
    certain: tuple[int, ...]  # the codes whose first sighting has the weight 1
    when_lost: Ints  # for each code, the one that stands for it as the last of an animal that was not released
    states: tuple[State, ...]  # of the chain, but for "not yet"
    moves_to: dict[tuple[State, str, bool], int]  # from a state, to one of the spec's, in the last step or in another
    looks_to: dict[tuple[State, str], int]  # from a state, on being recorded with a code


# A column before its number is known: (kind, index).
PendingColumn = tuple[str, int]
ONE, WAITING, BETWEEN, INSIDE = ("one", 0), ("waiting", 0), ("waiting", 1), ("waiting", 2)
Link = tuple[int, int, PendingColumn, int]  # source, target, column, code


def expand(needs: Needs, time: Timeline) -> Structure:
    return _Builder(needs, time.sessions, time.has_sessions).build()


class _Builder:
    def __init__(self, needs: Needs, occasions: int, sessions: bool) -> None:
        """With sessions, `occasions` is their number, since age and cohort count them."""
        self.graph, self.needs, self.occasions, self.sessions = needs.graph, needs, occasions, sessions
        self.sites = [site for site in needs.sites if site.kind in WEIGHTS]
        self.latent = self.graph.entry.form != "first_capture"
        self.oldest = max((needs.oldest(site.expr, occasions) for site in self.sites), default=0)
        self.ageing, self.marking = self._leading_to("age"), self._leading_to("cohort")
        self.steps = [_by_source(step.edges) for step in self.graph.steps] or [{}]
        self.sightings = _by_source(self.graph.sightings)
        self.place = {name: i for i, name in enumerate(self.graph.states)}
        self.code = {code: i for i, code in enumerate(self.graph.codes)}
        self.states = {state: i for i, state in enumerate(self._reachable())}
        self.not_yet = len(self.states)
        self.site_of = {id(edge): i for i, site in enumerate(self.sites) for edge in site.edges}
        self.written: list[tuple[int, Slot, int | None]] = []  # site, slot, leftover
        self.leftovers = 0
        self.moves_to: dict[tuple[State, str, bool], int] = {}
        self.looks_to: dict[tuple[State, str], int] = {}
        self.mix: list[tuple[PendingColumn, PendingColumn, int, int]] = []  # share, look, family, state

    def _leading_to(self, name: str) -> set[str]:
        """The states that must keep a count of `name`: those from which an edge that reads it can be reached."""
        if not self.latent or name not in self.needs.readers:
            return set()
        import networkx as nx

        sites = [site for site in self.sites if name in self.needs.reads(site.expr)]
        sources = {edge.source for site in sites for edge in site.edges if not isinstance(edge, Arrival)}
        cycle = self.graph.life_cycle()
        return sources.union(*(nx.ancestors(cycle, source) for source in sources))

    def _state(self, name: str, age: int, marked: int) -> State:
        return State(
            name,
            min(age, self.oldest) if name in self.ageing else 0,
            min(marked, self.occasions - 1) if name in self.marking else UNMARKED,
        )

    def _moved(self, state: State, target: str, last_step: bool) -> State:
        older = state.marked + (last_step and state.marked != UNMARKED)
        return self._state(target, state.age + last_step, older)

    def _looked(self, state: State, sighting: Sighting) -> State:
        marked = state.marked if sighting.code == self.graph.unseen else max(state.marked, 0)
        return self._state(sighting.target, state.age, marked)

    def _reachable(self) -> list[State]:
        if not (self.ageing or self.marking):
            return [State(name) for name in self.graph.states]
        waiting = [State(arrival.state) for arrival in self.graph.entry.arrivals]
        found = set(waiting)
        while waiting:
            state = waiting.pop()
            onward = {self._looked(state, sighting) for sighting in self.sightings.get(state.name, ())}
            for step in self.steps:
                targets = [state.name, *(edge.target for edge in step.get(state.name, ()))]
                onward |= {self._moved(state, target, step is self.steps[-1]) for target in targets}
            waiting += onward - found
            found |= onward
            if len(found) > MOST_STATES:
                cause = f"with {self.occasions} occasions, age and cohort need more than {MOST_STATES} states"
                remedy = "Pool the older ages, as in factor(min(age, 3)), or leave cohort out."
                raise SpecError(Fault(cause, self.graph.entry.span, remedy))
        return sorted(found, key=lambda state: (self.place[state.name], state))

    def _weights(
        self, edges: Sequence[Arrival | Edge | Sighting], slot: Callable[..., Slot], leaves_over: bool = True
    ) -> tuple[list[PendingColumn], PendingColumn | None]:
        """Columns for edges that share a source, and for what they leave over where none of them is `rest`."""
        leftover = None
        if leaves_over and any(edge.weight is not None for edge in edges):
            leftover, self.leftovers = self.leftovers, self.leftovers + 1
        rest = ONE if leftover is None else ("leftover", leftover)
        columns = []
        for edge in edges:
            if edge.weight is None:
                columns.append(rest)
                continue
            self._check_cohort(edge, slot(edge))
            columns.append(("written", len(self.written)))
            self.written.append((self.site_of[id(edge)], slot(edge), leftover))
        return columns, None if any(edge.weight is None for edge in edges) else rest

    def _check_cohort(self, edge: Arrival | Edge | Sighting, slot: Slot) -> None:
        suspect = self.latent and slot.marked == UNMARKED and "cohort" in self.needs.readers
        if suspect and edge.weight is not None and "cohort" in self.needs.reads(edge.weight):
            cause = "this weight depends on cohort, but applies to animals that have not been caught, which have none"
            remedy = "Use age (time since entry), or give marked animals a state of their own with `then`."
            raise SpecError(Fault(cause, edge.span, remedy))

    def _slot(self, state: State, to: str | None = None, code: str | None = None) -> Slot:
        code_place = 0 if code is None else self.code[code]
        return Slot(self.place[state.name], self.place[to or state.name], code_place, state.age, state.marked)

    def _move(self, step: dict[str, list[Edge]]) -> list[Link]:
        links = [(self.not_yet, self.not_yet, ONE, 0)]
        last = step is self.steps[-1]
        for state, source in self.states.items():
            edges = step.get(state.name, [])
            columns, stay = self._weights(edges, lambda edge, state=state: self._slot(state, to=edge.target))
            targets = [(edge.target, column) for edge, column in zip(edges, columns, strict=True)]
            for target, column in targets + ([(state.name, stay)] if stay else []):
                column = BETWEEN if self.sessions and column == ONE else column
                self.moves_to[state, target, last] = self.states[self._moved(state, target, last)]
                links.append((source, self.moves_to[state, target, last], column, 0))
            links += [(source, source, INSIDE, 0)] if self.sessions else []
        return links

    def _look(self) -> list[Link]:
        links: list[Link] = []
        for state, source in self.states.items():
            edges = self.sightings.get(state.name, [])
            columns, unseen = self._weights(edges, lambda edge, state=state: self._slot(state, code=edge.code))
            for edge, column in zip(edges, columns, strict=True):
                self.looks_to[state, edge.code] = self.states[self._looked(state, edge)]
                links.append((source, self.looks_to[state, edge.code], column, self.code[edge.code]))
            links += [(source, source, unseen, 0)] if unseen else []
            links.append((source, source, ONE, NOT_LOOKED_FOR))
        return links

    def _arrival(self, arrival: Arrival) -> Slot:
        return self._slot(State(arrival.state), code=arrival.code)

    def _enter(self) -> list[Link]:
        arrivals = self.graph.entry.arrivals
        columns, _ = self._weights(arrivals, self._arrival, leaves_over=False)
        links = [(self.not_yet, self.states[State(a.state)], c, 0) for a, c in zip(arrivals, columns, strict=True)]
        return links + [(self.not_yet, self.not_yet, WAITING, 0)] + [(i, i, ONE, 0) for i in self.states.values()]

    def _first_sightings(self, look: list[Link]) -> list[Link]:
        links: list[Link] = []
        for code in dict.fromkeys(arrival.code for arrival in self.graph.entry.arrivals):
            arrivals = [arrival for arrival in self.graph.entry.arrivals if arrival.code == code]
            has_rest = any(arrival.weight is None for arrival in arrivals)
            for arrival, share in zip(arrivals, self._weights(arrivals, self._arrival, has_rest)[0], strict=True):
                links += self._ways_in(arrival, share, look)
        return links

    def _ways_in(self, arrival: Arrival, share: PendingColumn, look: list[Link]) -> list[Link]:
        start = self.states[State(arrival.state)]
        if arrival.code is not None and not self.sessions:
            return [(self.not_yet, start, share, self.code[arrival.code])]
        name = before_capture(self.graph, arrival)
        if self.sessions:
            check_stays_while_unseen(self.graph, name)
        state, family = self.states[State(name)], len(self.mix)
        ways = [link for link in look if link[0] == state and link[3] > 0]
        ways = [link for link in ways if arrival.code is None or link[3] == self.code[arrival.code]]
        if len(ways) == 1 and not self.sessions:  # A state that is seen in one way alone needs no conditioning.
            return [(self.not_yet, ways[0][1], share, ways[0][3])]
        self.mix += [(share, column, family, state) for _, _, column, _ in ways]
        return [(self.not_yet, target, ("mix", family + i), code) for i, (_, target, _, code) in enumerate(ways)]

    def _sums(self, look: list[Link]) -> tuple[list[Link], Ints]:
        """The edges of the codes that only lost animals have, and `when_lost`."""
        links: list[Link] = []
        when_lost = np.arange(len(self.code))
        given_first_code = any(arrival.code is not None for arrival in self.graph.entry.arrivals)
        sums = [[self.code[code] for code in codes] for codes in self.graph.lost if len(codes) > 1]
        for new, (recorded, *others) in enumerate(sums, len(self.code)):
            when_lost[recorded] = new
            for source, target, column, code in look:
                if code == recorded or (code in others and not (source == self.not_yet and given_first_code)):
                    links.append((source, target, column, new))
        return links, when_lost

    def build(self) -> Structure:
        entry = self._enter() if self.latent else None
        moves = [self._move(step) for step in self.steps]
        moving_leftovers = self.leftovers
        look = self._look()
        if self.latent:
            look += [(self.not_yet, self.not_yet, ONE, 0)]
        else:
            look += self._first_sightings(look)
        look.append((self.not_yet, self.not_yet, ONE, NOT_LOOKED_FOR))

        sums, when_lost = self._sums(look)
        look += sums
        order = sorted(range(len(self.written)), key=lambda i: self.written[i][0])
        written = [self.written[i] for i in order]
        position = np.argsort(order)
        mix_start = len(written) + self.leftovers
        starts = {"leftover": len(written), "mix": mix_start, "waiting": mix_start + len(self.mix)}
        starts["one"] = starts["waiting"] + 1 + 2 * self.sessions

        def numbers(columns: Iterable[PendingColumn]) -> Ints:
            return np.array([position[i] if kind == "written" else starts[kind] + i for kind, i in columns], dtype=int)

        def edges(links: list[Link]) -> Edges:
            source, target, column, _ = zip(*links, strict=True)
            return Edges(np.array(source), np.array(target), numbers(column))

        mixed = np.array([family for _, _, family, _ in self.mix], dtype=int)
        unseen = {source: column for source, _, column, code in look if code == 0}
        missed = numbers(unseen.get(state, ONE) for state in self.states.values())
        moving = [self.sites[site].kind == "move" for site, _, _ in written]
        columns = Columns(
            written=len(written),
            leftover=np.array([self.leftovers if left is None else left for _, _, left in written], dtype=int),
            leftovers=self.leftovers,
            flipped=np.array([self.sites[site].complement is not None for site, _, _ in written], dtype=bool),
            entering=np.array([i for i, w in enumerate(written) if self.sites[w[0]].kind == "entry"], dtype=int),
            mix_share=numbers(share for share, *_ in self.mix),
            mix_look=numbers(column for _, column, *_ in self.mix),
            mix_siblings=(mixed[:, None] == mixed).astype(float),
            mix_missed=missed[[state for *_, state in self.mix]],
            missed=missed,
            moving=np.r_[moving, np.arange(self.leftovers) < moving_leftovers] > 0,
            sessions=self.sessions,
            relative=self.graph.entry.relative,
        )
        chain = Chain(
            base=np.array([*(self.place[state.name] for state in self.states), -1]),
            entry=edges(entry) if entry else None,
            look=edges(look),
            look_code=np.array([link[3] for link in look]),
            moves=tuple(map(edges, moves)),
            first_sum=len(self.code),
        )
        slots = tuple(tuple(slot for at, slot, _ in written if at == i) for i in range(len(self.sites)))
        arrivals = () if self.sessions else self.graph.entry.arrivals
        certain = tuple(self.code[a.code] for a in arrivals if a.code is not None and a.weight == Number(1.0))
        return Structure(chain, columns, slots, certain, when_lost, tuple(self.states), self.moves_to, self.looks_to)


def _by_source(edges: Iterable) -> dict[str, list]:
    grouped: dict[str, list] = {}
    for edge in edges:
        grouped.setdefault(edge.source, []).append(edge)
    return grouped
