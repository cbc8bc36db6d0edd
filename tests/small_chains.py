"""Small random chains, and every path through them."""

import numpy as np

from mrdsl.bind.structure.chain import Chain, Edges


def random_chain(rng, entry=True, moves=2):
    """Four states and "not yet". The first two are copies of one base state. Every edge has a column of its own."""
    columns = iter(range(1000))

    def edges(pairs):
        source, target = np.array(pairs).T
        return Edges(source, target, np.array([next(columns) for _ in pairs]))

    stay = [(s, s) for s in range(5)]

    def some(count):
        return [tuple(pair) for pair in rng.integers(0, 4, (count, 2))]

    chain = Chain(
        base=np.array([0, 0, 1, 2, -1]),
        entry=edges([*stay, (4, 0), (4, 2)]) if entry else None,
        look=edges([*stay, *stay, (0, 0), (1, 3), (2, 2), (2, 1), (3, 3)]),
        look_code=np.array([0] * 5 + [-1] * 5 + [1, 1, 1, 2, 2]),
        moves=tuple(edges(stay + some(3)) for _ in range(moves)),
    )
    return chain, next(columns)


def paths(chain, weights, state, start, codes):
    """(weight, [(state before the look, state after it), ...]) for each path, up to the look of the last code."""
    found = [(1.0, state, [])]
    for time, code in enumerate(codes, start):
        moves = [(step, time - 1) for step in chain.moves if time > start]
        for step, when in [*moves, *[(step, time) for step in (chain.entry, chain.look) if step]]:
            look = step is chain.look
            found = [
                (weight * weights[when, column], target, [*looks, (source, target)] if look else looks)
                for weight, at, looks in found
                for e, (source, target, column) in enumerate(zip(*step, strict=True))
                if source == at and (not look or chain.look_code[e] == code)
            ]
    return [(weight, looks) for weight, _, looks in found]
