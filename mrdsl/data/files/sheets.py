"""Rows of text cells, from a workbook, a DataFrame or an array."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from mrdsl.data.choices import Remarks
from mrdsl.data.files.grid import Row, TextGrid, grid_of
from mrdsl.data.limits import check_size
from mrdsl.data.records import number_text
from mrdsl.errors import MrdslError, listing, nearest

_EXACT_BELOW = 1e15  # a spreadsheet keeps 15 digits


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


def workbook_grid(raw: bytes, sheet: str | int | None, remarks: Remarks) -> TextGrid:
    import openpyxl

    try:
        check_size(sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).infolist()), "bytes", remarks.source)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            return grid_of(_rows(_sheet(book, sheet, remarks)), "", remarks.source)
    except MrdslError:
        raise
    except Exception as error:  # openpyxl has no one error for a damaged file
        raise remarks.error("this is not an .xlsx workbook that can be opened", "Save it as .xlsx or CSV.") from error


def _sheet(book: Any, wanted: str | int | None, remarks: Remarks) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # some programs write them wrongly
    if wanted is not None:
        known = {str(i): sheet for i, sheet in enumerate(sheets.values(), 1)}
        known |= {title.strip().casefold(): sheet for title, sheet in sheets.items()}
        if str(wanted).strip().casefold() not in known:
            raise remarks.error(f"there is no sheet '{wanted}'", nearest(str(wanted), sheets))
        return known[str(wanted).strip().casefold()]
    used = [t for t, sheet in sheets.items() if sheet.sheet_state == "visible" and any(any(r) for _, r in _rows(sheet))]
    if len(used) > 1:
        raise remarks.error(f"the workbook has several sheets: {listing(used)}", "Choose one with --sheet NAME.")
    return sheets[used[0]] if used else book.worksheets[0]


def _rows(sheet: Any) -> Iterator[Row]:
    for line, row in enumerate(sheet.iter_rows(), 1):
        cells = [_shown(cell) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        yield line, cells


def _shown(cell: Any) -> str:
    value = cell.value
    if type(value) in (int, float):
        if abs(value) >= _EXACT_BELOW:
            return f"{value:.14E}"
        if value % 1 == 0 and re.fullmatch("00+", cell.number_format or ""):
            return f"{int(value):0{len(cell.number_format)}d}"
    return cell_text(value).replace("\xa0", " ")


def frame_grid(frame: Any, source: str) -> tuple[TextGrid, list[str] | None]:
    """The cells, and the names of the columns unless they are only pandas' own numbers."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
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
