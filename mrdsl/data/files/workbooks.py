"""Rows of text cells, from a sheet of a workbook.

openpyxl reads .xlsx, because it gives the formats that show a history's leading zeros. calamine reads the rest."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from mrdsl.data.choices import Remarks
from mrdsl.data.files.grid import Row, TextGrid, grid_of
from mrdsl.data.files.sheets import cell_text
from mrdsl.data.limits import check_size
from mrdsl.errors import MrdslError, listing, nearest

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_EXACT_BELOW = 1e15  # a spreadsheet keeps 15 digits


class _Sheet(NamedTuple):
    visible: bool
    rows: Callable[[], Iterator[Row]]


def is_workbook(raw: bytes) -> bool:
    return raw.startswith((_ZIP, _OLD_EXCEL))


def workbook_grid(raw: bytes, sheet: str | int | None, remarks: Remarks) -> TextGrid:
    try:
        parts = zipfile.ZipFile(io.BytesIO(raw)).infolist() if raw.startswith(_ZIP) else []
        check_size(sum(part.file_size for part in parts), "bytes", remarks.source)
        is_xlsx = any(re.fullmatch(r"xl/workbook\d*\.xml", part.filename) for part in parts)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            sheets = _xlsx_sheets(raw) if is_xlsx else _other_sheets(raw)
            return grid_of(_chosen(sheets, sheet, remarks).rows(), "", remarks.source)
    except (MrdslError, KeyboardInterrupt, ImportError):
        raise
    except BaseException as error:  # neither library has one error for a damaged file, and calamine can panic
        remedy = "If it has a password, remove that. Or save it again as .xlsx or CSV."
        raise remarks.error("this is not a workbook that can be opened", remedy) from error


def _chosen(sheets: dict[str, _Sheet], wanted: str | int | None, remarks: Remarks) -> _Sheet:
    if wanted is not None:
        known = {str(i): sheet for i, sheet in enumerate(sheets.values(), 1)}
        known |= {title.strip().casefold(): sheet for title, sheet in sheets.items()}
        if str(wanted).strip().casefold() not in known:
            raise remarks.error(f"there is no sheet '{wanted}'", nearest(str(wanted), sheets))
        return known[str(wanted).strip().casefold()]
    used = [title for title, sheet in sheets.items() if sheet.visible and any(cells for _, cells in sheet.rows())]
    if len(used) > 1:
        raise remarks.error(f"the workbook has several sheets: {listing(used)}", "Choose one with --sheet NAME.")
    return sheets[(used or list(sheets))[0]]


def _xlsx_sheets(raw: bytes) -> dict[str, _Sheet]:
    import openpyxl

    def rows(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # some programs write them wrongly
        for line, row in enumerate(sheet.iter_rows(), 1):
            yield line, _trimmed([_shown(cell.value, cell) for cell in row])

    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    return {sheet.title: _Sheet(sheet.sheet_state == "visible", partial(rows, sheet)) for sheet in book.worksheets}


def _other_sheets(raw: bytes) -> dict[str, _Sheet]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    def rows(name: str) -> Iterator[Row]:
        for line, row in enumerate(book.get_sheet_by_name(name).to_python(skip_empty_area=False), 1):
            yield line, _trimmed([_shown(value) for value in row])

    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    return {
        sheet.name: _Sheet(sheet.visible == SheetVisibleEnum.Visible, partial(rows, sheet.name))
        for sheet in book.sheets_metadata
        if sheet.typ == SheetTypeEnum.WorkSheet
    }


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _shown(value: Any, formatted: Any = None) -> str:
    if type(value) in (int, float):
        if abs(value) >= _EXACT_BELOW:
            return f"{value:.14E}"
        if formatted and value % 1 == 0 and re.fullmatch("00+", formatted.number_format or ""):
            return f"{int(value):0{len(formatted.number_format)}d}"
    return cell_text(value).replace("\xa0", " ")
