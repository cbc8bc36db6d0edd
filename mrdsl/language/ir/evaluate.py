"""Expressions in NumPy: for constants, design columns and the compiler's own checks. No fit runs through here."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from mrdsl.arrays import Floats, Tensor
from mrdsl.language.ir import bases
from mrdsl.language.ir.expressions import COMPARISONS, Basis, Binary, Call, Cut, Expr, Label, Negate, Number, walk
from mrdsl.language.ir.graph import Parameter

OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def logistic(x: Tensor) -> Floats:
    return np.exp(-np.logaddexp(0.0, -x))


def logit(p: Tensor) -> Floats:
    return np.log(p) - np.log1p(-p)


@np.vectorize(otypes=[float])
def choose(size: float, k: float) -> float:
    if not (math.isfinite(size) and 0 <= k <= size):
        return 0.0
    return math.exp(min(700.0, math.lgamma(size + 1) - math.lgamma(k + 1) - math.lgamma(size - k + 1)))


def binomial(k: Tensor, size: Tensor, p: Tensor) -> Floats:
    return choose(size, k) * p**k * (1 - p) ** np.maximum(size - k, 0)


# In the functions along time, that is the last axis but one, at its full length. `opens` is 1 on each occasion that
# begins a session, as every occasion does where the data have none.


def stick_breaking(x: Floats, opens: Floats) -> Floats:
    taken = x * opens[:, None]
    taken[..., np.flatnonzero(opens)[-1], :] = 1
    left = np.cumprod(1 - taken, axis=-2)
    taken[..., 1:, :] *= left[..., :-1, :]
    return taken


def previous(x: Floats, opens: Floats, otherwise: float = 0.0) -> Floats:
    """x of the interval that leads up to each occasion."""
    after_interval = (opens > 0) & (np.arange(len(opens)) > 0)
    return np.where(after_interval[:, None], np.roll(x, 1, axis=-2), otherwise)


def product_before(x: Floats, opens: Floats) -> Floats:
    return np.cumprod(previous(x, opens, 1.0), axis=-2)


_ALONG_TIME = {"stick_breaking": stick_breaking, "previous": previous, "product_before": product_before}


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "logistic": logistic,
    "logit": logit,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
    "binomial": binomial,
}


def evaluate(
    expr: Expr, leaf: Callable[[Expr], Tensor], opens: Floats | None = None, whole: Callable[[Expr], bool] | None = None
) -> Tensor:
    """The value of `expr`, over arrays whose last two axes are (time, edge). Where it has none, NaN or infinity.

    `leaf` gives the value of each Variable, Param and Share: text for states, codes and levels, else floats.
    It is also asked for any part that `whole` picks.
    """

    def value(node: Expr) -> Tensor:
        if whole and whole(node):
            return leaf(node)
        match node:
            case Number(number):
                return np.float64(number)
            case Label(text):
                return np.str_(text)
            case Negate(operand):
                return -value(operand)
            case Binary(symbol, left, right):
                result = OPERATORS[symbol](value(left), value(right))
                return np.asarray(result, dtype=float) if symbol in COMPARISONS else result
            case Call(function, (argument,)) if function in _ALONG_TIME:
                along: Any = _ALONG_TIME[function]
                own = np.ones(1) if opens is None else opens
                return along(value(argument) + np.zeros((len(own), 1)), own)
            case Call(function, arguments):
                return FUNCTIONS[function](*map(value, arguments))
            case Basis() if node.is_settled:
                return bases.column(node, value(node.operand))
            case Cut(operand, breaks, right):
                place = np.searchsorted(breaks, value(operand), side="left" if right else "right") - 1
                return np.where((place < 0) | (place >= len(breaks) - 1), np.nan, place)
        return leaf(node)

    with np.errstate(all="ignore"):
        return value(expr)


def constant_bounds(parameter: Parameter) -> tuple[float, float] | None:
    if not parameter.bounds or any(
        not n.children and not isinstance(n, Number) for b in parameter.bounds for n in walk(b)
    ):
        return None
    low, high = (float(evaluate(bound, float)) for bound in parameter.bounds)  # type: ignore[arg-type]
    return low, high


def has_moving_bounds(parameter: Parameter) -> bool:
    return bool(parameter.bounds) and not constant_bounds(parameter)
