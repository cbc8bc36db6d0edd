"""What generated modules call `fn`: links and the functions of the language, in JAX."""

import jax
import jax.numpy as jnp
import numpy as np

from mrdsl.arrays import Tensor
from mrdsl.bind.parameters.cells import Lookup
from mrdsl.bind.parameters.frame import Frame
from mrdsl.language.ir.evaluate import OPERATORS
from mrdsl.language.ir.links import SHARPNESS

_SMALL_PRODUCT = 512  # multiplications
_MANY_SLOTS = 64

logistic, exp, log = jax.nn.sigmoid, jnp.exp, jnp.log
absolute, minimum, maximum = jnp.abs, jnp.minimum, jnp.maximum


def product(left: Tensor, right: Tensor) -> Tensor:
    """Over the last axis of one and the first of the other. A small one costs less than a call for it would."""
    if left.size * right.size > _SMALL_PRODUCT * len(right):
        return jnp.tensordot(left, right, 1)
    return jnp.sum(left.reshape(*left.shape, *[1] * (right.ndim - 1)) * right, axis=left.ndim - 1)


def logit(p: Tensor) -> Tensor:
    return jnp.log(p) - jnp.log1p(-p)


def from_cloglog(eta: Tensor) -> Tensor:
    return -jnp.expm1(-jnp.exp(eta))


def from_loglog(eta: Tensor) -> Tensor:
    return jnp.exp(-jnp.exp(eta))


def from_log(eta: Tensor) -> Tensor:
    """It levels off at 1."""
    return jnp.exp(jax.nn.log_sigmoid(SHARPNESS * eta) / SHARPNESS)


def power(base: Tensor, exponent: Tensor) -> Tensor:
    """With finite derivatives where the base is 0."""
    if isinstance(exponent, float) and exponent.is_integer() and 0 < exponent < 64:
        return base if exponent == 1 else jnp.asarray(base) ** int(exponent)
    at_zero = jnp.where(exponent > 0, 0.0, jnp.where(exponent == 0, 1.0, jnp.inf))
    return jnp.where(base == 0, at_zero, jnp.where(base == 0, 1.0, base) ** exponent)


def sqrt(x: Tensor) -> Tensor:
    return jnp.where(x == 0, 0.0, jnp.sqrt(jnp.where(x == 0, 1.0, x)))


def compare(left: Tensor, symbol: str, right: Tensor) -> Tensor:
    return jnp.asarray(OPERATORS[symbol](left, right), dtype=float)


def binomial(k: Tensor, size: Tensor, p: Tensor) -> Tensor:
    failures = jnp.maximum(size - k, 0)
    ways = jnp.exp(jax.lax.lgamma(size + 1.0) - jax.lax.lgamma(k + 1.0) - jax.lax.lgamma(failures + 1.0))
    return jnp.where((k >= 0) & (k <= size), ways * power(p, k) * power(1 - p, failures), 0.0)


def still_left(x: Tensor) -> Tensor:
    """The product over the earlier occasions, along axis 1."""
    by_time = jnp.moveaxis(x, 1, 0)
    _, before = jax.lax.scan(lambda so_far, now: (so_far * now, so_far), jnp.ones_like(by_time[0]), by_time)
    return jnp.moveaxis(before, 0, 1)


# `opens` is 1 on each occasion that begins a session, as all do where the data have none.


def stick_breaking(x: Tensor, opens: Tensor) -> Tensor:
    is_last = jnp.cumsum(opens) == opens.sum()
    taken = jnp.where(is_last[None, :, None], 1.0, x) * opens[:, None]
    return taken * still_left(1 - taken)


def previous(x: Tensor, opens: Tensor, otherwise: float = 0.0) -> Tensor:
    after_interval = ((opens > 0) & (np.arange(len(opens)) > 0))[None, :, None]
    return jnp.where(after_interval, jnp.roll(x * jnp.ones_like(after_interval), 1, axis=1), otherwise)


def product_before(x: Tensor, opens: Tensor) -> Tensor:
    factors = previous(x, opens, 1.0)
    return factors * still_left(factors)


def predictor(theta: Tensor, frame: Frame, name: str) -> Tensor:
    linear, cell = frame.linear[name], frame.spreads[name].cell
    count = len(linear.coefficients)
    own = jax.lax.dynamic_slice_in_dim(theta, linear.coefficients[0], count) if count else jnp.zeros(0)
    # Where it is small, the matrix is spread out and not its product: it has no derivatives to gather up again.
    small = cell.size * count <= 100_000
    if linear.columns is not None:
        eta, *slopes = (linear.matrices * theta[linear.columns]).sum(axis=2)[:, cell]
    else:
        eta, *slopes = product(linear.matrices[:, cell], own) if small else (linear.matrices @ own)[:, cell]
    for effect in linear.effects:
        size = jnp.exp(theta[effect.log_sd])
        size = size if effect.along is None else size * jnp.tanh(theta[effect.along] / 2)
        size = size if effect.across is None else size / jnp.cosh(theta[effect.across] / 2)
        size = size * effect.applies[cell] * (1 if effect.deviate is None else theta[effect.deviate[cell]])
        eta = eta + size * (1 if effect.of_animal is None else effect.of_animal)
    return sum((slope * covariate for slope, covariate in zip(slopes, linear.covariates, strict=True)), eta)


def take(value: Tensor, lookup: Lookup) -> Tensor:
    value = value if lookup.times is None else value[:, lookup.times]
    if lookup.slots is not None and value.shape[2] > _MANY_SLOTS:
        return value[:, :, lookup.slots]
    return value if lookup.slots is None else product(value, jnp.arange(value.shape[2])[:, None] == lookup.slots)


def simplex(eta: Tensor, frame: Frame, name: str) -> Tensor:
    """The free cells share what the fixed ones leave."""
    spread = frame.spreads[name]

    def total(x: Tensor) -> Tensor:
        x = x if spread.once is None else x * spread.once
        return x.sum(axis=1, keepdims=True) if spread.families is None else x @ spread.families @ spread.families.T

    odds = jnp.exp(eta)
    if spread.fixed is None or spread.value is None:
        return odds / total(odds)
    odds = jnp.where(spread.fixed[spread.cell], 0.0, odds)
    left, whole = jnp.maximum(1 - total(spread.value[spread.cell]), 0.0), total(odds)
    return left * odds / jnp.where(whole > 0, whole, 1.0)


def with_fixed(value: Tensor, frame: Frame, name: str) -> Tensor:
    spread = frame.spreads[name]
    if spread.fixed is None or spread.value is None:
        return value
    return jnp.where(spread.fixed[spread.cell], spread.value[spread.cell], value)


def with_tied(value: Tensor, other: Tensor, frame: Frame, name: str, site: int) -> Tensor:
    spread = frame.spreads[name]
    return jnp.where(spread.borrowed[site][spread.cell], other, value)


def tightest(low: Tensor, high: Tensor, frame: Frame, name: str) -> tuple[Tensor, Tensor]:
    """For a shared parameter, from its bounds in `frame.everywhere`. NaN where they leave nothing."""
    assert frame.sharing is not None
    members, set_of_cell = frame.sharing[name]
    lows, highs = (jnp.broadcast_to(end, frame.whole_shape(name)).ravel()[members] for end in (low, high))
    low, high, own = lows.max(axis=1), highs.min(axis=1), set_of_cell[frame.spreads[name].cell]
    return low[own], jnp.where(low <= high, high, jnp.nan)[own]


FOR_DERIVED = {
    "logistic": logistic,
    "logit": logit,
    "exp": exp,
    "log": log,
    "sqrt": sqrt,
    "abs": absolute,
    "min": minimum,
    "max": maximum,
    "binomial": binomial,
}
