"""Words for slips in the edges out of one state. They can be found with or without data, and read the same."""

from collections.abc import Iterator, Sequence

from mrdsl.errors import listing
from mrdsl.language.ir.graph import Arrival, Edge, Graph, Sighting


def open_loops(graph: Graph) -> Iterator[tuple[int, Edge, list[Edge]]]:
    """Each written edge from a state to itself with no `rest` beside it: its step, itself, and all its source's."""
    for position, step in enumerate(graph.steps):
        for loop in (edge for edge in step.edges if edge.source == edge.target):
            edges = [edge for edge in step.edges if edge.source == loop.source]
            if all(edge.weight is not None for edge in edges):
                yield position, loop, edges


def loop_note(loop: Edge) -> str:
    state = loop.source
    return (
        f"The weights out of {state} can sum to less than 1, and what is left over stays in {state} as well, on top "
        f"of the written {state} -> {state} ({loop.span.file}:{loop.span.line}). If those animals die, add an edge "
        f"such as `{state} -> dead : rest`; if they do stay, write `{state} -> {state} : rest`."
    )


def inherited_remedy(edges: Sequence[Arrival | Edge | Sighting]) -> str:
    """For weights that pass 1. Empty unless some were inherited by the spec that wrote the others."""
    newest = max((edge.layer for edge in edges), default=0)
    inherited = [edge for edge in edges if edge.layer < newest and edge.weight is not None]
    if not inherited:
        return ""
    places = listing(f"`{_named(edge)}` ({edge.span.file}:{edge.span.line})" for edge in inherited)
    removal = f"`{_named(inherited[0])} : none`"
    return f"The sum includes what is inherited: {places}. Give that another weight, or remove it with {removal}."


def _named(edge: Arrival | Edge | Sighting) -> str:
    if isinstance(edge, Arrival):
        return edge.state if edge.code is None else f"{edge.code} -> {edge.state}"
    return f"{edge.source} -> {edge.target if isinstance(edge, Edge) else edge.code}"


def as_superpopulation(graph: Graph) -> str:
    """What to write for the same life cycle with no pool."""
    states = list(dict.fromkeys(arrival.state for arrival in graph.entry.arrivals))
    waiting = []
    if graph.entry.form == "superpopulation":  # Its lines would be inherited.
        waiting = [state for state in states if all(sighting.source != state for sighting in graph.sightings)]
    states, gone = [state for state in states if state not in waiting], "".join(f" ; {s} : none" for s in waiting)
    taken = {own.name for own in graph.parameters}
    b, origin = (name if name not in taken else f"{name}_entry" for name in ("b", "origin"))
    if len(states) == 1:
        return f"`entry superpopulation {{ {states[0]} : {b}{gone} }}` with the parameter `{b} : simplex(time)`"
    return (
        f"`entry superpopulation {{ {', '.join(states)} : {origin} * {b}{gone} }}` with the parameters "
        f"`{origin} : simplex(state)` and `{b} : simplex(time) ~ state:time`"
    )
