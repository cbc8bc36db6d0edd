"""Drawing paths through a chain."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Bools, Floats, Ints
from mrdsl.bind.structure.chain import Chain, Edges
from mrdsl.data.records import NOT_LOOKED_FOR


class Paths(NamedTuple):
    """Each is (animal, occasion). States are those of the chain."""

    codes: Ints
    states: Ints  # as the animal is looked for; on a first capture that is conditioned on, where it starts
    after: Ints  # once any `then` has moved it


def choose(rng: np.random.Generator, weights: Floats) -> Ints:
    """One column of each row, in proportion to its weight; -1 where all are 0."""
    cumulative = np.cumsum(np.maximum(weights, 0), axis=1)
    chosen = (cumulative <= rng.random((len(weights), 1)) * cumulative[:, -1:]).sum(axis=1)
    return np.where(cumulative[:, -1] > 0, chosen, -1)


def draw_paths(
    rng: np.random.Generator,
    table: Floats,
    chain: Chain,
    profile: Ints,
    looked: Bools,
    first_code: Ints | None = None,
    retable: Callable[[Ints], Floats] | None = None,
) -> Paths:
    """`looked` is (animal, occasion). Under first_capture an animal is first caught as soon as it is looked for, with
    its `first_code`; where that is 0 the weights choose one. The weights out of a state need not sum to 1.

    Where weights depend on other animals, `retable` gives the table anew on each occasion, from everyone's state."""
    count, occasions = looked.shape
    not_yet = len(chain.base) - 1
    state = np.full(count, not_yet)
    codes, states, after = np.zeros((3, count, occasions), dtype=np.int16)

    def take(edges: Edges, weights: Floats, open_: Bools | None = None) -> Ints:
        """An edge for each animal; -1 where it has none."""
        chosen = np.full(count, -1)
        for source in np.unique(state):
            who, own = np.flatnonzero(state == source), np.flatnonzero(edges.source == source)
            offered = weights[profile[who, None], edges.column[own]]
            picks = choose(rng, offered if open_ is None else offered * open_[who[:, None], own])
            chosen[who] = np.append(own, -1)[picks]
        return chosen

    def follow(edges: Edges, chosen: Ints) -> Ints:
        return np.where(chosen < 0, state, edges.target[chosen])

    for time in range(occasions):
        if chain.entry is not None:
            weights = table[:, time].copy()
            waits = (chain.entry.source == not_yet) & (chain.entry.target == not_yet)
            enters = (chain.entry.source == not_yet) & ~waits
            weights[:, chain.entry.column[waits]] = table[:, time + 1 :, chain.entry.column[enters]].sum((1, 2))[
                :, None
            ]
            state = follow(chain.entry, take(chain.entry, weights))
        open_ = np.where(looked[:, time, None], chain.outcomes, chain.look_code == NOT_LOOKED_FOR)
        new = (state == not_yet) & looked[:, time] & (chain.entry is None)
        if retable:
            table = retable(np.where(new, chain.look.target[chain.look_code > 0][0], state))
        if first_code is not None:
            open_ &= ~(new & (first_code > 0))[:, None] | (chain.look_code == first_code[:, None])
        chosen = take(chain.look, table[:, time], open_)
        codes[:, time] = np.where(chosen < 0, NOT_LOOKED_FOR, chain.look_code[chosen])
        after[:, time] = follow(chain.look, chosen)
        states[:, time] = np.where(new, after[:, time], state)
        state = after[:, time]
        for move in chain.moves if time < occasions - 1 else ():
            state = follow(move, take(move, table[:, time]))
    return Paths(codes, states, after)


def from_first_capture(
    rng: np.random.Generator, table: Floats, chain: Chain, profile: Ints, session: Bools, first_code: Ints | None
) -> Bools:
    """(animal, occasion): it has been caught by then. `session` marks the occasions of each animal's first."""
    ways = np.flatnonzero((chain.look.source == len(chain.base) - 1) & chain.outcomes)
    weights = np.zeros(session.shape)
    for way in ways:
        own = slice(None) if first_code is None else first_code == chain.look_code[way]
        weights[own] += table[:, :, chain.look.column[way]][profile[own]]
    first = choose(rng, weights * session)
    # An animal that cannot be caught in its session is never in the data.
    return (np.arange(session.shape[1]) >= first[:, None]) & (first >= 0)[:, None]
