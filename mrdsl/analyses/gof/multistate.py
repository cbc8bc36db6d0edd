"""Tests 3G.SR, 3G.Sm, WBWA, M.ITEC and M.LTEC (Pradel, Wintrebert & Gimenez 2003). They hold under the JMV model, in
which survival and movement depend on time and state, and detection on time, state and the state before.

Tests 3G and WBWA ask whether animals released together have the same future, whatever their past. Tests M ask whether
those that were missed have the future of those that were caught. The state of a missed animal is unknown, so its
future is a mixture of theirs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mrdsl.analyses.gof.contingency import Component, independence, pooled_by_size
from mrdsl.analyses.gof.mixtures import mixture_test
from mrdsl.arrays import Bools, Floats, Ints

TESTS = ("3G.SR", "3G.Sm", "WBWA", "M.ITEC", "M.LTEC")


class _Occasion(NamedTuple):
    """The animals by their sightings on and about one occasion. On `before` and `now`, place 0 is for no sighting and
    the states follow. `wait` is the occasions missed before the next sighting, which is in the state `after`."""

    again: Floats  # (before, now, wait, after)
    never: Floats  # (before, now): released, and not seen again


def components(histories: Ints, counts: Floats, lost: Bools) -> Iterator[tuple[str, Component]]:
    """Each table that gives a test, with the name of its test. `histories` is by (row, occasion), and has no dots."""
    codes = np.unique(histories[histories > 0])
    states = np.where(histories > 0, np.searchsorted(codes, histories) + 1, 0)  # from 1, with no gaps
    # A missed animal cannot be in a state, such as chick, that animals have only when they are marked.
    recaptures = (states > 0) & (np.cumsum(states > 0, axis=1) > 1)
    open_to_missed = np.unique(states[recaptures])
    if not open_to_missed.size:
        return
    for time in range(1, states.shape[1] - 1):
        occasion = _tally(states, counts, lost, time)
        for state in range(1, len(codes) + 1):
            for test, table in _tables_of_a_release(occasion.again[:, state], occasion.never[:, state]):
                if part := independence(pooled_by_size(table)):
                    yield test, part
        for test, table in _tables_of_the_missed(occasion.again):
            if part := mixture_test(table[: len(codes)], table[len(codes) + open_to_missed - 1]):
                yield test, part


def _tally(states: Ints, counts: Floats, lost: Bools, time: int) -> _Occasion:
    rows, size = np.arange(len(states)), states.max()
    past, now, future = states[:, :time][:, ::-1], states[:, time], states[:, time + 1 :]
    before = past[rows, (past > 0).argmax(axis=1)]
    wait = (future > 0).argmax(axis=1)
    after = future[rows, wait]
    # An animal that was lost on its last capture had no chance of another.
    seen_again, gone = after > 0, (after == 0) & ~lost
    again, never = np.zeros((size + 1, size + 1, future.shape[1], size)), np.zeros((size + 1, size + 1))
    np.add.at(again, (before[seen_again], now[seen_again], wait[seen_again], after[seen_again] - 1), counts[seen_again])
    np.add.at(never, (before[gone], now[gone]), counts[gone])
    return _Occasion(again, never)


def _tables_of_a_release(again: Floats, never: Floats) -> Iterator[tuple[str, Floats]]:
    """Of the animals released in one state on one occasion: `again` by (before, wait, after), and `never` by before.

    Together the tables part the whole test of past against future into independent pieces."""
    new, old = again[0], again[1:]
    whether = np.column_stack([again.sum(axis=(1, 2)), never])  # (before, seen again or not)
    yield "3G.SR", np.array([whether[1:].sum(axis=0), whether[0]])  # old first, so that transients give z > 0
    yield "WBWA", old.sum(axis=1)  # where before, by where after
    yield "3G.Sm", np.array([new.ravel(), old.sum(axis=0).ravel()])  # new or old, by when and where next
    yield "3G.Sm", whether[1:]  # where before, by whether seen again
    for after in range(old.shape[2]):
        yield "3G.Sm", old[:, :, after]  # where before, by when next


def _tables_of_the_missed(again: Floats) -> Iterator[tuple[str, Floats]]:
    """The rows are the missed, by the state in which they were last seen; then the caught, by their state now."""
    missed, caught = again[1:, 0], again[:, 1:].sum(axis=0)
    futures = np.concatenate([missed, caught])  # (row, wait, after)
    waits = futures.shape[1]
    if waits >= 2:
        yield "M.ITEC", np.hstack([futures[:, 0], futures[:, 1:].sum(axis=1)])  # next time or later, and where
    if waits >= 3:
        yield "M.LTEC", futures[:, 1:].reshape(len(futures), -1)  # if later: when and where
