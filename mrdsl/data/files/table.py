"""Any source as a table of text columns: titles set aside, the header found, the rows checked for length."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrdsl.arrays import Bools, Ints
from mrdsl.data.choices import Remarks, on_lines, quoted
from mrdsl.data.files.grid import MARK, SPACES, TextGrid, split_text
from mrdsl.data.files.sheets import array_grid, frame_grid, workbook_grid
from mrdsl.data.limits import MOST, check_size
from mrdsl.decoding import decode
from mrdsl.errors import nearest

HISTORY_NAMES = ("ch", "history", "histories", "capturehistory", "encounterhistory", "caphist", "enchist", "eh")
COUNT_NAMES = ("freq", "frequency", "count", "counts", "n")
ID_NAMES = ("id", "animal", "animalid", "individual", "individualid", "ind", "tag", "tagid", "ring", "band")
TIME_NAMES = ("occasion", "year", "date", "session", "time")
MISSING = frozenset({"", ".", "na", "n/a", "nan", "#n/a", "null", "<na>"})
_TOP = 30  # rows among which the header is looked for
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")


@dataclass(frozen=True, eq=False)
class TextColumn:
    """A column of text."""

    name: str  # "" if it has none
    words: list[str]  # those that occur
    index: Ints  # for each row, a place in `words`

    def values(self) -> list[str]:
        return [self.words[i] for i in self.index.tolist()]

    def rows(self, flags: Iterable[object]) -> Ints:
        """The rows whose word is flagged."""
        return np.flatnonzero(np.fromiter(flags, bool)[self.index])

    def word(self, row: Any) -> str:
        return self.words[int(self.index[row])]

    def take(self, rows: Ints | Bools) -> "TextColumn":
        return _cells(self.name, self.words, self.index[rows])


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

    def named(self, names: Iterable[str]) -> list[int]:
        keys = set(map(name_key, names)) - {""}
        return [i for i, column in enumerate(self.columns) if name_key(column.name) in keys]


def name_key(name: str) -> str:
    return re.sub(r"[\s._-]", "", name).casefold()


def read_table(
    source: Any, *, sheet: str | int | None = None, encoding: str | None = None, expected: Sequence[str] = ()
) -> TextTable:
    """A path, an open file, a DataFrame or an array. A row that holds an `expected` name is the header."""
    names = None
    if is_file := isinstance(source, str | os.PathLike) or (hasattr(source, "read") and not hasattr(source, "columns")):
        grid, remarks = _file_grid(source, sheet, encoding)
    elif hasattr(source, "iloc"):
        remarks = Remarks("the DataFrame")
        grid, names = frame_grid(source if hasattr(source, "columns") else source.to_frame(), remarks.source)
    else:
        remarks = Remarks("the array")
        grid = array_grid(source, remarks)
    if is_file and len(grid.lines):
        grid, names = _under_header(grid, {*map(name_key, expected), *HISTORY_NAMES, *ID_NAMES}, remarks)
    if not len(grid.lines):
        raise remarks.error("there are no rows of data", "Check that this is the right file, and that it was saved.")
    names = _check_widths(grid, names, remarks) if grid.separator else names
    padded = [*(names or ()), *[""] * grid.cells.shape[1]]
    columns = [_cells(name, grid.words, cells) for name, cells in zip(padded, grid.cells.T, strict=False)]
    if is_file and (names or grid.separator):
        # Unnamed and empty: margins. Within a bare matrix such a column is an occasion.
        used = [i for i, column in enumerate(columns) if column.name or column.words != [""]]
        columns = [columns[i] for i in (used if names else range(used[0], used[-1] + 1))]
    return TextTable(columns, grid.lines, names is not None, grid.separator, remarks)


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
    if raw.startswith(b"PK\x03\x04"):
        return workbook_grid(raw, sheet, remarks), remarks
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise remarks.error("this is an old .xls workbook, or one with a password", "Save it as .xlsx or CSV.")
    if sheet is not None:
        raise remarks.error("this is not a workbook, so it has no sheets", "Leave out --sheet.")
    text, notes = decode(raw, remarks.source, encoding)
    del raw
    remarks.notes += notes
    return split_text(text, remarks), remarks


def _under_header(grid: TextGrid, known: set[str], remarks: Remarks) -> tuple[TextGrid, list[str] | None]:
    rows = [grid.row(i) for i in range(min(len(grid.lines), 200))]
    filled = [sum(map(bool, row)) for row in rows]
    usual = sorted(filled)[len(rows) // 2]
    header = next((i for i, row in enumerate(rows[:_TOP]) if _names_columns(row, known, usual, grid.separator)), None)
    start = header or 0
    while header is None and start < min(_TOP, len(rows) - 1):
        spaced = grid.separator in (SPACES, MARK)
        odd_size = not usual - 1 <= filled[start] <= usual if spaced else filled[start] <= max(usual / 3, usual > 1)
        prose = re.search(r"[^\W\d]{3}", " ".join(rows[start])) and not re.match(r"[\d.]{2,}\b(?![-/])", rows[start][0])
        if not odd_size and _is_header(rows[start], rows[start + 1 :]):
            if not (spaced and prose and len(rows) > start + 2 and _is_header(rows[start + 1], rows[start + 2 :])):
                header = start
                break
        elif not (odd_size and prose and not any(word in row for word in rows[start] if word for row in rows[_TOP:])):
            break
        start += 1
    if len(rows) == 1 and all(re.search(r"[^\W\d]{3}_|[a-z]{3}", name) for name in rows[0]):
        header = 0
    if start:
        title = quoted(" ".join(filter(None, rows[0])))
        remarks.note(f"Took {on_lines(grid.lines[:start])} for a title: {title}.")
    if header is None:
        return grid.take(slice(start, None)), None
    body = grid.take(slice(header + 1, None))
    if (again := (body.cells == grid.cells[header]).all(axis=1)).any():
        remarks.note(f"Left out the header where it is repeated, on {on_lines(body.lines[again])}.")
        body = body.take(~again)
    return body, [" ".join(name.split()) for name in rows[header][: grid.widths[header]]]


def _names_columns(row: list[str], known: set[str], usual: int, separator: str) -> bool:
    filled = sum(map(bool, row))
    fits = usual - 1 <= filled <= usual if separator in (SPACES, MARK) else filled > usual / 2
    return fits and any(name[:2].upper() == "H:" or (name_key(name) in known and not name.isdigit()) for name in row)


def _is_header(row: list[str], body: list[list[str]]) -> bool:
    """Whether the cells of a row are unlike those beneath them."""
    votes = []
    for name, below in zip(row, zip(*body, strict=True), strict=True):
        words = {word for word in below if word.casefold() not in MISSING}
        if name.casefold() in MISSING or not words:
            continue
        lengths = set(map(len, words))
        if name in words:
            votes.append(-1)
        elif _NUMBER.fullmatch(name):
            votes.append(int(max(lengths) <= 2 and len(name) == 4 and len(words) < 10))
        elif sum(bool(_NUMBER.fullmatch(word)) for word in words) > 0.9 * len(words):
            wordy = len(re.findall(r"[\d.]", name)) < len(name) / 2
            votes.append(int(wordy or max(lengths) < 3 or (name[0].isalpha() and len(name) not in lengths)))
        else:
            plain = name_key(name) in ID_NAMES or len(name) not in lengths or all(map(re.compile(r"\d").search, words))
            votes.append(int(plain and not (len(name) > 2 and re.match(r"\d|.*\d\d\d\D", name) and max(lengths) > 2)))
    numbered = [name for name in row if name.isdigit()]
    counting = len(numbered) > 2 and numbered == [str(i + 1) for i in range(len(numbered))]
    if counting and not any(numbered[-1] in other[row.index("1") : row.index(numbered[-1]) + 1] for other in body):
        return True
    return sum(votes) > 0 and (sum(votes) > 1 or len(body) > 2 or len(votes) == 1)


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
