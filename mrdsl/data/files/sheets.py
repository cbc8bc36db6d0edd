"""Rows of text cells, from a DataFrame or an array."""

import datetime
from typing import Any

import numpy as np

from mrdsl.data.choices import Remarks
from mrdsl.data.files.grid import TextGrid
from mrdsl.data.limits import check_size
from mrdsl.data.records import number_text


def cell_text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    if isinstance(value, float | np.floating):
        return number_text(float(str(value)))
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else str(value)


def frame_grid(frame: Any, source: str) -> tuple[TextGrid, list[str] | None]:
    """The cells, and the names of the columns unless they are only pandas' own numbers."""
    frame = _with_index(frame)
    names = [cell_text(name).strip() for name in frame.columns]
    columns = []
    for place in range(len(names)):
        series = frame.iloc[:, place]
        try:
            index, values = series.factorize()
        except TypeError:  # cells that are lists
            index, values = series.map(lambda cell: " ".join(map(cell_text, np.ravel(cell)))).factorize()
        columns.append(([*map(cell_text, values), ""], index))
    return _from_columns(columns, len(frame), source), None if list(frame.columns) == [*range(len(names))] else names


def frame_orders(frame: Any) -> list[tuple[str, ...] | None]:
    """For each column of `frame_grid`, the levels of a Categorical."""
    levels = (getattr(dtype, "categories", None) for dtype in _with_index(frame).dtypes)
    return [None if own is None else tuple(dict.fromkeys(cell_text(level).strip() for level in own)) for own in levels]


def _with_index(frame: Any) -> Any:
    named = any(name is not None and name not in frame.columns for name in frame.index.names)
    return frame.reset_index() if named else frame


def array_grid(given: Any, remarks: Remarks) -> TextGrid:
    remedy = "Give a path, a DataFrame, a list of histories, or a matrix with a row for each animal."
    try:
        array = np.asarray(given)
    except (ValueError, TypeError):
        raise remarks.error("the rows are not all of one length", remedy) from None
    if array.ndim not in (1, 2) or (array.ndim == 1 and array.dtype.kind not in "USOT"):
        raise remarks.error(f"this {type(given).__name__} cannot be read as capture histories", remedy)
    array = array[:, None] if array.ndim == 1 else array
    check_size(array.size, "cells", remarks.source)
    hidden = np.ma.getmaskarray(given).reshape(array.shape) if isinstance(given, np.ma.MaskedArray) else None
    columns = []
    for place, column in enumerate(array.T):
        values, index = np.unique([*map(cell_text, column)] if column.dtype == object else column, return_inverse=True)
        columns.append(
            ([*map(cell_text, values), ""], index if hidden is None else np.where(hidden[:, place], -1, index))
        )
    return _from_columns(columns, len(array), remarks.source)


def _from_columns(columns: list[tuple[list[str], Any]], rows: int, source: str) -> TextGrid:
    for size, what in ((rows, "rows"), (len(columns), "columns"), (rows * len(columns), "cells")):
        check_size(size, what, source)
    places, cells = {"": 0}, np.zeros((rows, len(columns)), np.int32)
    for place, (words, index) in enumerate(columns):
        cells[:, place] = np.array([places.setdefault(word.strip(), len(places)) for word in words])[index]
    grid = TextGrid(list(places), cells, np.full(rows, len(columns)), np.arange(1, rows + 1), "")
    return grid.take(np.asarray(cells.any(axis=1)))
