"""The `likelihood` block: what the reported -2lnL and AICc are made of."""

from typing import Any

from mrdsl.errors import nearest
from mrdsl.language.analyse import selectors
from mrdsl.language.analyse.expressions import Resolver, arguments
from mrdsl.language.analyse.report import first_given, refuse
from mrdsl.language.analyse.scope import Bindings, Scope
from mrdsl.language.ir.expressions import Call, Expr, Label, Variable
from mrdsl.language.ir.graph import Accounts, Graph
from mrdsl.language.syntax.tree import Node

_SIZES, _OF_CODES = ("animals", "occasions"), ("captures", "releases")


def read_accounts(scope: Scope, graph: Graph) -> Accounts:
    """A later layer's line replaces an earlier one's, and `default` undoes it."""
    written: dict[str, Node] = {}
    for line in (line for block in scope.outline.blocks("likelihood") for line in block.lines):
        key = line.left.written
        if key not in Accounts.model_fields:
            scope.report.add(f"the likelihood has no '{key}'", line.left, nearest(key, Accounts.model_fields))
        elif key in written and written[key].layer == line.left.layer:
            scope.report.add(f"{key} is given twice", line.left, f"It is also at {first_given(written[key])}.")
        else:
            written[key] = line.right
    fields: dict[str, Any] = {}
    for key, node in written.items():
        with scope.report.catching():
            if not node.is_name("default"):
                fields[key] = _READERS[key](scope, graph, node)
    return Accounts(**fields)


def _constants(scope: Scope, graph: Graph, node: Node) -> str:
    if not node.is_name("none"):
        refuse(f"the constants cannot be '{node.written}'", node, "Write `none`, or `default`.")
    if graph.entry.form != "superpopulation" and node.layer >= scope.outline.top:
        scope.report.notes.append("`constants = none` has no effect: only a superpopulation's likelihood has any.")
    return node.text


def _censoring(scope: Scope, graph: Graph, node: Node) -> str | None:
    names = [parameter.name for parameter in graph.parameters if parameter.type == "probability"]
    if node.is_name(*names) and graph.entry.form == "first_capture":
        return node.text
    if node.layer >= scope.outline.top:
        remedy = "Under first_capture, name the probability that an animal is followed through an interval."
        refuse(f"'{node.written}' cannot stand for censoring", node, remedy)
    return None


class _SizeResolver(Resolver):
    """Counts from the data, and arithmetic on them."""

    def name(self, node: Node) -> Expr:
        if node.text not in (*_SIZES, *_OF_CODES):
            refuse(f"a sample size cannot use '{node.text}'", node, nearest(node.text, [*_SIZES, *_OF_CODES]))
        return Variable(node.text) if node.text in _SIZES else Call(node.text, ())

    def call(self, node: Node, bindings: Bindings) -> Expr:
        if node.text not in _OF_CODES:
            refuse(f"a sample size cannot use '{node.text}(...)'", node, "Count codes with captures() or releases().")
        # A variant may have removed a code, of which there are then none.
        inherited = node.layer < self.outline.top
        given = arguments(node, 1, or_more=True)
        return Call(
            node.text, tuple(Label(own.text if inherited else selectors.code(self.scope, own)) for own in given)
        )

    def select(self, node: Node, bindings: Bindings) -> Expr:
        refuse("a sample size has no cells to select", node, "It is one number for the whole data set.")


_READERS = {
    "sample_size": lambda scope, _, node: _SizeResolver(scope).resolve(node),
    "constants": _constants,
    "censoring": _censoring,
}
