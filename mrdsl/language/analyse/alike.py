"""`observations(alike = A + S)`: where the data or the model lack the code S, A stands for it too."""

from collections.abc import Collection, Iterator

from mrdsl.errors import SpecError
from mrdsl.language.analyse.edges import code_text
from mrdsl.language.analyse.report import refuse
from mrdsl.language.analyse.scope import Scope
from mrdsl.language.analyse.usage import Reads
from mrdsl.language.ir.graph import Graph
from mrdsl.language.syntax.tree import Node

_BY_EDGES = "Write the code on each state that gives it, as the spec multievent does for U."


def read_alike(scope: Scope, graph: Graph) -> tuple[tuple[str, str], ...]:
    """`graph` keeps all its codes apart."""
    if (option := scope.outline.option("observations", "alike")) is None or not scope.report.complete:
        return ()
    try:
        return tuple(_pairs(graph, option))
    except SpecError as error:
        # A variant may have given the codes other meanings.
        if option.layer >= scope.outline.top:
            scope.report.keep(*error.faults)
        return ()


def _pairs(graph: Graph, option: Node) -> Iterator[tuple[str, str]]:
    met = {graph.unseen}
    for node in option.children:
        first, *others = terms = node.terms()
        if not others:
            refuse("this needs two codes or more", node, "Join them with +, as in `alike = A + S`.")
        for term in terms:
            if code_text(term) in met:
                refuse(f"the code {term.text} cannot be here", term, "List each code of a sighting once.")
            met.add(term.text)
        if first.text not in graph.codes:
            remedy = "Put one of the model's codes first. For a code that only some sightings have: " + _BY_EDGES
            refuse(f"the first code stands for the others, and no state gives {first.text}", first, remedy)
        _check_can_merge(graph, node, [term.text for term in terms])
        yield from ((other.text, first.text) for other in others)


def _check_can_merge(graph: Graph, node: Node, codes: list[str]) -> None:
    if sum(code in graph.codes for code in codes) < 2:
        return
    sightings = [sighting for sighting in graph.sightings if sighting.code in codes]
    if len({sighting.source for sighting in sightings}) < len(sightings):
        refuse("one state gives two of these codes", node, "Give it one edge, with the sum of their weights.")
    reads = Reads(graph)
    if any("code" in reads.of(sighting.weight) for sighting in sightings if sighting.weight):
        refuse("the weights of these codes depend on `code`, so they cannot be one", node, _BY_EDGES)
    if any(code in codes for group in graph.lost for code in group):
        refuse("these codes also stand in `lost`", node, _BY_EDGES)
    if graph.entry.form == "first_capture" and graph.entry.arrivals[0].code is not None:
        remedy = "Give `entry first_capture` the mix of states, with lines `state : weight`."
        refuse("if these codes are one, the state of an animal first seen that way is not known", node, remedy)


def with_merged(graph: Graph, merged: Collection[str]) -> Graph:
    """With each of these codes recorded as the one that stands for it."""
    stands_for = {code: other for code, other in graph.alike if code in merged}
    sightings = [own.model_copy(update={"code": stands_for.get(own.code, own.code)}) for own in graph.sightings]
    return graph.model_copy(update={"sightings": tuple(sightings)})
