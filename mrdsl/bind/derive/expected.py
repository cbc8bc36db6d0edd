"""Expected numbers of animals, in NumPy, for many tables of weights at once."""

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind.derive.scope import Census, ever_sets, membership
from mrdsl.bind.histories import Histories
from mrdsl.bind.problem import Problem
from mrdsl.bind.weights.numeric import step
from mrdsl.data.records import NOT_LOOKED_FOR


def by_group(problem: Problem, by_profile: Floats) -> Floats:
    """Sum (draw, profile, ...) into (draw, group, ...)."""
    total = np.zeros((len(by_profile), problem.layout.group_count, *by_profile.shape[2:]))
    np.add.at(total.swapaxes(0, 1), problem.group, by_profile.swapaxes(0, 1))
    return total


def chances(problem: Problem, real: Floats, seen: Floats) -> tuple[Floats, Floats]:
    """`inclusion` and `detected` by group, from each profile's chance of being real, and of being real and seen."""
    count = problem.seen_by_group
    return by_group(problem, problem.seen * real) / count, count / by_group(problem, problem.seen * real / seen)


def expected_census(problem: Problem, table: Floats, real: Floats, seen: Floats, members: Floats) -> Census:
    """`table` is (draw, profile and node, occasion, column). The others are (draw, profile): the chance of being real,
    that of being real and seen, and the number of animals to which these apply."""
    profiles, lost = len(problem.profiles), problem.modelled.take(problem.histories.lost)
    everyone = problem.never_seen(np.arange(profiles))._replace(end=np.full(profiles, -1))
    flows, ever = _after(problem, table, everyone)
    flows, ever = flows * members[:, :, None, None, None], ever * members[:, :, None]
    if len(lost.counts):
        # What would have become of the animals that were lost on capture does not happen.
        lost_flows, lost_ever = _after(problem, table, lost)
        np.subtract.at(
            flows.swapaxes(0, 1), lost.profile, (lost_flows * lost.counts[:, None, None, None]).swapaxes(0, 1)
        )
        np.subtract.at(ever.swapaxes(0, 1), lost.profile, (lost_ever * lost.counts[:, None]).swapaxes(0, 1))
    return Census(by_group(problem, flows), by_group(problem, ever), *chances(problem, real, seen))


def _after(problem: Problem, table: Floats, histories: Histories) -> tuple[Floats, Floats]:
    """Given each history up to its end: the flows after that, and the chance of first entering each set after that."""
    layout = problem.layout
    chain, graph, weights = layout.skeleton.structure.chain, layout.graph, np.exp(problem.nodes[1])
    assert chain.entry is not None
    table = table.reshape(len(table), -1, len(weights), *table.shape[2:])
    states = len(graph.states)
    is_state = (chain.base == np.r_[np.arange(states), -1][:, None]).astype(float)
    inside = membership(graph, ever_sets(graph)) @ is_state[:-1]
    looked = layout.fieldwork.looked[problem.profiles.class_of[histories.profile]]
    # Both are (draw, history, node, which, state): by the state before, and by the set not yet entered.
    start = np.zeros((len(table), len(looked), len(weights), 1, len(chain.base)))
    start[..., -1] = weights[:, None]
    mass, fresh = start * is_state, start * np.ones_like(inside)
    flows = np.zeros((len(table), len(looked), layout.occasions, states + 1, states))
    ever = np.zeros((len(table), len(looked), len(inside)))
    for time in range(layout.occasions):
        now, future = table[:, :, :, time][:, histories.profile, :, None], (time > histories.end)[:, None]
        mass, fresh = (step(x, chain.entry, now[..., chain.entry.column]) for x in (mass, fresh))
        flows[:, :, time] = mass.sum(axis=2) @ is_state[:-1].T * future[:, :, None]
        any_outcome = np.where(looked[:, time, None], chain.outcomes, chain.look_code == NOT_LOOKED_FOR)
        open_ = np.where(future, any_outcome, chain.look_code == histories.codes[:, time, None])
        look = now[..., chain.look.column] * open_[:, None, None]
        mass = step(mass.sum(axis=3, keepdims=True) * is_state, chain.look, look)
        before, fresh = fresh, step(fresh * (1 - inside), chain.look, look)
        ever += ((before + fresh) * inside).sum(axis=(2, 4)) * future
        total = np.where(future[:, 0], 1, mass.sum(axis=(2, 3, 4)))[:, :, None, None, None]
        mass, fresh = mass / total, fresh * (1 - inside) / total
        for move in chain.moves:
            mass, fresh = (step(x, move, now[..., move.column]) for x in (mass, fresh))
    return flows, ever
