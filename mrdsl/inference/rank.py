"""What a model can estimate from any amount of data: the rank of the Jacobian of the expected counts of histories."""

import itertools
from dataclasses import replace
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from mrdsl.arrays import Bools, Floats, Ints
from mrdsl.bind.centre import near_central
from mrdsl.bind.counting import chance_caught
from mrdsl.bind.flocks.grid import with_shares
from mrdsl.bind.histories import Histories
from mrdsl.bind.layout import Layout
from mrdsl.bind.parameters.theta import Role
from mrdsl.bind.parts import separate_parts
from mrdsl.bind.problem import Problem
from mrdsl.bind.weights import numeric
from mrdsl.bind.weights.drawing import choose, draw_paths
from mrdsl.inference.caps import Caps
from mrdsl.inference.eigen import lengths, null_directions, times
from mrdsl.inference.intercepts import FarIntercepts

BATCH = 512  # histories
_PROFILES = 128
_HUGE = 1000  # entries of theta
_AT_END = 10  # on a link scale


class Derivatives(Protocol):
    """What a backend supplies."""

    problem: Problem
    accuracy: float  # relative

    @property
    def intercepts(self) -> FarIntercepts: ...

    def count_jacobian(self, probes: Problem, theta: Floats) -> Floats:
        """(history, entry): of the log of the expected count of each of the probes' histories, BATCH of them."""

    def row_jacobian(self, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """The rows' values, their gradients, and their variances from anything but theta."""


@runtime_checkable
class MixedDerivatives(Derivatives, Protocol):
    """What a backend may supply as well, for models with hundreds of parameters."""

    @property
    def is_large(self) -> bool:
        """Whether `mixed_jacobian` is the quicker."""

    def mixed_jacobian(self, probes: Problem, theta: Floats, rows: int) -> Floats:
        """(row, entry): as `count_jacobian`, but each row is a finite random sum over some of the probes."""


class Rank(NamedTuple):
    rank: int
    fixed: Bools  # by row of the result: nothing that is estimated moves it
    confounded: Bools  # it changes along a direction that leaves every expected count as it is
    idle: Bools  # it depends only on what has no effect at all
    drift: Floats  # (row, direction): its relative change along each of those directions


def find_rank(program: Derivatives, theta: Floats, free: Ints, rows_if_full: bool = True, full: bool = False) -> Rank:
    """`theta` gives the indicators. The answer holds for almost all parameter values, so it is kept with the layout.

    Without `rows_if_full`, a full rank comes with nothing about the rows. `full` says that it is known to be full."""
    layout = program.problem.layout
    key = ("rank", program.accuracy, theta[layout.places(Role.SWITCH)].tobytes())
    if key not in layout.memo:
        point = near_central(program.problem, np.random.default_rng(1).uniform(-0.8, 0.8, len(theta)))
        point = np.where(layout.roles == Role.SWITCH, theta, point)
        point = point if (inside := Caps(program.problem).inside(point, 0.1)) is None else inside
        null, no_effect = (
            (np.zeros((len(free), 0)), free < 0) if full else _null_space(program, point, free, layout.reach.possible)
        )
        nothing = np.zeros(0, dtype=bool)
        whole = Rank(len(free), nothing, nothing, nothing, null)
        layout.memo[key] = _of_rows(program, point, free, null, no_effect) if null.size or rows_if_full else whole
    return layout.memo[key]


def rank_on_boundary(program: Derivatives, theta: Floats, free: Ints, possible: Bools) -> Rank:
    """As `find_rank`, but near estimates of which some are on a boundary, and with those held there. Only the weights
    that are `possible` there, by (class, occasion, column), give histories."""
    roles = program.problem.layout.roles
    point = np.where(abs(theta) > _AT_END, np.sign(theta) * 2 * np.maximum(abs(theta), 2 * _AT_END), theta)
    point += np.random.default_rng(1).uniform(-0.3, 0.3, len(theta)) * (roles != Role.SWITCH)
    return _of_rows(program, point, free, *_null_space(program, point, free, possible))


def _of_rows(program: Derivatives, theta: Floats, free: Ints, null: Floats, no_effect: Bools) -> Rank:
    values, gradients, sampling = program.row_jacobian(theta)
    values, gradients = program.intercepts.on_link_scale(theta, values, gradients)
    moving = lengths(gradients, program.problem.layout.roles != Role.SWITCH)
    gradients = gradients if len(free) == len(theta) else gradients[:, free]
    size = lengths(gradients)
    fixed = is_still(values, moving, sampling)
    drift = times(gradients, null)
    confounded = ~fixed & (np.linalg.norm(drift, axis=1) > program.accuracy**0.5 * size)
    idle = confounded & (lengths(gradients, ~no_effect) <= 1e-12 * size)
    relative = np.where(confounded[:, None], drift, 0) / np.where(values == 0, 1, values)[:, None]
    return Rank(len(free) - null.shape[1], fixed, confounded, idle, relative)


def is_still(values: Floats, moving: Floats, sampling: Floats) -> Bools:
    """By row, from the length of its gradient and its variance from anything else."""
    return (moving <= 1e-12 * np.maximum(abs(values), 1e-3)) & ~(sampling > 1e-20)


def _null_space(program: Derivatives, theta: Floats, free: Ints, possible: Bools) -> tuple[Floats, Bools]:
    """The directions that change no expected count, and the entries that have no effect at all.

    There are too many histories to list, so they are drawn until more of them add no rank."""
    if isinstance(program, MixedDerivatives) and program.is_large:
        return _by_parts(program, theta, possible)
    rng, size = np.random.default_rng(2), len(free)
    triangle, null, scale = np.zeros((size, size)), np.eye(size), np.ones(size)
    triangle = np.vstack([triangle, _caught_jacobian(program.problem, theta)[:, free]])
    patience = enough = 3 + 20 * size // BATCH
    while null.shape[1] and patience:
        jacobian = np.nan_to_num(
            program.count_jacobian(_probes(program.problem, possible, rng), theta)[:, free], posinf=0, neginf=0
        )
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, jacobian]), mode="r"))
        scale = np.linalg.norm(triangle, axis=0)
        scale = np.where(scale > 1e2 * program.accuracy, scale, np.inf)
        found = null_directions(triangle / scale, 1e3 * program.accuracy)
        patience = enough if found.shape[1] < null.shape[1] else patience - 1
        null = found
    return np.linalg.qr(null / np.where(np.isinf(scale), 1, scale)[:, None])[0], np.isinf(scale)


def _by_parts(program: MixedDerivatives, theta: Floats, possible: Bools) -> tuple[Floats, Bools]:
    """The same for a large model, in which all of theta is free. Sums of the Jacobian's rows have its rank, and each
    costs one gradient. The parts of a sum that belong to separate groups are sums too."""
    problem, rng, size = program.problem, np.random.default_rng(2), len(theta)
    part_of = separate_parts(problem.layout)
    rows, stacked, before = 32 + int(1.1 * np.bincount(part_of).max()), _caught_jacobian(problem, theta), size
    # A full rank is sure with any number of probes, so the largest models first try with few.
    for each in itertools.chain([6] * (size > _HUGE), itertools.repeat(20)):
        mixed = program.mixed_jacobian(_probes(problem, possible, rng, 4 * BATCH + each * size), theta, rows)
        stacked = np.vstack([stacked, mixed]) if len(stacked) else mixed
        scale = lengths(stacked.T)
        idle = ~(scale > 1e2 * program.accuracy)
        found = [np.eye(size)[:, idle] if idle.any() else np.zeros((size, 0))]
        for own in (np.flatnonzero((part_of == number) & ~idle) for number in np.unique(part_of[~idle])):
            part = stacked[:, own]
            part /= scale[own]
            null = null_directions(part, 1e3 * program.accuracy)
            found.append(np.zeros((size, null.shape[1])))
            found[-1][own] = np.linalg.qr(null / scale[own, None])[0]
        if (count := sum(own.shape[1] for own in found)) in (0, before):
            break
        before = count
    return np.hstack(found), idle


def _caught_jacobian(problem: Problem, theta: Floats) -> Floats:
    """Under the full likelihood of sessions: of the log of the number expected to be caught in each. Each has an entry
    of theta to itself, so the error of a central difference cannot change the rank."""
    layout, counting = problem.layout, problem.layout.counting
    if counting is None or counting.unseen is None:
        return np.zeros((0, len(theta)))
    frame = layout.frame(layout.classes.take(np.unique(layout.group_of_class, return_index=True)[1]))

    def logs(point: Floats) -> Floats:
        table = numeric.table(layout.skeleton, frame, numeric.at_theta(layout.skeleton, frame, point))
        present = problem.caught_by_group + np.exp(point[counting.unseen])
        return np.log((present * chance_caught(table, frame, counting))[counting.possible])

    return np.array([logs(theta + step) - logs(theta - step) for step in 1e-5 * np.eye(len(theta))]).T / 2e-5


def _probes(problem: Problem, possible: Bools, rng: np.random.Generator, count: int = BATCH) -> Problem:
    """A problem whose histories are spread over all that the study could have given."""
    layout, profiles = problem.layout, problem.profiles
    chain, occasions = layout.skeleton.structure.chain, layout.occasions
    # Each class alike, however few its animals.
    share = 1 / np.bincount(profiles.class_of)[profiles.class_of]
    chosen = np.sort(rng.choice(len(profiles), _PROFILES, p=share / share.sum())) if profiles.numbers else None
    profiles = profiles if chosen is None else profiles.take(chosen)
    if layout.skeleton.needs.shares:
        # A share is probed as if it were a covariate. Whether the groups vary enough is left to the data.
        profiles = profiles.take(np.sort(np.resize(np.arange(len(profiles)), max(len(profiles), _PROFILES))))
        dead = rng.random((len(profiles), occasions))
        profiles = with_shares(layout, profiles, dead)
    profile = np.sort(np.resize(rng.permutation(len(profiles)), count))
    klass, fieldwork = profiles.class_of[profile], layout.fieldwork
    looked, first_code, start = fieldwork.looked[klass], None, np.zeros(count, dtype=int)
    if chain.entry is None:
        # An animal first caught on the last occasion says little.
        seeds = (fieldwork.first_seen * np.r_[np.ones(occasions - 1), 0.2][:, None])[klass]
        start, first_code = np.divmod(choose(rng, seeds.reshape(count, -1)), seeds.shape[2])
        looked = (looked & (np.arange(occasions) > start[:, None])) | (np.arange(occasions) == start[:, None])
    weights, batches = _even_weights(layout, possible), [slice(i, i + 8 * BATCH) for i in range(0, count, 8 * BATCH)]
    first_codes = [None if first_code is None else first_code[own] for own in batches]
    paths = (
        draw_paths(rng, weights, chain, klass[own], looked[own], code)
        for own, code in zip(batches, first_codes, strict=True)
    )
    codes = np.concatenate([own.codes for own in paths])
    seen = (codes > 0).any(axis=1)
    end = np.full(count, occasions - 1)
    histories = Histories(codes, profile, start, end, end < 0, np.ones(count))
    if seen.any():
        # Animals never seen are not data. Others take their places, so that each batch has the same shape.
        donors = np.flatnonzero(seen)
        histories = histories.take(np.sort(np.where(seen, np.arange(count), rng.choice(donors, count))))
    return replace(problem, profiles=profiles, histories=histories, flock_of_row=None)


def _even_weights(layout: Layout, possible: Bools) -> Floats:
    """Weights that make each possible edge about as likely as the next, and keep most animals alive to the end."""
    chain = layout.skeleton.structure.chain
    table = possible.astype(float)
    seeable = np.isin(np.arange(len(chain.base)), chain.look.source[chain.look_code > 0])
    for _ in range(min(len(seeable), layout.occasions * len(chain.moves))):
        for edges in (*chain.moves, chain.look):
            seeable[edges.source[seeable[edges.target]]] = True
    for edges in chain.moves:
        fatal = edges.column[seeable[edges.source] & ~seeable[edges.target]]
        table[:, :, fatal] *= min(0.3, 1.5 / layout.occasions)
    return table
