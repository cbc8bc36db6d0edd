"""Derived quantities."""

import difflib
import math
from collections.abc import Collection, Mapping
from typing import Any

from mrdsl.errors import Fault, SpecError
from mrdsl.language.analyse.expressions import FUNCTIONS, REDUCTIONS, SERIES, TALLIES, Resolver, arguments, constant
from mrdsl.language.analyse.parameters import Parameters, dotted, find, part
from mrdsl.language.analyse.report import Vanished, circular, in_order, refuse
from mrdsl.language.analyse.scope import Bindings, Scope
from mrdsl.language.analyse.selectors import selector, split
from mrdsl.language.ir.expressions import (
    BUILT_IN,
    Call,
    Chance,
    Expr,
    Number,
    Param,
    Part,
    Quantity,
    Reduce,
    Tally,
    walk,
)
from mrdsl.language.ir.graph import Constraint, Derived, Graph
from mrdsl.language.syntax.tree import Node

_CHANCES = ("inclusion", "detected")
_LONGEST_RUN = 2000
_LIKENESS = 0.8  # of a name to a known one, above which it is a slip and not a new column


def read_derived(
    scope: Scope, graph: Graph, settled: Mapping[str, Constraint], columns: Collection[str]
) -> tuple[Derived, ...]:
    """`graph` has all but the derived quantities, and `columns` are those that it reads."""
    written = scope.outline.derived
    resolver = _DerivedResolver(scope, graph, settled, columns)
    exprs: dict[str, Expr] = {}
    dropped: dict[str, Vanished] = {}
    for name, line in written.items():
        try:
            exprs[name] = resolver.resolve(line.right)
        except Vanished as error:
            dropped[name] = error
        except SpecError as error:
            scope.report.keep(*error.faults)
    needs = {name: [node.name for node in walk(expr) if isinstance(node, Quantity)] for name, expr in exprs.items()}
    order, circles = in_order(needs)
    for circle in circles:
        scope.report.add(circular(circle), written[circle[0]].left, "Write one of them without the others.")
    for name in order:
        if missing := next((other for other in needs[name] if other in dropped), None):
            dropped[name] = dropped[missing]
    for name, reason in dropped.items():
        if written[name].left.layer >= reason.layer:
            scope.report.keep(*reason.faults)
    kept = [name for name in order if name not in dropped]
    return tuple(Derived(name=name, expr=exprs[name], span=written[name].left.span) for name in kept)


class _DerivedResolver(Resolver):
    functions = tuple(dict.fromkeys([*TALLIES, *REDUCTIONS, *SERIES, *FUNCTIONS]))

    def __init__(self, scope: Scope, graph: Graph, settled: Mapping[str, Constraint], columns: Collection[str]) -> None:
        super().__init__(scope)
        self.graph, self.settled, self.columns = graph, settled, columns
        self.parameters: Parameters = {parameter.name: parameter for parameter in graph.parameters}

    def name(self, node: Node) -> Expr:
        name = node.text
        if name in _CHANCES:
            self._need_entry(node)
            chance: Any = name
            return Chance(chance, span=node.span)
        if found := self._part(node, {}) or self._named(node, node, {}):
            return found
        if name in self.scope.members:
            refuse(f"'{name}' is a state, not a number", node, f"For the animals in it, write count({name}).")
        if name not in (*BUILT_IN, *self.columns):
            known = [*self.outline.derived, *self.parameters, *self.outline.lets, *_CHANCES]
            head = name.partition(".")[0].casefold()
            if difflib.get_close_matches(head, [other.casefold() for other in known], 1, _LIKENESS):
                raise self.scope.report.unknown("parameter or derived quantity", node, known, name.partition(".")[0])
        return super().name(node)

    def _named(self, name: Node, whole: Node, bindings: Bindings) -> Expr | None:
        if name.text in self.outline.derived and name.text not in _CHANCES:
            return Quantity(name.text, selector(self.scope, split(whole)[1], bindings), span=whole.span)
        if name.text in self.outline.removed and name.text not in self.outline.parameters:
            fault = Fault(f"the derived quantity '{name.text}' was removed", name.span, "Keep it, or remove this too.")
            raise Vanished(fault, self.outline.removed[name.text])
        if name.text in self.outline.parameters or name.text in self.outline.gone:
            find(self.scope, self.parameters, name, name.text)
            return Param(name.text, selector(self.scope, split(whole)[1], bindings), span=whole.span)
        return None

    def _part(self, node: Node, bindings: Bindings) -> Expr | None:
        found = dotted(node)
        if not found or (found[0] not in self.outline.parameters and found[0] not in self.outline.gone):
            return None
        name, labels, clauses = found
        own = part(self.scope, find(self.scope, self.parameters, node, name), labels, node)
        if constraint := self.settled.get(name):
            fault = Fault(f"{name} is tied to another parameter, so it has no parts", node.span, "Use the other's.")
            inherited = len(self.outline.specs) - 1
            raise Vanished(fault, math.inf if isinstance(constraint.value, Number) else inherited)
        return Part(name, own, selector(self.scope, clauses, bindings), span=node.span)

    def select(self, node: Node, bindings: Bindings) -> Expr:
        target = self.scope.follow(node.children[0], bindings)[0]
        if found := self._part(node, bindings):
            return found
        if target.kind != "name" or target.text in _CHANCES:
            remedy = "Give it a name of its own in `derived`, and select from that."
            refuse("only a parameter, a part or a derived quantity can have a selector", node, remedy)
        if found := self._named(target, node, bindings):
            return found
        raise self.scope.report.unknown(
            "parameter or derived quantity", target, [*self.outline.derived, *self.parameters]
        )

    def binary(self, node: Node, bindings: Bindings) -> Expr:
        return self._part(node, bindings) or super().binary(node, bindings)

    def call(self, node: Node, bindings: Bindings) -> Expr:
        function: Any = node.text
        if function in TALLIES:
            return self._tally(node, bindings)
        if function in SERIES:
            return Call(function, (self.value(arguments(node, 1)[0], bindings),), span=node.span)
        if function == "prod" and any(option.text == "run" for option in node.options):
            return self._run(node, bindings)
        if function == "product_before":
            refuse("`product_before` is for the weights of entry", node, "Use previous(cumprod(...)).")
        if function in REDUCTIONS:
            expr = self.value(arguments(node, 1, option="over")[0], bindings)
            for option in node.options:
                axis = self.scope.follow(option.children[0], bindings, lets=False)[0]
                if axis.kind != "name" or len(option.children) > 1:
                    refuse("`over` names one axis", option, "Write time, state or a column; nest calls for several.")
                return Reduce(function, expr, "time" if axis.text == "t" else axis.text, span=node.span)
            return Reduce(function, expr, span=node.span)
        if function == "share":
            refuse("`share` belongs to one animal's group, so it cannot be derived", node, "Use count(...).")
        return self._part(node, bindings) or super().call(node, bindings)

    def _run(self, node: Node, bindings: Bindings) -> Expr:
        expr, (option,) = self.value(arguments(node, 1, option="run")[0], bindings), node.options
        length = constant(self.value(option.children[0], bindings)) or 0
        if len(option.children) > 1 or not (1 <= length <= _LONGEST_RUN and length % 1 == 0):
            refuse("a run is a number of occasions", option, f"Give a whole number from 1 to {_LONGEST_RUN}.")
        return Reduce("prod", expr, run=int(length), span=node.span)

    def _tally(self, node: Node, bindings: Bindings) -> Expr:
        kind: Any = node.text
        states = self.states(node, bindings, "by")
        for option in node.options:
            if len(option.children) > 1 or not option.children[0].is_name("state"):
                remedy = "Groups are always kept apart. They are set by the option `by` of `entry`."
                refuse("the only choice here is `by = state`", option, remedy)
        if kind != "seen":
            self._need_entry(node)
        elif self.scope.report.complete:
            others = {sighting.code for sighting in self.graph.sightings if sighting.source not in states}
            own = {sighting.code for sighting in self.graph.sightings} - others - {self.graph.unseen}
            if not own:
                cause = "no code is given by these states alone, so this would always be 0"
                remedy = "Name all the states that share a code."
                raise Vanished(Fault(cause, node.span, remedy), self.outline.top)
        return Tally(kind, states, bool(node.options), span=node.span)

    def _need_entry(self, node: Node) -> None:
        entry = self.graph.entry
        layer = self.outline.entry.keyword.layer if self.outline.entry else 0
        if entry.form == "first_capture" and not (node.text == "count" and self.graph.needs_sessions):
            cause = f"`{node.text}` needs the animals that were never seen, and a first_capture model has none"
            remedy = "For abundance use `entry superpopulation`, as the library's popan does; or seen(states) / p."
            raise Vanished(Fault(cause, node.span, remedy), layer)
        if node.text == "inclusion" and entry.pool is None and not self.scope.report.faults:
            cause = "`inclusion` is the chance that a member of the pool is real, and this model has no pool"
            raise Vanished(Fault(cause, node.span, "Add `pool = n + 300` to its entry, or remove this."), layer)
