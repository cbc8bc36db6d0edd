"""Which row of a file is its header, judged by how unlike the records below it each row is."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mrdsl.data.choices import Remarks, on_lines, quoted
from mrdsl.data.files.grid import MARK, SPACES, TextGrid, grid_of
from mrdsl.data.words import HISTORY_NAMES, ID_NAMES, MISSING, NO, YES, name_key
from mrdsl.errors import DataError

_TOP = 30  # rows among which the header is looked for
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
Rows = list[list[str]]


class _Likeness(NamedTuple):
    """How many cells of a row are like those beneath them, and how many are not."""

    like: int
    unlike: int


def under_header(
    grid: TextGrid, expected: Iterable[str], given: str | None, remarks: Remarks
) -> tuple[TextGrid, list[str] | None]:
    """The records, and the names of the columns if there are any. `given` is the header's line, or "none"."""
    if given == "none":
        return grid, None
    rows = [grid.row(i) for i in range(min(len(grid.lines), 200))]
    if given is None:
        if _is_one_column_of_codes(rows, grid.separator):
            joined = ((line, [" ".join(filter(None, grid.row(i)))]) for i, line in enumerate(grid.lines.tolist()))
            return grid_of(joined, "", remarks.source).take(slice(1, None)), rows[0][:1]
        start, headed = _find(rows, {*map(name_key, expected), *HISTORY_NAMES, *ID_NAMES}, grid, remarks)
    else:
        if not (places := np.flatnonzero(grid.lines == int(given))).size:
            raise remarks.error(f"line {given} is empty, so it is not the header", "Check --header.")
        start, headed = int(places[0]), True
    if start:
        title = quoted(" ".join(filter(None, rows[0])))
        remarks.leave_out(start, "above the table", f"Took {on_lines(grid.lines[:start])} for a title: {title}.")
    if not headed:
        return grid.take(slice(start, None)), None
    body = grid.take(slice(start + 1, None))
    if (again := (body.cells == grid.cells[start]).all(axis=1)).any():
        note = f"Left out the header where it is repeated, on {on_lines(body.lines[again])}."
        remarks.leave_out(again.sum(), "of repeated header", note)
        body = body.take(~again)
    return body, [" ".join(name.split()) for name in grid.row(start)[: grid.widths[start]]]


def _is_one_column_of_codes(rows: Rows, separator: str) -> bool:
    """`ch` alone, over histories with spaces between their codes."""
    if separator != SPACES or len(rows) < 2 or any(rows[0][1:]) or name_key(rows[0][0]) not in HISTORY_NAMES:
        return False
    return all(any(row[1:]) and max(map(len, row)) <= 3 and len(row[0]) <= 2 for row in rows[1:])


def _find(rows: Rows, known: set[str], grid: TextGrid, remarks: Remarks) -> tuple[int, bool]:
    """The first row that is no title, and whether it is a header."""
    filled = [sum(map(bool, row)) for row in rows]
    usual = sorted(filled)[len(rows) // 2]
    for i, row in enumerate(rows[:_TOP]):
        # A record may hold such a word too: CH for Switzerland, or "ring" for a kind of mark.
        if _names_columns(row, known, usual, grid.separator):
            found = _likeness([row, *rows], 0)
            if found.unlike >= found.like:
                return i, True
    if len(rows) == 1:
        return 0, all(re.search(r"[^\W\d]{3}_|[a-z]{3}", name) for name in rows[0])
    start, headed = _past_titles(rows, filled, usual, grid.separator in (SPACES, MARK))
    found = _likeness(rows, start)
    if headed and not _counts_occasions(rows[start], rows[start + 1 :]):
        if found.like and (not found.unlike or grid.separator == MARK):
            return start, False
        if found.like > found.unlike or any(_is_history(*pair) for pair in _beneath(rows[start], rows[start + 1 :])):
            raise _doubt(rows[start], int(grid.lines[start]), remarks)
    if not headed and found.unlike and _counts_from_1(rows[start]):  # bird, 1, 2, 3 over the codes of three sites
        raise _doubt(rows[start], int(grid.lines[start]), remarks)
    if not headed and (found.unlike > found.like or filled[start] < usual):
        # Numbers, such as distances, may stand above the header in a few of its columns.
        for i in range(start + 1, min(start + 6, len(rows) - 2)):
            below = _likeness(rows, i)
            if below.unlike > 2 and not below.like and max(filled[:i]) < filled[i]:
                return i, True
    return start, headed


def _doubt(row: list[str], line: int, remarks: Remarks) -> DataError:
    cause = f"{quoted(' '.join(filter(None, row)))} could be a header, but it looks like the records below it"
    return remarks.error(cause, f"Give --header none if it is a record, and --header {line} if it is not.", line)


def _past_titles(rows: Rows, filled: list[int], usual: int, spaced: bool) -> tuple[int, bool]:
    start = 0
    while start < min(_TOP, len(rows) - 1):
        row = rows[start]
        odd_size = not usual - 1 <= filled[start] <= usual if spaced else filled[start] <= max(usual / 3, usual > 1)
        prose = re.search(r"[^\W\d]{3}", " ".join(row)) and not re.match(r"[\d.]{2,}\b(?![-/])", row[0])
        if not odd_size and _could_be_header(row, rows[start + 1 :]):
            header_follows = len(rows) > start + 2 and _could_be_header(rows[start + 1], rows[start + 2 :])
            if not (spaced and prose and header_follows and _likeness(rows, start + 1).unlike):
                return start, True
        elif not (odd_size and prose and not any(word in other for word in row if word for other in rows[_TOP:])):
            break
        start += 1
    return start, False


def _names_columns(row: list[str], known: set[str], usual: int, separator: str) -> bool:
    filled = sum(map(bool, row))
    fits = usual - 1 <= filled <= usual if separator in (SPACES, MARK) else filled > usual / 2
    return fits and any(name[:2].upper() == "H:" or (name_key(name) in known and not name.isdigit()) for name in row)


def _beneath(row: list[str], body: Rows) -> list[tuple[str, set[str]]]:
    """Each cell that holds something, with the words of its column."""
    columns = ({word for word in below if word.casefold() not in MISSING} for below in zip(*body, strict=True))
    return [
        (cell, words) for cell, words in zip(row, columns, strict=False) if words and cell.casefold() not in MISSING
    ]


def _likeness(rows: Rows, place: int) -> _Likeness:
    row = rows[place]
    cells = _beneath(row, [other for other in rows[place + 1 :] if other != row])
    steps = np.diff([int(cell) for cell, _ in cells if cell.isdecimal() and len(cell) < 10])
    has_id = any(name_key(cell) in ID_NAMES for cell in row)
    if (len(steps) > 1 and (steps == 1).all()) or (has_id and len(steps) and (steps > 0).all()):
        cells = [(cell, words) for cell, words in cells if not cell.isdecimal()]  # they number the occasions
    like = sum(_is_like(cell, words) for cell, words in cells)
    return _Likeness(like, len(cells) - like)


def _is_like(cell: str, words: set[str]) -> bool:
    if cell in words or _is_history(cell, words):
        return True
    longest = max(map(len, words))
    if _NUMBER.fullmatch(cell):
        # A year, or a distance, may name a column of codes.
        over_codes = longest == 1 < len(cell) or (longest <= 3 and bool(re.fullmatch(r"(1[89]|2[01])\d\d", cell)))
        return any(map(_NUMBER.fullmatch, words)) and not over_codes
    return len(cell) > 2 and bool(re.search(r"\d", cell)) and _pattern(cell) in map(_pattern, words)


def _is_history(cell: str, words: set[str]) -> bool:
    """As long as the histories below it, and with their letters, or one more."""
    below = "".join(words)
    if len(cell) < 3 or set(map(len, words)) != {len(cell)} or below.count("0") < len(below) / 5:
        return False
    return len(set(cell) - set(below)) <= ("0" in cell) and len(set(below) & set("23456789")) < 7


def _pattern(word: str) -> str:
    return re.sub("[A-Z]", "A", re.sub("[a-z]", "a", re.sub(r"\d", "9", word)))


def _counts_from_1(row: list[str]) -> bool:
    numbered = [name for name in row if name.isdigit()]
    return len(numbered) > 2 and numbered == [str(i + 1) for i in range(len(numbered))]


def _counts_occasions(row: list[str], body: Rows) -> bool:
    """1, 2, 3, ... over codes that never get so high."""
    if not _counts_from_1(row):
        return False
    last = str(sum(map(str.isdigit, row)))
    return not any(last in other[row.index("1") : row.index(last) + 1] for other in body)


def _could_be_header(row: list[str], body: Rows) -> bool:
    """Whether enough of a row's cells could be names. `_likeness` then weighs what speaks against that."""
    votes = []
    for name, words in _beneath(row, body):
        lengths = set(map(len, words))
        if name in words:
            votes.append(-1)
        elif {word.casefold() for word in words} <= YES | NO:
            votes.append(1 if name.casefold() not in YES | NO and len(name) > 1 else 0)
        elif _NUMBER.fullmatch(name):
            votes.append(int(max(lengths) <= 2 and len(name) == 4 and len(words) < 10 and not _is_like(name, words)))
        elif sum(bool(_NUMBER.fullmatch(word)) for word in words) > 0.9 * len(words):
            wordy = len(re.findall(r"[\d.]", name)) < len(name) / 2
            votes.append(int(wordy or max(lengths) < 3 or (name[0].isalpha() and len(name) not in lengths)))
        else:
            plain = name_key(name) in ID_NAMES or len(name) not in lengths or all(map(re.compile(r"\d").search, words))
            votes.append(int(plain and not (len(name) > 2 and re.match(r"\d|.*\d\d\d\D", name) and max(lengths) > 2)))
    return _counts_occasions(row, body) or (sum(votes) > 0 and (sum(votes) > 1 or len(body) > 2 or len(votes) == 1))
