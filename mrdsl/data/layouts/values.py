"""Columns of text as numbers, factors and counts."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mrdsl.arrays import Floats, Ints
from mrdsl.data.choices import Choices, Remarks, command_words, on_lines, quoted
from mrdsl.data.files.table import TextColumn, TextTable
from mrdsl.data.records import Column
from mrdsl.data.words import ID_NAMES, MISSING, name_key
from mrdsl.errors import DataError, Fault, listing

_MOST_LEVELS_COMPARED = 50
_NINES = (99, 999, 9999, 99999, 999999, 99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99)
_WIDEST_FIXED = 40  # longer text is not padded to one width in memory
_POINT = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+|[1-9][0-9]{0,2}([, '’][0-9]{3})+(\.[0-9]*)?)([eE][-+]?[0-9]+)?")
_COMMA = re.compile(r"[-+]?([0-9]+(,[0-9]*)?|,[0-9]+|[1-9][0-9]{0,2}([. '’][0-9]{3})+(,[0-9]*)?)([eE][-+]?[0-9]+)?")
_THOUSANDS = r"[-+]?([1-9][0-9]{0,2}%s[0-9]{3}|[0-9]{1,3})"


def numbers_of(cells: TextColumn, table: TextTable, decimal: str | None) -> tuple[list[str], Floats, Fault | None]:
    """For each word: its plain spelling, and its value or NaN. Then the fault, if 1,234 could be read two ways."""
    words = [word.replace("−", "-") for word in cells.words]
    joined, doubt = "".join(words), None
    if decimal is None and "," in joined:
        point, comma = (sum(bool(form.fullmatch(word)) for word in words) for form in (_POINT, _COMMA))
        decimal = "comma" if comma > point else "point"
        if point == comma and (rows := cells.rows("," in w and bool(_POINT.fullmatch(w)) for w in words)).size:
            doubt = two_ways(cells, rows[0], table)
    if decimal != "comma" and not re.search(r"[^-+.0-9eE]", joined):
        try:
            return words, _finite([float(word or "nan") for word in words]), None
        except ValueError:
            pass
    form, marks = (
        (_COMMA, str.maketrans(",", ".", ". '’")) if decimal == "comma" else (_POINT, str.maketrans("", "", ", '’"))
    )
    plain = [word.translate(marks) if form.fullmatch(word) else "" for word in words]
    spelt = [new or old for new, old in zip(plain, cells.words, strict=True)]
    return spelt, _finite([float(word or "nan") for word in plain]), doubt


def _finite(values: list[float]) -> Floats:
    return np.where(np.isfinite(values), values, np.nan)


def two_ways(cells: TextColumn, row: Any, table: TextTable) -> Fault:
    cause = f"{quoted(cells.word(row))} in {_called(cells)} could be a fraction, or a number of thousands"
    return table.remarks.fault(
        cause, "Say which mark is decimal: --decimal point or --decimal comma.", table.lines[row]
    )


def _called(cells: TextColumn) -> str:
    return f"the column '{cells.name}'" if cells.name else "the counts"


def counts_of(cells: TextColumn, table: TextTable, choices: Choices) -> Floats:
    _, values, doubt = numbers_of(cells, table, choices.decimal)
    if (rows := cells.rows(np.isnan(values))).size:
        word = cells.word(rows[0])
        cause = f"{quoted(word)} in {_called(cells)} is not a number of animals" if word else "the count is missing"
        cause += f" (see {on_lines(table.lines[rows])})" if len(rows) > 1 else ""
        remedy = "Give a number. If this column is not the count, name that with --count, or say --count none."
        raise table.remarks.error(cause, remedy, table.lines[rows[0]])
    dotted = cells.rows("." in word for word in cells.words)
    if dotted.size and not choices.decimal and all(re.fullmatch(_THOUSANDS % r"\.", word) for word in cells.words):
        doubt = doubt or (two_ways(cells, dotted[0], table) if table.separator == ";" else None)
    if doubt:
        raise DataError(doubt)
    if (rows := cells.rows(np.abs(values) > 1e12)).size:
        cause = f"{quoted(cells.word(rows[0]))} is too large to be a number of animals"
        raise table.remarks.error(cause, "Check which column holds the counts.", table.lines[rows[0]])
    return values[cells.index]


def text_array(words: list[str], index: Ints) -> Any:
    return np.array(words, dtype=str if max(map(len, words), default=0) <= _WIDEST_FIXED else object)[index]


def column_of(cells: TextColumn, table: TextTable, choices: Choices, factor: bool = False) -> Column:
    missing = np.array([len(word) < 5 and word.casefold() in MISSING for word in cells.words])
    if cells.order is not None:
        levels = ["" if word not in cells.order else word for word in cells.words]
        return Column(text_array(levels, cells.index), None, tuple(filter(None, cells.order)))
    spelt, values, doubt = numbers_of(cells, table, choices.decimal)
    odd = np.isnan(values) & ~missing
    if not factor and not odd.any():
        known = set(spelt) if any(word.endswith(".0") for word in spelt) else set()
        spelt = (
            [word[:-2] if word.endswith(".0") and word[:-2] in known else word for word in spelt] if known else spelt
        )
        text = text_array(
            ["" if gone else word for word, gone in zip(spelt, missing.tolist(), strict=True)], cells.index
        )
        return Column(text, values[cells.index], doubt=doubt)
    words = ["" if gone else word for word, gone in zip(cells.words, missing.tolist(), strict=True)]
    if not choices.keep_case and name_key(cells.name) not in ID_NAMES:
        words = _one_case(words, cells, table.remarks)
    if len(words) <= _MOST_LEVELS_COMPARED:
        alike = Counter(re.sub(r"[\s.]", "", word) for word in set(words))
        if twins := [quoted(word) for word in words if word and alike[re.sub(r"[\s.]", "", word)] > 1]:
            table.remarks.note(f"In '{cells.name}', these are different levels: {listing(twins, 4)}.")
    rows, doubt = cells.rows(odd), None
    measures = all(re.fullmatch(r"[-+<>~$€£]?\s*\d*[.,]\d+\s*\D{0,4}", word) for word in words if word)
    if not factor and (len(rows) <= len(cells.rows(~missing)) / 2 or odd.sum() < (~missing).sum() / 2 or measures):
        cause = f"'{cells.name}' holds numbers, but also {quoted(cells.word(rows[0]))} ({on_lines(table.lines[rows])})"
        remedy = "Write plain numbers, and NA where there is none. If they are labels, start each with a letter."
        doubt = table.remarks.fault(cause, remedy, table.lines[rows[0]])
    return Column(text_array(words, cells.index), doubt=doubt)


def _one_case(words: list[str], cells: TextColumn, remarks: Remarks) -> list[str]:
    """Levels that differ in letter case alone become the commonest of them."""
    keys = [word.casefold() for word in words]
    if len(set(keys)) == len(set(words)):
        return words
    usual: dict[str, str] = {}
    for i in np.argsort(-np.bincount(cells.index), kind="stable").tolist():
        usual.setdefault(keys[i], words[i])
    changes = (f"{quoted(w)} as {quoted(usual[key])}" for w, key in zip(words, keys, strict=True) if w != usual[key])
    remarks.note(f"In '{cells.name}', read {listing(changes, 4)}. To keep them apart, give --keep-case.")
    return [usual[key] for key in keys]


def _note_missing_codes(name: str, numbers: Floats, table: TextTable) -> None:
    """-999 or 9999, far from all the other values."""
    coded = np.isin(np.abs(numbers), _NINES) | (numbers == -9)
    others = numbers[~coded & ~np.isnan(numbers)] if coded.any() else numbers[:0]
    if len(others) < 2:
        return
    low, high = others.min(), others.max()
    reach = max(2 * (high - low), abs(high), abs(low))
    far = coded & ((numbers > high + reach) | (numbers < low - reach) | ((numbers < 0) & (low >= 0)))
    if far.any():
        codes = listing(f"{code:.10g}" for code in np.unique(numbers[far]))
        place = f" on {on_lines(table.lines[far])}" if table.lines[far].all() else ""
        remedy = "write NA there"
        if not table.of_occasions:
            remedy += f", or leave those rows out with {command_words(['--where', f'{name} != {codes}'])}"
        table.remarks.note(
            f"'{name}' has {codes}{place}, while its other values run from {low:g} to {high:g}. "
            f"That was read as a measurement. If it means that there is none, {remedy}."
        )


def columns_of(
    found: Iterable[TextColumn],
    table: TextTable,
    choices: Choices,
    factor: bool = False,
    ids: Sequence[TextColumn] = (),
) -> dict[str, Column]:
    """Covariates by name, which is made one that a formula can hold."""
    named = [(re.sub(r"\W+", "_", cells.name).strip("_") or cells.name, cells) for cells in found]
    columns, uses = {}, Counter(name for name, _ in named)
    for place, (name, cells) in enumerate(named, 1):
        column = column_of(cells, table, choices, factor)
        if column.numbers is not None and cells not in ids:
            _note_missing_codes(cells.name, column.numbers, table)
        if name and uses[name] > 1:
            doubt = table.remarks.fault(f"{uses[name]} columns are called '{name}'", "Give each a name of its own.")
            column = replace(column, doubt=doubt)
        columns[name or f"unnamed_{place}_"] = column
    return columns
