"""Blocks made ready for compiled code: padded to shared sizes, and packed into two vectors."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mrdsl.arrays import Floats, Ints, Tensor
from mrdsl.bind.histories import Histories
from mrdsl.bind.parameters.frame import Frame
from mrdsl.bind.work.blocks import Block, rounded_up

from .runs import WholeRuns

_MANY_STATES = 16


class Packing(NamedTuple):
    """How to get a tree of arrays back from its two vectors. Equal packings can share compiled code."""

    tree: Any
    shapes: tuple[tuple[str, tuple[int, ...]], ...]

    def unpack(self, floats: Tensor, ints: Tensor) -> Any:
        leaves, used = [], [0, 0]
        for kind, shape in self.shapes:
            which, size = int(kind != "f"), math.prod(shape)
            leaf = (floats, ints)[which][used[which] : used[which] + size].reshape(shape)
            leaves.append(leaf > 0 if kind == "b" else leaf)
            used[which] += size
        return jax.tree.unflatten(self.tree, leaves)


def pack(tree: Any) -> tuple[Packing, Floats, Ints]:
    """A call costs time for each array that it is given, which is most of the cost of a small model."""
    leaves, structure = jax.tree.flatten(tree)
    floats = np.concatenate([np.zeros(1)[:0], *(leaf.ravel() for leaf in leaves if leaf.dtype.kind == "f")])
    ints = [leaf.ravel() for leaf in leaves if leaf.dtype.kind != "f"]
    shapes = tuple((leaf.dtype.kind.replace("u", "i"), leaf.shape) for leaf in leaves)
    return Packing(structure, shapes), floats, np.concatenate([np.zeros(0, dtype=np.int32), *ints], dtype=np.int32)


def without_ones(frame: Frame) -> Frame:
    """With None for a dt that is 1 throughout, so that no power is taken."""
    known: Any = [{k: None if k == "dt" and (v == 1).all() else v for k, v in site.items()} for site in frame.known]
    return frame._replace(known=tuple(known))


def _grown(array: Tensor, size: int, fill: int = 0) -> Tensor:
    grown = np.empty((size, *array.shape[1:]), dtype=array.dtype)
    grown[: len(array)], grown[len(array) :] = array, fill
    return grown


def _grown_runs(runs: Any, count: int, reads: int) -> Any:
    sizes = (reads if name.startswith("read_") else count for name in runs._fields)
    return runs._make(_grown(field, size) for field, size in zip(runs, sizes, strict=True))


def padded(blocks: Sequence[Block], least: int = 0) -> list[Block]:
    """The blocks at one size, of at least `least` runs and units. What is added has a count of 0."""

    def size(lengths: list[int]) -> int:
        return rounded_up(max(*lengths, least, 1))

    runs = max(len(block.runs.start) for block in blocks)
    # With many states even a few runs are costly, so less is added.
    sizes = range(16, 256, 16) if max(block.runs.state.max() for block in blocks) >= _MANY_STATES else (8, 16, 32)
    runs = next((small for small in sizes if max(runs, least) <= small), size([runs]))
    # Reads cost next to nothing, so there is room for as many as a few runs can have.
    room = min(1024, runs * blocks[0].runs.codes.shape[1] * 4)
    reads = size([room, *(len(block.runs.read_run) for block in blocks)])
    units = reads if blocks[0].piece_read is None else size([len(block.counts) for block in blocks])
    pieces = size([len(block.piece_read) for block in blocks if block.piece_read is not None])
    return [
        block._replace(
            frame=without_ones(block.frame),
            runs=_grown_runs(block.runs, runs, reads),
            counts=_grown(block.counts, units),
            piece_read=None if block.piece_read is None else _grown(block.piece_read, pieces),
            # A segment sum drops what is out of range.
            piece_unit=None if block.piece_unit is None else _grown(block.piece_unit, pieces, -1),
            lost=None,
        )
        for block in blocks
    ]


def with_own_profiles(block: Block) -> Block:
    """Where runs have few profiles in common, a copy of its profile for each: looking up a weight that has derivatives
    costs more than working it out again."""
    if block.caught or not isinstance(block.runs, WholeRuns) or len(block.runs.start) > 2.5 * len(block.frame.class_of):
        return block
    return block._replace(frame=block.frame.take(block.runs.profile), runs=block.runs._replace(profile=None))


def populations(blocks: Sequence[Block], not_yet: int) -> list[Block]:
    """Blocks of one size whose only runs are those of the animals never seen: one for each profile and node."""
    losses = rounded_up(max(len(block.lost.counts) if block.lost else 0 for block in blocks) + 1)

    def never_seen(block: Block) -> Block:
        assert block.population is not None
        codes = np.repeat(block.population.never_seen_codes, len(block.log_weights), axis=0)
        each, zeros = np.arange(len(codes)), np.zeros(len(codes), dtype=int)
        runs: Any = WholeRuns(None, zeros, zeros + not_yet, codes, zeros + codes.shape[1] - 1, each)
        return block._replace(
            frame=without_ones(block.frame),
            runs=runs,
            piece_read=None,
            piece_unit=None,
            counts=np.zeros(0),
            population=block.population._replace(never_seen=each.reshape(block.population.never_seen.shape)),
            lost=None if block.lost is None else Histories(*(_grown(x, losses) for x in block.lost)),
        )

    return list(map(never_seen, blocks))
