"""The test of independence in one table of counts, and two ways to pool a sparse table first.

The rules of pooling are those of R2ucare (Gimenez et al. 2018), down to which of two equal cells is taken, so that the
statistics can be compared with published ones."""

import math
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Floats

LEAST_EXPECTED = 2
ROWS, COLUMNS = 0, 1
Cell = tuple[int, int]


class Component(NamedTuple):
    """The test of one table."""

    statistic: float
    df: int
    signed: float = math.nan  # the root of the statistic, above 0 if the first cell is more than expected
    at_zero: int = 0  # weights of a mixture that `df` counts as fitted, but that stopped at 0


def expected_counts(table: Floats) -> Floats:
    """By (row, column), if the two are independent."""
    return np.outer(table.sum(axis=1), table.sum(axis=0)) / max(table.sum(), 1e-300)


def _sparse(table: Floats) -> bool:
    return bool((expected_counts(table) < LEAST_EXPECTED).any())


def independence(table: Floats) -> Component | None:
    """Of a pooled table: Pearson's test; if it is still sparse, and so 2 by 2, Fisher's, as the chi-square with its
    p-value. None if there is no test."""
    from scipy import stats

    table = table[table.sum(axis=1) > 0][:, table.sum(axis=0) > 0]
    if min(table.shape) < 2:
        return None
    expected = expected_counts(table)
    if _sparse(table) and (table == table.round()).all():
        p_value = stats.fisher_exact(table.astype(np.int64)).pvalue
        statistic = float(stats.chi2.isf(max(p_value, 1e-300), 1))
    else:
        statistic = float(((table - expected) ** 2 / expected).sum())
    rows, columns = table.shape
    signed = math.copysign(math.sqrt(statistic), table[0, 0] - expected[0, 0])
    return Component(statistic, (rows - 1) * (columns - 1), signed)


def pooled_at_the_ends(table: Floats) -> Floats:
    """For columns that are in order. End columns are merged until no cell is sparse, or two are left: first the last,
    then whichever end is smaller. The columns may come back in reverse."""
    while table.shape[1] > 2 and _sparse(table):
        table = np.column_stack([table[:, :-2], table[:, -2:].sum(axis=1)])
        if table[:, 0].sum() < table[:, -1].sum():
            table = table[:, ::-1]
    return table


def pooled_by_size(table: Floats) -> Floats:
    """For rows and columns that have no order. The row or column of the sparsest cell takes in the smallest other one,
    until no cell is sparse or the table is 2 by 2."""
    while _sparse(table) and (axes := [axis for axis in (ROWS, COLUMNS) if table.shape[axis] > 2]):
        cell = sparsest(expected_counts(table))
        axis = axes[0] if len(axes) == 1 else thinner_axis(table, cell)
        table = merged(table, axis, cell[axis], among=table.shape[axis])
    return table


def sparsest(expected: Floats) -> Cell:
    """The cell with the least expected count. Of equals, the first in the first column that has one."""
    column, row = divmod(int(expected.T.argmin()), len(expected))
    return row, column


def thinner_axis(table: Floats, cell: Cell) -> int:
    """COLUMNS if the cell's column has a lower mean count than its row; else ROWS."""
    row, column = cell
    return COLUMNS if table[:, column].mean() < table[row].mean() else ROWS


def merged(table: Floats, axis: int, line: int, among: int) -> Floats:
    """With one row or column fewer: `line` takes in the smallest other of the first `among` on that axis."""
    lines = np.moveaxis(table, axis, 0).copy()
    totals = lines.sum(axis=1)
    smallest = min((other for other in range(among) if other != line), key=lambda other: totals[other])
    lines[line] += lines[smallest]
    return np.moveaxis(np.delete(lines, smallest, axis=0), 0, axis)
