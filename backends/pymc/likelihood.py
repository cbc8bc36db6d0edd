"""The table of weights and the log-likelihood, as PyTensor graphs whose size does not grow with the data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from mrdsl.arrays import Tensor
from mrdsl.bind.layout import Layout
from mrdsl.bind.parameters.constraints import SLACK
from mrdsl.bind.parameters.frame import Frame
from mrdsl.bind.structure.states import Structure
from mrdsl.bind.weights.numeric import ROUNDING
from mrdsl.bind.work.blocks import Block

from .forward import read_log_probabilities
from .functions import still_left


class Terms(NamedTuple):
    by_node: Tensor  # (unit, node): the log-probability at each node, times the node's weight
    units: Tensor
    never_by_node: Tensor = None  # (profile, node): the same, of being real and never seen
    real: Tensor = None  # by profile
    seen: Tensor = None  # by profile: the chance of being real and seen


def weight_table(
    structure: Structure, frame: Frame, weights: Sequence[Tensor], inclusion: Tensor, removal: bool
) -> Tensor:
    """(profile, occasion, column). The weights of entry sum to the chance of being real."""
    columns, shape = structure.columns, (len(frame.class_of), len(frame.waiting))
    parts = [
        pt.broadcast_to(pt.as_tensor(np.float64(w) if isinstance(w, float) else w), (*shape, len(slots)))
        for w, slots in zip(weights, structure.slots, strict=True)
    ]
    written = pt.concatenate(parts, axis=2) if parts else pt.as_tensor(np.zeros((*shape, 0)))
    if structure.chain.entry is not None:
        # Entry's sites come first.
        entering, others = written[:, :, : len(columns.entering)], written[:, :, len(columns.entering) :]
        entering = entering * (still_left(entering.sum(axis=2, keepdims=True)) if removal else inclusion)
        written = pt.concatenate([entering, others], axis=2)
    parts = [pt.switch(columns.flipped, 1 - written, written)]
    if columns.leftovers:
        own = (columns.leftover[:, None] == np.arange(columns.leftovers)).astype(float)
        left = columns.whole + written.dot(own * np.where(columns.flipped, 1.0, -1.0)[:, None])
        # One term alone leaves no rounding error to clear away.
        doubtful = own.sum(axis=0) > 1
        parts.append(pt.switch(doubtful, pt.switch(pt.abs(left) < ROUNDING * written.dot(own), 0.0, left), left))
    last = np.stack([np.broadcast_to(frame.waiting, shape), np.ones(shape)], axis=2)
    if columns.mix_look.size:
        plain = pt.concatenate([*parts, np.zeros((*shape, len(columns.mix_look))), last], axis=2)
        seen = plain[:, :, columns.mix_look]
        parts.append(plain[:, :, columns.mix_share] * seen / pt.maximum(seen.dot(columns.mix_siblings), 1e-300))
    return pt.concatenate([*parts, last], axis=2)


def _over_nodes(by_node: Tensor, nodes: int) -> Tensor:
    if nodes == 1:
        return by_node[:, 0]
    top = pt.maximum(by_node.max(axis=1), np.float64(-1e300))
    return top + pt.log(pt.exp(by_node - top[:, None]).sum(axis=1))


def terms(layout: Layout, table: Tensor, block: Block) -> Terms:
    structure, nodes, units = layout.skeleton.structure, len(block.log_weights), len(block.counts)
    reads = read_log_probabilities(table, structure.chain, block.runs)
    by_node = reads
    if block.piece_read is not None:
        by_node = pt.inc_subtensor(pt.zeros(units * nodes, dtype="float64")[block.piece_unit], reads[block.piece_read])
    by_node = by_node.reshape((units, nodes)) + block.log_weights
    if block.population is None:
        return Terms(by_node, _over_nodes(by_node, nodes))
    never = reads[block.population.never_seen] + block.log_weights
    entering = table[:, :, : len(structure.columns.entering)].sum(axis=(1, 2))
    real = entering.reshape((len(block.population.seen), nodes)).dot(np.exp(block.log_weights))
    return Terms(by_node, _over_nodes(by_node, nodes), never, real, real - pt.exp(never).sum(axis=1))


def log_likelihood(layout: Layout, table: Tensor, theta: Tensor, block: Block, sum_out_size: bool) -> Tensor:
    """With `sum_out_size`, the full likelihood is summed over N with the prior 1/N, which leaves the conditional."""
    found, population = terms(layout, table, block), block.population
    counted = np.flatnonzero(block.counts)
    total = (found.units[counted] * block.counts[counted]).sum()
    if population is not None:
        n = population.seen
        if layout.likelihood == "pool":
            spare = np.flatnonzero(population.pool > n)
            total += ((population.pool - n)[spare] * pt.log1p(-found.seen[spare])).sum() if spare.size else 0
        elif layout.likelihood == "conditional" or sum_out_size:
            total -= (n * pt.log(found.seen)).sum()
        else:
            unseen = pt.exp(theta[population.unseen])
            log_never = pt.maximum(_over_nodes(found.never_by_node, len(block.log_weights)), -1e4)
            total += (unseen * log_never + pt.gammaln(unseen + n + 1) - pt.gammaln(unseen + 1)).sum()
            total += population.constant
    checked = table[:, :, : layout.skeleton.structure.columns.waiting]
    return pt.switch(pt.any(checked < -SLACK), np.float64(-np.inf), total)
