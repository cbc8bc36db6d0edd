"""Statements that are legal and have no effect."""

from collections.abc import Iterator, Mapping

from mrdsl.language.analyse.report import first_given
from mrdsl.language.analyse.scope import Scope
from mrdsl.language.ir.expressions import show
from mrdsl.language.ir.graph import Constraint, Graph


def idle_statements(scope: Scope, graph: Graph, settled: Mapping[str, Constraint]) -> Iterator[str]:
    """Those that a later layer overrides are not named: that is what a variant is for."""
    outline = scope.outline
    for parameter in (parameter for parameter in graph.parameters if parameter.name in settled):
        declared, constraint = outline.parameters[parameter.name], settled[parameter.name]
        varies = parameter.formula.terms or parameter.formula.random
        # Even `c ~ 1`, in a later layer, is meant to give c a value of its own.
        if declared.formula and declared.name.layer >= constraint.layer + (not varies):
            yield (
                f"The formula {parameter.name} ~ {declared.formula.written} has no effect, since {parameter.name} = "
                f"{show(constraint.value)} ({first_given(constraint.span)}). Lift that with `{parameter.name} = free`."
            )
    for name, let in outline.lets.items():
        if let.name.layer >= outline.top and name not in scope.followed and name not in outline.released:
            place = first_given(let.name)
            yield f"Nothing uses `let {name}` ({place}). If it is meant to replace a name, check its spelling."
