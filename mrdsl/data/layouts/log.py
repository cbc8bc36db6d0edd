"""A log with a row for each capture."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from mrdsl.arrays import Ints
from mrdsl.data.choices import Choices, on_lines, quoted
from mrdsl.data.codes import coded, is_zero
from mrdsl.data.dataset import Data
from mrdsl.data.files.table import COUNT_NAMES, ID_NAMES, MISSING, TIME_NAMES, TextColumn, TextTable
from mrdsl.data.layouts.histories import plain_code
from mrdsl.data.layouts.times import LogTimes, log_times
from mrdsl.data.layouts.values import columns_of, text_array
from mrdsl.data.limits import MOST, check_size
from mrdsl.data.records import NOT_LOOKED_FOR, Column, Reading
from mrdsl.data.timeline import Timeline
from mrdsl.errors import listing

_DETECTION_NAMES = ("seen", "detected", "captured", "caught", "observed", "obs", "y", "code")


def from_log(table: TextTable, choices: Choices) -> Data:
    remarks = table.remarks
    if choices.groups or choices.history or choices.code_width or choices.count not in (None, "none"):
        cause = "--groups, --history, --count and --code-width are not for a log with a row for each capture"
        raise remarks.error(cause, "Leave them out: the log's other columns are its covariates.")
    places = _key_columns(table, choices)
    table = _complete_rows(table, places[:2])
    ids, times = table.columns[places[0]], log_times(table.columns[places[1]], table, choices)
    _note_alike(ids, table)
    _, first, animal = np.unique(ids.index, return_index=True, return_inverse=True)
    animal, first = np.argsort(np.argsort(first))[animal], np.sort(first)
    check_size(len(first) * len(times.labels), "cells", remarks.source)
    codes, code = _codes(table, places[2] if len(places) > 2 else None)
    histories = np.zeros((len(first), len(times.labels)), np.int16)
    histories[:, times.empty] = 0 if choices.blank == "unseen" else NOT_LOOKED_FOR
    kept = _one_capture_each(table, ids, animal, times, (codes, code), choices)
    histories[animal[kept], times.occasion[kept]] = code[kept]
    others = [cells for i, cells in enumerate(table.columns) if i not in places]
    columns = {ids.name or "id": Column(text_array(ids.words, ids.index[first]))}
    columns |= _of_animals(columns_of(others, table, choices), table, ids, animal, times)
    reading = Reading("a log of captures", zero_is_unseen=True, any_sighting=len(places) == 2, checked=False)
    time = Timeline(len(times.labels), tuple(times.intervals.tolist()), times.labels)
    ones = np.ones(len(first))
    return Data(codes, histories, ones, ones < 0, table.lines[first], time, columns, {}, remarks.source, (), reading)


def _key_columns(table: TextTable, choices: Choices) -> list[int]:
    ids = [table.find(choices.id)] if choices.id else table.named(ID_NAMES)
    times = [table.find(choices.time)] if choices.time else table.named(TIME_NAMES)
    if len(ids) != 1 or len(times) != 1:
        names = listing(cells.name for cells in table.columns if cells.name)
        remedy = "Give --history COL, --history FIRST:LAST, or, for a row for each capture, --id COL --time COL."
        raise table.remarks.error(f"it is not clear which columns hold the captures: {names}", remedy)
    places = [*ids, *times, *([table.find(choices.code)] if choices.code else [])]
    if len(set(places)) < len(places):
        raise table.remarks.error("--id, --time and --code name the same column", "Give each its own.")
    if not (choices.id and choices.time):
        options = f"--id {table.columns[ids[0]].name} --time {table.columns[times[0]].name}"
        table.remarks.note(f"Read as a log with a row for each capture, as if by {options}.")
    for i in [] if choices.code else table.named(_DETECTION_NAMES):
        if i not in places and {"0", "no"} & {plain_code(word).casefold() for word in table.columns[i].words}:
            name = table.columns[i].name
            cause = f"'{name}' suggests that some rows are not captures"
            raise table.remarks.error(cause, f"Give --code {name}, with 0 for not seen; or rename that column.")
    for i in table.named(COUNT_NAMES):
        table.remarks.note(f"Each row was read as one capture of one animal, whatever '{table.columns[i].name}' says.")
    return places


def _complete_rows(table: TextTable, places: list[int]) -> TextTable:
    keep = np.ones(len(table.lines), bool)
    for place in places:
        cells = table.columns[place]
        rows = cells.rows(len(word) < 5 and word.casefold() in MISSING for word in cells.words)
        if len(rows) > len(keep) / (5 if place == places[0] else 1.5):
            cause = f"'{cells.name}' is blank in {len(rows)} of {len(keep)} rows"
            raise table.remarks.error(cause, "Fill it in on every row, or remove those rows.", table.lines[rows[0]])
        if rows.size:
            table.remarks.note(f"Left out {on_lines(table.lines[rows])}, where '{cells.name}' is blank.")
        keep[rows] = False
    if keep.all():
        return table
    return replace(table, columns=[cells.take(keep) for cells in table.columns], lines=table.lines[keep])


def _note_alike(ids: TextColumn, table: TextTable) -> None:
    if (rows := ids.rows(re.fullmatch(r"\d[.,]?\d*E\+\d+", word) for word in ids.words)).size:
        cause = f"a spreadsheet has rounded this id to {ids.word(rows[0])}, so animals cannot be told apart"
        raise table.remarks.error(cause, "Import the original's ids as text.", table.lines[rows[0]])
    alike = defaultdict(list)
    for word in ids.words:
        key = word.casefold().replace(" ", "").lstrip("0")
        alike[key.rstrip("0").rstrip(".") if "." in key else key].append(word)
    if pairs := [" and ".join(map(quoted, words[:3])) for words in alike.values() if len(words) > 1]:
        table.remarks.note(f"Ids are text, so these are different animals: {listing(pairs, 4)}.")


def _codes(table: TextTable, place: int | None) -> tuple[tuple[str, ...], Ints]:
    if place is None:
        return ("0", "1"), np.ones(len(table.lines), np.int16)
    cells = table.columns[place]
    words = [*map(plain_code, cells.words)]
    if (rows := cells.rows(not word for word in words)).size:
        cause = f"'{cells.name}' is blank on {on_lines(table.lines[rows])}"
        raise table.remarks.error(cause, "Give each capture its code.", table.lines[rows[0]])
    return coded([*words, next(filter(is_zero, words), "0")], cells.index, table.remarks.source)


def _one_capture_each(
    table: TextTable,
    ids: TextColumn,
    animal: Ints,
    times: LogTimes,
    coding: tuple[tuple[str, ...], Ints],
    choices: Choices,
) -> Ints:
    """The rows that give each animal its code on each occasion. A sighting outranks a row that says "not seen"."""
    codes, code = coding
    cell = animal * len(times.labels) + times.occasion
    sign = -1 if choices.conflict == "last" else 1
    order = np.lexsort((sign * np.arange(len(cell)), sign * times.moment, code <= 0, cell))
    again = np.flatnonzero(cell[order][1:] == cell[order][:-1])
    before, after = order[again], order[again + 1]
    folded = np.unique([word.casefold() for word in (*codes, ".")], return_inverse=True)[1]
    differ = (code[after] > 0) & (folded[code[before]] != folded[code[after]])
    if differ.any() and not choices.conflict:
        a, b = before[differ][0], after[differ][0]
        cause = f"{quoted(ids.word(a))} is both {codes[code[a]]} and {codes[code[b]]} on the occasion "
        cause += f"{times.labels[times.occasion[a]]} ({on_lines(table.lines[[a, b]])})"
        raise table.remarks.error(cause, "Correct one, or give --conflict first or --conflict last.", table.lines[b])
    if again.size:
        which = f", keeping the {choices.conflict} code" if differ.any() else ""
        lines = on_lines(np.sort(table.lines[after]))
        table.remarks.note(f"Further captures of an animal on one occasion were counted once{which}: {lines}.")
    return np.delete(order, again + 1)


def _of_animals(
    columns: dict[str, Column], table: TextTable, ids: TextColumn, animal: Ints, times: LogTimes
) -> dict[str, Column]:
    """A column that changes within an animal gives name_first and, if numeric, name1, name2, ... by occasion."""
    order = np.lexsort((times.moment, animal))
    starts = order[np.unique(animal[order], return_index=True)[1]]
    shape, found, changing = (len(starts), len(times.labels)), {}, []
    room = MOST["cells"] // 10
    for name, column in columns.items():
        value = column.factor()[1] if column.numbers is None else column.numbers
        known = order[(value >= 0 if column.numbers is None else ~np.isnan(value))[order]]
        first = starts.copy()
        owners, at = np.unique(animal[known], return_index=True)
        first[owners] = known[at]
        changes = known[value[known] != value[first[animal[known]]]]
        if not changes.size:
            found[name] = column.take(first)
            continue
        changing.append(name)
        found[f"{name}_first"] = column.take(first)
        if column.numbers is not None and not column.doubt and (room := room - shape[0] * shape[1]) > 0:
            cell = times.occasion[known] * shape[0] + animal[known]
            sums, sizes = (np.bincount(cell, w, shape[0] * shape[1]) for w in (value[known], None))
            means = np.where(sizes, sums / np.maximum(sizes, 1), np.nan).reshape(shape[::-1])
            found |= {f"{name}{t + 1}": Column(None, row) for t, row in enumerate(means)}
        else:
            row = changes[0]
            cause = f"'{name}' changes between the captures of {quoted(ids.word(row))}"
            remedy = f"Correct it, use its first value ({name}_first), or read it as the state with --code."
            doubt = column.doubt or table.remarks.fault(cause, remedy, table.lines[row])
            found[name] = replace(column.take(first), doubt=doubt)
    if changing:
        table.remarks.note(
            f"These change within an animal: {listing(changing)}. NAME_first is its first value of each."
        )
    return found
