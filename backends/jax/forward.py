"""The table of weights, and the scaled forward pass over it."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from mrdsl.arrays import Tensor
from mrdsl.bind.parameters.constraints import SLACK
from mrdsl.bind.parameters.frame import Frame
from mrdsl.bind.structure.chain import Chain
from mrdsl.bind.structure.states import Structure
from mrdsl.bind.weights.numeric import ROUNDING

from .edges import PICKING_MATRIX, look, step, steps, sum_into
from .functions import product, still_left
from .runs import MANY, AnyRuns, WholeRuns
from .sessions import first_chance

# Where many runs have weights of their own, each state and column is an array in a list: their sums fuse into a few
# loops, and a column that all runs share stays small. With more edges than this, that takes too long to compile;
# with very few, it is the quickest way for any runs.
_FEW_EDGES, _VERY_FEW_EDGES = 48, 20
_SPARSE_READS = 8


def as_lists(chain: Chain, width: int) -> bool:
    edges = sum(len(edges.source) for edges in (chain.entry, chain.look, *chain.moves) if edges is not None)
    return edges <= (_FEW_EDGES if width >= MANY else _VERY_FEW_EDGES)


def weight_table(
    structure: Structure, frame: Frame, weights: Sequence[Tensor], inclusion: Tensor, removal: bool
) -> Tensor:
    """(occasion, column, profile); or a list of columns, each (occasion, profile or 1).

    The weights of entry sum to the chance of being real."""
    columns, shape = structure.columns, (len(frame.class_of), len(frame.waiting))
    listed = as_lists(structure.chain, shape[0]) and not columns.mix_look.size
    parts = [
        w * jnp.ones((1 if listed else shape[0], shape[1], len(slots)))
        for w, slots in zip(weights, structure.slots, strict=True)
    ]
    if structure.chain.entry is not None:
        # Entry's sites come first.
        sites = int(np.searchsorted(np.cumsum([len(slots) for slots in structure.slots]), len(columns.entering))) + 1
        entering = jnp.concatenate([jnp.broadcast_to(part, (*shape, part.shape[2])) for part in parts[:sites]], axis=2)
        entering = entering if frame.sessions is None else entering * frame.sessions.opens[:, None]
        entering = entering / entering.sum(axis=(1, 2), keepdims=True) if columns.relative else entering
        parts[:sites] = [entering * (still_left(1 - entering.sum(axis=2, keepdims=True)) if removal else inclusion)]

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
    sessions, gates = frame.sessions, []
    if sessions is not None:
        closes = sessions.closes[:, None]
        blocks = [by_row(lambda x, moving: jnp.where(moving, x * closes, x), joined(blocks), columns.moving)]
        gates = [ones * closes, ones * (1 - closes)]
    if columns.mix_look.size:
        plain = joined([*blocks, ones])
        seen = plain[columns.mix_look]
        if sessions is not None:
            seen = seen * first_chance(plain[np.minimum(columns.mix_missed, len(plain) - 1)], sessions)
        total = jnp.tensordot(columns.mix_siblings, seen, 1)
        total = total if sessions is None else sessions.together @ total
        blocks.append(plain[np.minimum(columns.mix_share, len(plain) - 1)] * seen / jnp.where(total > 0, total, 1.0))
    table = joined([*blocks, ones * frame.waiting[:, None], *gates, ones])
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


def _by_run(table: Tensor, chain: Chain, runs: AnyRuns) -> Tensor:
    """With runs in place of profiles, unless there is one profile."""
    count = len(runs.start)

    def of_runs(weights: Tensor) -> Tensor:
        if (profiles := weights.shape[-1]) == 1 or runs.profile is None:
            return weights
        if profiles * count <= PICKING_MATRIX:
            return product(weights, jnp.arange(profiles)[:, None] == runs.profile)
        return weights[..., runs.profile]

    if not isinstance(table, list) and table.shape[2] > 1 and as_lists(chain, count):
        table = list(table.transpose(1, 0, 2))
    return jax.tree.map(of_runs, table)


def code_chances(table: Tensor, chain: Chain, runs: AnyRuns) -> tuple[Tensor, Tensor]:
    """By (code, occasion, run): the chance of that code and of the run's codes before it, divided by a scale; and by
    (occasion, run) the log of that scale. The last code is "not looked for". For whole runs, both are by run alone."""
    states = jnp.arange(len(chain.base))[:, None]
    table, (count, occasions) = _by_run(table, chain, runs), runs.codes.shape
    listed = isinstance(table, list)

    def occasion(carry: tuple[Tensor, Tensor], now: tuple[Tensor, ...]) -> tuple[tuple[Tensor, Tensor], Tensor]:
        (mass, ended), (time, weights, codes) = carry, now
        starting = (runs.start == time) & (states == runs.state)
        mass = jax.tree.map(jnp.add, mass, list(starting) if listed else starting)
        mass, by_code = look(mass if chain.entry is None else step(mass, chain.entry, weights), chain, weights, codes)
        total = sum(mass) if listed else mass.sum(axis=0)
        # Any scale gives the same log-probability, so it need not be differentiated.
        scale = jax.lax.stop_gradient(total)
        scale = jnp.where(scale > 1e-300, scale, 1.0)
        mass = jax.tree.map(lambda row: row * (1 / scale), mass)
        mass = steps(mass, chain.moves, weights)
        if isinstance(runs, WholeRuns):
            log_scale = ended[1] + jnp.where(time < runs.end, jnp.log(scale), 0.0)
            return (mass, (jnp.where(time == runs.end, total, ended[0]), log_scale)), None
        return (mass, ended + jnp.log(scale)), (by_code, ended)

    mass = jnp.zeros((len(chain.base), count))
    start = (list(mass) if listed else mass, (mass[0], mass[0]) if isinstance(runs, WholeRuns) else mass[0])
    # Otherwise the way back keeps what passed along every edge, and fresh memory costs more than the arithmetic.
    body = jax.checkpoint(occasion, prevent_cse=False) if count >= MANY else occasion
    (_, ended), by_time = jax.lax.scan(body, start, (jnp.arange(occasions), table, runs.codes.T))
    if isinstance(runs, WholeRuns):
        return ended
    chances, log_scale = by_time
    return jnp.stack(chances) if listed else chances.transpose(1, 0, 2), log_scale


def _places(runs: AnyRuns) -> tuple[Tensor, ...]:
    """Of the reads among the chances."""
    return (runs.read_run,) if isinstance(runs, WholeRuns) else (runs.read_code, runs.read_time, runs.read_run)


def read(found: tuple[Tensor, Tensor], runs: AnyRuns, which: Tensor = slice(None)) -> Tensor:
    """The log-probability of each read, or of some."""
    (chances, log_scale), places = found, tuple(index[which] for index in _places(runs))
    return safe_log(chances[places]) + log_scale[places[-2:]]


def weighted_reads(found: tuple[Tensor, Tensor], runs: AnyRuns, counts: Tensor) -> Tensor:
    """The sum of `counts` times the reads. Unless few chances are read, the counts are moved and not the chances, which
    have derivatives."""
    chances, log_scale = found
    if chances.size > max(_SPARSE_READS * len(counts), 20_000):
        return jnp.sum(counts * jnp.where(counts > 0, read(found, runs), 0.0))
    spread = jnp.zeros(chances.shape).at[_places(runs)].add(counts)
    return jnp.sum(spread * (safe_log(jnp.where(spread > 0, chances, 1.0)) + log_scale))
