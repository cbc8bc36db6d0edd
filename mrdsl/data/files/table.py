"""Any source as a table of text columns: titles set aside, the header found, the rows checked for length."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrdsl.arrays import Bools, Ints
from mrdsl.data.choices import Remarks, on_lines
from mrdsl.data.files.grid import MARK, SPACES, TextGrid, split_text
from mrdsl.data.files.header import under_header
from mrdsl.data.files.kinds import bare_nests, under_headings
from mrdsl.data.files.sheets import array_grid, frame_grid, frame_orders
from mrdsl.data.files.workbooks import is_workbook, workbook_grid
from mrdsl.data.limits import MOST, check_size
from mrdsl.data.records import NESTS, RECOVERIES
from mrdsl.data.words import name_key
from mrdsl.decoding import decode
from mrdsl.errors import nearest


@dataclass(frozen=True, eq=False)
class TextColumn:
    """A column of text."""

    name: str  # "" if it has none
    words: list[str]  # those that occur
    index: Ints  # for each row, a place in `words`
    order: tuple[str, ...] | None = None  # the levels of a pandas Categorical

    def values(self) -> list[str]:
        return [self.words[i] for i in self.index.tolist()]

    def rows(self, flags: Iterable[object]) -> Ints:
        """The rows whose word is flagged."""
        return np.flatnonzero(np.fromiter(flags, bool)[self.index])

    def word(self, row: Any) -> str:
        return self.words[int(self.index[row])]

    def take(self, rows: Ints | Bools) -> "TextColumn":
        return replace(_cells(self.name, self.words, self.index[rows]), order=self.order)


def column_from(name: str, values: Iterable[str]) -> TextColumn:
    places: dict[str, int] = {}
    index = np.array([places.setdefault(value, len(places)) for value in values], int)
    return TextColumn(name, list(places), index)


def _cells(name: str, words: list[str], index: Ints) -> TextColumn:
    if len(words) > 4 * len(index):
        used, index = np.unique(index, return_inverse=True)
    else:
        present = np.bincount(index, minlength=len(words)) > 0
        used, index = np.flatnonzero(present), (np.cumsum(present) - 1)[index]
    return TextColumn(name, [words[i] for i in used.tolist()], index.astype(np.min_scalar_type(-len(used) - 1)))


@dataclass(frozen=True, eq=False)
class TextTable:
    columns: list[TextColumn]
    lines: Ints
    headed: bool
    separator: str
    remarks: Remarks
    of_occasions: bool = False  # its rows are not animals
    kind: str = ""  # NESTS or RECOVERIES, if not histories. With no header, the first column is then the group.

    def find(self, name: str) -> int:
        """The place of a column, given its name or its number from 1."""
        names = [column.name for column in self.columns]
        found = [i for i, other in enumerate(names) if other == name] or self.named([name])
        if len(found) > 1:
            raise self.remarks.error(
                f"several columns are called '{name}'", f"Give its number, such as {found[0] + 1}."
            )
        if found:
            return found[0]
        if re.fullmatch("[0-9]{1,5}", name) and 1 <= int(name) <= len(names):
            return int(name) - 1
        remedy = nearest(name, filter(None, names)) or f"It has no header: give a number from 1 to {len(names)}."
        raise self.remarks.error(f"there is no column '{name}'", remedy)

    def has(self, name: str) -> bool:
        return bool(self.named([name])) or (name.isdecimal() and 1 <= int(name[:9]) <= len(self.columns))

    def place_of(self, cells: TextColumn) -> int:
        """Of one of its columns, even under another name."""
        return next(i for i, column in enumerate(self.columns) if column.index is cells.index)

    def called(self, place: int) -> str:
        name = self.columns[place].name
        return name[:40] if name and len(self.named([name])) == 1 else f"column {place + 1}"

    def take(self, rows: Bools) -> "TextTable":
        if rows.all():
            return self
        return replace(self, columns=[cells.take(rows) for cells in self.columns], lines=self.lines[rows])

    def named(self, names: Iterable[str]) -> list[int]:
        keys = set(map(name_key, names)) - {""}
        return [i for i, column in enumerate(self.columns) if name_key(column.name) in keys]


def read_table(
    source: Any,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    expected: Sequence[str] = (),
    header: str | None = None,
) -> TextTable:
    """A path, an open file, a DataFrame or an array. A row that holds an `expected` name is the header, unless
    `header` gives its line or is "none"."""
    names, orders, kind = None, [], ""
    if is_file := isinstance(source, str | os.PathLike) or (hasattr(source, "read") and not hasattr(source, "columns")):
        grid, remarks = _file_grid(source, sheet, encoding)
    elif hasattr(source, "iloc"):
        remarks = Remarks("the DataFrame")
        frame = source if hasattr(source, "columns") else source.to_frame()
        (grid, names), orders = frame_grid(frame, remarks.source), frame_orders(frame)
    else:
        remarks = Remarks("the array")
        grid = array_grid(source, remarks)
    if header is not None and not is_file:
        raise remarks.error("only a file has a header to find", "Leave out `header`.")
    if is_file and len(grid.lines):
        kind, grid = under_headings(grid, remarks)
        if not (kind or expected) and (nests := bare_nests(grid, remarks)):
            kind, grid = NESTS, nests
        if not kind:
            grid, names = under_header(grid, [*expected, "FirstFound"], header, remarks)
    if not len(grid.lines):
        raise remarks.error("there are no rows of data", "Check that this is the right file, and that it was saved.")
    names = _check_widths(grid, names, remarks) if grid.separator and kind != RECOVERIES else names
    padded = [*(names or ()), *[""] * grid.cells.shape[1]]
    columns = [_cells(name, grid.words, cells) for name, cells in zip(padded, grid.cells.T, strict=False)]
    if any(orders):
        columns = [replace(cells, order=order) for cells, order in zip(columns, orders, strict=True)]
    if is_file and (names or grid.separator):
        # Unnamed and empty: margins. Within a bare matrix such a column is an occasion.
        used = [i for i, column in enumerate(columns) if column.name or column.words != [""]]
        columns = [columns[i] for i in (used if names else range(used[0], used[-1] + 1))]
    kind = NESTS if "firstfound" in map(name_key, names or ()) else kind
    return TextTable(columns, grid.lines, names is not None, grid.separator, remarks, kind=kind)


def _file_grid(source: Any, sheet: str | int | None, encoding: str | None) -> tuple[TextGrid, Remarks]:
    is_open = hasattr(source, "read")
    remarks = Remarks(str(getattr(source, "name", "the file") if is_open else os.fspath(source)))
    try:
        if is_open:
            raw = source.read(MOST["bytes"] + 1)
        else:
            check_size(os.path.getsize(source), "bytes", remarks.source)
            with open(source, "rb") as file:
                raw = b"".join(block for _ in range(MOST["bytes"] // 2**24 + 1) if (block := file.read(2**24)))
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise remarks.error(f"this cannot be opened: {reason}", "Check the path and its permissions.") from None
    check_size(len(raw), "bytes", remarks.source)
    if isinstance(raw, str):
        raw, encoding = raw.encode(errors="replace"), "utf-8"
    if is_workbook(raw):
        return workbook_grid(raw, sheet, remarks), remarks
    if sheet is not None:
        raise remarks.error("this is not a workbook, so it has no sheets", "Leave out --sheet.")
    text, notes = decode(raw, remarks.source, encoding)
    del raw
    remarks.notes += notes
    return split_text(text, remarks), remarks


def _check_widths(grid: TextGrid, names: list[str] | None, remarks: Remarks) -> list[str] | None:
    usual = Counter(grid.widths[:1000].tolist()).most_common(1)[0][0]
    spaced = grid.separator in (SPACES, MARK)
    if names and len(names) == usual - 1 and (grid.widths == usual).all():
        first = grid.cells[:, 0]
        if (
            grid.cells[:, usual - 1].any()
            and len(np.unique(first)) == len(first)
            and not grid.words[first[0]].startswith("0")
        ):
            names = ["", *names]  # R writes row names with no heading over them
            remarks.note("The header is one name short, so the first column was taken for row names.")
    width = len(names) if names else usual
    wrong = (
        grid.widths != width if spaced else grid.cells[:, width:].any(axis=1) | ((grid.widths < width) & (not names))
    )
    if (rows := np.flatnonzero(wrong)).size:
        cause = f"this row has {grid.widths[rows[0]]} values, but {'the header has' if names else 'most have'} {width}"
        cause += f" (see {on_lines(grid.lines[rows])})" if len(rows) > 1 else ""
        remedy = {
            MARK: "Each record is a history, its counts, its covariates and a semicolon. Comments go in /* */.",
            SPACES: "Write NA for a missing value, and put quotes round a value with a space in it.",
        }.get(grid.separator, f"Put quotes round a value that holds a {grid.separator!r}, and leave no cell out.")
        raise remarks.error(cause, remedy, grid.lines[rows[0]])
    if names and (short := grid.widths < len(list(filter(None, names)))).any():
        remarks.note(
            f"There are fewer cells than names on {on_lines(grid.lines[short])}: the last were taken as blank."
        )
    return names
