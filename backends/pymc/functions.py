"""What generated modules call `fn`: links and the functions of the language, in PyTensor."""

import numpy as np
import pytensor.tensor as pt

from mrdsl.arrays import Floats, Tensor
from mrdsl.bind.parameters.frame import Frame
from mrdsl.bind.weights.numeric import take as take
from mrdsl.language.ir.links import SHARPNESS


def _exact(x: Tensor) -> Tensor:
    """PyTensor would store a plain number such as 0.5 in single precision, and then compute in it."""
    return pt.as_tensor(np.float64(x) if isinstance(x, float) else x)


def logistic(x: Tensor) -> Tensor:
    return pt.sigmoid(_exact(x))


def exp(x: Tensor) -> Tensor:
    return pt.exp(_exact(x))


def log(x: Tensor) -> Tensor:
    return pt.log(_exact(x))


def logit(p: Tensor) -> Tensor:
    return log(p) - pt.log1p(-_exact(p))


def from_cloglog(eta: Tensor) -> Tensor:
    return -pt.expm1(-exp(eta))


def from_loglog(eta: Tensor) -> Tensor:
    return exp(-exp(eta))


def from_log(eta: Tensor) -> Tensor:
    """It levels off at 1."""
    return exp(-pt.softplus(-_exact(SHARPNESS) * eta) / _exact(SHARPNESS))


def sqrt(x: Tensor) -> Tensor:
    return power(x, 0.5)


def absolute(x: Tensor) -> Tensor:
    return pt.abs(_exact(x))


def minimum(a: Tensor, b: Tensor) -> Tensor:
    return pt.minimum(_exact(a), _exact(b))


def maximum(a: Tensor, b: Tensor) -> Tensor:
    return pt.maximum(_exact(a), _exact(b))


def power(base: Tensor, exponent: Tensor) -> Tensor:
    """With a finite gradient where the base is 0."""
    base = _exact(base)
    if isinstance(exponent, float | np.ndarray) and np.all(exponent == 1):
        return base
    if isinstance(exponent, float) and exponent.is_integer() and exponent > 0:
        return base**exponent
    at_zero, exponent = pt.eq(base, 0), _exact(exponent)
    limit = pt.switch(exponent > 0, _exact(0.0), pt.switch(exponent < 0, _exact(np.inf), _exact(1.0)))
    return pt.switch(at_zero, limit, pt.switch(at_zero, _exact(1.0), base) ** exponent)


def compare(left: Tensor, symbol: str, right: Tensor) -> Tensor:
    test = {"==": pt.eq, "!=": pt.neq, "<": pt.lt, "<=": pt.le, ">": pt.gt, ">=": pt.ge}[symbol]
    return test(_exact(left), _exact(right)).astype("float64")


def binomial(k: Tensor, size: Tensor, p: Tensor) -> Tensor:
    k, size = _exact(k), _exact(size)
    misses = pt.maximum(size - k, 0)
    log_ways = pt.gammaln(size + 1) - pt.gammaln(k + 1) - pt.gammaln(misses + 1)
    return pt.switch((k < 0) | (k > size), 0.0, pt.exp(log_ways) * power(p, k) * power(1 - _exact(p), misses))


def still_left(taken: Tensor) -> Tensor:
    """What is left as each occasion begins, when each takes this share of what it finds. Time is axis 1."""
    # In logs, because PyTensor differentiates cumprod by dividing by its terms.
    spent = pt.cumsum(pt.log(pt.maximum(1 - taken[:, :-1], 1e-300)), axis=1)
    left = pt.switch(spent < -690, 0.0, pt.exp(spent))
    return pt.concatenate([pt.ones_like(taken[:, :1]), left], axis=1)


# `opens` is 1 on each occasion that begins a session, as all do where the data have none.


def stick_breaking(x: Tensor, opens: Floats) -> Tensor:
    last = (np.arange(len(opens)) == np.flatnonzero(opens)[-1])[None, :, None]
    taken = pt.switch(last, _exact(1.0), _exact(x)) * opens[:, None]
    return taken * still_left(taken)


def previous(x: Tensor, opens: Floats, otherwise: float = 0.0) -> Tensor:
    time = np.arange(len(opens))
    earlier = (_exact(x) + np.zeros((1, len(opens), 1)))[:, np.maximum(time - 1, 0)]
    return pt.switch(((opens > 0) & (time > 0))[None, :, None], earlier, _exact(otherwise))


def product_before(x: Tensor, opens: Floats) -> Tensor:
    factors = previous(x, opens, 1.0)
    products = [factors[:, :1]]
    for time in range(1, len(opens)):
        products.append(products[-1] * factors[:, time : time + 1] if opens[time] else products[-1])
    return pt.concatenate(products, axis=1)


def predictor(theta: Tensor, frame: Frame, name: str) -> Tensor:
    linear, cell = frame.linear[name], frame.spreads[name].cell
    if linear.columns is not None:
        by_cell = [(theta[linear.columns.ravel()].reshape(own.shape) * own).sum(axis=1) for own in linear.matrices]
    elif linear.coefficients.size:
        by_cell = [pt.dot(matrix, theta[linear.coefficients]) for matrix in linear.matrices]
    else:
        by_cell = [pt.as_tensor(np.zeros(linear.matrices.shape[1]))]
    slopes: list[tuple[Tensor, Tensor]] = list(zip(by_cell[1:], linear.covariates, strict=True))
    for effect in linear.effects:
        sd = pt.exp(theta[int(effect.log_sd)]) * effect.applies
        if effect.along is not None:
            sd = sd * (2 * pt.sigmoid(theta[int(effect.along)]) - 1)
        if effect.across is not None:
            sd = sd * 2 * pt.sqrt(pt.sigmoid(theta[int(effect.across)]) * pt.sigmoid(-theta[int(effect.across)]))
        sd = sd if effect.deviate is None else sd * theta[effect.deviate]
        if effect.of_animal is None:
            by_cell[0] = by_cell[0] + sd
        else:
            slopes.append((sd, effect.of_animal))
    return sum((slope[cell] * x for slope, x in slopes), by_cell[0][cell])


def simplex(eta: Tensor, frame: Frame, name: str) -> Tensor:
    """The free cells share what the fixed ones leave."""
    spread = frame.spreads[name]
    free = np.ones(spread.cell.shape) if spread.fixed is None else 1.0 - spread.fixed[spread.cell]
    given = np.zeros(spread.cell.shape) if spread.value is None else spread.value[spread.cell]

    def total(x: Tensor) -> Tensor:
        x = x if spread.once is None else x * spread.once
        return x.sum(axis=1, keepdims=True) if spread.families is None else x.dot(spread.families @ spread.families.T)

    odds = pt.exp(eta) * free
    return odds / (total(odds) + (total(free) == 0)) * np.maximum(1 - total(given), 0)


def with_fixed(value: Tensor, frame: Frame, name: str) -> Tensor:
    spread = frame.spreads[name]
    if spread.fixed is None or spread.value is None:
        return value
    return pt.switch(spread.fixed[spread.cell], spread.value[spread.cell], value)


def with_tied(value: Tensor, other: Tensor, frame: Frame, name: str, site: int) -> Tensor:
    spread = frame.spreads[name]
    return pt.switch(spread.borrowed[site][spread.cell], other, value)


def tightest(low: Tensor, high: Tensor, frame: Frame, name: str) -> tuple[Tensor, Tensor]:
    """For a shared parameter, from its bounds in `frame.everywhere`. NaN where they leave nothing."""
    assert frame.sharing is not None
    members, set_of_cell = frame.sharing[name]
    lows, highs = (pt.broadcast_to(_exact(end), frame.whole_shape(name)).ravel()[members] for end in (low, high))
    low, high, own = lows.max(axis=1), -(-highs).max(axis=1), set_of_cell[frame.spreads[name].cell]
    return low[own], pt.switch(low <= high, high, np.float64(np.nan))[own]
