"""Constraints: fixed cells, ties, `shared` and `free`."""

from collections.abc import Iterable

from mrdsl.errors import SpecError
from mrdsl.language.analyse.distributions import in_words
from mrdsl.language.analyse.expressions import number
from mrdsl.language.analyse.parameters import Parameters, dotted, find, range_of
from mrdsl.language.analyse.report import Vanished, first_given, refuse
from mrdsl.language.analyse.scope import Scope
from mrdsl.language.analyse.selectors import selector, split
from mrdsl.language.ir.expressions import Number, Param, Pick, show
from mrdsl.language.ir.graph import Constraint, Parameter
from mrdsl.language.syntax.complaints import FORMS
from mrdsl.language.syntax.tree import Equation, Node

SHARED = "shared"
Written = list[tuple[Param, Equation]]


def standing(scope: Scope, parameters: Parameters) -> Written:
    """The left side and the statement of each constraint that no later layer replaces or lifts."""
    found: dict[int, tuple[Param, Equation]] = {}
    by_target: dict[object, list[int]] = {}
    for position, line in enumerate(line for spec in scope.outline.specs for line in spec.lines("constraints")):
        try:
            target = _cells(scope, parameters, line.left)
        except SpecError as error:
            if not isinstance(error, Vanished) or line.left.layer >= error.layer:
                scope.report.keep(*error.faults)
                scope.excused.update(line.right.mentions())
            continue
        same = by_target.setdefault((target.name, frozenset(target.selector)), [])
        if line.right.is_name("free") and not same:
            own = [show(other) for other, _ in found.values() if other.name == target.name]
            remedy = f"Name it as it was written: {', '.join(own[:5])}." if own else "Remove this."
            scope.report.add(f"there is no constraint on {show(target)} to lift", line.left, remedy)
        if same and (earlier := found[same[-1]][1]).left.layer == line.left.layer:
            # Ties within a parameter add up: see `_added_to`.
            if not all(split(side.right)[0].is_name(target.name) for side in (earlier, line)):
                remedy = f"It is also at {first_given(earlier.left)}. Keep one."
                scope.report.add(f"{show(target)} is constrained twice", line.left, remedy)
        else:
            while same:
                replaced = found.pop(same.pop())[1]
                scope.outline.released.update(replaced.right.mentions())
                if replaced.left.layer > scope.outline.top and not line.right.is_name("free"):
                    text = f"{replaced.left.written} = {replaced.right.written}"
                    scope.report.notes.append(f"The constraint {text} has no effect: a later one replaces it.")
        if not line.right.is_name("free"):
            found[position] = target, line
            same.append(position)
    return list(found.values())


def _cells(scope: Scope, parameters: Parameters, node: Node) -> Param:
    name, clauses = split(node)
    if (part := dotted(node)) and part[0] in parameters:
        remedy = "To remove a term, change the formula. To set a coefficient, declare it as a `real` of its own."
        refuse("a constraint is on the cells of a parameter, not on its parts", node, remedy)
    if name.kind != "name":
        refuse("the left side of a constraint is a parameter", node, FORMS["constraints"])
    return Param(find(scope, parameters, name, name.text).name, selector(scope, clauses, {}), span=node.span)


def read_constraints(scope: Scope, parameters: Parameters, written: Written) -> list[Constraint]:
    found = []
    tied: dict[tuple[str, frozenset[Pick]], Param] = {}
    for target, line in written:
        if _says_shared(scope, line):
            continue
        with scope.report.catching():
            value = _value(scope, parameters, target, line.right)
            if isinstance(value, Param) and value.name == target.name:
                key = target.name, frozenset(target.selector)
                earlier, tied[key] = tied.get(key), value
                target, value = (target, value) if earlier is None else _added_to(target, earlier, value)
            found.append(Constraint(target=target, value=value, span=line.left.span, layer=line.left.layer))
    return found


def _says_shared(scope: Scope, line: Equation) -> bool:
    return line.right.is_name(SHARED) and SHARED not in (*scope.outline.parameters, *scope.outline.lets)


def with_shared(scope: Scope, parameters: Parameters, written: Written) -> Parameters:
    """`gamma = shared` is no constraint on any cell: it changes the bounds of all."""
    found = dict(parameters)
    for target, line in (pair for pair in written if _says_shared(scope, pair[1])):
        own = parameters[target.name]
        if target.selector:
            remedy = f"Write `{own.name} = shared`, and let its formula keep apart the cells that differ."
            scope.report.add("only a whole parameter can be shared", line.left, remedy)
        elif own.bounds:
            found[own.name] = own.model_copy(update={"shared": True})
        elif line.left.layer >= scope.outline.parameters[own.name].name.layer:
            remedy = f"For one value, write `{own.name} ~ 1`."
            scope.report.add(f"`shared` is for a `between`, and {own.name} is {_kind(own)}", line.right, remedy)
    return found


def _added_to(target: Param, earlier: Param, later: Param) -> tuple[Param, Param]:
    """Two ties in one file with the same left side both hold: after p[1] = p[2], p[1] = p[3] means p[2] = p[3]."""

    def cells(value: Param) -> Param:
        picks = {pick.axis: pick for pick in (*target.selector, *value.selector)}
        return Param(target.name, tuple(picks.values()), span=value.span)

    return cells(earlier), cells(later)


def _value(scope: Scope, parameters: Parameters, target: Param, node: Node) -> Number | Param:
    own, meant = parameters[target.name], scope.follow(node, {})[0]
    if meant.kind == "select" or meant.is_name(*scope.outline.parameters):
        scope.excused.update(fresh := set(meant.mentions()) - scope.excused)
        value = _cells(scope, parameters, meant)
        other = parameters[value.name]
        if (own.type, own.axis) != (other.type, other.axis):
            cause = f"{own.name} cannot be tied to {other.name}: one is {_kind(own)}, the other {_kind(other)}"
            refuse(cause, node, "Give them the same type, or write one of them in both weights.")
        if value.name == target.name and set(value.selector) <= set(target.selector):
            refuse(f"this ties {show(target)} to itself", node, "Select other cells on the right.")
        scope.excused -= fresh
        return value
    remedy = "Give a number, or another parameter. For anything else, use a `let` in the weights."
    fixed = number(scope, node, "the value of a constraint", remedy)
    limits = range_of(own)
    if own.type == "indicator" and fixed not in (0, 1):
        refuse(f"{own.name} cannot be {fixed:g}", node, "An indicator is 0 or 1.")
    if limits and not limits[0] <= fixed <= limits[1]:
        refuse(f"{own.name} cannot be {fixed:g}", node, f"It is {_kind(own)}: {in_words(limits)}.")
    return Number(fixed, span=node.span)


def _kind(parameter: Parameter) -> str:
    return f"of type {parameter.type}" + (f"({parameter.axis})" if parameter.axis else "")


def settled(constraints: Iterable[Constraint]) -> dict[str, Constraint]:
    """The parameters whose last constraint fixes the whole of them, or ties it to another. They have no parts."""
    last = {constraint.target.name: constraint for constraint in constraints}
    return {
        name: constraint
        for name, constraint in last.items()
        if not constraint.target.selector and getattr(constraint.value, "name", None) != name
    }
