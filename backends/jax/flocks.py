"""The program of a model that uses share(...)."""

from collections.abc import Sequence
from functools import cached_property
from types import ModuleType
from typing import Any

import jax.numpy as jnp

from mrdsl.arrays import Floats, Tensor
from mrdsl.bind.flocks.expected import Pools, expected_numbers, flock_flows, pools_of
from mrdsl.bind.flocks.grid import Flock, flocks_of
from mrdsl.bind.flocks.lattice import FlockBlock, flock_block
from mrdsl.bind.layout import Layout
from mrdsl.bind.problem import Problem

from . import lattice
from .census import Totals
from .compiling import Compiled
from .packing import pack
from .program import Program


class FlockProgram(Program):
    is_large = False  # Flocks have few parameters, and their work is not that of histories.

    @cached_property
    def _block(self) -> FlockBlock:
        return lattice.stacked(flock_block(self.problem, flocks_of(self.problem)))

    @cached_property
    def work(self) -> int:
        return sum(stage.powers.size for stage in self._block.stages[0]) * self.size

    def whole(self) -> Any:
        return self._block

    @cached_property
    def blocks(self) -> list[Any]:
        return [self._block]

    def census_blocks(self) -> list[Any]:
        return [pools_of(self.problem)]

    @staticmethod
    def totals(layout: Layout, table: Tensor, theta: Tensor, excess: Tensor, pools: Pools) -> Totals:  # type: ignore[override]
        """The expectations of the whole pool: the animals seen are not a sample of independent ones."""
        entered, dead = expected_numbers(jnp, lattice.rates_of(table, pools.frame, pools.selection), pools)
        present = entered[:, -1]
        real = pools.seen * present / pools.size
        return Totals(*flock_flows(jnp, layout, entered, dead), pools.seen, real, present, present, 0 * present)

    def flock_log_probabilities(self, flocks: Sequence[Flock], theta: Floats) -> Floats:
        layout, module = self.layout, self.module
        packing, *vectors = pack(lattice.stacked(flock_block(self.problem, flocks)))

        def function(theta: Tensor, *vectors: Tensor) -> Tensor:
            block = packing.unpack(*vectors)
            return lattice.by_flock(layout, module.table(theta, block.frame, layout), block)

        return Compiled((*self._key, "flocks", packing), function, work=0)(theta, *vectors)


def program_of(module: ModuleType, problem: Problem) -> Program:
    return (Program if problem.flock_of_row is None else FlockProgram)(module, problem)
