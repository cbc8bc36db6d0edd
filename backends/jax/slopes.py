"""The log-likelihood of some blocks and its derivatives, as compiled calls."""

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mrdsl.arrays import Floats, Ints, Tensor
from mrdsl.bind.layout import Layout
from mrdsl.bind.parts import separate_parts
from mrdsl.threads import most_threads

from . import plain_steps
from .compiling import Compiled
from .forward import as_lists
from .newton import Derivatives
from .packing import pack

_DIRECTIONS = 32  # of the Hessian, in one call
_CLIMBING_WORK = 100_000
_FEW, _LARGE_WORK = 10, 2_000_000
_MOST_PLAIN_STEPS = 30
_SAMPLED_BLOCKS = 6  # with fewer, a sample saves too little to repay more compiled code


def batch_width(size: int) -> int:
    """How many directions each call takes."""
    batches = max(1, -(-size // _DIRECTIONS))
    return max(1, -(-size // batches))


class Slopes:
    """`work` is about the cost of a Hessian. With numbers of the animal, each block must be a fair sample."""

    def __init__(self, module: ModuleType, layout: Layout, key: Hashable, blocks: Sequence[Any], work: int) -> None:
        self._size = size = len(layout.roles)
        self._width, packed = batch_width(size), [pack(block) for block in blocks]
        self._vectors, packing = [vectors[1:] for vectors in packed], packed[0][0]
        # One small call gives the whole Hessian, and all of theta is estimated.
        climbs = len(blocks) == 1 and work < _CLIMBING_WORK and size == self._width == len(layout.estimated)
        sampled = len(blocks) >= _SAMPLED_BLOCKS and bool(layout.classes.numbers)
        self.climbs, self.sample = climbs, 2 * (1 + len(blocks) // 64) if sampled else 0
        # Hessians cost enough to be worth compiling the gradient alone as well.
        self.large = not sampled and size == len(layout.estimated) and size >= _FEW and work + 5 * size**3 > _LARGE_WORK
        self._parts = separate_parts(layout) if self.large else None

        def slope(theta: Tensor, *vectors: Tensor) -> tuple[Tensor, Tensor]:
            return jax.value_and_grad(module.log_likelihood)(theta, packing.unpack(*vectors), layout)

        def curvature(point: Tensor, *vectors: Tensor) -> Tensor:
            """The rows of `point` are theta, the most steps to climb from it, and the directions."""

            def at(theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
                along = jax.vmap(lambda d: jax.jvp(lambda x: slope(x, *vectors), (theta,), (d,)), out_axes=(None, 0))
                (value, gradient), (_, products) = along(point[2:])
                return value, gradient, products

            theta, found = plain_steps.climb(at, point[0], point[1, 0]) if climbs else (point[0], at(point[0]))
            return jnp.concatenate([part.ravel() for part in (*found, theta)])

        scatters = not as_lists(layout.skeleton.structure.chain, len(blocks[0].frame.class_of))
        # Even the smallest is called often enough to be worth some optimising.
        self._curvature = Compiled((key, "curvature", packing, climbs), curvature, 1e6 + 10 * work, scatters)
        self._slope = Compiled((key, "slope", packing), lambda *given: jnp.append(*slope(*given)), 1e6 + work, scatters)

    @property
    def is_one_call(self) -> bool:
        """Whether a gradient leaves the other cores idle."""
        return len(self._vectors) == 1

    def prepare(self) -> None:
        if self.sample or self.large:
            self._curvature.prepare(np.zeros((2 + self._width, self._size)), *self._vectors[0])

    def climb(self, theta: Floats) -> tuple[Floats, Derivatives]:
        """A point that plain Newton steps reach from theta, and the derivatives there."""
        size, point = self._size, np.eye(2 + self._size, self._size, -2)
        point[0], point[1] = theta, _MOST_PLAIN_STEPS
        found = self._curvature(point, *self._vectors[0])
        return found[-size:], (float(found[0]), found[1 : 1 + size], found[1 + size : -size].reshape(size, size))

    def derivatives(self, theta: Floats, among: Ints | None = None, part: slice = slice(None)) -> Derivatives:
        """The log-likelihood of some blocks, its gradient, and the rows `among` of its Hessian. All, by default."""
        size, width = self._size, self._width
        among = np.arange(size) if among is None else among
        direction = np.arange(len(among))
        if self._parts is not None:  # Entries of separate parts cannot meet, so they can share a direction.
            own, order = self._parts[among], np.argsort(self._parts[among], kind="stable")
            direction[order] = np.arange(len(among)) - np.searchsorted(own[order], own[order])
        points = np.zeros((1 + direction.max(initial=0) // width, 2 + width, size))
        points[:, 0], points[direction // width, 2 + direction % width, among] = theta, 1
        results = _summed(self._curvature, list(points), self._vectors[part])
        products = results[:, 1 + size : 1 + size + width * size].reshape(len(points) * width, size)[direction]
        products = products if self._parts is None else products * (self._parts[among, None] == self._parts)
        return float(results[0, 0]), results[0, 1 : 1 + size], products

    def sampled_hessian(self, theta: Floats, among: Ints) -> Floats:
        return self.derivatives(theta, among, slice(self.sample))[2] * (len(self._vectors) / self.sample)

    def value_and_gradient(self, theta: Floats) -> tuple[float, Floats]:
        if not (self.sample or self.large):
            return self.derivatives(theta, np.arange(0))[:2]
        found = _summed(self._slope, [theta], self._vectors)[0]
        return float(found[0]), found[1:]


def _summed(function: Compiled, points: Sequence[Floats], vectors: Sequence[tuple[Floats, Ints]]) -> Floats:
    """At each point, over the blocks."""
    calls = [(point, *block) for point in points for block in vectors]
    function.check_process()
    if len(calls) == 1:
        return function(*calls[0])[None]
    done = in_threads(lambda arguments: function(*arguments), calls)
    return np.reshape(done, (len(points), len(vectors), -1)).sum(axis=1)


def in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    return list(_threads(min(most_threads(), 8)).map(function, items))


@functools.cache
def _threads(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count)
