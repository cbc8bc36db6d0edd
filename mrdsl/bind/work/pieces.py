"""Histories cut at each sighting that reveals the state, and the pieces pooled: the m-array, for any model."""

from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Ints
from mrdsl.bind.histories import Histories
from mrdsl.bind.pooling import distinct
from mrdsl.bind.structure.chain import Runs
from mrdsl.bind.structure.states import Structure
from mrdsl.data.records import NOT_LOOKED_FOR


class Pieces(NamedTuple):
    """The log-probability of a history is the sum of the reads of its pieces."""

    runs: Runs
    history: Ints  # by piece
    read: Ints


def revealed(structure: Structure) -> Ints:
    """The state that each code leaves an animal in, or -1: row 0 for later sightings, row 1 for a first capture.

    The last column, all -1, serves NOT_LOOKED_FOR."""
    chain = structure.chain
    codes = int(structure.when_lost.max()) + 1
    state = np.full((2, codes + 1), -1)
    first = chain.look.source == len(chain.base) - 1
    for row, edges in enumerate((~first, first)):
        for code in range(1, codes):
            targets = set(chain.look.target[edges & (chain.look_code == code)].tolist())
            state[row, code] = targets.pop() if len(targets) == 1 else -1
    return state


def cut(histories: Histories, structure: Structure, reveals: Ints | None) -> Pieces:
    """With `reveals` None, each history is a single piece."""
    codes, (count, occasions) = histories.codes, histories.codes.shape
    rows, not_yet = np.arange(count), len(structure.chain.base) - 1
    after = np.full(codes.shape, -1) if reveals is None else reveals[0, codes]
    if reveals is not None and structure.chain.entry is None:
        after[rows, histories.start] = reveals[1, codes[rows, histories.start]]
    ends = after >= 0
    ends[rows, histories.end] = True
    history, end = ends.nonzero()
    before = np.arange(-1, len(end) - 1)
    opening = (history != history[before]) | (before < 0)
    start = np.where(opening, histories.start[history], end[before])
    state = np.where(opening, not_yet, after[history, start])
    code = codes[history, end]
    # A first capture that only says where the animal starts has probability 1.
    needed = ~(opening & (start == end) & (code[:, None] == structure.certain).any(axis=1))
    # Every profile keeps a run, so a backend that goes by runs still sees all the weights.
    profile = histories.profile[history]
    needed |= np.bincount(profile, needed)[profile] == 0
    history, start, end, state, code, opening = (a[needed] for a in (history, start, end, state, code, opening))

    # Pieces share a run if they start alike and have the same codes, other than unseen, before their ends.
    inner_from = start + ~opening
    marks = np.concatenate(
        [np.zeros((count, 1), dtype=np.int32), np.cumsum(codes != 0, axis=1, dtype=np.int32)], axis=1
    )
    busy = np.flatnonzero(marks[history, end] > marks[history, np.minimum(inner_from, end)])
    time = np.arange(occasions)

    def inner_codes(pieces: Ints) -> Ints:
        inside = (time >= inner_from[pieces, None]) & (time < end[pieces, None])
        return np.where(inside, codes[history[pieces]], 0)

    pattern = np.zeros(len(history), dtype=int)
    if busy.size:
        pattern[busy] = 1 + distinct(len(busy), [inner_codes(busy)])[1]
    profile = histories.profile[history]
    first, run = distinct(len(history), [profile, start, state, pattern])
    run_codes = inner_codes(first)
    resumed = np.flatnonzero(~opening[first])
    run_codes[resumed, start[first][resumed]] = NOT_LOOKED_FOR
    first_read, read = distinct(len(history), [run, end, code])
    runs = Runs(
        profile[first], start[first], state[first], run_codes, run[first_read], end[first_read], code[first_read]
    )
    return Pieces(runs, history, read)
