"""`observations(lost = 10 + 11)`: the codes that an animal which was not released could not tell apart."""

from mrdsl.language.analyse import selectors
from mrdsl.language.analyse.report import refuse
from mrdsl.language.analyse.scope import Scope
from mrdsl.language.ir.graph import Arrival, Graph
from mrdsl.language.syntax.tree import Node

Sums = tuple[tuple[str, ...], ...]


def with_losses(scope: Scope, graph: Graph) -> Graph:
    if (option := scope.outline.option("observations", "lost")) is None:
        return graph.model_copy(update={"lost": _of_ldld_codes(graph), "lost_guessed": True})
    with scope.report.catching():
        inherited = option.layer < scope.outline.top
        return graph.model_copy(update={"lost": _sums(scope, graph, option, inherited)})
    return graph


def _sums(scope: Scope, graph: Graph, option: Node, inherited: bool) -> Sums:
    sums, met = [], {graph.unseen}
    for node in option.children:
        # A variant may have removed a code.
        terms = [term for term in node.terms() if term.text in scope.codes or not inherited]
        for term in terms:
            if selectors.code(scope, term) in met:
                remedy = "List each code of a sighting once, as in `lost = 10 + 11`."
                refuse(f"the code {term.text} cannot be here", term, remedy)
            met.add(term.text)
        sums += [tuple(term.text for term in terms)] if terms else []
    return tuple(sums)


def _of_ldld_codes(graph: Graph) -> Sums:
    """Where a second character of 1 is a recovery, which can come with no capture and which ends the history."""
    if graph.unseen != "00" or "01" not in graph.codes:
        return ()
    leaving = {edge.source for edge in graph.edges() if not isinstance(edge, Arrival)}
    if any(sighting.target in leaving for sighting in graph.sightings if sighting.code[1:] == "1"):
        return ()
    alive = [code for code in graph.codes[1:] if code[1:] == "0"]
    return tuple((code, code[0] + "1") for code in alive if code[0] + "1" in graph.codes)
