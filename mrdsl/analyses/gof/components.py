"""Tests 3.SR, 3.Sm, 2.CT and 2.CL (Burnham et al. 1987; Pradel 1993). They need no fit: each is a sum of contingency
tests that hold under the CJS model with survival and detection by time and group.

Sparse tables are pooled, and tested exactly, by the rules of R2ucare (Gimenez et al. 2018), so the two agree."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mrdsl.analyses.gof.groups import group_levels
from mrdsl.arrays import Bools, Floats
from mrdsl.bind.pooling import distinct
from mrdsl.data.dataset import Data
from mrdsl.data.records import NOT_LOOKED_FOR

TESTS = ("3.SR", "3.Sm", "2.CT", "2.CL")
TOTAL = "all"
_DIRECTED = ("3.SR", "2.CT")
_LEAST_EXPECTED = 2
_LEVEL = 0.05


class Component(NamedTuple):
    """The test of one table with two rows. `signed` is above 0 if its first cell is larger than expected."""

    statistic: float
    df: int
    signed: float


def component_tests(data: Data, groups: Sequence[str]) -> tuple[list[dict[str, Any]], list[str]]:
    """A row for each test and their total, in each group and then overall (where `group` is {}); and warnings."""
    if len(np.unique(data.histories[data.histories > 0])) > 1:
        return [], ["Tests 3.SR, 3.Sm, 2.CT and 2.CL are left out: they are for data with one code for a sighting."]
    levels = group_levels(data, groups)
    first, group_of_row = distinct(len(data.counts), [index for _, index in levels])
    rows, left_out = [], 0.0
    overall: dict[str, list[Component]] = {test: [] for test in TESTS}
    for group, row in enumerate(first):
        own = data.take(group_of_row == group)
        seen, whole = _without_dots(own)
        left_out += own.counts[~whole].sum()
        parts: dict[str, list[Component]] = {test: [] for test in TESTS}
        for test, table in _tables(seen[whole], own.counts[whole], own.lost[whole]):
            if part := independence(pooled(table)):
                parts[test].append(part)
                overall[test].append(part)
        if len(first) > 1:
            rows += _rows({name: names[index[row]] for name, (names, index) in zip(groups, levels, strict=True)}, parts)
    warning = f"Tests 3.SR, 3.Sm, 2.CT and 2.CL leave out {left_out:g} animals that have dots where others have none."
    return rows + _rows({}, overall), [warning] * bool(left_out)


def _without_dots(data: Data) -> tuple[Bools, Bools]:
    """Sightings on the occasions that were worked, and the rows that were looked for on all of them."""
    seen = data.histories > 0
    so_far = np.cumsum(seen, axis=1)
    at_large = (so_far > 0) & ~(data.lost[:, None] & (so_far == so_far[:, -1:]))
    dots = (data.histories == NOT_LOOKED_FOR) & at_large
    worked = seen.any(axis=0) | ~dots.any(axis=0)
    return seen[:, worked], ~dots[:, worked].any(axis=1)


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


def _expected(table: Floats) -> Floats:
    return np.outer(table.sum(axis=1), table.sum(axis=0)) / max(table.sum(), 1e-300)


def _sparse(table: Floats) -> bool:
    return bool((_expected(table) < _LEAST_EXPECTED).any())


def pooled(table: Floats) -> Floats:
    """With end columns merged until no cell is sparse, or two are left: first the last, then whichever end is smaller.
    The columns may come back in reverse."""
    while table.shape[1] > 2 and _sparse(table):
        table = np.column_stack([table[:, :-2], table[:, -2:].sum(axis=1)])
        if table[:, 0].sum() < table[:, -1].sum():
            table = table[:, ::-1]
    return table


def independence(table: Floats) -> Component | None:
    """Pearson's test; for a sparse table, Fisher's, as the chi-square with its p-value. None if there is no test."""
    from scipy import stats

    table = table[:, table.sum(axis=0) > 0]
    if table.shape[1] < 2 or not table.sum(axis=1).all():
        return None
    expected = _expected(table)
    if _sparse(table) and (table == table.round()).all():
        p_value = stats.fisher_exact(table.astype(np.int64)).pvalue
        statistic = float(stats.chi2.isf(max(p_value, 1e-300), 1))
    else:
        statistic = float(((table - expected) ** 2 / expected).sum())
    signed = math.copysign(math.sqrt(statistic), table[0, 0] - expected[0, 0])
    # Published totals are sums of terms rounded to three decimals.
    return Component(round(statistic, 3), table.shape[1] - 1, signed)


def _rows(group: dict[str, str], parts: dict[str, list[Component]]) -> list[dict[str, Any]]:
    every = [part for own in parts.values() for part in own]
    return [_row(group, test, own) for test, own in (parts | {TOTAL: every}).items()]


def _row(group: dict[str, str], test: str, parts: Sequence[Component]) -> dict[str, Any]:
    from scipy import stats

    statistic, df = math.fsum(part.statistic for part in parts), sum(part.df for part in parts)
    p_value = float(stats.chi2.sf(statistic, df)) if df else math.nan
    z = sum(part.signed for part in parts) / math.sqrt(df) if df and test in _DIRECTED else math.nan
    found = {"group": group, "test": test, "statistic": statistic, "df": df, "p_value": p_value, "z": z}
    return found | {"suggests": _suggests(test, p_value, z)}


def _suggests(test: str, p_value: float, z: float) -> str | None:
    # Transience is a departure in one direction, and trap response in either.
    if test == "3.SR" and z > 1.645:
        return "transients"
    if test == "2.CT" and abs(z) > 1.96:
        return "trap-shyness" if z > 0 else "trap-happiness"
    if not p_value < _LEVEL:
        return None
    return {
        "3.SR": "new and old animals differ in survival",
        "3.Sm": "new and old animals differ in detection",
        "2.CT": "a trap response that changes",
        "2.CL": "a lasting trap response",
        TOTAL: "lack of fit",
    }[test]


def advice(rows: Iterable[dict[str, Any]]) -> list[str]:
    """What to do about the tests, in words."""
    rows = list(rows)
    found = {row["suggests"] for row in rows if row["test"] != TOTAL} - {None}
    words = []
    if "transients" in found:
        words.append(
            "Newly marked animals are seen again less often than others, as when some are only passing through. "
            "Start from the spec `transients`, or give the first interval after marking its own survival."
        )
    if found & {"trap-shyness", "trap-happiness"}:
        words.append(
            "Being caught changes the chance of being caught next time. Let detection depend on whether the animal was "
            "caught last time. Temporary emigration looks like trap-happiness too."
        )
    if {"transients", "trap-happiness"} <= found:
        words.append("The two together are also the mark of animals that differ in detection: try p ~ 1 + (1 | id).")
    for total in (row for row in rows if row["test"] == TOTAL and not row["group"]):
        if not total["df"]:
            words.append("These data are too few for any of the tests.")
        elif total["suggests"]:
            words.append(
                "If no change to the model accounts for the lack of fit, inflate the errors with "
                f"--chat {total['statistic'] / total['df']:.2f}, the total over its degrees of freedom."
            )
        else:
            words.append("Taken together, the tests find no lack of fit.")
    return words
