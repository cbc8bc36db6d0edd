"""MARK's recovery matrix, made into LDLD histories."""

import numpy as np

from mrdsl.arrays import Floats, Ints
from mrdsl.data.choices import Choices
from mrdsl.data.dataset import Data
from mrdsl.data.files.table import TextTable
from mrdsl.data.layouts.headed import group_columns, refuse_options
from mrdsl.data.records import RECOVERIES, Reading
from mrdsl.data.timeline import Timeline

CODES = ("00", "01", "10", "11")
_DEAD, _MARKED = 1, 2  # a code's place is their sum
_SHAPE = "Each group has a row of recoveries by year for each year of marking, and then a row of the numbers marked."


def from_recoveries(table: TextTable, choices: Choices) -> Data:
    refuse_options(table, choices, "groups")
    group = table.columns[0].index
    parts = [_of_group(table, np.flatnonzero(group == own)) for own in np.unique(group)]
    if len({histories.shape[1] for histories, _, _ in parts}) > 1:
        raise table.remarks.error("the groups have different numbers of years", "Fill the shorter rows with 0.")
    histories, counts, rows = map(np.concatenate, zip(*parts, strict=True))
    if not counts.size:
        raise table.remarks.error("no animal was marked", _SHAPE)
    roles = f"{counts.sum():.10g} marked, from the last row of each group; {counts @ (histories % 2).any(axis=1):.10g} "
    reading = Reading(RECOVERIES, checked=False, roles=roles + "recovered")
    time, columns = Timeline(histories.shape[1]), group_columns(table, choices, rows)
    lines, source = table.lines[rows], table.remarks.source
    return Data(CODES, histories, counts, counts < 0, lines, time, columns, {}, source, (), reading)


def _of_group(table: TextTable, rows: Ints) -> tuple[Ints, Floats, Ints]:
    """The histories, their counts, and the row of the table from which each comes."""
    *recoveries, marked = (_numbers(table, row) for row in rows)
    years = len(recoveries[0]) if recoveries else 0
    if len(marked) == years > len(recoveries) and not marked[len(recoveries) :].any():
        marked = marked[: len(recoveries)]
    if not 0 < len(marked) == len(recoveries) <= years:
        cause = f"this row has {len(marked)} numbers marked, under {len(recoveries)} rows of recoveries"
        raise table.remarks.error(cause, _SHAPE, table.lines[rows[-1]])
    counts = np.zeros((len(marked), years + 1))  # by year of marking: found in each year, then never
    for year, own in enumerate(recoveries):
        # A row starts at its own year, or has zeros before it.
        own = own[year:] if len(own) == years and not own[:year].any() else own
        if len(own) != years - year:
            cause = f"this row has {len(own)} numbers, and those marked in year {year + 1} have {years - year} years"
            raise table.remarks.error(cause, _SHAPE, table.lines[rows[year]])
        if own.sum() > marked[year]:
            cause = f"{own.sum():g} were recovered here, but only {marked[year]:g} were marked"
            raise table.remarks.error(cause, _SHAPE, table.lines[rows[year]])
        counts[year, year:] = [*own, marked[year] - own.sum()]
    first, found = np.nonzero(counts)
    time = np.arange(years)
    histories = _MARKED * (time == first[:, None]) + _DEAD * (time == found[:, None])
    return histories.astype(np.int16), counts[first, found], rows[first]


def _numbers(table: TextTable, row: int) -> Floats:
    words = [word for cells in table.columns[1:] if (word := cells.word(row))]
    for word in (word for word in words if not (word.isascii() and word.isdecimal() and len(word) < 12)):
        raise table.remarks.error(f"'{word}' is not a number of animals", _SHAPE, table.lines[row])
    return np.array(words, dtype=float)
