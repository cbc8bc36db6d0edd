"""The table of weights, and the scaled forward pass over it."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from mrdsl.arrays import Ints, Tensor
from mrdsl.bind.chain import Chain, Edges, Runs
from mrdsl.bind.constraints import SLACK
from mrdsl.bind.frame import Frame
from mrdsl.bind.numeric import ROUNDING
from mrdsl.bind.states import Structure

from .functions import product_before

# Up to this many edges, sums that are written out fuse into one loop. Past it they only cost compile time.
_WRITTEN_OUT = 16


def sum_into(terms: Tensor, targets: Ints, count: int) -> Tensor:
    """Add the rows of `terms` into `count` rows."""
    if len(targets) > _WRITTEN_OUT:
        return jax.ops.segment_sum(terms, targets, count)
    rows = [[terms[i] for i in np.flatnonzero(targets == target)] for target in range(count)]
    return jnp.stack([sum(row[1:], row[0]) if row else jnp.zeros(terms.shape[1:]) for row in rows])


def rows_of(array: Tensor, rows: Ints) -> Tensor:
    return array[rows] if len(rows) > _WRITTEN_OUT else jnp.stack([array[i] for i in rows])


def step(mass: Tensor, edges: Edges, weights: Tensor, open_: Tensor | None = None) -> Tensor:
    """Move mass (state, ...) along the edges that are open (edge, ...), with weights (column, ...)."""
    if len(edges.source) > _WRITTEN_OUT:
        flow = mass[edges.source] * weights[edges.column]
        return sum_into(flow if open_ is None else jnp.where(open_, flow, 0.0), edges.target, len(mass))
    moved: list[Tensor] = [None] * len(mass)
    for i, (source, target, column) in enumerate(zip(*edges, strict=True)):
        flow = mass[source] if column == len(weights) - 1 else mass[source] * weights[column]
        flow = flow if open_ is None else jnp.where(open_[i], flow, 0.0)
        moved[target] = flow if moved[target] is None else moved[target] + flow
    return jnp.stack([jnp.zeros(mass.shape[1:]) if row is None else row for row in moved])


def weight_table(
    structure: Structure, frame: Frame, weights: Sequence[Tensor], inclusion: Tensor, removal: bool
) -> Tensor:
    """(occasion, column, profile). The weights of entry sum to the chance of being real."""
    columns, shape = structure.columns, (len(frame.class_of), len(frame.waiting))
    parts = [jnp.broadcast_to(w, (*shape, len(slots))) for w, slots in zip(weights, structure.slots, strict=True)]
    written = jnp.concatenate([jnp.zeros((*shape, 0)), *parts], axis=2)
    if columns.entering.size and structure.chain.entry is not None:
        # Entry's sites come first.
        entering, others = written[:, :, : len(columns.entering)], written[:, :, len(columns.entering) :]
        entering *= product_before(1 - entering.sum(axis=2, keepdims=True)) if removal else inclusion
        written = jnp.concatenate([entering, others], axis=2)
    written = written.transpose(2, 1, 0)
    left = 1 - sum_into(written, columns.leftover, columns.leftovers + 1)[:-1]
    table = jnp.concatenate([written, jnp.where(jnp.abs(left) < ROUNDING, 0.0, left)])
    ones = jnp.ones((1, *table.shape[1:]))
    mix = []
    if columns.mix_look.size:
        seen = table[columns.mix_look]
        total = jnp.tensordot(columns.mix_siblings, seen, 1)
        share = jnp.concatenate([table, ones])[np.minimum(columns.mix_share, len(table))]
        mix = [share * seen / jnp.where(total > 0, total, 1.0)]
    return jnp.concatenate([table, *mix, ones * frame.waiting[:, None], ones]).transpose(1, 0, 2)


def admissible(table: Tensor) -> Tensor:
    return jax.lax.stop_gradient(table).min() >= -SLACK


def safe_log(x: Tensor) -> Tensor:
    """-inf at 0, with a gradient of 0 there rather than NaN."""
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1.0)), -jnp.inf)


def read_log_probabilities(table: Tensor, chain: Chain, runs: Runs) -> Tensor:
    """The log-probability of each read."""
    states = jnp.arange(len(chain.base))[:, None]
    by_run = table if table.shape[2] == 1 else table[:, :, runs.profile]

    def occasion(carry: tuple[Tensor, Tensor], now: tuple[Tensor, ...]) -> tuple[tuple[Tensor, Tensor], tuple]:
        (mass, log_scale), (time, weights, codes) = carry, now
        mass = jnp.where((runs.start == time) & (states == runs.state), 1.0, mass)
        before = mass if chain.entry is None else step(mass, chain.entry, weights)
        mass = step(before, chain.look, weights, chain.look_code[:, None] == codes)
        # Any scale gives the same log-probability, so it need not be differentiated.
        total = jax.lax.stop_gradient(mass).sum(axis=0)
        total = jnp.where(total > 1e-300, total, 1.0)
        mass *= 1 / total
        for move in chain.moves:
            mass = step(mass, move, weights)
        return (mass, log_scale + jnp.log(total)), (before, log_scale)

    count = len(runs.start)
    start = jnp.zeros((len(chain.base), count)), jnp.zeros(count)
    _, (before, log_scale) = jax.lax.scan(occasion, start, (jnp.arange(len(table)), by_run, runs.codes.T))
    mass = before[runs.read_time, :, runs.read_run].T
    weights = table[runs.read_time, :, runs.profile[runs.read_run]].T
    flow = rows_of(mass, chain.look.source) * rows_of(weights, chain.look.column)
    chance = jnp.where(chain.look_code[:, None] == runs.read_code, flow, 0.0).sum(axis=0)
    return safe_log(chance) + log_scale[runs.read_time, runs.read_run]
