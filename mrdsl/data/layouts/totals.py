"""Rows that sum up a table, and are not animals."""

import re

import numpy as np

from mrdsl.arrays import Bools
from mrdsl.data.choices import on_lines, quoted
from mrdsl.data.files.table import TextColumn, TextTable
from mrdsl.data.layouts.values import numbers_of
from mrdsl.data.words import MISSING

_TOTAL = re.compile(r"(\w+ ){0,2}(sub-?)?tota+l\w{0,2}( \w+){0,2}:?", re.IGNORECASE)
_AT_AN_END = re.compile(r"(sum|sums|suma|summe|somme|gesamt|all|mean|average|count):?", re.IGNORECASE)


def without_totals(table: TextTable) -> TextTable:
    if len(table.lines) < 3:
        return table
    rows = _labelled(table)
    rows = rows or [row for row in (len(table.lines) - 1, 0) if _sums_the_others(table, row)][:1]
    if not rows:
        return table
    first = quoted(" ".join(filter(None, (cells.word(rows[0]) for cells in table.columns))))
    note = f"Left out the totals on {on_lines(table.lines[rows])}: {first}."
    table.remarks.leave_out(len(rows), "of totals", note)
    return table.take(np.isin(np.arange(len(table.lines)), rows, invert=True))


def _labelled(table: TextTable) -> list[int]:
    """A word such as Total, and then nothing but numbers. It could also be a level, or an animal's name."""
    found, count = set(), len(table.lines)
    for cells in table.columns[:3]:
        times = np.bincount(cells.index)
        totals = cells.rows("tot" in word.casefold() and _TOTAL.fullmatch(word) for word in cells.words)
        ends = [row for row in range(max(count - 3, 1), count) if _AT_AN_END.fullmatch(cells.word(row))]
        rows = [row for row in [*totals[:1000].tolist(), *ends] if _is_summary(table, row, cells)]
        for row in rows:
            placed = row == 0 or row >= count - 3 or " " in cells.word(row)
            found |= {row} if times[cells.index[row]] == 1 and placed else set()
        if rows and len(rows) < count and _exceed_the_codes(table, rows).mean() > 0.5:
            found |= set(rows)
    return sorted(found)


def _exceed_the_codes(table: TextTable, rows: list[int]) -> Bools:
    """For each, whether it has a number higher than all others in a column of digits."""
    exceeds = np.zeros(len(rows), bool)
    for cells in (cells for cells in table.columns if len(cells.words) <= len(rows) + 12):
        values = numbers_of(cells, table, None)[1][cells.index]
        if (highest := np.nanmax(np.delete(values, rows), initial=-1)) in range(10):
            exceeds |= values[rows] > highest
    return exceeds


def _is_summary(table: TextTable, row: int, label: TextColumn) -> bool:
    """The label is the first thing in its row. Past it come numbers, none of them a history."""
    filled = [cells for cells in table.columns if cells.word(row).casefold() not in MISSING]
    numbers = (re.fullmatch(r"-|(?!0\d)-?[\d.,]+%?", cells.word(row)) for cells in filled[1:])
    return filled[0] is label and all(numbers)


def _sums_the_others(table: TextTable, row: int) -> bool:
    """With no label: in every column of small codes, the row has their sum or their number."""
    sums = []
    for cells in table.columns:
        if len(cells.words) > 12:
            continue
        values = numbers_of(cells, table, None)[1]
        if not values[cells.index[row]] >= 0:
            continue
        times = np.bincount(cells.index, minlength=len(values))
        times[cells.index[row]] -= 1
        own, highest = values[cells.index[row]], np.nanmax(values[times > 0], initial=0)
        if highest > 9:
            continue
        if own not in (np.nansum(values * times), times[values > 0].sum()):
            return False
        sums += [own] if own > highest else []
    # In a very small table, the codes of one animal could be such sums by chance.
    telling = max(sums, default=0) > 9 or (table.headed and len(table.lines) > 5)
    return len(sums) > 1 and telling
