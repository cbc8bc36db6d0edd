"""Expressions, with every name resolved and every `let` written out.

Equal expressions compare equal wherever they were written: spans take no part in comparisons.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

from mrdsl.errors import Span

EDGE_AXES = ("state", "to", "code")
BUILT_IN = ("time", "t", "dt", *EDGE_AXES, "age", "cohort", "id")
SESSION = "session"  # built in only where the data have sessions, so that a column can have the name
OVER_INTERVALS = ("previous", "product_before")  # in a weight of entry, they read the intervals before an occasion
ALONG_TIME = ("stick_breaking", *OVER_INTERVALS)  # no function of a weight but these reads other occasions
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")


@dataclass(frozen=True)
class Expr:
    span: Span | None = field(default=None, compare=False, kw_only=True, repr=False)

    @property
    def children(self) -> tuple["Expr", ...]:
        return ()


@dataclass(frozen=True)
class Pick:
    """One clause of a selector: `state = adult`, `time = 2` or `time = last - 1`."""

    axis: str
    labels: tuple[str, ...] = ()  # several when a set of states was named
    before_last: int | None = None  # 0 for `last`

    def __str__(self) -> str:
        if self.before_last is None:
            return f"{self.axis}={'|'.join(self.labels)}"
        return f"{self.axis}=last" + (f"-{self.before_last}" if self.before_last else "")


Selector = tuple[Pick, ...]


@dataclass(frozen=True)
class Number(Expr):
    value: float


@dataclass(frozen=True)
class Label(Expr):
    """A state, code or level, on one side of == or !=."""

    text: str


@dataclass(frozen=True)
class Variable(Expr):
    """A name in BUILT_IN, or else a data column."""

    name: str


@dataclass(frozen=True)
class Param(Expr):
    name: str
    selector: Selector = ()


@dataclass(frozen=True)
class Negate(Expr):
    operand: Expr

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.operand,)


@dataclass(frozen=True)
class Binary(Expr):
    operator: str  # + - * / ^ or one of COMPARISONS
    left: Expr
    right: Expr

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.left, self.right)


@dataclass(frozen=True)
class Call(Expr):
    """A built-in function. `min` and `max` have exactly two arguments here."""

    function: str
    arguments: tuple[Expr, ...]

    @property
    def children(self) -> tuple[Expr, ...]:
        return self.arguments


@dataclass(frozen=True)
class Share(Expr):
    states: tuple[str, ...]
    within: str


# These two appear only around a whole variable of a formula.


@dataclass(frozen=True)
class Basis(Expr):
    """One column of poly(x, 2), bs(x, df = 4), ns(x, df = 3) or scale(x). See bases.py."""

    function: str
    operand: Expr
    size: int  # its number of columns
    degree: int = 3  # of a spline
    raw: bool = False
    column: int = 0
    # What the spec does not give of these, the data do.
    knots: tuple[float, ...] = ()
    ends: tuple[float, ...] = ()
    centres: tuple[float, ...] = ()
    norms: tuple[float, ...] = ()

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.operand,)

    @property
    def is_settled(self) -> bool:
        return bool(self.raw or self.norms or self.ends and len(self.knots) == self.inner_knots)

    @property
    def inner_knots(self) -> int:
        return self.size - (self.degree if self.function == "bs" else 1)


@dataclass(frozen=True)
class Cut(Expr):
    """The class of a number, counted from 0. It has none outside the first and the last break."""

    operand: Expr
    breaks: tuple[float, ...]
    right: bool = True  # a break belongs to the class below it

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.operand,)

    @property
    def classes(self) -> list[str]:
        below, above = ("up to {:.15g}", "over {:.15g}") if self.right else ("under {:.15g}", "{:.15g} and over")
        return [
            below.format(high)
            if low == -math.inf
            else above.format(low)
            if high == math.inf
            else f"{low:.15g} to {high:.15g}"
            for low, high in itertools.pairwise(self.breaks)
        ]


# The rest appear only in derived quantities, as do calls of next, previous, cumsum, cumprod and expected.


@dataclass(frozen=True)
class Part(Expr):
    """`phi.baseline`, `phi.weight`, `phi.sd_time`."""

    parameter: str
    part: str
    selector: Selector = ()


@dataclass(frozen=True)
class Quantity(Expr):
    """An earlier derived quantity."""

    name: str
    selector: Selector = ()


@dataclass(frozen=True)
class Chance(Expr):
    name: Literal["inclusion", "detected"]


@dataclass(frozen=True)
class Tally(Expr):
    kind: Literal["count", "entered", "arrived", "ever", "seen"]
    states: tuple[str, ...]
    by_state: bool = False


@dataclass(frozen=True)
class Reduce(Expr):
    function: Literal["sum", "prod", "mean"]
    operand: Expr
    over: str | None = None  # None is time and state
    run: int | None = None  # of a product: the occasions that it runs over, from each one on

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.operand,)


def walk(expr: Expr) -> Iterator[Expr]:
    """An expression and all inside it, outermost first."""
    stack = [expr]
    while stack:
        node = stack.pop()
        yield node
        stack.extend(reversed(node.children))


def variables(expr: Expr) -> list[str]:
    """The built-in names and data columns that an expression reads, in order, once each."""
    return list(dict.fromkeys(node.name for node in walk(expr) if isinstance(node, Variable)))


_BINDING = dict.fromkeys(COMPARISONS, 1) | {"+": 2, "-": 2, "*": 3, "/": 3, "^": 5}
_NEGATION = 4


def show(expr: Expr, binding: int = 0) -> str:
    """An expression as a spec would have it."""
    match expr:
        case Number(value):
            text = f"{value:.15g}"
            return f"({text})" if value < 0 and binding > _NEGATION else text
        case Label(text):
            return f'"{text}"'
        case Variable(name) | Chance(name):
            return name
        case Param(name, selector) | Quantity(name, selector):
            return name + show_selector(selector)
        case Part(parameter, part, selector):
            return f"{parameter}.{part}{show_selector(selector)}"
        case Negate(operand):
            text = "-" + show(operand, _NEGATION + 1)
            return f"({text})" if binding > _NEGATION else text
        case Binary(operator, left, right):
            own = _BINDING[operator]
            text = f"{show(left, own + (operator in ('^', *COMPARISONS)))} {operator} {show(right, own + 1)}"
            return f"({text})" if binding > own else text
        case Call(function, arguments):
            return f"{function}({', '.join(map(show, arguments))})"
        case Basis(function, operand):
            return f"{function}({show(operand)})" + (f"[basis={expr.column + 1}]" if expr.size > 1 else "")
        case Cut(operand, breaks):
            return f"cut({show(operand)}, c({', '.join(f'{x:g}' for x in breaks)}))"
        case Share(states, within):
            return f"share({', '.join(states)}, within = {within})"
        case Tally(kind, states, by_state):
            return f"{kind}({', '.join(states)}{', by = state' if by_state else ''})"
        case Reduce(function, operand, _, run) if run:
            return f"{function}({show(operand)}, run = {run})"
        case Reduce(function, operand, over):
            return f"{function}({show(operand)}{f', over = {over}' if over else ''})"
    raise TypeError(expr)


def show_selector(selector: Selector) -> str:
    return f"[{', '.join(map(str, selector))}]" if selector else ""


def is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text)) and "_" not in text
    except ValueError:
        return False
