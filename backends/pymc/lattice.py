"""The log-likelihood of flocks."""

import numpy as np
import pytensor.tensor as pt

from mrdsl.arrays import Ints, Tensor
from mrdsl.bind.flocks.grid import ENTER, Selection
from mrdsl.bind.flocks.lattice import FlockBlock
from mrdsl.bind.layout import Layout
from mrdsl.bind.parameters.constraints import SLACK


def rates_of(table: Tensor, selection: Selection) -> Tensor:
    """(profile, occasion, rate)."""
    survive = table.dot(selection.stay[:, :1])
    for step in range(1, selection.stay.shape[1]):
        survive = survive * table.dot(selection.stay[:, step : step + 1])
    return pt.concatenate(
        [table.dot(selection.enter[:, None]), survive, 1 - survive, table.dot(selection.look)], axis=2
    )


def finite_log(x: Tensor) -> Tensor:
    """The log of 0 is only very low, so that a power of 0 cancels it and any other leaves nothing."""
    return pt.switch(x > 0, pt.log(pt.maximum(x, 1e-300)), np.float64(-1e6))


def _sum_into(terms: Tensor, targets: Ints, count: int) -> Tensor:
    return pt.inc_subtensor(pt.zeros(count, dtype="float64")[targets], terms)


def by_flock(layout: Layout, table: Tensor, block: FlockBlock) -> Tensor:
    rates, flocks = rates_of(table, block.selection), len(block.home)
    logs = finite_log(rates).ravel()
    mass, total = pt.as_tensor(np.ones(flocks)), pt.as_tensor(np.zeros(flocks))
    for stage in (stage for stages in block.stages for stage in stages):
        weights = pt.exp(stage.log_ways + (logs[stage.rates] * stage.powers).sum(axis=1))
        mass = _sum_into(mass[stage.source] * weights, stage.target, len(stage.flock))
        scale = _sum_into(mass, stage.flock, flocks)
        mass, total = mass / pt.maximum(scale, 1e-300)[stage.flock], total + pt.log(scale)
    if layout.likelihood == "pool":
        not_real = finite_log(1 - rates[:, :, ENTER][block.home].sum(axis=1))[block.ending.flock]
        total += pt.log(_sum_into(mass * pt.exp(block.ending.absent * not_real), block.ending.flock, flocks))
    return total


def log_likelihood(layout: Layout, table: Tensor, theta: Tensor, block: FlockBlock, sum_out_size: bool) -> Tensor:
    return pt.switch(pt.any(table < -SLACK), np.float64(-np.inf), by_flock(layout, table, block).sum())
