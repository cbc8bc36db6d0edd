"""PyTensor's scalar operations, written in the tape's few instructions."""

import ctypes
import functools
import math
from collections.abc import Callable

import numpy as np

from mrdsl.arrays import Ints

from . import kernel as k
from .builder import ONE, ZERO, Builder

# SciPy's C functions that a tape may call, with the number of arguments of each.
_SPECIAL = {"gammaln": 1, "psi": 1, "erf": 1, "erfc": 1, "erfcx": 1, "gammainc": 2, "gammaincc": 2, "betainc": 3}
_RELATIVE_STEP = 1e-5


@functools.cache
def special_functions() -> Ints:
    """Rows of (address, number of arguments). Cython exports a version for each type, named by its prototype."""
    from scipy.special import cython_special

    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    exported = {
        (name.removeprefix("__pyx_fuse_").lstrip("0123456789_"), name_of(capsule)): capsule
        for name, capsule in cython_special.__pyx_capi__.items()
    }
    rows = []
    for name, count in _SPECIAL.items():
        prototype = f"double ({'double, ' * count}int __pyx_skip_dispatch)".encode()
        rows.append((address_of(exported[name, prototype], prototype), count))
    return np.array(rows, np.int64)


def _call(t: Builder, name: str, *operands: Ints) -> Ints:
    return t.append(k.CALL + list(_SPECIAL).index(name), *operands)


def _times(t: Builder, factor: float, x: Ints) -> Ints:
    return t.apply(k.MUL, t.constant(factor), x)


def negative(t: Builder, x: Ints) -> Ints:
    return _times(t, -1.0, x)


def truth(t: Builder, x: Ints) -> Ints:
    return _not(t, _not(t, x))


def _not(t: Builder, x: Ints) -> Ints:
    return t.apply(k.EQ, x, ZERO)


def _sign(t: Builder, x: Ints) -> Ints:
    return t.apply(k.SUB, t.apply(k.LT, ZERO, x), t.apply(k.LT, x, ZERO))


def absolute(t: Builder, x: Ints) -> Ints:
    return t.apply(k.MUL, _sign(t, x), x)


def _minimum(t: Builder, x: Ints, y: Ints) -> Ints:
    return negative(t, t.apply(k.MAX, negative(t, x), negative(t, y)))


def _power(t: Builder, x: Ints, y: Ints) -> Ints:
    return np.where(y == t.constant(2.0), t.apply(k.MUL, x, x), t.apply(k.POW, x, y))


def _log1mexp(t: Builder, x: Ints) -> Ints:
    far = t.apply(k.LOG1P, negative(t, t.apply(k.EXP, x)))
    near = t.apply(k.LOG, negative(t, t.apply(k.EXPM1, x)))
    return t.switch(t.apply(k.LT, x, t.constant(-math.log(2))), far, near)


def _error_function(name: str, sign: float, t: Builder, x: Ints) -> Ints:
    bell = t.apply(k.EXP, negative(t, t.apply(k.MUL, x, x)))
    return t.append(k.SLOPED, _call(t, name, x), x, _times(t, sign * 2 / math.sqrt(math.pi), bell))


def _erfcx(t: Builder, x: Ints) -> Ints:
    value = _call(t, "erfcx", x)
    slope = t.apply(k.SUB, _times(t, 2.0, t.apply(k.MUL, x, value)), t.constant(2 / math.sqrt(math.pi)))
    return t.append(k.SLOPED, value, x, slope)


def _distribution_function(t: Builder, name: str, shapes: list[Ints], x: Ints, density: Ints) -> Ints:
    """An incomplete gamma or beta function. Its derivatives in the shapes have no closed form, so are differences."""
    value = t.append(k.SLOPED, _call(t, name, *shapes, x), x, density)
    for i, shape in enumerate(shapes):
        if (shape >= 0).any():
            step = _times(t, _RELATIVE_STEP, shape)
            above, below = (
                _call(t, name, *shapes[:i], t.apply(op, shape, step), *shapes[i + 1 :], x) for op in (k.ADD, k.SUB)
            )
            value = t.append(k.SLOPED, value, shape, t.apply(k.DIV, t.apply(k.SUB, above, below), _times(t, 2, step)))
    return value


def _log_kernel(t: Builder, shape: Ints, log_x: Ints) -> Ints:
    """log(x ** (shape - 1) / gamma(shape))"""
    return t.apply(k.SUB, t.apply(k.MUL, t.apply(k.SUB, shape, ONE), log_x), _call(t, "gammaln", shape))


def _incomplete_gamma(name: str, sign: float, t: Builder, a: Ints, x: Ints) -> Ints:
    density = t.apply(k.EXP, t.apply(k.SUB, _log_kernel(t, a, t.apply(k.LOG, x)), x))
    return _distribution_function(t, name, [a], x, _times(t, sign, density))


def _incomplete_beta(t: Builder, a: Ints, b: Ints, x: Ints) -> Ints:
    kernels = _log_kernel(t, a, t.apply(k.LOG, x)), _log_kernel(t, b, t.apply(k.LOG1P, negative(t, x)))
    log_density = t.apply(k.ADD, t.apply(k.ADD, *kernels), _call(t, "gammaln", t.apply(k.ADD, a, b)))
    return _distribution_function(t, "betainc", [a, b], x, t.apply(k.EXP, log_density))


def _direct(op: int) -> Callable[..., Ints]:
    return lambda t, *operands: t.apply(op, *operands)


def _chained(op: int) -> Callable[..., Ints]:
    return lambda t, *operands: functools.reduce(functools.partial(t.apply, op), operands)


# By the name of PyTensor's class. Each takes a builder and the operands.
SCALARS: dict[str, Callable[..., Ints]] = {
    "Add": _chained(k.ADD),
    "Mul": _chained(k.MUL),
    "Maximum": _chained(k.MAX),
    "Minimum": _minimum,
    "Sub": _direct(k.SUB),
    "TrueDiv": _direct(k.DIV),
    "LT": _direct(k.LT),
    "LE": _direct(k.LE),
    "EQ": _direct(k.EQ),
    "Exp": _direct(k.EXP),
    "Log": _direct(k.LOG),
    "Log1p": _direct(k.LOG1P),
    "Expm1": _direct(k.EXPM1),
    "Sigmoid": _direct(k.SIGMOID),
    "Softplus": _direct(k.SOFTPLUS),
    "Pow": _power,
    "Neg": negative,
    "Abs": absolute,
    "Sign": _sign,
    "Log1mexp": _log1mexp,
    "Switch": Builder.switch,
    "Clip": lambda t, x, low, high: t.switch(t.apply(k.LT, x, low), low, _minimum(t, x, high)),
    "GT": lambda t, x, y: t.apply(k.LT, y, x),
    "GE": lambda t, x, y: t.apply(k.LE, y, x),
    "NEQ": lambda t, x, y: _not(t, t.apply(k.EQ, x, y)),
    "IsNan": lambda t, x: _not(t, t.apply(k.EQ, x, x)),
    "IsInf": lambda t, x: t.apply(k.EQ, absolute(t, x), t.constant(math.inf)),
    "Sqr": lambda t, x: t.apply(k.MUL, x, x),
    "Sqrt": lambda t, x: t.apply(k.POW, x, t.constant(0.5)),
    "Reciprocal": lambda t, x: t.apply(k.DIV, ONE, x),
    "GammaLn": lambda t, x: t.append(k.SLOPED, _call(t, "gammaln", x), x, _call(t, "psi", x)),
    "Erf": functools.partial(_error_function, "erf", 1.0),
    "Erfc": functools.partial(_error_function, "erfc", -1.0),
    "Erfcx": _erfcx,
    "GammaInc": functools.partial(_incomplete_gamma, "gammainc", 1.0),
    "GammaIncC": functools.partial(_incomplete_gamma, "gammaincc", -1.0),
    "BetaInc": _incomplete_beta,
}

# These are bitwise in PyTensor, so the tape has them for truth values alone.
LOGICAL: dict[str, Callable[..., Ints]] = {"AND": _chained(k.MUL), "OR": _chained(k.MAX), "Invert": _not}
