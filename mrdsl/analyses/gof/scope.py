"""Whether a spec's codes are the states that the multistate tests take them for."""

from collections.abc import Sequence

from mrdsl.errors import listing
from mrdsl.language.ir.expressions import Number
from mrdsl.language.ir.graph import Graph, Step


def why_not_states(graph: Graph, codes: Sequence[str]) -> str:
    """Why these codes do not each stand for a live state of their own; "" if they do."""
    live = _live_states(graph)
    for code in codes:
        if not live & _states_after(graph, code):
            return f"an animal recorded as {code} cannot be seen again, as when it is found dead"
    for state in graph.states:
        own = [code for code in codes if any(s.source == state and s.code == code for s in graph.sightings)]
        if len(own) > 1:
            return f"the state {state} can be recorded in more than one way ({listing(own)})"
    return ""


def hidden_states(graph: Graph, codes: Sequence[str]) -> list[str]:
    """The live states of marked animals that none of these codes reveals: they are never seen, or share a code."""
    after_each_code = [_states_after(graph, code) for code in codes]
    revealed = {state for states in after_each_code if len(states) == 1 for state in states}
    following = _following(graph)
    marked: set[str] = set().union(*after_each_code)
    while more := {to for state in marked for to in following[state]} - marked:
        marked |= more
    hidden = (marked & _live_states(graph)) - revealed
    return [state for state in graph.states if state in hidden]


def _states_after(graph: Graph, code: str) -> set[str]:
    arrivals = {arrival.state for arrival in graph.entry.arrivals if arrival.code == code}
    return arrivals | {sighting.target for sighting in graph.sightings if sighting.code == code}


def _live_states(graph: Graph) -> set[str]:
    """Those from which an animal can be seen on a later occasion."""
    visible = {sighting.source for sighting in graph.sightings if sighting.code != graph.unseen}
    following = _following(graph)
    live: set[str] = set()
    while more := {state for state in graph.states if following[state] & (visible | live)} - live:
        live |= more
    return live


def _following(graph: Graph) -> dict[str, set[str]]:
    """For each state, where an animal can be after one interval."""
    following = {state: {state} for state in graph.states}
    for step in graph.steps:
        following = {state: {to for at in now for to in _targets(step, at)} for state, now in following.items()}
    return following


def _targets(step: Step, source: str) -> set[str]:
    edges = [edge for edge in step.edges if edge.source == source]
    none_left = any(
        edge.weight is None or (isinstance(edge.weight, Number) and edge.weight.value == 1) for edge in edges
    )
    return {edge.target for edge in edges} | (set() if none_left else {source})
