"""Cells of text as a matrix of codes."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from mrdsl.arrays import Ints
from mrdsl.data.choices import Choices, on_lines, quoted
from mrdsl.data.codes import coded, is_zero, regrouped
from mrdsl.data.files.table import TextColumn, TextTable
from mrdsl.data.limits import check_size
from mrdsl.data.words import MISSING, are_yes_and_no, plain_code, says_no
from mrdsl.errors import DataError, listing

_APART = re.compile(r"\s*[,;|]\s*|\s+")
_ROUNDED = re.compile(r"\d([.,]\d+)?[eE]\+\d+")


@dataclass(frozen=True, eq=False)
class Coded:
    codes: tuple[str, ...]
    histories: Ints
    run_together: bool = False
    blanks_filled: bool = False


def from_strings(cells: TextColumn, table: TextTable, choices: Choices) -> Coded:
    """One cell for each history."""
    found = _split(cells, table, choices)
    if not choices.recode:
        return found
    words = [*found.codes, "."]
    note_unused_recodes(words if (found.histories < 0).any() else found.codes, table, choices)
    new = [choices.recode.get(word, word) for word in words]
    run_together = found.run_together and max(map(len, new)) == 1
    return Coded(*coded(new, found.histories, table.remarks.source), run_together)


def _split(cells: TextColumn, table: TextTable, choices: Choices) -> Coded:
    words, source = cells.words, table.remarks.source
    if (rows := cells.rows(len(word) < 5 and word.casefold() in MISSING - {"."} for word in words)).size:
        raise _wrong(table, rows, "there is no history in this row", "Fill it in, or remove the row.")
    joined = "".join(words)
    if "+" in joined and (rows := cells.rows(map(_ROUNDED.fullmatch, words))).size:
        cause = f"a spreadsheet has turned this history into the number {cells.word(rows[0])}, and its digits are lost"
        raise _wrong(table, rows, cause, "Go back to the original, and import the column of histories as text.")
    dashed = "-" in joined and all(re.fullmatch(r"[\w.]+(-[\w.]+)+", word) and "0" in joined for word in words)
    if dashed or (_APART.search(joined) and len(cells.rows(map(_APART.search, words))) > len(cells.index) / 2):
        parts = [word.split("-") if dashed else _APART.split(word) for word in words]
        _check_lengths(np.array([*map(len, parts)]), cells, table, "codes")
        if (rows := cells.rows("" in part for part in parts)).size:
            raise _wrong(table, rows, f"{quoted(cells.word(rows[0]))} has an empty code", "Write 0 for not seen.")
        distinct, index = np.unique(np.array(parts, dtype=object), return_inverse=True)
        codes, matrix = coded(distinct.tolist(), index.reshape(len(parts), -1), source)
        return Coded(codes, matrix[cells.index])
    if choices.pad_zeros:
        check_size(len(cells.index) * choices.pad_zeros, "cells", source)
        if (rows := cells.rows(len(word) < choices.pad_zeros for word in words)).size:
            table.remarks.note(
                f"Put back the leading zeros of {len(rows)} histories, on {on_lines(table.lines[rows])}."
            )
        cells = TextColumn(cells.name, words := [word.rjust(choices.pad_zeros, "0") for word in words], cells.index)
    length = _check_lengths(np.fromiter(map(len, words), int), cells, table, "characters")
    points = np.array(words, dtype=str).view(np.uint32).reshape(len(words), length)
    present = np.zeros(int(points.max()) + 1, bool)
    present[points] = True
    letters = [chr(point) for point in np.flatnonzero(present)]
    codes, matrix = coded(letters, (np.cumsum(present, dtype=np.int32) - 1)[points], source)
    if (width := choices.code_width or 1) > 1:
        if length % width:
            cause = f"histories of {length} characters cannot be cut into codes of {width}"
            raise table.remarks.error(cause, "Check --code-width.", table.lines[0])
        codes, matrix = regrouped(codes, matrix, width, source)
    return Coded(codes, matrix[cells.index], run_together=choices.code_width is None)


def _check_lengths(lengths: Ints, cells: TextColumn, table: TextTable, unit: str) -> int:
    check_size(len(cells.index) * int(lengths.max()), "cells", table.remarks.source)
    usual = int(np.bincount(lengths[cells.index]).argmax())
    if not (rows := cells.rows(lengths != usual)).size:
        return usual
    if all(word.isdigit() and (word == "0" or word[0] != "0") for word in cells.words):
        rows, longest = cells.rows(lengths < lengths.max()), lengths.max()
        cause = f"the history {quoted(cells.word(rows[0]))} is shorter than others, and none starts with 0: "
        cause += "a spreadsheet may have removed the leading zeros"
        remedy = f"If whole histories have {longest} characters, give --pad-zeros {longest}; or read them in as text."
        raise _wrong(table, rows, cause, remedy)
    cause = (
        f"the history {quoted(cells.word(rows[0]))} has {lengths[cells.index[rows[0]]]} {unit}, but most have {usual}"
    )
    raise _wrong(table, rows, cause, "Give each history one code for each occasion, and remove rows that are not data.")


def _wrong(table: TextTable, rows: Ints, cause: str, remedy: str) -> DataError:
    more = f" (see {on_lines(table.lines[rows])})" if len(rows) > 1 else ""
    return table.remarks.error(cause + more, remedy, table.lines[rows[0]])


def code_of(word: str, choices: Choices) -> str:
    """A cell's code, after --recode."""
    plain = plain_code(word)
    return choices.recode.get(word, choices.recode.get(plain, plain))


def note_unused_recodes(words: Iterable[str], table: TextTable, choices: Choices) -> None:
    if choices.recode and (unused := choices.recode.keys() - {form for w in words for form in (w, plain_code(w))}):
        table.remarks.note(f"--recode names {listing(map(quoted, sorted(unused)))}, which no history holds.")


def from_columns(columns: Sequence[TextColumn], table: TextTable, choices: Choices) -> Coded:
    """One cell for each occasion."""
    check_size(len(columns), "occasions", table.remarks.source)
    places: dict[str, int] = {"": 0}
    index = np.empty((len(table.lines), len(columns)), np.int16)
    for t, cells in enumerate(columns):
        own = [places.setdefault(code_of(word, choices), len(places)) for word in cells.words]
        check_size(len(places), "different codes", table.remarks.source)
        index[:, t] = np.array(own, np.int16)[cells.index]
    words, blank = list(places), index == 0
    note_unused_recodes((word for cells in columns for word in cells.words), table, choices)
    zero = next(filter(says_no if are_yes_and_no(words) else is_zero, words), None)
    meaning = choices.blank
    if blank.any() and meaning is None:
        whole = blank.all(axis=0)
        if zero is None:
            meaning = "unseen"
            table.remarks.note("Blank cells were read as not seen.")
        elif (rows := np.flatnonzero((blank & ~whole).any(axis=1))).size:
            cause = (
                f"occasion {(blank[rows[0]] & ~whole).argmax() + 1} is blank or NA here, while other cells hold {zero}"
            )
            remedy = (
                "Say what a blank means: --blank unseen (looked for, not seen) or --blank skipped (not looked for)."
            )
            raise _wrong(table, rows, cause, remedy)
        else:
            empty = listing(np.flatnonzero(whole) + 1)
            table.remarks.note(f"Occasion {empty} is blank in every row, and was read as one with no survey.")
    filled = meaning == "unseen" and bool(blank.any())
    words[0] = (zero or "0") if filled else "."
    return Coded(*coded(words, index, table.remarks.source), blanks_filled=filled)
