"""Flocks, and a frame that has each of their profiles at every share that they can reach."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Bools, Floats, Ints
from mrdsl.bind.covariates.places import Profiles
from mrdsl.bind.flocks.limits import live_state
from mrdsl.bind.layout import Layout
from mrdsl.bind.problem import Problem
from mrdsl.data.records import NOT_LOOKED_FOR
from mrdsl.language.ir.expressions import show

# The rates that matter to a flock, by (profile, occasion). Each code's follows, the unseen one first.
ENTER, SURVIVE, DIE, LOOK = 0, 1, 2, 3


class Flock(NamedTuple):
    profile: int
    codes: Ints  # (animal, occasion), for the animals seen
    looked: Bools  # by occasion
    pool: int  # 0 under first_capture

    @property
    def first(self) -> Ints:
        return (self.codes > 0).argmax(axis=1)

    @property
    def last(self) -> Ints:
        return self.codes.shape[1] - 1 - (self.codes[:, ::-1] > 0).argmax(axis=1)


class Selection(NamedTuple):
    """Matrices that pick the rates out of a table of weights. Each is (column, ...)."""

    enter: Floats
    stay: Floats  # by step
    look: Floats  # by code


def flocks_of(problem: Problem) -> list[Flock]:
    """In the order of the groups, where each has a pool."""
    assert problem.flock_of_row is not None
    order = np.argsort(problem.flock_of_row, kind="stable")
    found = []
    for rows in np.split(order, np.flatnonzero(np.diff(problem.flock_of_row[order])) + 1):
        history = np.repeat(problem.history_of_row[rows], problem.data.counts[rows].astype(int))
        codes, profile = problem.histories.codes[history], int(problem.histories.profile[history[0]])
        found.append(
            Flock(profile, codes, (codes != NOT_LOOKED_FOR).any(axis=0), int(problem.pool[problem.group[profile]]))
        )
    return sorted(found, key=lambda flock: problem.group[flock.profile])


def with_shares(layout: Layout, profiles: Profiles, dead: Floats) -> Profiles:
    """`dead` is the share that is dead, by (profile, 1 or occasion)."""
    live, shares = live_state(layout.graph), {}
    for share in layout.skeleton.needs.shares:
        shares[show(share)] = (1 - dead) * (live in share.states) + dead * any(state != live for state in share.states)
    return replace(profiles, numbers={**profiles.numbers, **shares})


def selection(layout: Layout) -> Selection:
    structure, live = layout.skeleton.structure, layout.graph.states.index(live_state(layout.graph))
    chain, width = structure.chain, structure.columns.one + 1

    def picking(columns: Ints) -> Floats:
        return np.bincount(columns, minlength=width).astype(float)

    stays = [picking(move.column[(move.source == live) & (move.target == live)]) for move in chain.moves]
    from_live = chain.look.source == live
    looks = [
        picking(chain.look.column[from_live & (chain.look_code == code)]) for code in range(len(layout.graph.codes))
    ]
    return Selection(picking(structure.columns.entering), np.array(stays).T, np.array(looks).T)


class ShareGrid:
    """Gives a place to each (profile, share) that is asked for."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._places: dict[tuple[int, float], int] = {}

    def places(self, profile: int, entered: Ints | int, dead: Ints | int) -> Ints:
        shares, which = np.unique(np.divide(dead, np.maximum(entered, 1)), return_inverse=True)
        return np.array([self._places.setdefault((profile, x), len(self._places)) for x in shares.tolist()])[which]

    def square(self, profile: int, pool: int) -> Ints:
        """By (entered, dead), up to the pool."""
        entered, dead = np.indices((pool + 1, pool + 1))
        return self.places(profile, entered, np.minimum(dead, entered))

    def profiles(self) -> Profiles:
        profile, dead = map(np.array, zip(*self._places, strict=True))
        return with_shares(self._problem.layout, self._problem.profiles.take(profile), dead[:, None])
