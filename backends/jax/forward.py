"""The table of weights, and the scaled forward pass over it."""

from collections.abc import Callable, Sequence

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
# For many runs on few edges, each state and column is an array of its own, in a list: their sums fuse into a few loops.
_MANY_RUNS, _FEW_EDGES = 256, 24


def rows_of(array: Tensor, rows: Ints) -> Tensor:
    small = len(rows) * len(array) <= _PICKING_MATRIX
    return jnp.tensordot(np.eye(len(array))[rows], array, 1) if small else array[rows]


def sum_into(terms: Tensor, targets: Ints, count: int) -> Tensor:
    """Add the rows of `terms`, an array or a list, into `count` rows."""
    if isinstance(terms, list):
        rows = [[terms[i] for i in np.flatnonzero(targets == target)] for target in range(count)]
        return [sum(row[1:], row[0]) if row else jnp.zeros_like(terms[0] if terms else 0.0) for row in rows]
    if len(targets) * count <= _PICKING_MATRIX:
        return jnp.tensordot(np.eye(count)[targets].T, terms, 1)
    return jax.ops.segment_sum(terms, targets, count)


def flows(mass: Tensor, edges: Edges, weights: Tensor) -> Tensor:
    """What passes along each edge, from mass (state, ...) with weights (column, profile or run)."""
    if isinstance(mass, list):
        one = len(weights) - 1
        return [mass[s] if c == one else mass[s] * weights[c] for s, c in zip(edges.source, edges.column, strict=True)]
    by_edge = rows_of(weights, edges.column)
    return rows_of(mass, edges.source) * by_edge.reshape(len(by_edge), *[1] * (mass.ndim - 2), -1)


def _where_open(flow: Tensor, open_: Tensor) -> Tensor:
    return [row * own for row, own in zip(flow, open_, strict=True)] if isinstance(flow, list) else flow * open_


def step(mass: Tensor, edges: Edges, weights: Tensor, open_: Tensor | None = None) -> Tensor:
    """Move mass along the edges that are open (edge, ...)."""
    flow = flows(mass, edges, weights)
    return sum_into(flow if open_ is None else _where_open(flow, open_), edges.target, len(mass))


def weight_table(
    structure: Structure, frame: Frame, weights: Sequence[Tensor], inclusion: Tensor, removal: bool
) -> Tensor:
    """(occasion, column, profile); or a list of columns, each (occasion, profile or 1).

    The weights of entry sum to the chance of being real."""
    columns, shape = structure.columns, (len(frame.class_of), len(frame.waiting))
    listed = shape[0] >= _MANY_RUNS and columns.one <= _FEW_EDGES and not columns.mix_look.size
    parts = [
        w * jnp.ones((1 if listed else shape[0], shape[1], len(slots)))
        for w, slots in zip(weights, structure.slots, strict=True)
    ]
    if structure.chain.entry is not None:
        # Entry's sites come first.
        sites = int(np.searchsorted(np.cumsum([len(slots) for slots in structure.slots]), len(columns.entering))) + 1
        entering = jnp.concatenate([jnp.broadcast_to(part, (*shape, part.shape[2])) for part in parts[:sites]], axis=2)
        parts[:sites] = [entering * (product_before(1 - entering.sum(axis=2, keepdims=True)) if removal else inclusion)]

    def joined(blocks: Sequence[Tensor]) -> Tensor:
        return [row for block in blocks for row in block] if listed else jnp.concatenate(blocks)

    def by_row(function: Callable[..., Tensor], *arrays: Tensor) -> Tensor:
        if listed:
            return [function(*row) for row in zip(*arrays, strict=True)]
        return function(*(array if array.ndim == 3 else array[:, None, None] for array in arrays))

    ones = jnp.ones((1, shape[1], 1 if listed else shape[0]))
    found = joined([ones[:0], *(part.transpose(2, 1, 0) for part in parts)])
    signed = by_row(jnp.multiply, found, np.where(columns.flipped, 1.0, -1.0))
    net, size = (
        sum_into(x, columns.leftover, columns.leftovers + 1)[:-1] for x in (signed, jax.lax.stop_gradient(found))
    )
    left = by_row(
        lambda whole, net, size: jnp.where(jnp.abs(whole + net) < ROUNDING * size, 0.0, whole + net),
        columns.whole,
        net,
        size,
    )
    blocks = [by_row(jnp.subtract, columns.flipped * 1.0, signed), left]
    if columns.mix_look.size:
        plain = joined([*blocks, ones])
        seen = plain[columns.mix_look]
        total = jnp.tensordot(columns.mix_siblings, seen, 1)
        blocks.append(plain[np.minimum(columns.mix_share, len(plain) - 1)] * seen / jnp.where(total > 0, total, 1.0))
    table = joined([*blocks, ones * frame.waiting[:, None], ones])
    return table if listed else table.transpose(1, 0, 2)


def as_array(table: Tensor, frame: Frame) -> Tensor:
    """(occasion, column, profile)."""
    if not isinstance(table, list):
        return table
    return jnp.stack([jnp.broadcast_to(column, (len(column), len(frame.class_of))) for column in table], axis=1)


def admissible(table: Tensor) -> Tensor:
    return jnp.array([leaf.min() for leaf in jax.tree.leaves(jax.lax.stop_gradient(table))]).min() >= -SLACK


def safe_log(x: Tensor) -> Tensor:
    """-inf at 0, with a gradient of 0 there rather than NaN."""
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1.0)), -jnp.inf)


def code_chances(table: Tensor, chain: Chain, runs: Runs) -> tuple[Tensor, Tensor]:
    """By (code, occasion, run): the chance of that code and of the run's codes before it, divided by a scale; and by
    (occasion, run) the log of that scale. The last code is "not looked for"."""
    states, codes_and_dot = jnp.arange(len(chain.base))[:, None], chain.look_code.max() + 2
    count, occasions = runs.codes.shape
    if not isinstance(table, list) and count >= _MANY_RUNS and table.shape[1] <= _FEW_EDGES:
        table = list(table.transpose(1, 0, 2))
    listed = isinstance(table, list)

    def by_run(weights: Tensor) -> Tensor:
        if (profiles := weights.shape[-1]) == 1:
            return weights
        if profiles * count <= _PICKING_MATRIX:
            return weights @ (jnp.arange(profiles)[:, None] == runs.profile)
        return weights[..., runs.profile]

    def occasion(mass: Tensor, now: tuple[Tensor, ...]) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        time, weights, codes = now
        starting = (runs.start == time) & (states == runs.state)
        mass = jax.tree.map(jnp.add, mass, list(starting) if listed else starting)
        flow = flows(mass if chain.entry is None else step(mass, chain.entry, weights), chain.look, weights)
        chances = sum_into(flow, chain.look_code % codes_and_dot, codes_and_dot)
        mass = sum_into(_where_open(flow, chain.look_code[:, None] == codes), chain.look.target, len(mass))
        # Any scale gives the same log-probability, so it need not be differentiated.
        total = jax.lax.stop_gradient(sum(mass) if listed else mass.sum(axis=0))
        total = jnp.where(total > 1e-300, total, 1.0)
        mass = jax.tree.map(lambda row: row * (1 / total), mass)
        for move in chain.moves:
            mass = step(mass, move, weights)
        return mass, (chances, jnp.log(total))

    start = jnp.zeros((len(chain.base), count))
    steps = (jnp.arange(occasions), jax.tree.map(by_run, table), runs.codes.T)
    _, (chances, logs) = jax.lax.scan(occasion, list(start) if listed else start, steps)
    return jnp.stack(chances) if listed else chances.transpose(1, 0, 2), jnp.cumsum(logs, axis=0) - logs


def read(found: tuple[Tensor, Tensor], runs: Runs, which: Tensor = slice(None)) -> Tensor:
    """The log-probability of each read, or of some."""
    (chances, log_scale), time, run = found, runs.read_time[which], runs.read_run[which]
    return safe_log(chances[runs.read_code[which], time, run]) + log_scale[time, run]


def weighted_reads(found: tuple[Tensor, Tensor], runs: Runs, counts: Tensor) -> Tensor:
    """The sum of `counts` times the reads. The counts are moved and not the chances, which have derivatives."""
    chances, log_scale = found
    spread = jnp.zeros(chances.shape).at[runs.read_code, runs.read_time, runs.read_run].add(counts)
    return jnp.sum(spread * (safe_log(jnp.where(spread > 0, chances, 1.0)) + log_scale))
