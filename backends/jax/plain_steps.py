"""Newton steps inside compiled code, for problems so small that a call costs more than its work."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from mrdsl.arrays import Tensor

from .newton import FIRST_RADIUS, POOR_GAIN, TOLERANCE, WEAK_CURVATURE

Derivatives = tuple[Tensor, Tensor, Tensor]  # value, gradient, Hessian


def climb(function: Callable[[Tensor], Derivatives], start: Tensor, most_steps: Tensor) -> tuple[Tensor, Derivatives]:
    """Go uphill for as long as `newton.minimise` would take the whole Newton step and keep it. The rest is left to it,
    and so is the verdict on convergence."""

    def attempt(state: tuple) -> tuple:
        _, tried, point, promise, best = state
        value, gradient, hessian = found = function(point)
        kept = (tried == 0) | (value - best[1][0] > POOR_GAIN * promise)
        best = jax.tree.map(lambda new, old: jnp.where(kept, new, old), (point, found), best)
        inverse, definite = _inverse(-hessian)
        step = (inverse * gradient).sum(axis=1)
        promise = (step * gradient).sum() / 2
        plain = definite & (jnp.trace(inverse) < 1 / WEAK_CURVATURE) & (abs(step).max() <= FIRST_RADIUS)
        return kept & plain & (promise > TOLERANCE) & (tried < most_steps), tried + 1, point + step, promise, best

    nothing = (jnp.zeros(()), jnp.zeros_like(start), jnp.zeros((len(start), len(start))))
    return jax.lax.while_loop(lambda state: state[0], attempt, (True, 0, start, jnp.zeros(()), (start, nothing)))[-1]


def _inverse(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """And whether the matrix is positive definite. By the sweep operator, as JAX's solvers import SciPy's."""
    places = jnp.arange(len(matrix))

    def sweep(k: Tensor, state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        swept, definite = state
        own, pivot = places == k, swept[k, k]
        row = jnp.where(own, -1.0, swept[k])
        return jnp.where(own | own[:, None], 0.0, swept) - row * row[:, None] / pivot, definite & (pivot > 0)

    swept, definite = jax.lax.fori_loop(0, len(matrix), sweep, (matrix, True))
    return -swept, definite
