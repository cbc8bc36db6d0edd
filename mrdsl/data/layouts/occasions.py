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
from mrdsl.data.layouts.matching import KEYS, rows_of_occasions
from mrdsl.data.layouts.sessions import over_sessions, with_sessions
from mrdsl.data.layouts.totals import without_totals
from mrdsl.data.layouts.values import columns_of
from mrdsl.data.records import Column
from mrdsl.errors import DataError, Fault, listing

_WIDEST_CODE = 8


def with_occasions(
    data: Data, intervals: Any, given: Mapping[str, Any], file: Any, choices: Choices, remarks: Remarks
) -> Data:
    lengths = None if intervals is None else _intervals(intervals)
    if choices.sessions:
        data = with_sessions(data, lengths, choices, remarks)
    elif lengths is not None:
        data = replace(data, time=data.time.with_lengths(lengths))
    columns = {} if file is None else _from_file(file, data, choices, remarks)
    for name, values in given.items():
        if name in columns:
            raise DataError(Fault(f"'{name}' is given by both --occasion and --occasion-file", None, "Leave one out."))
        listed = items(values) if isinstance(values, str) or not np.iterable(values) else [*map(cell_text, values)]
        words, index = np.unique(np.array(listed or [""], dtype=str), return_inverse=True)
        table = TextTable(
            [TextColumn(name, words.tolist(), index)], index * 0, True, "", Remarks("--occasion", remarks.notes), True
        )
        columns |= columns_of(table.columns, table, replace(choices, decimal=None))
    columns = {name: over_sessions(name, _without_dummy(own, data), data.time) for name, own in columns.items()}
    data = replace(data, occasion_columns=columns)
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
    if not (np.isfinite(values) & (values >= 0)).all():
        cause = f"the intervals ({listing(items(given))}) are not all numbers of 0 or more"
        raise DataError(Fault(cause, None, "Write them as --intervals 1,0.5,2. A 0 joins two occasions in a session."))
    return values


def _from_file(file: Any, data: Data, choices: Choices, remarks: Remarks) -> dict[str, Column]:
    table = without_totals(replace(read_table(file, expected=(*KEYS, "interval")), of_occasions=True))
    if not table.headed:
        raise table.remarks.error("the columns have no names", "Start with a header, then a row for each occasion.")
    columns = columns_of(table.columns, table, choices)
    time = data.time
    by_session = time.has_sessions and len(table.lines) < len(time.lengths or ())
    if matched := rows_of_occasions(table, time.of_sessions if by_session else time, choices):
        rows = np.array(matched[0])[time.session] if by_session else matched[0]
        columns = {name: column.at(list(rows)) for name, column in columns.items()}
    how = matched[1] if matched else "in its own order"
    remarks.say(f"{table.remarks.source} {how}")
    remarks.notes += table.remarks.notes
    return columns
