"""Sites: the places where an expression is evaluated. Generated code and bound data meet here, by position."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from mrdsl.errors import Span
from mrdsl.language.ir.expressions import (
    ALONG_TIME,
    OVER_INTERVALS,
    Binary,
    Call,
    Expr,
    Label,
    Number,
    Param,
    Share,
    Variable,
    show,
    walk,
)
from mrdsl.language.ir.graph import Arrival, Constraint, Edge, Graph, Sighting

Kind = Literal["entry", "move", "look", "inclusion", "low", "high", "tie"]
WEIGHTS = ("entry", "move", "look")
INCLUSION = "inclusion"


@dataclass(frozen=True, eq=False)
class Site:
    """Edges with the same weight share a site, so code grows with the distinct expressions and not the edges."""

    kind: Kind
    expr: Expr
    span: Span
    edges: tuple[Arrival | Edge | Sighting, ...] = ()
    owner: str = ""  # the parameter whose bound or tie this is
    constraint: Constraint | None = None

    @property
    def complement(self) -> Expr | None:
        """The x of a weight `1 - x`. What the edge leaves over is then x itself, which keeps its digits however small
        it is: survival over a long interval can be far below the rounding error of 1."""
        match self.expr:
            case Binary("-", Number(1), other) if self.kind in ("move", "look"):
                return other
        return None


def sites(graph: Graph) -> tuple[Site, ...]:
    """The weights first, then the inclusion, then the parameters' bounds and their ties to other parameters."""
    grouped: dict[tuple[Kind, Expr], list[Arrival | Edge | Sighting]] = {}
    for edge in graph.edges():
        if edge.weight is not None:
            kind: Kind = "entry" if isinstance(edge, Arrival) else "move" if isinstance(edge, Edge) else "look"
            grouped.setdefault((kind, edge.weight), []).append(edge)
    found = [Site(kind, expr, edges[0].span, tuple(edges)) for (kind, expr), edges in grouped.items()]
    if graph.entry.form == "superpopulation" and graph.entry.pool is not None:
        found.append(Site("inclusion", graph.entry.inclusion or Param(INCLUSION), graph.entry.span))
    for parameter in graph.parameters:
        if parameter.bounds:
            found.append(Site("low", parameter.bounds[0], parameter.span, owner=parameter.name))
            found.append(Site("high", parameter.bounds[1], parameter.span, owner=parameter.name))
    for tie in graph.constraints:
        if isinstance(tie.value, Param) and tie.value.name != tie.target.name:
            found.append(Site("tie", tie.value, tie.span, owner=tie.target.name, constraint=tie))
    return tuple(found)


def is_match(expr: Expr) -> bool:
    """Whether this is a test such as `state == adult`, which may compare text and so is worked out whole."""
    return (
        isinstance(expr, Binary)
        and expr.operator in ("==", "!=")
        and all(isinstance(side, Variable | Label) for side in expr.children)
    )


def is_leaf(expr: Expr) -> bool:
    return isinstance(expr, Param | Variable | Share) or is_match(expr)


def leaves(expr: Expr) -> dict[str, Expr]:
    """What an expression takes from parameters and data, under the names by which generated code asks for it."""
    return {show(leaf): leaf for leaf, _ in leaf_uses(expr)}


def leaf_uses(expr: Expr, inside: str = "") -> Iterator[tuple[Expr, str]]:
    """Each leaf, and the function along time that it is inside, if any. All of those ignore the last occasion."""
    if is_leaf(expr):
        yield expr, inside
        return
    inside = expr.function if isinstance(expr, Call) and expr.function in ALONG_TIME else inside
    for child in expr.children:
        yield from leaf_uses(child, inside)


def over_intervals(expr: Expr) -> list[Call]:
    """The calls of previous and product_before in it."""
    return [node for node in walk(expr) if isinstance(node, Call) and node.function in OVER_INTERVALS]
