"""What is known of the occasions: the times between them, and their covariates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mrdsl.data.choices import Choices, Remarks, items
from mrdsl.data.coding import check_occasions
from mrdsl.data.dataset import Data
from mrdsl.data.files.sheets import cell_text
from mrdsl.data.files.table import TextColumn, TextTable, read_table
from mrdsl.data.layouts.values import columns_of
from mrdsl.data.records import Column
from mrdsl.data.timeline import Timeline
from mrdsl.errors import DataError, Fault, listing

_KEYS = ("occasion", "time", "year", "interval")
_WIDEST_CODE = 8


def with_occasions(
    data: Data, intervals: Any, given: Mapping[str, Any], file: Any, choices: Choices, remarks: Remarks
) -> Data:
    columns = {} if file is None else _from_file(file, data, choices, remarks)
    for name, values in given.items():
        if name in columns:
            raise DataError(Fault(f"'{name}' is given by both --occasion and --occasion-file", None, "Leave one out."))
        listed = items(values) if isinstance(values, str) or not np.iterable(values) else [*map(cell_text, values)]
        words, index = np.unique(np.array(listed or [""], dtype=str), return_inverse=True)
        table = TextTable(
            [TextColumn(name, words.tolist(), index)], index * 0, True, "", Remarks("--occasion", remarks.notes)
        )
        columns |= columns_of(table.columns, table, replace(choices, decimal=None))
    data = replace(data, occasion_columns={name: _without_dummy(column, data) for name, column in columns.items()})
    if intervals is not None:
        data = replace(data, time=data.time.with_lengths(_intervals(intervals)))
    # Until a spec gives the width of its codes, the number of occasions is open.
    for width in range(2, _WIDEST_CODE + 1) if data.reading.run_together else ():
        try:
            if data.occasions % width == 0 and data.occasions > width:
                check_occasions(data, data.occasions // width)
                return data
        except DataError:
            continue
    check_occasions(data)
    return data


def _without_dummy(column: Column, data: Data) -> Column:
    """Values in order may begin with one for the dummy occasion."""
    has_dummy = data.time.dummy is not None and len(column.words()) == data.occasions + 1
    return column.take(np.arange(1, data.occasions + 1)) if has_dummy else column


def _intervals(given: Any) -> Any:
    try:
        values = np.array([float(word) for word in items(given)])
    except ValueError:
        values = np.array([np.nan])
    if not (np.isfinite(values) & (values > 0)).all():
        cause = f"the intervals ({listing(items(given))}) are not all numbers above 0"
        raise DataError(Fault(cause, None, "Write them as --intervals 1,0.5,2."))
    return values


def _from_file(file: Any, data: Data, choices: Choices, remarks: Remarks) -> dict[str, Column]:
    table = read_table(file, expected=_KEYS)
    if not table.headed:
        raise table.remarks.error("the columns have no names", "Start with a header, then a row for each occasion.")
    columns = columns_of(table.columns, table, choices)
    if (rows := _rows_of_occasions(table, data.time)) is not None:
        columns = {name: column.at(rows) for name, column in columns.items()}
    remarks.notes += table.remarks.notes
    return columns


def _rows_of_occasions(table: TextTable, time: Timeline) -> list[int] | None:
    """By a column that names or numbers the occasions. None where the rows are to be taken in order."""
    keys = [table.columns[i] for i in table.named(_KEYS[:3])]
    keys = [cells for cells in keys if len(cells.words) == len(cells.index)]
    for cells in keys:
        if time.labels and set(time.labels) <= set(cells.words):
            return [*map(cells.values().index, time.labels)]
    for cells in (cells for cells in keys if all(word.isdecimal() and len(word) < 10 for word in cells.words)):
        numbers = [*map(int, cells.values())]
        if not time.labels and time.dummy is None:
            # There are no names to match, and until a spec gives the width of its codes, no number of occasions.
            if numbers != sorted(numbers):
                raise table.remarks.error(f"the rows are not in order of '{cells.name}'", "Sort them, earliest first.")
            return None
        if (match := time.match(numbers)).doubt:
            cause = f"'{cells.name}' runs from {min(numbers)} to {max(numbers)}, but {match.doubt}"
            raise table.remarks.error(cause, "Give a row for each occasion, under its own name or its number from 1.")
        if unused := [number for row, number in enumerate(numbers) if row not in match.places]:
            table.remarks.note(f"In {table.remarks.source}, no occasion has the {cells.name} {listing(unused)}.")
        return match.places
    return None
