"""What a derived quantity is made of."""

from collections.abc import Iterator

from mrdsl.language.ir.expressions import Expr, Quantity, Tally, walk
from mrdsl.language.ir.graph import Graph


def behind(expr: Expr, graph: Graph) -> Iterator[Expr]:
    """Every part of an expression, and of the derived quantities that it uses."""
    definitions = {derived.name: derived.expr for derived in graph.derived}
    waiting = [expr]
    while waiting:
        for node in walk(waiting.pop()):
            yield node
            if isinstance(node, Quantity) and node.name in definitions:
                waiting.append(definitions.pop(node.name))


def tallies(graph: Graph) -> list[Tally]:
    return [node for derived in graph.derived for node in walk(derived.expr) if isinstance(node, Tally)]
