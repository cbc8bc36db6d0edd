"""Abundance by session under first_capture: the animals caught in a session, over their chance p* of that.

Animals are counted by *kind*: the state in which they began the session, which their first code in it must tell.
"""

from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Bools, Floats, Ints
from mrdsl.bind.parameters.frame import Frame, Skeleton
from mrdsl.bind.structure.openers import check_stays_while_unseen, givers, openers
from mrdsl.errors import Fault, SpecError, listing
from mrdsl.language.ir.derived import tallies
from mrdsl.language.ir.graph import Graph

_INSTEAD = "Remove the count; or use an entry like that of robust_js, whose counts allow for hidden differences."


class Counting(NamedTuple):
    states: Ints  # of each kind
    kind_of_code: Ints  # -1 for one that no animal begins a session with
    missed: Ints  # by kind: the column of going unseen
    possible: Bools  # (group, session, kind): an animal could be caught
    unseen: Ints | None = None  # likewise, under the full likelihood: the place in theta of the log of those missed

    def put_missed(self, theta: Floats, missed: Floats) -> None:
        """Write (..., group, session, kind) into (..., entry of theta), if theta has places for them."""
        if self.unseen is not None:
            with np.errstate(divide="ignore"):
                theta[..., self.unseen[self.possible]] = np.log(missed[..., self.possible])


def is_counted(graph: Graph) -> bool:
    counts = any(node.kind == "count" for node in tallies(graph))
    return graph.entry.form == "first_capture" and (counts or graph.entry.likelihood == "full")


def find_counting(skeleton: Skeleton, possible: Bools, looked: Bools, group_of_class: Ints) -> Counting:
    """`possible` is (class, occasion, column), and `looked` is (class, occasion)."""
    graph, structure, time = skeleton.graph, skeleton.structure, skeleton.covariates.time
    of_code = [[], *(givers(graph, code) for code in graph.codes[1:])]
    for code, states in zip(graph.codes, of_code, strict=True):
        if len(states) > 1:
            cause = (
                f"an animal caught as {code} may have begun the session in {listing(states)}, so it cannot be counted"
            )
            raise SpecError(Fault(cause, graph.entry.span, _INSTEAD))
    kinds = list(dict.fromkeys(states[0] for states in of_code if states))
    _check(skeleton, kinds)
    places, look = np.array([*map(graph.states.index, kinds)]), structure.chain.look
    sightings = [look.column[(look.source == place) & (structure.chain.look_code > 0)] for place in places]
    by_class = np.stack([(possible[:, :, own].any(axis=2) & looked) @ time.membership.T for own in sightings], axis=2)
    by_group = np.stack([by_class[group_of_class == group].any(axis=0) for group in range(group_of_class.max() + 1)])
    kind_of_code = np.array([kinds.index(states[0]) if states else -1 for states in of_code])
    return Counting(places, kind_of_code, structure.columns.missed[places], by_group)


def _check(skeleton: Skeleton, kinds: list[str]) -> None:
    graph, needs = skeleton.graph, skeleton.needs
    for state in kinds:
        check_stays_while_unseen(graph, state)
    for tally in (tally for tally in tallies(graph) if tally.kind == "count"):
        hidden = [state for state in tally.states if state in openers(graph) and state not in kinds]
        if hidden or not set(tally.states) & set(kinds):
            why = "is never caught" if hidden else "is not a state in which a session begins"
            cause = f"{listing(hidden or tally.states)} {why}, so first_capture cannot count it"
            raise SpecError(
                Fault(cause, tally.span, f"Count {listing(kinds)}; or use an entry like that of robust_js.")
            )
    edges = [own for own in graph.sightings if own.source in kinds and own.weight]
    for edge in edges:
        reads = needs.reads(edge.weight)  # type: ignore[arg-type]
        if "id" in reads:
            cause = "the chance of being caught has (1 | id), so the animals caught are no fair sample to count from"
            raise SpecError(Fault(cause, edge.span, _INSTEAD))
        covariates = skeleton.covariates
        own = {*covariates.numeric, *covariates.levels} - {*covariates.built_in} | {"age", "cohort"}
        if graph.entry.likelihood == "full" and (unknown := sorted(reads & own - set(covariates.by))):
            cause = (
                f"the full likelihood counts the animals that were not caught, and their {listing(unknown)} is unknown"
            )
            remedy = (
                "Use `likelihood = conditional`, as robust_huggins does; or put a class in factor(...) and in `by`."
            )
            raise SpecError(Fault(cause, graph.entry.span, remedy))


def first_in_sessions(codes: Ints, counting: Counting, membership: Bools) -> Ints:
    """(history, session): the kind of an animal that was caught, or -1."""
    found = []
    for occasions in membership:
        own = np.maximum(codes[:, occasions], 0)
        found.append(counting.kind_of_code[own[np.arange(len(own)), (own > 0).argmax(axis=1)]])
    return np.stack(found, axis=1)


def chance_caught(table: Floats, frame: Frame, counting: Counting) -> Floats:
    """p* by (..., profile, session, kind), from a table of weights (..., profile, occasion, column)."""
    assert frame.sessions is not None
    missed = np.where(frame.sessions.looked, table[..., counting.missed], 1)
    session = np.cumsum(frame.sessions.opens)
    return 1 - np.stack([missed[..., session == own, :].prod(axis=-2) for own in np.unique(session)], axis=-2)
