"""The expected numbers in flocks that each have a pool, over NumPy or JAX."""

import math
from typing import Any, NamedTuple

import numpy as np

from mrdsl.arrays import Floats, Ints, Tensor
from mrdsl.bind.derive.scope import ever_sets, membership
from mrdsl.bind.flocks.grid import DIE, ENTER, SURVIVE, Selection, ShareGrid, flocks_of, selection
from mrdsl.bind.flocks.limits import live_state
from mrdsl.bind.layout import Layout
from mrdsl.bind.parameters.frame import Frame
from mrdsl.bind.problem import Problem


class Pools(NamedTuple):
    frame: Frame
    selection: Selection
    places: Ints  # (flock, entered, dead)
    size: Floats
    seen: Floats


def pools_of(problem: Problem) -> Pools:
    grid, flocks = ShareGrid(problem), flocks_of(problem)
    largest = max(flock.pool for flock in flocks)
    places = np.array([grid.square(flock.profile, largest) for flock in flocks])
    return Pools(
        problem.layout.frame(grid.profiles()), selection(problem.layout), places, problem.pool, problem.seen_by_group
    )


def flock_flows(xp: Any, layout: Layout, entered: Tensor, dead: Tensor) -> tuple[Tensor, Tensor]:
    """The flows and the numbers ever in each set, from the numbers that have entered and died by (..., occasion)."""
    live = layout.graph.states.index(live_state(layout.graph))

    def before(x: Tensor) -> Tensor:
        return xp.concatenate([xp.zeros_like(x[..., :1]), x[..., :-1]], axis=-1)

    moves = {
        (2, live): entered - before(entered),
        (live, live): before(entered) - dead,
        (live, 1 - live): dead - before(dead),
        (1 - live, 1 - live): before(dead),
    }
    flows = xp.stack([moves.get((a, b), 0 * dead) for a in range(3) for b in range(2)], axis=-1)
    inside = membership(layout.graph, ever_sets(layout.graph))
    return flows.reshape(*dead.shape, 3, 2), xp.where(inside[:, live], entered[..., -1:], dead[..., -1:])


def expected_numbers(xp: Any, rates: Tensor, pools: Pools) -> tuple[Tensor, Tensor]:
    """The numbers expected to have entered and to have died, by (flock, occasion), from their joint distribution."""
    count = np.arange(pools.places.shape[1])
    ways = np.array([[math.comb(n, k) for k in count] for n in count], dtype=float)

    def binomial(size: Tensor, k: Tensor, chance: Tensor, against: Tensor) -> Tensor:
        valid = (k >= 0) & (k <= size)
        size, k = xp.where(valid, size, 0), xp.where(valid, k, 0)
        logs = k * xp.log(xp.maximum(chance, 1e-100)) + (size - k) * xp.log(xp.maximum(against, 1e-100))
        return xp.asarray(ways)[size, k] * xp.exp(logs) * valid

    entering = rates[pools.places[:, 0, 0], :, ENTER]
    outside = 1 - xp.cumsum(entering, axis=1) + entering
    hazard = (entering / xp.maximum(outside, 1e-100))[:, :, None, None]
    size, gained = pools.size.astype(int)[:, None, None], count - count[:, None]
    chance, dead = xp.ones((len(entering), 1, 1)) * (count[:, None] + count == 0), []
    for time in range(rates.shape[1]):
        step = binomial(size - count[:, None], gained, hazard[:, time], 1 - hazard[:, time])
        chance = xp.einsum("fed,feg->fgd", chance, step)
        dead.append(chance.sum(axis=1) @ count)
        own = rates[pools.places, time][:, :, :, None]
        deaths = binomial(-gained[:, :, None], gained, own[..., DIE], own[..., SURVIVE])
        chance = xp.einsum("fed,fedg->feg", chance, deaths)
    return xp.cumsum(entering, axis=1) * pools.size[:, None], xp.stack(dead, axis=1)
