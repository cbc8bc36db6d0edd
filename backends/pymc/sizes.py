"""What a prior on the number ever present adds to the log density. See bind/sizes.py."""

from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from mrdsl.arrays import Tensor
from mrdsl.bind.layout import Layout
from mrdsl.bind.sizes import SizePrior, size_priors
from mrdsl.bind.structure.chain import Runs
from mrdsl.bind.work.blocks import Block

from .likelihood import terms
from .variables import Setting, summed_out


def priors_of(layout: Layout, block: Block) -> list[SizePrior]:
    population = block.population
    return size_priors(layout, population.group, population.seen, population.pool) if population else []


def never_seen_only(block: Block) -> Block:
    assert block.population is not None
    reads, runs = block.population.never_seen.ravel(), block.runs
    own, each = runs.read_run[reads], np.arange(len(reads))
    starts = runs.profile[own], runs.start[own], runs.state[own], runs.codes[own]
    return block._replace(
        runs=Runs(*starts, each, runs.read_time[reads], runs.read_code[reads]),
        piece_read=None,
        piece_unit=None,
        counts=np.zeros(len(block.population.seen)),
        population=block.population._replace(never_seen=each.reshape(block.population.never_seen.shape)),
    )


def log_factor(layout: Layout, table: Tensor, block: Block) -> Tensor:
    """The likelihood has N summed out under the default prior. This makes that the sum under the written one."""
    assert block.population is not None
    found, n, total = terms(layout, table, never_seen_only(block)), block.population.seen, pt.as_tensor(np.float64(0))
    log_odds = pt.log(pt.maximum(pt.exp(found.never_by_node).sum(axis=1), 1e-300))
    if layout.likelihood == "pool":
        # Of a spare member's being real and never seen, against its not being real.
        log_unreal = pt.log(pt.maximum(1 - found.real, 1e-300))
        log_odds, rest = log_odds - log_unreal, (block.population.pool - n) * (log_unreal - pt.log1p(-found.seen))
    else:
        rest = n * pt.log(found.seen)
    for own in priors_of(layout, block):
        bins = own.log_weights + log_odds[own.profile] * own.middles
        total += bins.max() + pt.log(pt.exp(bins - bins.max()).sum()) + rest[own.profile]
    return total


def declare(settings: Sequence[Setting], factor: Callable[[Tensor], Tensor], fit: Callable[[Tensor], Tensor]) -> None:
    """Add the factor to the model that is open. Where indicators are summed out, it goes inside that sum."""
    if len(settings) == 1:
        pm.Potential("prior of N", factor(settings[0].theta))
    else:
        pm.Potential("prior of N", summed_out(settings, lambda x: fit(x) + factor(x)) - summed_out(settings, fit))
