"""Parameters: their types, ranges and parts."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from mrdsl.errors import Fault, SpecError, nearest
from mrdsl.language.analyse.distributions import POSITIVE, REAL, UNIT, Range
from mrdsl.language.analyse.expressions import Resolver, arguments, constant
from mrdsl.language.analyse.formulas import axis_formula, label, read_formula
from mrdsl.language.analyse.outline import Declared
from mrdsl.language.analyse.report import Vanished, refuse
from mrdsl.language.analyse.scope import Scope
from mrdsl.language.analyse.selectors import split
from mrdsl.language.ir.expressions import EDGE_AXES
from mrdsl.language.ir.graph import Formula, Parameter, RandomTerm
from mrdsl.language.ir.links import LINKS
from mrdsl.language.syntax.tree import Node, Nodes

RANGES = {"probability": UNIT, "positive": POSITIVE, "real": REAL, "simplex": UNIT, "indicator": UNIT}
BASELINE = "baseline"
Parameters = Mapping[str, Parameter]


def read_parameters(scope: Scope) -> dict[str, Parameter]:
    parameters = {}
    for name, declared in scope.outline.parameters.items():
        fields: dict[str, Any] = {}
        formula: Formula | None = None
        with scope.report.catching():
            fields = _type(scope, declared.type)
        with scope.report.catching():
            formula = _formula(scope, declared, fields)
        if fields and formula:
            # Binding lets a pool's own inclusion vary by group, unless it was given a formula.
            fields |= {} if declared.implied and declared.formula is None else {"formula": formula}
            parameters[name] = Parameter(name=name, span=declared.name.span, **fields)
        else:
            scope.report.lost.add(name)
            scope.excused.update(declared.type.mentions())
    return parameters


def _type(scope: Scope, node: Node) -> dict[str, Any]:
    if node.kind not in ("name", "call") or node.text not in (*RANGES, "between"):
        raise scope.report.unknown("type", node, [*RANGES, "between"], node.text or node.written)
    if node.text == "simplex":
        if len(node.children) != 1 or not node.children[0].is_name("time", *EDGE_AXES):
            remedy = "Write simplex(time), simplex(state), simplex(to) or simplex(code)."
            refuse("a simplex needs the axis along which it sums to 1", node, remedy)
        return {"type": "simplex", "axis": node.children[0].text}
    if node.text == "between":
        bounds = tuple(Resolver(scope).resolve(bound) for bound in arguments(node, 2))
        low, high = map(constant, bounds)
        if any(bound is not None and not REAL[0] < bound < REAL[1] for bound in (low, high)):
            refuse("a bound must be a finite number", node, "For no upper bound, use the type positive.")
        if low is not None and high is not None and low >= high:
            refuse(f"nothing lies between {low:g} and {high:g}", node, "Give the lower bound first.")
        return {"type": "between", "bounds": bounds}
    if node.kind == "call" and node.text == "probability" and [own.text for own in node.options] == ["link"]:
        if len(node.children) > 1 or len(link := node.options[0].children) > 1:
            refuse("a probability has one link", node, "Write probability(link = cloglog).")
        name = re.sub(r"\W", "", link[0].written.casefold())
        if name not in LINKS:
            refuse(f"there is no link named '{link[0].written}'", link[0], f"The links are {', '.join(LINKS)}.")
        return {"type": "probability", "link": name}
    if node.kind == "call" and node.text == "probability":
        remedy = "Write probability(link = cloglog). A formula follows a ~, as in `probability ~ time`."
        refuse("the type probability takes nothing but a link", node, remedy)
    if node.kind == "call":
        refuse(f"the type {node.text} takes no arguments", node, f"A formula follows a ~, as in `{node.text} ~ time`.")
    return {"type": node.text}


def _formula(scope: Scope, declared: Declared, fields: dict[str, Any]) -> Formula:
    if declared.formula is None:
        return axis_formula(fields["axis"]) if "axis" in fields else Formula()
    formula = read_formula(scope, declared.formula)
    if fields.get("type") == "indicator" and formula != Formula():
        refuse("an indicator is a single 0 or 1, and has no formula", declared.formula, "Declare one for each choice.")
    if formula == Formula(intercept=False) and "axis" not in fields:
        remedy = f"Write ~ 1 for one value. To fix it, use a constraint: `{declared.name.text} = 0`."
        refuse("this formula has no terms", declared.formula, remedy)
    return formula


def range_of(parameter: Parameter) -> Range | None:
    """None where a bound is not a constant."""
    if parameter.bounds is None:
        return RANGES[parameter.type]
    low, high = map(constant, parameter.bounds)
    return None if low is None or high is None else (low, high)


def find(scope: Scope, parameters: Parameters, node: Node, name: str) -> Parameter:
    """The parameter that a prior, a constraint or a derived quantity names."""
    if name in parameters:
        return parameters[name]
    if name in scope.outline.lets:
        fault = Fault(f"'{name}' is a `let`, not a parameter", node.span, "Name one of the parameters that it uses.")
        raise Vanished(fault, scope.outline.gone.get(name, 0))
    if name in scope.outline.gone:
        fault = Fault(f"the model no longer uses '{name}'", node.span, "Remove this, or use it in a weight.")
        raise Vanished(fault, scope.outline.gone[name])
    if name in scope.outline.parameters:
        raise SpecError()
    raise scope.report.unknown("parameter", node, scope.outline.parameters, name)


def dotted(node: Node) -> tuple[str, list[str], Nodes] | None:
    """For `phi.sex:time[time = 2]`: the parameter, the labels after the dot, and the selector's clauses."""
    pieces: list[Node] = []
    while node.is_binary(":"):
        node, last = node.children
        pieces.insert(0, last)
    pieces.insert(0, node)
    pieces[-1], clauses = split(pieces[-1])
    name, dot, first = pieces[0].text.partition(".")
    if not dot or any(piece.kind not in ("name", "call") for piece in pieces):
        return None
    return name, [label(piece) for piece in (replace(pieces[0], text=first), *pieces[1:])], clauses


def random_parts(formula: Formula) -> dict[str, Range]:
    """Its standard deviations and correlations."""
    parts = {f"sd_{term.name}": POSITIVE for term in formula.random}
    return parts | {f"cor_{term.name}": (-1, 1) for term in formula.random if term.bond in ("correlated", "intercept")}


def check_bonds(scope: Scope, parameters: Iterable[Parameter]) -> None:
    """Of the effects that are shared or correlated, among these parameters."""
    holders: dict[object, list[tuple[Parameter, RandomTerm]]] = {}
    for parameter in parameters:
        for term in (term for term in parameter.formula.random if term.bond in ("shared", "correlated")):
            holders.setdefault((term.bond, term.kind), []).append((parameter, term))
    for (first, term), *others in holders.values():
        if not others:
            scope.report.notes.append(
                f"Only {first.name} has {term}, so it is an ordinary random effect. Write it in both formulas."
            )
        elif others[1:] and term.bond == "correlated":
            cause = f"{len(others) + 1} parameters have {term}, and the most is 2"
            scope.report.add(cause, others[1][0].span, "Give this one an effect of its own, or use shared(...).")


def part(scope: Scope, parameter: Parameter, labels: list[str], node: Node) -> str:
    """The name in the IR of the part that has these labels, in any order."""
    formula = parameter.formula
    parts = [[BASELINE]] if formula.intercept and parameter.type != "indicator" else []
    parts += [[factor.label for factor in term] for term in formula.terms]
    parts += [name.split(":") for name in random_parts(formula)]
    for known in parts:
        if sorted(known) == sorted(labels):
            return ":".join(known)
    remedy = nearest(":".join(labels), [":".join(known) for known in parts])
    fault = Fault(f"{parameter.name} has no part named '{':'.join(labels)}'", node.span, remedy)
    raise Vanished(fault, scope.outline.parameters[parameter.name].name.layer)
