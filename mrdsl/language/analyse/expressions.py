"""Syntax to IR expressions: every name resolved, and every `let` written out."""

import math
from collections.abc import Callable, Sequence
from functools import reduce

from mrdsl.errors import SpecError
from mrdsl.language.analyse import selectors
from mrdsl.language.analyse.report import guess, refuse
from mrdsl.language.analyse.scope import Bindings, Scope
from mrdsl.language.ir.evaluate import evaluate
from mrdsl.language.ir.expressions import (
    ALONG_TIME,
    BUILT_IN,
    EDGE_AXES,
    Binary,
    Call,
    Expr,
    Label,
    Negate,
    Number,
    Param,
    Share,
    Variable,
    show,
    walk,
)
from mrdsl.language.syntax import limits
from mrdsl.language.syntax.parser import too_deep
from mrdsl.language.syntax.tree import Node, Nodes

ARITY = dict.fromkeys(("logistic", "logit", "exp", "log", "sqrt", "abs", *ALONG_TIME), 1) | {"binomial": 3}
FUNCTIONS = (*ARITY, "min", "max", "share")
TALLIES = ("count", "entered", "arrived", "ever", "seen")
REDUCTIONS = ("sum", "prod", "mean")
SERIES = ("next", "previous", "cumsum", "cumprod", "expected")
WRAPPERS = ("factor", "I", "poly", "bs", "ns", "scale", "cut")
_OTHER_SPELLINGS = {"plogis": "logistic", "expit": "logistic", "ilogit": "logistic", "qlogis": "logit", "ln": "log"}
_LONGEST_CHAIN = 8


class Resolver:
    """Resolves weights, bounds and the variables of formulas."""

    functions: tuple[str, ...] = FUNCTIONS

    def __init__(self, scope: Scope) -> None:
        self.scope, self.outline = scope, scope.outline
        self.depth = self.size = 0

    def resolve(self, node: Node) -> Expr:
        self.root, self.depth, self.size = node, 0, 0
        try:
            return self.value(node, {})
        except SpecError:
            self.scope.excused.update(node.mentions())
            raise

    def value(self, node: Node, bindings: Bindings) -> Expr:
        self.depth += 1
        self._grow(1)
        node, bindings = self.scope.follow(node, bindings)
        expr: Expr
        match node.kind:
            case "number":
                if not math.isfinite(float(node.text)):
                    refuse("this number is too large", node, "Numbers go up to about 1e308.")
                expr = Number(float(node.text), span=node.span)
            case "name":
                expr = self.name(node)
            case "negate":
                expr = Negate(self.value(node.children[0], bindings), span=node.span)
            case "binary":
                expr = self.binary(node, bindings)
            case "call":
                expr = self._macro(node, bindings) if self._is_macro(node) else self.call(node, bindings)
            case "select":
                expr = self.select(node, bindings)
            case "word":
                refuse(f"'{node.text}' is neither a number nor a name", node, "To multiply, write *, as in 2 * p.")
            case _:
                refuse("text has no value as a number", node, 'Compare it with a column, as in (sex == "M").')
        self.depth -= 1
        return expr

    def _grow(self, size: int) -> None:
        self.size += size
        self.scope.size += size
        if self.depth > limits.DEPTH:
            raise too_deep(self.root.span)
        remedy = "Each use of a `let` is a copy of it: use fewer inside one another."
        if self.size > limits.SIZE:
            refuse(f"written out, this expression has more than {limits.SIZE:,} parts", self.root, remedy)
        if self.scope.size > limits.TOTAL_SIZE:
            refuse(f"written out, the model's expressions have more than {limits.TOTAL_SIZE:,} parts", None, remedy)

    def name(self, node: Node) -> Expr:
        name, outline = node.text, self.outline
        if name in outline.parameters:
            return Param(name, span=node.span)
        if name in outline.lets:
            arguments = ", ".join(argument.text for argument in outline.lets[name].arguments)
            refuse(f"'{name}' needs its arguments", node, f"Write {name}({arguments}).")
        if name in ("state", "to"):
            refuse(f"`{name}` is a state, not a number", node, f"Compare it with one, as in ({name} == NAME).")
        if name == "id":
            refuse("`id` is the animal, not a number", node, "Use it in a formula, as (1 | id).")
        if name in BUILT_IN:
            return Variable(name, span=node.span)
        if name == "rest":
            refuse("`rest` is a whole weight, and cannot be part of an expression", node, "Write the weight out.")
        if name == "last":
            refuse("`last` works only in a selector", node, "Write a constraint, as in p[time = last] = 1.")
        if name in self.scope.members:
            remedy = f"To ask whether an animal is in it, write (state == {name}); in a formula, I(state == {name})."
            refuse(f"'{name}' is a state, not a number or a column", node, remedy)
        if name in outline.derived:
            remedy = "Derived quantities are worked out after the fit. Use a `let`; or, if it is a column, rename one."
            refuse(f"'{name}' is a derived quantity, so the model cannot depend on it", node, remedy)
        if name.partition(".")[0] in outline.parameters:
            remedy = "Parts such as this can be used in `priors` and `derived`."
            refuse(f"'{name}' is a part of a parameter, which cannot be used here", node, remedy)
        return Variable(name, span=node.span)

    def select(self, node: Node, bindings: Bindings) -> Expr:
        target, clauses = selectors.split(node)
        target = self.scope.follow(target, bindings)[0]
        if target.kind != "name":
            refuse("only a parameter can have a selector", node, "Put the selector on each parameter inside it.")
        if target.text not in self.outline.parameters:
            raise self.scope.report.unknown("parameter", target, self.outline.parameters)
        selector = selectors.selector(self.scope, clauses, bindings)
        for pick, clause in zip(selector, clauses, strict=True):
            if pick.axis not in (*EDGE_AXES, "time"):
                remedy = "Here a selector can name state, to, code or time. Each animal has its own columns."
                refuse(f"a weight cannot select by {pick.axis}", clause, remedy)
            if len(pick.labels) > 1:
                refuse("this selects several values, where one is needed", clause, f"Name one {pick.axis}.")
        return Param(target.text, selector, span=node.span)

    def binary(self, node: Node, bindings: Bindings) -> Expr:
        if node.text == "||":
            refuse("there is no '||' here", node, "Comparisons give 0 or 1, so for 'or' write max(t == 1, t == 5).")
        if node.text in (":", "|"):
            remedy = "To multiply, write *." if node.text == ":" else "Put (1 | x) in a parameter's formula."
            refuse(f"'{node.text}' has a meaning only between the terms of a formula", node, remedy)
        if node.text in ("==", "!=") and (match := self._match(node, bindings)):
            return match
        left, right = node.children
        return Binary(node.text, self.value(left, bindings), self.value(right, bindings), span=node.span)

    def _match(self, node: Node, bindings: Bindings) -> Expr | None:
        """A comparison in which one side is text: a state, a code or a level."""
        for first, second in (node.children, node.children[::-1]):
            subject = self.scope.follow(first, bindings)[0]
            other, inner = self.scope.follow(second, bindings, lets=False)
            if other.text not in (*self.scope.members, *self.scope.codes) or not subject.is_name(*EDGE_AXES):
                other = self.scope.follow(other, inner)[0]
            variable = Variable(subject.text, span=subject.span)
            if subject.is_name("state", "to") and other.is_name("state", "to"):
                return Binary(node.text, variable, Variable(other.text, span=other.span), span=node.span)
            if subject.is_name("state", "to"):
                labels = self.scope.states([other])
            elif subject.is_name("code") and other.is_label and not other.is_name(*BUILT_IN):
                labels = [selectors.code(self.scope, other)]
            elif self._is_column(subject) and self._is_level(other):
                labels = [other.text]
            else:
                continue
            self._grow(4 * len(labels))
            tests = [Binary(node.text, variable, Label(text, span=other.span), span=node.span) for text in labels]
            return _fold(tests, lambda a, b: Binary("+" if node.text == "==" else "*", a, b, span=node.span))
        return None

    def _is_column(self, node: Node) -> bool:
        taken = (BUILT_IN, self.outline.parameters, self.outline.lets, self.outline.derived, self.scope.members)
        return node.kind == "name" and not any(node.text in names for names in taken)

    def _is_level(self, node: Node) -> bool:
        """Whether this can be nothing but a level. Any other name may be a column, which only the data can tell."""
        if node.kind != "name":
            return node.kind in ("string", "word")
        named = node.text in self.scope.members or node.text in self.outline.derived
        return named and node.text not in self.outline.parameters

    def _is_macro(self, node: Node) -> bool:
        return node.text in self.outline.lets and bool(self.outline.lets[node.text].arguments)

    def _macro(self, node: Node, bindings: Bindings) -> Expr:
        let = self.outline.lets[node.text]
        if node.text in self.scope.broken:
            raise SpecError()
        self.scope.followed.add(node.text)
        given = arguments(node, len(let.arguments))
        return self.value(let.body, {name.text: (a, bindings) for name, a in zip(let.arguments, given, strict=True)})

    def call(self, node: Node, bindings: Bindings) -> Expr:
        function = node.text
        if function in ARITY:
            given = arguments(node, ARITY[function])
            return Call(function, tuple([self.value(argument, bindings) for argument in given]), span=node.span)
        if function in ("min", "max"):
            values = [self.value(argument, bindings) for argument in arguments(node, 2, or_more=True)]
            return _fold(values, lambda a, b: Call(function, (a, b), span=node.span))
        if function == "share":
            states = self.states(node, bindings, "within")
            columns = [self.scope.follow(column, bindings)[0] for option in node.options for column in option.children]
            if len(columns) != 1 or not self._is_column(columns[0]):
                remedy = "Write share(states, within = column), as in share(dead, within = flock)."
                refuse("`share` needs the column that says which group an animal is in", node, remedy)
            return Share(states, columns[0].text, span=node.span)
        if function in (*TALLIES, *REDUCTIONS, *SERIES):
            refuse(f"`{function}` can be used only in `derived`", node, "The model itself cannot depend on it.")
        if function in WRAPPERS:
            remedy = (
                "Remove it." if function in ("factor", "I") else f"Put it outermost, as in {function}(log(x), ...)."
            )
            refuse(f"`{function}` can be used only around a whole variable of a formula", node, remedy)
        if function in self.outline.parameters or function in self.outline.lets:
            remedy = f"To multiply, write {function} * (...). A parameter varies by its formula: {function} ~ time."
            refuse(f"'{function}' is not a function", node, remedy)
        if function in _OTHER_SPELLINGS:
            refuse(f"there is no function named '{function}'", node, f"Did you mean '{_OTHER_SPELLINGS[function]}'?")
        macros = [name for name, let in self.outline.lets.items() if let.arguments]
        raise self.scope.report.unknown("function", node, [*self.functions, *macros])

    def states(self, call: Node, bindings: Bindings, option: str) -> tuple[str, ...]:
        """The states that a function is given."""
        given = arguments(call, 1, or_more=True, option=option)
        return tuple(self.scope.states(self.scope.follow(node, bindings, lets=False)[0] for node in given))


def arguments(call: Node, count: int, or_more: bool = False, option: str = "") -> Nodes:
    """The plain arguments of a call, once their number and its options are checked."""
    for position, given in enumerate(call.options):
        if given.text != option or position:
            remedy = f"It takes `{option} = ...`, once." if option else "Give its arguments in order, without names."
            refuse(f"`{call.text}` has no such option as this '{given.text}'", given, remedy)
    found = len(call.positional)
    if found < count or (found > count and not or_more):
        wanted = f"{'at least ' if or_more else ''}{count} argument{'s' if count > 1 else ''}"
        refuse(f"`{call.text}` takes {wanted}, not {found}", call, "Check the commas and parentheses.")
    return call.positional


def _fold(items: Sequence[Expr], join: Callable[[Expr, Expr], Expr]) -> Expr:
    """Many items are joined by halves, which keeps the expression shallow."""
    if len(items) <= _LONGEST_CHAIN:
        return reduce(join, items)
    return join(_fold(items[: len(items) // 2], join), _fold(items[len(items) // 2 :], join))


def constant(expr: Expr) -> float | None:
    """The value of an expression that is made of numbers alone."""
    for node in walk(expr):
        if not isinstance(node, Number | Negate | Binary | Call):
            return None
        if isinstance(node, Call) and node.function in ALONG_TIME:
            return None
    return float(evaluate(expr, lambda _: math.nan))


def number(scope: Scope, node: Node, what: str, remedy: str) -> float:
    """The value of an expression that must be a constant."""
    expr = Resolver(scope).resolve(node)
    value = constant(expr)
    if value is None:
        scope.excused.update(node.mentions())
        if isinstance(expr, Variable) and expr.name in scope.report.lost:
            raise SpecError()
        hint = guess(expr.name, [*scope.outline.parameters, *scope.outline.lets]) if isinstance(expr, Variable) else ""
        refuse(f"{what} cannot be '{node.written}'", node, f"{hint} {remedy}".strip())
    if not math.isfinite(value):
        refuse(f"{show(expr)} is not a finite number", node, remedy)
    return value
