"""The log-likelihood of flocks."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from mrdsl.arrays import Tensor
from mrdsl.bind.flocks.grid import ENTER, Selection
from mrdsl.bind.flocks.lattice import Ending, FlockBlock, Stage
from mrdsl.bind.layout import Layout
from mrdsl.bind.parameters.frame import Frame

from .forward import admissible, as_array, safe_log

_NEVER = -1e6  # the log of a rate of 0: times a power of 0 it is 0, and otherwise it leaves nothing


def stacked(block: FlockBlock) -> FlockBlock:
    """With the occasions of each stage padded to one size and stacked, so that one loop runs them all."""
    nodes = max(len(stage.flock) for stages in block.stages for stage in stages)

    def grown(array: Tensor, size: int, fill: float = 0) -> Tensor:
        return np.pad(array, [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1), constant_values=fill)

    def stack(own: Sequence[Stage]) -> Stage:
        edges = max(len(stage.source) for stage in own)
        parts = [
            (*(grown(x, edges, _NEVER * (x is stage.log_ways)) for x in stage[:-1]), grown(stage.flock, nodes))
            for stage in own
        ]
        return Stage(*map(np.stack, zip(*parts, strict=True)))

    ending = Ending(*(grown(x, nodes) for x in block.ending))
    return block._replace(stages=(tuple(map(stack, zip(*block.stages, strict=True))),), ending=ending)


def rates_of(table: Tensor, frame: Frame, selection: Selection) -> Tensor:
    """(profile, occasion, rate)."""
    table = as_array(table, frame).transpose(2, 0, 1)
    survive = (table @ selection.stay).prod(axis=2, keepdims=True)
    return jnp.concatenate([table @ selection.enter[:, None], survive, 1 - survive, table @ selection.look], axis=2)


def _log(x: Tensor) -> Tensor:
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1.0)), _NEVER)


def by_flock(layout: Layout, table: Tensor, block: FlockBlock) -> Tensor:
    """`block` is stacked."""
    rates, flocks, nodes = rates_of(table, block.frame, block.selection), len(block.home), len(block.ending.flock)
    logs = _log(rates).ravel()

    def occasion(carry: tuple[Tensor, Tensor], stages: tuple[Stage, ...]) -> tuple[tuple[Tensor, Tensor], None]:
        mass, total = carry
        for stage in stages:
            weights = jnp.exp(stage.log_ways + (stage.powers * logs[stage.rates]).sum(axis=1))
            mass = jax.ops.segment_sum(mass[stage.source] * weights, stage.target, nodes)
            scale = jax.ops.segment_sum(jax.lax.stop_gradient(mass), stage.flock, flocks)
            scale = jnp.where(scale > 0, scale, 1.0)
            mass, total = mass / scale[stage.flock], total + jnp.log(scale)
        return (mass, total), None

    (mass, total), _ = jax.lax.scan(occasion, ((jnp.arange(nodes) < flocks) * 1.0, jnp.zeros(flocks)), block.stages[0])
    if layout.likelihood == "pool":
        mass *= jnp.exp(block.ending.absent * _log(1 - rates[block.home, :, ENTER].sum(axis=1))[block.ending.flock])
    return total + safe_log(jax.ops.segment_sum(mass, block.ending.flock, flocks))


def log_likelihood(layout: Layout, table: Tensor, theta: Tensor, block: FlockBlock) -> Tensor:
    return jnp.where(admissible(table), by_flock(layout, table, block).sum(), -jnp.inf)
