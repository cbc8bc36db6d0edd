"""Expected numbers of animals, for many tables of weights at once. Nothing is assigned in place, so that the PyMC
backend can pass a graph through."""

import numpy as np

from mrdsl.arrays import Floats, Ints
from mrdsl.bind.derive.scope import Census, ever_sets, membership
from mrdsl.bind.histories import Histories
from mrdsl.bind.problem import Problem
from mrdsl.bind.weights.numeric import step
from mrdsl.data.records import NOT_LOOKED_FOR


def by_group(problem: Problem, by_profile: Floats) -> Floats:
    """Sum (draw, profile, ...) into (draw, group, ...)."""
    return _summed(by_profile, problem.group, problem.layout.group_count)


def _summed(values: Floats, group: Ints, groups: int) -> Floats:
    """Along axis 1."""
    own = (np.flatnonzero(group == each) for each in range(groups))
    return np.stack([values[:, rows].sum(axis=1) if rows.size else 0 * values[:, 0] for rows in own], axis=1)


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
    flows, ever = (
        by_group(problem, flows * members[:, :, None, None, None]),
        by_group(problem, ever * members[:, :, None]),
    )
    if len(lost.counts):
        # What would have become of the animals that were lost on capture does not happen.
        lost_flows, lost_ever = _after(problem, table, lost)
        groups = problem.group[lost.profile], problem.layout.group_count
        flows = flows - _summed(lost_flows * lost.counts[:, None, None, None], *groups)
        ever = ever - _summed(lost_ever * lost.counts[:, None], *groups)
    return Census(flows, ever, *chances(problem, real, seen))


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
    flows, ever = [], np.zeros((len(table), len(looked), len(inside)))
    for time in range(layout.occasions):
        now, future = table[:, :, :, time][:, histories.profile, :, None], (time > histories.end)[:, None]
        mass, fresh = (step(x, chain.entry, now[..., chain.entry.column]) for x in (mass, fresh))
        flows.append(mass.sum(axis=2) @ is_state[:-1].T * future[:, :, None])
        any_outcome = np.where(looked[:, time, None], chain.outcomes, chain.look_code == NOT_LOOKED_FOR)
        open_ = np.where(future, any_outcome, chain.look_code == histories.codes[:, time, None])
        look = now[..., chain.look.column] * open_[:, None, None]
        mass = step(mass.sum(axis=3, keepdims=True) * is_state, chain.look, look)
        before, fresh = fresh, step(fresh * (1 - inside), chain.look, look)
        ever = ever + ((before + fresh) * inside).sum(axis=(2, 4)) * future
        total = np.where(future[:, 0], 1, mass.sum(axis=(2, 3, 4)))[:, :, None, None, None]
        mass, fresh = mass / total, fresh * (1 - inside) / total
        for move in chain.moves:
            mass, fresh = (step(x, move, now[..., move.column]) for x in (mass, fresh))
    return np.stack(flows, axis=2), ever
