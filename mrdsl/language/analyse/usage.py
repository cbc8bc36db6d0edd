"""What the model uses: which parameters, which columns, and whether each built-in name has a meaning where it is."""

from collections.abc import Iterable, Iterator

from mrdsl.language.analyse.parameters import Parameters
from mrdsl.language.analyse.report import FaultReport, circular, guess, in_order
from mrdsl.language.analyse.scope import Scope
from mrdsl.language.ir.expressions import BUILT_IN, Expr, Label, Param, Share, Variable, is_number, walk
from mrdsl.language.ir.graph import Arrival, Constraint, Edge, Entry, Graph, Parameter, Sighting
from mrdsl.language.ir.sites import INCLUSION, is_match, over_intervals

_CODE_AS_NUMBER = "code as a number"


def weights(graph: Graph) -> list[Expr]:
    """Each written weight once, and the inclusion."""
    found = {id(edge.weight): edge.weight for edge in graph.edges() if edge.weight is not None}
    return [*found.values(), *_inclusion(graph.entry)]


def _inclusion(entry: Entry) -> list[Expr]:
    pooled = entry.form == "superpopulation" and entry.pool is not None
    return [entry.inclusion or Param(INCLUSION, span=entry.span)] if pooled else []


def _parameters_in(exprs: Iterable[Expr]) -> list[str]:
    return [node.name for expr in exprs for node in walk(expr) if isinstance(node, Param)]


def _given(parameter: Parameter, constraints: Iterable[Constraint]) -> list[Expr]:
    """A parameter's bounds, and the other parameters to which it is tied."""
    values = [c.value for c in constraints if c.target.name == parameter.name]
    return [*(parameter.bounds or ()), *(v for v in values if isinstance(v, Param) and v.name != parameter.name)]


def used_parameters(scope: Scope, graph: Graph, parameters: Parameters) -> dict[str, Parameter]:
    """Those that the weights need, each after those that it needs. The others are reported, or if inherited dropped."""
    outline, report = scope.outline, scope.report
    needs = {name: _parameters_in(_given(parameter, graph.constraints)) for name, parameter in parameters.items()}
    order, circles = in_order(needs)
    for circle in circles:
        remedy = "Bounds and ties must not lead in a circle. Remove one of them."
        report.add(circular(circle), parameters[circle[0]].span, remedy)
    used = set(_parameters_in(weights(graph))) | scope.behind(scope.excused) | {n for c in circles for n in c}
    for name in reversed(order):
        used.update(needs[name] if name in used else ())
    released = scope.behind(outline.released)
    for name in reversed(order):
        released.update(needs[name] if name in released else ())
    for name in order:
        layer = outline.parameters[name].name.layer
        if name in used or not report.complete:
            used.add(name)
        elif layer < outline.top or (layer == outline.top and name in released and len(outline.specs) > layer + 1):
            outline.gone[name] = len(outline.specs) - 1 if name in released else outline.top
        else:
            _never_used(scope, graph, parameters[name])
            used.add(name)
    return {name: parameters[name] for name in order if name in used}


def _never_used(scope: Scope, graph: Graph, parameter: Parameter) -> None:
    name = parameter.name
    if len(scope.report.faults) < 50:
        for node in (node for weight in weights(graph) for node in walk(weight)):
            if isinstance(node, Variable) and node.name not in BUILT_IN and (remedy := guess(node.name, [name])):
                cause = f"'{node.name}' is not a parameter, and the parameter '{name}' is never used"
                scope.report.add(cause, node.span, remedy)
                return
    remedy = "No weight depends on it, so the data say nothing about it. Use it on an edge, or remove it."
    scope.report.add(f"the parameter '{name}' is never used", parameter.span, remedy)


class Reads:
    """The built-in names and columns on which each parameter depends, through its formula, bounds and ties."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.by_parameter: dict[str, set[str]] = {}
        for parameter in graph.parameters:
            formula = parameter.formula
            names = {*formula.groups, *([parameter.axis] if parameter.axis else [])}
            for factor in formula.factors:
                plain = factor.categorical and isinstance(factor.expr, Variable)
                names |= self.of(factor.expr) - ({_CODE_AS_NUMBER} if plain else set())
            names.update(*map(self.of, _given(parameter, graph.constraints)))
            for constraint in graph.constraints:
                for side in (constraint.target, constraint.value):
                    if isinstance(side, Param) and side.name == parameter.name == constraint.target.name:
                        names.update(pick.axis for pick in side.selector)
            self.by_parameter[parameter.name] = names

    def of(self, expr: Expr) -> set[str]:
        return {name for name, _ in self.places(expr)}

    def places(self, expr: Expr) -> Iterator[tuple[str, Expr]]:
        """Each name that an expression depends on, and the part of it that does."""
        as_text: set[int] = set()
        for node in walk(expr):
            if is_match(node) and any(isinstance(side, Label) for side in node.children):
                as_text.update(map(id, node.children))
            elif isinstance(node, Variable):
                yield node.name, node
                if node.name == "code" and id(node) not in as_text:
                    yield _CODE_AS_NUMBER, node
            elif isinstance(node, Share):
                yield node.within, node
            elif isinstance(node, Param):
                pinned = {pick.axis for pick in node.selector}
                pinned |= {_CODE_AS_NUMBER} if "code" in pinned else set()
                yield from ((name, node) for name in sorted(self.by_parameter.get(node.name, set()) - pinned))

    def may_vary(self, name: str, axis: str) -> bool:
        names = self.by_parameter[name]
        if axis == "time":
            return bool(names & {"time", "t", "dt"} or names - {*BUILT_IN, _CODE_AS_NUMBER})
        return axis in names or name == INCLUSION

    def columns(self, also: Iterable[Expr] = ()) -> list[str]:
        """The names in the model that only data can explain."""
        names = {name for expr in [*weights(self.graph), *also] for name in self.of(expr)} | set(
            self.graph.entry.by or ()
        )
        return sorted(names - {*BUILT_IN, _CODE_AS_NUMBER})


def check_axes(graph: Graph, reads: Reads, report: FaultReport) -> None:
    """`to` has a meaning only on a transition, and `code` only where there is one."""
    seen: dict[int, dict[str, Expr]] = {}
    for edge in graph.edges():
        if edge.weight is None:
            continue
        if id(edge.weight) not in seen:
            seen[id(edge.weight)] = dict(reads.places(edge.weight))
        places = seen[id(edge.weight)]
        where = (
            "a transition" if isinstance(edge, Edge) else "an observation" if isinstance(edge, Sighting) else "entry"
        )
        code = edge.code if isinstance(edge, Sighting | Arrival) else None
        if "to" in places and not isinstance(edge, Edge):
            _misplaced("to", places["to"], where, "`to` is the target of a transition", report)
        if "code" in places and code is None:
            _misplaced("code", places["code"], where, "`code` is what was recorded at a sighting", report)
        elif _CODE_AS_NUMBER in places and code is not None and not is_number(code):
            remedy = f"Use numbers as codes, or compare it: (code == {code})."
            report.add(f"`code` is used as a number here, but the code {code} is not one", edge.span, remedy)
    for expr in _inclusion(graph.entry):
        for name, node in reads.places(expr):
            if name in ("time", "t", "dt", "state", "to", "code", "age", "cohort"):
                remedy = "A member of the pool is real or not for the whole study. Let it vary only by columns."
                report.add(f"inclusion cannot depend on {name}", node.span, remedy)


def _misplaced(axis: str, node: Expr, where: str, meaning: str, report: FaultReport) -> None:
    if isinstance(node, Param):
        remedy = f"{meaning}. Use another parameter here, or select one value: {node.name}[{axis} = ...]."
        report.add(f"{node.name} varies by `{axis}`, which {where} does not have", node.span, remedy)
    else:
        report.add(f"`{axis}` has no meaning in {where}", node.span, f"{meaning}.")


def check_intervals(graph: Graph, report: FaultReport) -> None:
    """`previous` and `product_before` are for animals that enter, and in them dt is the interval that they read."""
    entering = [own.weight for own in graph.entry.arrivals if own.weight and graph.entry.form != "first_capture"]
    others = [expr for expr in weights(graph) if expr not in entering]
    others += [bound for parameter in graph.parameters for bound in parameter.bounds or ()]
    others += [factor.expr for parameter in graph.parameters for factor in parameter.formula.factors]
    for call in (call for expr in others for call in over_intervals(expr)):
        remedy = "To remember the last occasion, give the animal a state for it."
        report.add(f"`{call.function}` can be used only in the weights with which animals enter", call.span, remedy)
    for weight in filter(over_intervals, entering):
        inside = {id(node) for call in over_intervals(weight) for node in walk(call)}
        for node in (node for node in walk(weight) if node == Variable("dt") and id(node) not in inside):
            report.add("dt would mean two intervals in this weight", node.span, "Write previous(dt) here.")
