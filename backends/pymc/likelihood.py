"""The table of weights and the log-likelihood, as PyTensor graphs whose size does not grow with the data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from mrdsl.arrays import Floats, Ints, Tensor
from mrdsl.bind.layout import Layout
from mrdsl.bind.parameters.constraints import SLACK
from mrdsl.bind.parameters.frame import Frame, Sessions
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
        entering = entering if frame.sessions is None else entering * frame.sessions.opens[:, None]
        entering = entering / entering.sum(axis=(1, 2), keepdims=True) if columns.relative else entering
        entering = entering * (still_left(entering.sum(axis=2, keepdims=True)) if removal else inclusion)
        written = pt.concatenate([entering, others], axis=2)
    parts = [pt.switch(columns.flipped, 1 - written, written)]
    if columns.leftovers:
        own = (columns.leftover[:, None] == np.arange(columns.leftovers)).astype(float)
        left = columns.whole + written.dot(own * np.where(columns.flipped, 1.0, -1.0)[:, None])
        # One term alone leaves no rounding error to clear away.
        doubtful = own.sum(axis=0) > 1
        parts.append(pt.switch(doubtful, pt.switch(pt.abs(left) < ROUNDING * written.dot(own), 0.0, left), left))
    sessions, gates = frame.sessions, []
    if sessions is not None:
        parts = [pt.concatenate(parts, axis=2) * np.where(columns.moving, sessions.closes[:, None], 1.0)]
        gates = [sessions.closes, 1 - sessions.closes]
    last = np.stack([np.ones(shape) * own for own in [frame.waiting, *gates, np.ones(1)]], axis=2)
    if columns.mix_look.size:
        plain = pt.concatenate([*parts, np.zeros((*shape, len(columns.mix_look))), last], axis=2)
        seen = plain[:, :, columns.mix_look]
        if sessions is not None:
            seen = (
                seen
                * sessions.looked
                * pt.exp(_summed(sessions.earlier, _log_missed(plain, columns.mix_missed, sessions)))
            )
        total = seen.dot(columns.mix_siblings)
        total = total if sessions is None else _summed(sessions.together, total)
        parts.append(plain[:, :, columns.mix_share] * seen / pt.maximum(total, 1e-300))
    return pt.concatenate([*parts, last], axis=2)


def _log_missed(table: Tensor, columns: Ints, sessions: Sessions) -> Tensor:
    return pt.log(pt.maximum(table[:, :, columns], 1e-300)) * sessions.looked


def _summed(matrix: Floats, x: Tensor) -> Tensor:
    """Along axis 1, the occasions that each row of the matrix picks."""
    return x.transpose(0, 2, 1).dot(matrix.T).transpose(0, 2, 1)


def _session_terms(layout: Layout, table: Tensor, theta: Tensor, block: Block) -> Tensor:
    """The binomial for the number caught in each session, of which each profile has its share."""
    caught, counting, sessions = block.caught, layout.counting, block.frame.sessions
    assert caught is not None and caught.unseen is not None and counting is not None and sessions is not None
    by_session = _summed(1.0 * layout.covariates.time.membership, _log_missed(table, counting.missed, sessions))
    profile, session, kind = own = np.nonzero(caught.unseen >= 0)
    log_never = by_session[profile * len(block.log_weights), session, kind]
    unseen, n = pt.exp(theta[caught.unseen[own]]), caught.total[own]
    ways = pt.gammaln(unseen + n + 1) - pt.gammaln(unseen + 1)
    return (caught.share[profile] * (n * pt.log1p(-pt.exp(log_never)) + unseen * log_never + ways)).sum()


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
    if block.caught is not None and block.caught.unseen is not None and not sum_out_size:
        total += _session_terms(layout, table, theta, block)
    checked = table[:, :, : layout.skeleton.structure.columns.waiting]
    return pt.switch(pt.any(checked < -SLACK), np.float64(-np.inf), total)
