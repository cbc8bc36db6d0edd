"""Expressions as Python. Whatever a user wrote goes in through `text`, as an escaped string."""

from collections.abc import Mapping

from mrdsl.language.ir.expressions import (
    ALONG_TIME,
    COMPARISONS,
    Binary,
    Call,
    Chance,
    Expr,
    Negate,
    Number,
    Param,
    Part,
    Quantity,
    Reduce,
    Selector,
    Tally,
    show,
)
from mrdsl.language.ir.sites import is_leaf

_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "^": 4}
_NEGATION, _ATOM = 3, 5
_SERIES = ("next", "previous", "cumsum", "cumprod", "stick_breaking")


def text(value: str) -> str:
    literal = repr(value)
    return f'"{literal[1:-1]}"' if literal[0] == "'" and '"' not in value else literal


def comment(words: str) -> str:
    return "# " + " ".join("".join(c if c.isprintable() else " " for c in words).split())


class Printer:
    """Arithmetic, with no more brackets than it needs."""

    def __call__(self, expr: Expr, binding: int = 0) -> str:
        code, own = self.special(expr), _ATOM
        if code is None and isinstance(expr, Negate):
            code, own = "-" + self(expr.operand, _NEGATION), _NEGATION
        elif code is None and isinstance(expr, Binary):
            own, power = _BINDING[expr.operator], expr.operator == "^"
            code = f"{self(expr.left, own + power)} {'**' if power else expr.operator} {self(expr.right, own + 1)}"
        assert code is not None, expr
        return f"({code})" if binding > own or (code[0] == "-" and binding > _NEGATION) else code

    def special(self, expr: Expr) -> str | None:
        """All but arithmetic."""
        raise NotImplementedError


class WeightPrinter(Printer):
    """For a site: `at(...)` gives its leaves, and `fn` is the backend's module of functions."""

    def special(self, expr: Expr) -> str | None:
        if is_leaf(expr):
            return f"at({text(show(expr))})"
        match expr:
            case Number(value):
                return repr(float(value))
            case Binary("^", left, right):
                return f"fn.power({self(left)}, {self(right)})"
            case Binary(operator, left, right) if operator in COMPARISONS:
                return f"fn.compare({self(left)}, {text(operator)}, {self(right)})"
            case Call(function, (argument,)) if function in ALONG_TIME:
                return f"fn.{function}({self(argument)}, at.occasions)"
            case Call(function, arguments):
                name = {"min": "minimum", "max": "maximum", "abs": "absolute"}.get(function, function)
                return f"fn.{name}({', '.join(map(self, arguments))})"
        return None


class DerivedPrinter(Printer):
    """For derived quantities: `q` is a Scope, and `d` holds the earlier quantities."""

    def __init__(self, definitions: Mapping[str, Expr], scope: str = "q") -> None:
        self.definitions, self.scope = definitions, scope

    def table(self, expr: Expr) -> str:
        """Code for a Table, even where the expression is only of numbers."""
        return f"q.number({self(expr)})" if _is_constant(expr) else self(expr, _ATOM)

    def special(self, expr: Expr) -> str | None:
        match expr:
            case Number(value):
                return repr(float(value))
            case Param(name, selector):
                return f"q.parameter({text(name)}){_selecting(selector)}"
            case Part(parameter, part, selector):
                return f"q.part({text(parameter)}, {text(part)}){_selecting(selector)}"
            case Quantity(name, selector):
                earlier = f"d[{text(name)}]" if self.scope == "q" else self.table(self.definitions[name])
                return earlier + _selecting(selector)
            case Chance(name):
                return f"q.chance({text(name)})"
            case Tally(kind, states, by_state):
                arguments = [*map(text, (kind, *states)), *["by_state=True"] * by_state]
                return f"{self.scope}.tally({', '.join(arguments)})"
            case Reduce(_, operand, _, run) if run:
                return f"{self.table(operand)}.run_product({run})"
            case Reduce(function, operand, over):
                return f"{self.table(operand)}.reduce({text(function)}{f', over={text(over)}' if over else ''})"
            case Call("expected", (argument,)):
                return DerivedPrinter(self.definitions, "q.expected").table(argument)
            case Call(function, (argument,)) if function in _SERIES:
                return f"{self.table(argument)}.along_time({text(function)})"
            case Call(function, arguments):
                return f"q.call({', '.join([text(function), *map(self.table, arguments)])})"
            case _ if is_leaf(expr):
                return f"q.known({text(show(expr))})"
            case Binary(operator, left, right) if operator in COMPARISONS:
                return f"{self.table(left)}.compare({text(operator)}, {self(right)})"
            case Binary("/" | "^" as operator, left, right) if _is_constant(left) and _is_constant(right):
                return f"({self.table(left)} {operator.replace('^', '**')} {self(right, _ATOM)})"
        return None


def _is_constant(expr: Expr) -> bool:
    """Whether its code gives a plain number. Division and powers, which could raise in Python, never do."""
    plain = isinstance(expr, Number | Negate) or (isinstance(expr, Binary) and expr.operator in ("+", "-", "*"))
    return plain and all(map(_is_constant, expr.children))


def _selecting(selector: Selector) -> str:
    calls = []
    for pick in selector:
        last = [] if pick.before_last is None else [f"before_last={pick.before_last}"]
        calls.append(f".at({', '.join([text(pick.axis), *map(text, pick.labels), *last])})")
    return "".join(calls)
