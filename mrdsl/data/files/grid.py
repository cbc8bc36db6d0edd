"""Rows of text cells, from a text file. Each distinct cell is held once, so that later work is done once for each."""

import csv
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, count, islice

import numpy as np

from mrdsl.arrays import Bools, Ints
from mrdsl.data.choices import Remarks, on_lines, quoted
from mrdsl.data.limits import check_size

MARK, SPACES = "MARK", " "
Row = tuple[int, Sequence[str]]
_SAMPLE = 200
_NARROW = {point: point - 0xFEE0 for point in range(0xFF01, 0xFF5F)}  # full-width letters and digits
_RECORD = re.compile(r"\s*[^\s;,]+(\s+[-+.,\d][^\s;]*)+\s*")


@dataclass(frozen=True, eq=False)
class TextGrid:
    words: list[str]  # the first is ""
    cells: Ints  # (row, column): a place in `words`
    widths: Ints  # how many cells each row had
    lines: Ints
    separator: str  # a character, MARK, or "" where the source was not text

    def row(self, row: int) -> list[str]:
        return [self.words[i] for i in self.cells[row].tolist()]

    def take(self, rows: slice | Bools) -> "TextGrid":
        return replace(self, cells=self.cells[rows], widths=self.widths[rows], lines=self.lines[rows])


def grid_of(rows: Iterable[Row], separator: str, source: str) -> TextGrid:
    """Empty rows are left out, and cells are trimmed."""
    places: defaultdict[str, int] = defaultdict(count(1).__next__, {"": 0})
    flats, sizes, numbers, rows, total, widest = [], [], [], iter(rows), 0, 1
    while chunk := list(islice(rows, 500)):
        at, cells = zip(*chunk, strict=True)
        sizes.append(np.fromiter(map(len, cells), np.int32))
        total, widest = total + len(chunk), max(widest, int(sizes[-1].max()))
        for size, what in ((total, "rows"), (widest, "columns"), (total * widest, "cells")):
            check_size(size, what, source)
        flats.append(np.fromiter(map(places.__getitem__, chain.from_iterable(cells)), np.int32))
        numbers.append(np.array(at))
    flat, widths, lines = (np.concatenate([np.zeros(0, np.int32), *parts]) for parts in (flats, sizes, numbers))
    del flats
    words = list(places)
    trimmed = [_unguarded(word) if word[:1] in "='" else word for word in map(str.strip, words)]
    trimmed = [word if word.isascii() else word.translate(_NARROW) for word in trimmed]
    if trimmed != words:
        places = defaultdict(count().__next__)
        flat = np.fromiter(map(places.__getitem__, trimmed), np.int32)[flat]
        words = list(places)
    table = np.zeros((total, widest), np.int32)
    table[np.arange(widest) < widths[:, None]] = flat
    grid, filled = TextGrid(words, table, widths, lines, separator), table.any(axis=1)
    return grid if filled.all() else grid.take(np.asarray(filled))


def _unguarded(word: str) -> str:
    """Without the marks that tell a spreadsheet to keep a cell as text: ="0011" and '0011."""
    if match := re.fullmatch(r'="(.*)"|\'([^\']*)\'|\'([-+=@\d\'].*)', word, re.DOTALL):
        return match[match.lastindex or 0]
    return word


def split_text(text: str, remarks: Remarks) -> TextGrid:
    check_size(text.count("\n"), "rows", remarks.source)
    declared = re.match(r'"?sep=(.)"?\n', text)
    text = text[declared.end() - 1 :] if declared else text
    bare = _without_comments(text)
    sample = list(islice((line for line in _lines(bare) if line.strip(" \t;,")[:1] not in "!#"), _SAMPLE))
    separator = declared[1] if declared else _separator([line[:20_000] for line in sample])
    if separator not in (MARK, SPACES):
        # In a table, /* may be part of someone's remark.
        text = bare if re.search(r"^[ \t]*/\*", text, re.MULTILINE) else text
        return grid_of(_delimited(text, separator, remarks), separator, remarks.source)
    if (start := bare.find("/*")) >= 0:
        raise remarks.error("this comment is never closed", "End it with */.", bare.count("\n", 0, start) + 1)
    bare = _without_remarks(bare, remarks)
    return grid_of(_records(bare, remarks) if separator == MARK else _spaced(bare), separator, remarks.source)


def _lines(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        end = text.find("\n", start + 100_000)
        end = len(text) if end < 0 else end
        yield from text[start:end].split("\n")
        start = end + 1


def _without_comments(text: str) -> str:
    end = text.rfind("*/") + 2  # so that an unclosed comment is never searched to the end
    if end < 2:
        return text
    closed = re.sub(r"/\*.*?\*/", lambda match: " " + "\n" * match[0].count("\n"), text[:end], flags=re.DOTALL)
    return closed + text[end:]


def _without_remarks(text: str, remarks: Remarks) -> str:
    if "!" not in text and "#" not in text:
        return text
    pattern = re.compile(r"^[ \t]*[!#].*|(?<=[ \t;])(?:!|#[ \t]).*", re.MULTILINE)
    records = [i for i, line in enumerate(_lines(text), 1) if re.match(r"\s*[!#]\s*\w*\d", line)]
    if records:
        note = f"Left out {on_lines(records)}, marked as a comment by ! or #."
        remarks.leave_out(len(records), "of comment", note)
    return pattern.sub("", text)


def _separator(sample: list[str]) -> str:
    ended = [line.rstrip() for line in sample if ";" in line]
    records = sum(_ends_records(line) for line in ended)
    if records > len(ended) / 2 and len(ended) > len(sample) / 20:
        return MARK
    unquoted = [re.sub(r'"[^"]*"', "x", line) for line in sample]
    shares = {}
    for mark in "\t;|,":
        counts = Counter(line.count(mark) for line in unquoted if mark in line.strip(" \t" if mark == "\t" else ""))
        shares[mark] = (counts.total() + max(counts.values(), default=0)) / max(2 * len(sample), 1)
    # A comma may be a decimal one, so it must do clearly better than the others.
    best = max(shares, key=lambda mark: shares[mark] - 0.2 * (mark == ","))
    if shares[best] <= 0.5:
        return SPACES
    if best == "," and all(re.search(r"[^\s,]\s+[^\s,]", line) for line in unquoted):
        commas = [word for line in unquoted for word in line.split() if "," in word]
        return SPACES if all(re.fullmatch(r"-?\d+,\d+", word) for word in commas) else best
    if best == "\t" and len({len(line.split()) for line in unquoted}) == 1:
        return best if len({line.count("\t") for line in unquoted}) == 1 else SPACES
    return best


def _ends_records(line: str) -> bool:
    """Whether the semicolons of a line end records, and do not part cells."""
    first, *others, last = line.split(";")
    if others and not last and not all(others):
        return False
    return not last and "," not in first[:2] and all(map(_RECORD.fullmatch, others)) and not re.match(r"\s*\w+,", first)


def _records(text: str, remarks: Remarks) -> Iterator[Row]:
    held: list[str] = []
    start, begun = 0, False
    for number, line in enumerate(_lines(text), 1):
        if not begun and line.strip():
            begun = ";" in line or bool(re.fullmatch(r"\s*\S*\d\S*(\s+[-+.,\d]+)*\s*", line))
            begun = begun or bool(re.fullmatch(r"\s*[A-Z]+(\s+[-+.,\d]+)+\s*", line))  # a history of letters alone
            if not begun:
                remarks.leave_out(1, "above the table", f"Line {number} was taken for a title: {quoted(line.strip())}.")
                continue
        *ended, rest = line.split(";")
        for piece in ended:
            yield (start, held + piece.split()) if held else (number, piece.split())
            held = []
        if rest:
            start = start if held else number
            held += rest.split()
    yield start, held


def _spaced(text: str) -> Iterator[Row]:
    if '"' not in text:
        return enumerate(map(str.split, _lines(text)), 1)
    cell = re.compile(r'"([^"]*)"|(\S+)')
    return enumerate(([inner or plain for inner, plain in cell.findall(line)] for line in _lines(text)), 1)


def _delimited(text: str, separator: str, remarks: Remarks) -> Iterator[Row]:
    reader = csv.reader((line + "\n" for line in _lines(text)), delimiter=separator, skipinitialspace=True)
    line, comments = 1, []
    try:
        for row in reader:
            if reader.line_num > line:
                _check_quotes(row, separator, line, remarks)
            if row and row[0].startswith("# ") and not any(row[1:]):
                comments.append(line)
            else:
                yield line, row
            line = reader.line_num + 1
    except csv.Error:
        raise remarks.error("a cell here never ends", 'Look for a quotation mark (") with no partner.', line) from None
    if comments:
        remarks.leave_out(len(comments), "of comment", f"Left out {on_lines(comments)}, marked as a comment by #.")


def _check_quotes(row: list[str], separator: str, line: int, remarks: Remarks) -> None:
    """A cell may run over lines, but one that holds whole rows has swallowed them."""
    for cell in row:
        if any(part.count(separator) >= max(len(row) - 1, 1) for part in cell.split("\n")[1:]):
            cause = "a quotation mark here is not closed, and takes in the rows below"
            raise remarks.error(cause, 'Remove the stray ", or close it.', line)
