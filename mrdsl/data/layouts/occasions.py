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
    data = replace(data, occasion_columns=columns)
    if intervals is not None:
        data = replace(data, intervals=_intervals(intervals), reading=replace(data.reading, intervals_given=True))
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
    labels = list(data.reading.labels)
    for cells in (table.columns[i] for i in table.named(_KEYS[:3])):
        times = cells.values()
        if labels and len(cells.words) == len(times) and set(labels) <= set(times):
            columns = {name: c.take(np.array([*map(times.index, labels)])) for name, c in columns.items()}
            break
        if all(word.isdecimal() and len(word) < 10 for word in times) and [*map(int, times)] != sorted(map(int, times)):
            raise table.remarks.error(f"the rows are not in order of '{cells.name}'", "Sort them, earliest first.")
    remarks.notes += table.remarks.notes
    return columns
