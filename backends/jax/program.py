"""A generated module and a problem, as compiled functions of theta."""

import functools
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mrdsl.arrays import Floats, Ints, Tensor
from mrdsl.bind import blocks
from mrdsl.bind.blocks import Block
from mrdsl.bind.layout import Layout, digest
from mrdsl.bind.marray import m_array
from mrdsl.bind.problem import Problem
from mrdsl.derive.rows import count_sightings, needs_census, row_values
from mrdsl.derive.scope import Scope, tallies

from . import census, likelihood
from .compiling import Compiled
from .forward import as_lists
from .functions import FOR_DERIVED
from .newton import Derivatives
from .packing import Packing, pack, padded, populations, with_own_profiles, without_ones
from .plain_steps import climb
from .runs import read_once

_DIRECTIONS = 32  # of the Hessian, in one call
_CLIMBING_WORK = 100_000
_MOST_PLAIN_STEPS = 30
_BLOCK_WORK = 1_500_000  # runs x occasions x edges x directions in one call: small enough to stay in cache


@functools.cache
def _threads(process: int) -> ThreadPoolExecutor:
    """By process, because threads do not survive a fork."""
    return ThreadPoolExecutor(min(os.cpu_count() or 1, 8))


def _summed(function: Compiled, points: Sequence[Floats], vectors: Sequence[tuple[Floats, Ints]]) -> Floats:
    """At each point, over the blocks."""
    calls = [(point, *block) for point in points for block in vectors]
    if len(calls) == 1:
        return function(*calls[0])[None]
    done = list(_threads(os.getpid()).map(lambda arguments: function(*arguments), calls))
    return np.reshape(done, (len(points), len(vectors), -1)).sum(axis=1)


def structure_key(module: ModuleType, layout: Layout) -> tuple[str, ...]:
    """What a traced likelihood takes from anywhere but its arguments."""
    if "structure" not in layout.memo:
        structure = layout.skeleton.structure
        widths = [len(slots) for slots in structure.slots]
        layout.memo["structure"] = digest([structure.chain, list(vars(structure.columns).values()), widths])
    return module.__name__, layout.memo["structure"], layout.likelihood


class Report(NamedTuple):
    values: Floats  # by row of the result
    gradients: Floats
    sampling: Floats  # its variance from the number seen being random
    present: Floats  # by group, the animals that could ever have been seen


class Program:
    accuracy = 1e-12

    def __init__(self, module: ModuleType, problem: Problem) -> None:
        self.module, self.problem, self.layout = module, problem, problem.layout
        self.size = len(self.layout.roles)
        batches = max(1, -(-self.size // _DIRECTIONS))
        self._directions = max(1, -(-self.size // batches))
        chain = self.layout.skeleton.structure.chain
        edges = sum(len(edges.source) for edges in (chain.look, *chain.moves))
        self.most_runs = max(512, _BLOCK_WORK // (self.layout.occasions * edges * self._directions))
        self._key = structure_key(module, self.layout)
        self._groups = self.layout.group_count if needs_census(self.layout) else 1

    @cached_property
    def _parts(self) -> list[Block]:
        return blocks.split(blocks.shuffled(self.problem), self.most_runs)

    @cached_property
    def blocks(self) -> list[Any]:
        if (block := m_array(self.problem)) is not None:
            return [block._replace(frame=without_ones(block.frame))]
        return list(map(with_own_profiles, padded(read_once(self._parts))))

    def whole(self) -> Any:
        """All of the likelihood as one block."""
        return with_own_profiles(read_once([blocks.whole(self.problem)._replace(lost=None)])[0])

    def census_blocks(self) -> list[Any]:
        not_yet = len(self.layout.skeleton.structure.chain.base) - 1
        return populations(self._parts, not_yet)

    totals = staticmethod(census.totals)

    @cached_property
    def work(self) -> int:
        """A rough measure of the cost of a Hessian."""
        block = self.blocks[0]
        return (
            len(self.blocks) * block.runs.codes.size * len(self.layout.skeleton.structure.chain.look_code) * self.size
        )

    @cached_property
    def climbs(self) -> bool:
        """Whether one small call gives the whole Hessian, and all of theta is estimated."""
        whole = len(self.blocks) == 1 and 0 < self.size <= _DIRECTIONS
        return whole and self.work < _CLIMBING_WORK and len(self.layout.estimated) == self.size

    @property
    def sample(self) -> int:
        """How many of the first blocks can stand for all; 0 where none can, or little would be saved."""
        count = len(self.blocks)
        return 2 * (1 + count // 64) if count >= 6 and self.problem.profiles.numbers else 0

    @property
    def _scatters(self) -> bool:
        return not as_lists(self.layout.skeleton.structure.chain, len(self.blocks[0].frame.class_of))

    def prepare(self) -> None:
        """Start on the compiled code that a fit needs after its first call."""
        if self.sample:
            self._curvature.prepare(np.zeros((2 + self._directions, self.size)), *self._packed[1][0])
        function, vectors = self._report
        function.prepare(np.zeros(self.size + self._groups), *vectors)

    @cached_property
    def _packed(self) -> tuple[Packing, list[tuple[Floats, Ints]]]:
        packed = [pack(block) for block in self.blocks]
        return packed[0][0], [vectors[1:] for vectors in packed]

    @cached_property
    def _curvature(self) -> Compiled:
        packing, layout, module, climbs = self._packed[0], self.layout, self.module, self.climbs

        def function(point: Tensor, floats: Tensor, ints: Tensor) -> Tensor:
            """The rows of `point` are theta, the most steps to climb from it, and the directions."""
            block = packing.unpack(floats, ints)
            slope = jax.value_and_grad(lambda theta: module.log_likelihood(theta, block, layout))

            def at(theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
                along = jax.vmap(lambda direction: jax.jvp(slope, (theta,), (direction,)), out_axes=(None, 0))
                (value, gradient), (_, products) = along(point[2:])
                return value, gradient, products

            theta, (value, gradient, products) = (
                climb(at, point[0], point[1, 0]) if climbs else (point[0], at(point[0]))
            )
            return jnp.concatenate([value[None], gradient, products.ravel(), theta])

        # Even the smallest is called often enough to be worth some optimising.
        return Compiled((*self._key, "curvature", packing, climbs), function, 1e6 + 10 * self.work, self._scatters)

    def climb(self, theta: Floats) -> tuple[Floats, Derivatives]:
        """A point that plain Newton steps reach from theta, and the derivatives there."""
        size, point = self.size, np.eye(2 + self.size, self.size, -2)
        point[0], point[1] = theta, _MOST_PLAIN_STEPS
        found = self._curvature(point, *self._packed[1][0])
        return found[-size:], (float(found[0]), found[1 : 1 + size], found[1 + size : -size].reshape(size, size))

    def derivatives(self, theta: Floats, among: Ints | None = None, part: slice = slice(None)) -> Derivatives:
        """The log-likelihood of some blocks, its gradient, and the rows `among` of its Hessian. All, by default."""
        size, width = self.size, self._directions
        among = np.arange(size) if among is None else among
        points = []
        for start in range(0, max(len(among), 1), width):
            batch = among[start : start + width]
            point = np.zeros((2 + width, size))
            point[0], point[2 + np.arange(len(batch)), batch] = theta, 1
            points.append(point)
        results = _summed(self._curvature, points, self._packed[1][part])
        products = results[:, 1 + size : 1 + size + width * size].reshape(len(points) * width, size)
        return float(results[0, 0]), results[0, 1 : 1 + size], products[: len(among)]

    def sampled_hessian(self, theta: Floats, among: Ints) -> Floats:
        return self.derivatives(theta, among, slice(self.sample))[2] * (len(self.blocks) / self.sample)

    @cached_property
    def _slope(self) -> Compiled:
        packing, layout, module = self._packed[0], self.layout, self.module

        def function(theta: Tensor, *vectors: Tensor) -> Tensor:
            value, gradient = jax.value_and_grad(module.log_likelihood)(theta, packing.unpack(*vectors), layout)
            return jnp.append(value, gradient)

        return Compiled((*self._key, "slope", packing), function, self.work, self._scatters)

    def value_and_gradient(self, theta: Floats) -> tuple[float, Floats]:
        """Only large problems repay compiling code for these alone."""
        if not self.sample:
            return self.derivatives(theta, np.arange(0))[:2]
        found = _summed(self._slope, [theta], self._packed[1])[0]
        return float(found[0]), found[1:]

    def value(self, theta: Floats) -> float:
        return self.value_and_gradient(theta)[0]

    @cached_property
    def _report(self) -> tuple[Compiled, tuple[Tensor, ...]]:
        """Where nothing is counted the data have no part in it, and it is kept with the layout."""
        memo, key = self.layout.memo, ("report", self.module.__name__)
        if needs_census(self.layout) or tallies(self.layout.graph):
            return self._reporter()
        if key not in memo:
            memo[key] = self._reporter()
        return memo[key]

    def _reporter(self) -> tuple[Compiled, tuple[Tensor, ...]]:
        layout, module, size = self.layout, self.module, self.size
        to_user = {name: design.to_user for name, design in layout.designs.items()}
        packing, floats, ints = pack((without_ones(layout.report_frame), to_user, count_sightings(self.problem)))
        totals_of = self.totals
        counted = [pack(block) for block in self.census_blocks()] if needs_census(layout) else []
        block_packing = counted[0][0] if counted else None

        def rows(point: Tensor, *vectors: Tensor) -> tuple[Tensor, Any]:
            theta, excess = point[:size], point[size:]
            frame, to_user, sightings = packing.unpack(*vectors[:2])
            numbers, variance = None, jnp.zeros(2 * len(excess))
            if block_packing:

                def of_block(packed: tuple[Tensor, ...]) -> census.Totals:
                    block = block_packing.unpack(*packed)
                    return totals_of(layout, module.table(theta, block.frame, layout), theta, excess, block)

                totals = jax.tree.map(lambda x: x.sum(axis=0), jax.lax.map(of_block, vectors[2:]))
                numbers, variance = totals.census(), jnp.r_[totals.relative_variance(), totals.ever[:, 0]]
            values = {name: value[None] for name, value in module.parameters(theta, frame).items()}
            scope = Scope(layout, jnp, FOR_DERIVED, values, theta[None], to_user, sightings, numbers)
            found = row_values(scope, module.derived)[0]
            return found, (found, variance)

        def function(*arguments: Tensor) -> Tensor:
            jacobian, (found, variance) = jax.jacfwd(rows, has_aux=True)(*arguments)
            return jnp.concatenate([variance, jnp.column_stack([found, jacobian]).ravel()])

        stacked = [np.stack([block[i] for block in counted]) for i in (1, 2) if counted]
        key = (*self._key, "report", layout.fingerprint, packing, block_packing)
        work = 30 * (len(floats) + len(ints) + sum(vector.size for vector in stacked)) * size
        return Compiled(key, function, work), (floats, ints, *stacked)

    def report(self, theta: Floats) -> Report:
        function, vectors = self._report
        groups = self._groups
        result = function(np.concatenate([theta, np.zeros(groups)]), *vectors)
        table = result[2 * groups :].reshape(-1, 1 + self.size + groups)
        sampling = table[:, 1 + self.size :] ** 2 @ result[:groups]
        return Report(table[:, 0], table[:, 1 : 1 + self.size], sampling, result[groups : 2 * groups])

    def log_probabilities(self, theta: Floats) -> Floats:
        """Of each of the problem's histories."""
        layout, module, found = self.layout, self.module, []
        parts = blocks.split(self.problem, 8 * self.most_runs, by_history=True)
        for part, block in zip(parts, padded(parts), strict=True):
            packing, *vectors = pack(block)

            def function(theta: Tensor, *vectors: Tensor, packing: Any = packing) -> Tensor:
                block = packing.unpack(*vectors)
                return likelihood.log_probabilities(layout, module.table(theta, block.frame, layout), block)

            found.append(
                Compiled((*self._key, "histories", packing), function, 30 * len(vectors[1]))(theta, *vectors)[
                    : len(part.counts)
                ]
            )
        return np.concatenate(found)

    def row_jacobian(self, theta: Floats) -> tuple[Floats, Floats, Floats]:
        return self.report(theta)[:3]

    def count_jacobian(self, probes: Problem, theta: Floats) -> Floats:
        layout, module, profile = self.layout, self.module, probes.histories.profile
        block = blocks.whole(probes, by_history=True, cutting=False)
        # Room for the most runs that there can be, so that every batch of probes shares the compiled code.
        block = padded([block], (len(profile) + len(probes.profiles)) * len(block.log_weights))[0]
        packing, *vectors = pack((block._replace(counts=block.counts[: len(profile)]), profile - profile[0]))

        def logs(theta: Tensor, *vectors: Tensor) -> tuple[Tensor, Tensor]:
            block, profile = packing.unpack(*vectors)
            found = likelihood.log_expected_counts(
                layout, module.table(theta, block.frame, layout), theta, block, profile
            )
            return found, found

        def function(theta: Tensor, directions: Tensor, *vectors: Tensor) -> Tensor:
            along = jax.vmap(lambda d: jax.jvp(lambda x: logs(x, *vectors), (theta,), (d,), has_aux=True)[1:])
            slopes, found = along(directions)
            return jnp.where(jnp.isfinite(found), slopes, 0.0)

        compiled = Compiled((*self._key, "counts", packing), function, len(vectors[1]) * self.size)
        width = self._directions
        batches = [compiled(theta, np.eye(width, self.size, start), *vectors) for start in range(0, self.size, width)]
        return np.concatenate(batches)[: self.size].T
