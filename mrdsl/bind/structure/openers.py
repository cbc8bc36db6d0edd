"""The states in which an animal can be as a session opens.

Under first_capture, a history is conditional on the animal's being caught at some time in its first session. That
chance, and the abundance that follows from it, are those of the state in which it began the session.
"""

from mrdsl.errors import Fault, SpecError, listing
from mrdsl.language.ir.expressions import Number
from mrdsl.language.ir.graph import Arrival, Graph


def openers(graph: Graph) -> list[str]:
    """Those that the transitions can leave an animal in, and those that the entry names."""
    states = set(graph.states)
    for step in graph.steps:
        edges = [edge for edge in step.edges if edge.source in states and edge.weight != Number(0.0)]
        emptied = {edge.source for edge in edges if edge.weight in (None, Number(1.0))}
        states = states - emptied | {edge.target for edge in edges}
    states.update(*(own for arrival in graph.entry.arrivals if len(own := _sources(graph, arrival)) == 1))
    return [state for state in graph.states if state in states]


def _sources(graph: Graph, arrival: Arrival) -> set[str]:
    """The states from which a first capture could lead to that of an arrival."""
    if arrival.code is None:
        return {arrival.state}
    return {own.source for own in graph.sightings if (own.code, own.target) == (arrival.code, arrival.state)}


def givers(graph: Graph, code: str) -> list[str]:
    """The openers that can be seen as this code."""
    sources = {sighting.source for sighting in graph.sightings if sighting.code == code}
    return [state for state in openers(graph) if state in sources]


def before_capture(graph: Graph, arrival: Arrival) -> str:
    """The state of an arrival until it is first caught."""
    found = [state for state in openers(graph) if state in _sources(graph, arrival)]
    if not found:
        cause = f"an animal stays in {arrival.state} for all of its first session, and has no chance of capture there"
        remedy = f"Add an observation, such as `{arrival.state} -> {arrival.code} : p`."
        raise SpecError(Fault(cause, arrival.span, remedy))
    if len(found) > 1:
        cause = f"an animal first seen as {arrival.code} may have begun that session in any of {listing(found)}"
        raise SpecError(Fault(cause, arrival.span, "Name the states, as in `entry first_capture { here : 1 }`."))
    return found[0]


def check_stays_while_unseen(graph: Graph, state: str) -> None:
    for own in graph.sightings:
        if (own.source, own.code) == (state, graph.unseen) and own.target != state:
            cause = f"an animal that is missed leaves {state} within a session, and first_capture cannot allow for that"
            raise SpecError(
                Fault(cause, own.span, "Use a state of its own for marked animals, or an entry like popan's.")
            )
