"""Tests 3.SR, 3.Sm, 2.CT and 2.CL (Burnham et al. 1987; Pradel 1993). Each is a sum of contingency tests that hold
under the CJS model with survival and detection by time."""

from collections.abc import Iterator

import numpy as np

from mrdsl.analyses.gof.contingency import Component, independence, pooled_at_the_ends
from mrdsl.arrays import Bools, Floats, Ints

TESTS = ("3.SR", "3.Sm", "2.CT", "2.CL")


def components(histories: Ints, counts: Floats, lost: Bools) -> Iterator[tuple[str, Component]]:
    """Each table that gives a test, with the name of its test. `histories` is by (row, occasion), and has no dots."""
    for test, table in _tables(histories > 0, counts, lost):
        if part := independence(pooled_at_the_ends(table)):
            # Published totals are sums of terms rounded to three decimals.
            yield test, part._replace(statistic=round(part.statistic, 3))


def _tables(seen: Bools, counts: Floats, lost: Bools) -> Iterator[tuple[str, Floats]]:
    occasions = seen.shape[1]
    for time in range(1, occasions - 1):
        now, before, later = seen[:, time], seen[:, :time].any(axis=1), seen[:, time + 1 :]
        again = later.any(axis=1)
        wait = np.where(again, later.argmax(axis=1), later.shape[1])
        # By the wait for the next sighting; the last column is for those that have none.
        old, new, missed = (
            np.bincount(wait, counts * (who & (again | ~lost)), later.shape[1] + 1)
            for who in (now & before, now & ~before, before & ~now)
        )
        by_marking, by_catch = np.array([old, new]), np.array([missed, old + new])
        yield "3.SR", np.column_stack([by_marking[:, :-1].sum(axis=1), by_marking[:, -1]])
        yield "3.Sm", by_marking[:, :-1]
        yield "2.CT", np.column_stack([by_catch[:, 0], by_catch[:, 1:-1].sum(axis=1)])
        yield "2.CL", by_catch[:, 1:-1]
