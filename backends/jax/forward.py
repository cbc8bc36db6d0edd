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

# Picking rows by a product with a 0/1 matrix needs no code compiled for it, or for its derivatives. Past this size the
# matrix costs more than that saves.
_PICKING_MATRIX = 2048
# For many runs on few edges, sums that are written out fuse into one loop.
_MANY_RUNS, _FEW_EDGES = 512, 24


def _written_out(rows: Ints, array: Tensor) -> bool:
    return len(rows) <= _FEW_EDGES and array[0].size >= _MANY_RUNS


def rows_of(array: Tensor, rows: Ints) -> Tensor:
    if len(rows) and _written_out(rows, array):
        return [array[i] for i in rows]
    return (
        jnp.tensordot(np.eye(len(array))[rows], array, 1) if len(rows) * len(array) <= _PICKING_MATRIX else array[rows]
    )


def sum_into(terms: Tensor, targets: Ints, count: int) -> Tensor:
    """Add the rows of `terms`, an array or a list, into `count` rows."""
    if len(targets) and _written_out(targets, terms):
        rows = [[terms[i] for i in np.flatnonzero(targets == target)] for target in range(count)]
        return jnp.stack([sum(row[1:], row[0]) if row else jnp.zeros(terms[0].shape) for row in rows])
    if len(targets) * count <= _PICKING_MATRIX:
        return jnp.tensordot(np.eye(count)[targets].T, terms, 1)
    return jax.ops.segment_sum(terms, targets, count)


def flows(mass: Tensor, edges: Edges, weights: Tensor) -> Tensor:
    """What passes along each edge, from mass (state, ...) with weights (column, ...)."""
    if _written_out(edges.source, mass):
        one = len(weights) - 1
        return [mass[s] if c == one else mass[s] * weights[c] for s, c in zip(edges.source, edges.column, strict=True)]
    by_edge = jnp.asarray(rows_of(weights, edges.column))
    return rows_of(mass, edges.source) * by_edge.reshape(len(by_edge), *[1] * (mass.ndim - weights.ndim), -1)


def _where_open(flow: Tensor, open_: Tensor) -> Tensor:
    return [row * own for row, own in zip(flow, open_, strict=True)] if isinstance(flow, list) else flow * open_


def step(mass: Tensor, edges: Edges, weights: Tensor, open_: Tensor | None = None) -> Tensor:
    """Move mass along the edges that are open (edge, ...)."""
    flow = flows(mass, edges, weights)
    return sum_into(flow if open_ is None else _where_open(flow, open_), edges.target, len(mass))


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
    found, flipped = written.transpose(2, 1, 0), columns.flipped[:, None, None]
    signed = found * np.where(flipped, 1.0, -1.0)
    left = columns.whole[:, None, None] + sum_into(signed, columns.leftover, columns.leftovers + 1)[:-1]
    size = sum_into(jax.lax.stop_gradient(found), columns.leftover, columns.leftovers + 1)[:-1]
    table = jnp.concatenate([flipped - signed, jnp.where(jnp.abs(left) < ROUNDING * size, 0.0, left)])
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


def code_chances(table: Tensor, chain: Chain, runs: Runs) -> tuple[Tensor, Tensor]:
    """By (occasion, code, run): the chance of that code and of the run's codes before it, divided by a scale; and by
    (occasion, run) the log of that scale. The last code is "not looked for"."""
    states, codes_and_dot = jnp.arange(len(chain.base))[:, None], chain.look_code.max() + 2
    count, profiles = len(runs.start), table.shape[2]
    if profiles == 1:
        by_run = table
    elif profiles * count <= _PICKING_MATRIX:
        by_run = table @ (jnp.arange(profiles)[:, None] == runs.profile)
    else:
        by_run = table[:, :, runs.profile]

    def occasion(mass: Tensor, now: tuple[Tensor, ...]) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        time, weights, codes = now
        mass += (runs.start == time) & (states == runs.state)
        flow = flows(mass if chain.entry is None else step(mass, chain.entry, weights), chain.look, weights)
        chances = sum_into(flow, chain.look_code % codes_and_dot, codes_and_dot)
        mass = sum_into(_where_open(flow, chain.look_code[:, None] == codes), chain.look.target, len(mass))
        # Any scale gives the same log-probability, so it need not be differentiated.
        total = jax.lax.stop_gradient(mass).sum(axis=0)
        total = jnp.where(total > 1e-300, total, 1.0)
        mass *= 1 / total
        for move in chain.moves:
            mass = step(mass, move, weights)
        return mass, (chances, jnp.log(total))

    start = jnp.zeros((len(chain.base), count))
    _, (chances, logs) = jax.lax.scan(occasion, start, (jnp.arange(len(table)), by_run, runs.codes.T))
    return chances, jnp.cumsum(logs, axis=0) - logs


def read(found: tuple[Tensor, Tensor], runs: Runs, which: Tensor = slice(None)) -> Tensor:
    """The log-probability of each read, or of some."""
    (chances, log_scale), time, run = found, runs.read_time[which], runs.read_run[which]
    return safe_log(chances[time, runs.read_code[which], run]) + log_scale[time, run]


def weighted_reads(found: tuple[Tensor, Tensor], runs: Runs, counts: Tensor) -> Tensor:
    """The sum of `counts` times the reads. The counts are moved and not the chances, which have derivatives."""
    chances, log_scale = found
    spread = jnp.zeros(chances.shape).at[runs.read_time, runs.read_code, runs.read_run].add(counts)
    return jnp.sum(spread * (safe_log(jnp.where(spread > 0, chances, 1.0)) + log_scale[:, None]))
