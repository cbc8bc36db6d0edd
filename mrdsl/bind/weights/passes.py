"""Forward and backward passes over whole histories, in NumPy. No fit runs through here."""

import numpy as np

from mrdsl.arrays import Floats, Ints
from mrdsl.bind.structure.chain import Chain, Edges
from mrdsl.bind.weights.numeric import step


def forward(table: Floats, chain: Chain, profile: Ints, codes: Ints) -> tuple[Floats, Floats]:
    """Gives (history, occasion): the log-probability of the codes so far; and (history, occasion, state): the chance
    of each state as the animal is looked for, given the codes before, up to a factor."""
    count, occasions = codes.shape
    mass = np.zeros((count, len(chain.base)))
    mass[:, -1] = 1
    totals, before = np.zeros((count, occasions)), np.zeros((count, occasions, len(chain.base)))
    for time in range(occasions):
        weights = table[profile, time]
        if chain.entry is not None:
            mass = step(mass, chain.entry, weights[:, chain.entry.column])
        before[:, time] = mass
        mass = step(mass, chain.look, weights[:, chain.look.column] * (chain.look_code == codes[:, time, None]))
        totals[:, time] = mass.sum(axis=1)
        mass /= np.where(totals[:, time, None] > 0, totals[:, time, None], 1)
        for move in chain.moves:
            mass = step(mass, move, weights[:, move.column])
    with np.errstate(divide="ignore"):
        return np.cumsum(np.log(totals), axis=1), before


def smoothed(table: Floats, chain: Chain, profile: Ints, codes: Ints) -> Floats:
    """(history, occasion, state): the chance of each state as the animal is looked for, given all its codes.

    On the occasion of a first capture that is conditioned on, it is the state in which the animal starts."""

    def back(likely: Floats, edges: Edges, weights: Floats) -> Floats:
        return step(likely, Edges(edges.target, edges.source, edges.column), weights)

    _, chances = forward(table, chain, profile, codes)
    likely = np.ones_like(chances[:, 0])
    for time in reversed(range(codes.shape[1])):
        weights = table[profile, time]
        for move in reversed(chain.moves) if time < codes.shape[1] - 1 else ():
            likely = back(likely, move, weights[:, move.column])
        looking = weights[:, chain.look.column] * (chain.look_code == codes[:, time, None])
        started = step(chances[:, time], chain.look, looking) * likely
        likely = back(likely, chain.look, looking)
        first_capture = (chances[:, time, -1:] > 0) & (chain.entry is None)
        chances[:, time] = np.where(first_capture, started, chances[:, time] * likely)
        if chain.entry is not None:
            likely = back(likely, chain.entry, weights[:, chain.entry.column])
        likely /= np.maximum(likely.max(axis=1, keepdims=True), 1e-300)
    return chances / np.maximum(chances.sum(axis=2, keepdims=True), 1e-300)
