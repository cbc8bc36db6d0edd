"""A log with a row for each capture."""

from dataclasses import replace

import numpy as np

from mrdsl.arrays import Bools, Ints
from mrdsl.data.choices import Choices, command_words, on_lines, quoted
from mrdsl.data.codes import coded, is_zero
from mrdsl.data.dataset import Data
from mrdsl.data.files.table import TextColumn, TextTable
from mrdsl.data.layouts.conditions import Condition
from mrdsl.data.layouts.fates import Captures, check_rows_are_captures, note_deaths_in_log
from mrdsl.data.layouts.histories import code_of, note_unused_recodes
from mrdsl.data.layouts.ids import distinct_share, note_log_ids
from mrdsl.data.layouts.keys import Keys, key_columns
from mrdsl.data.layouts.times import LogTimes, joined, log_times
from mrdsl.data.layouts.values import columns_of, text_array
from mrdsl.data.limits import MOST, check_size
from mrdsl.data.records import LOG, NOT_LOOKED_FOR, Column, Reading
from mrdsl.data.timeline import Timeline
from mrdsl.data.words import MISSING
from mrdsl.errors import listing

_LDLD = ("00", "01", "10", "11")


def from_log(table: TextTable, choices: Choices) -> Data:
    remarks = table.remarks
    if choices.groups or choices.history or choices.code_width or choices.count not in (None, "none"):
        cause = "--groups, --history, --count and --code-width are not for a log with a row for each capture"
        raise remarks.error(cause, "Leave them out: the log's other columns are its covariates.")
    keys = key_columns(table, choices)
    table = _complete_rows(table, keys)
    ids, when = table.columns[keys.id], joined([table.columns[i] for i in keys.time])
    times = log_times(when, table, choices)
    note_log_ids(ids, times.occasion, table)
    _, first, animal = np.unique(ids.index, return_index=True, return_inverse=True)
    animal, first = np.argsort(np.argsort(first))[animal], np.sort(first)
    check_size(len(first) * len(times.labels), "cells", remarks.source)
    others = [cells for i, cells in enumerate(table.columns) if i not in (keys.id, keys.code, *keys.time)]
    captures = Captures(animal, times.occasion)
    lost, dead = _ends(table, ids, captures, times, choices)
    check_rows_are_captures(others, captures, table, choices)
    note_deaths_in_log(others, captures, lost | dead, remarks)

    codes, code = _codes(table, keys.code, choices)
    code = np.where(dead, 0, code)
    histories = np.zeros((len(first), len(times.labels)), np.int16)
    histories[:, times.empty] = 0 if choices.blank == "unseen" else NOT_LOOKED_FOR
    kept = _one_capture_each(table, ids, animal, times, (codes, code), dead, choices)
    histories[animal[kept], times.occasion[kept]] = code[kept]
    if choices.dead:
        codes, histories = _LDLD, _with_recoveries(histories, captures, dead, times, table)

    columns = {ids.name or "id": Column(text_array(ids.words, ids.index[first]))}
    columns |= _of_animals(columns_of(others, table, choices), table, ids, animal, times)
    roles = f"id from {table.called(keys.id)}; time from {listing(map(table.called, keys.time))}; "
    roles += "each row a capture" if keys.code is None else f"code from {table.called(keys.code)}"
    any_sighting = keys.code is None and not choices.dead
    reading = Reading(LOG, zero_is_unseen=True, any_sighting=any_sighting, checked=False, roles=roles)
    time = Timeline(len(times.labels), tuple(times.intervals.tolist()), times.labels)
    ones, ended = np.ones(len(first)), np.bincount(animal, lost) > 0
    return Data(codes, histories, ones, ended, table.lines[first], time, columns, {}, remarks.source, (), reading)


def _complete_rows(table: TextTable, keys: Keys) -> TextTable:
    keep = np.ones(len(table.lines), bool)
    for place in (keys.id, *keys.time):
        cells = table.columns[place]
        rows = cells.rows(len(word) < 5 and word.casefold() in MISSING for word in cells.words)
        if place == keys.id:
            # Any number of animals may be untagged. But an id that is written once, above its captures, is not that.
            too_many = len(rows) > len(keep) / 5 and (len(rows) == len(keep) or distinct_share(cells) == 1)
        else:
            too_many = len(rows) > len(keep) / 1.5
        if too_many:
            cause = f"'{cells.name}' is blank in {len(rows)} of {len(keep)} rows"
            cause += ", and no id is met twice" if place == keys.id else ""
            remedy = (
                f"Fill it in on every row, or leave those out: {command_words(['--where', f'{cells.name} != NA'])}."
            )
            raise table.remarks.error(cause, remedy, table.lines[rows[0]])
        if (rows := rows[keep[rows]]).size:
            note = f"Left out {on_lines(table.lines[rows])}, where '{cells.name}' is blank."
            table.remarks.leave_out(len(rows), f"with no {cells.name or 'value'}", note)
        keep[rows] = False
    if not keep.any():
        raise table.remarks.error("no row has both an id and a time", "Check --id and --time.")
    return table.take(keep)


def _ends(
    table: TextTable, ids: TextColumn, captures: Captures, times: LogTimes, choices: Choices
) -> tuple[Bools, Bools]:
    """The rows of animals that were not released, and of those that were found dead."""
    found = []
    for text, option in ((choices.not_released, "--not-released"), (choices.dead, "--dead")):
        ends = Condition.of(text, option).holds(table, choices) if text else np.zeros(len(table.lines), bool)
        if text and (early := ends & (captures.occasion < captures.extreme(np.maximum))).any():
            row = int(early.argmax())
            cause = f"{option} ends {quoted(ids.word(row))} in {times.labels[times.occasion[row]]}, but it has a later "
            cause += f"row (see {on_lines(table.lines[captures.animal == captures.animal[row]])})"
            raise table.remarks.error(cause, "Correct it. A mark that was used again needs a new id.", table.lines[row])
        if text:
            what = "found dead" if option == "--dead" else "not released"
            table.remarks.say(f"{len(np.unique(captures.animal[ends]))} {what}, by {text}")
        found.append(ends)
    return found[0], found[1]


def _with_recoveries(live: Ints, captures: Captures, dead: Bools, times: LogTimes, table: TextTable) -> Ints:
    """As places in _LDLD. A death belongs to the interval that starts on the occasion of its row."""
    histories = np.where(live > 0, 2, live).astype(np.int16)
    histories[captures.animal[dead], captures.occasion[dead]] |= 1
    if only_dead := [times.labels[t] for t in np.setdiff1d(captures.occasion[dead], captures.occasion[~dead])]:
        table.remarks.note(
            f"These occasions have recoveries and no live capture: {listing(only_dead)}. If no live animals were "
            "looked for then, fix p at 0 there, or pool the dates with --period."
        )
    return histories


def _codes(table: TextTable, place: int | None, choices: Choices) -> tuple[tuple[str, ...], Ints]:
    note_unused_recodes([] if place is None else table.columns[place].words, table, choices)
    if place is None:
        return ("0", "1"), np.ones(len(table.lines), np.int16)
    if choices.dead:
        raise table.remarks.error("--dead cannot go with --code", "Give the dead a code of their own in that column.")
    cells = table.columns[place]
    words = [code_of(word, choices) for word in cells.words]
    if (rows := cells.rows(not word for word in words)).size:
        cause = f"'{cells.name}' is blank on {on_lines(table.lines[rows])}"
        raise table.remarks.error(cause, "Give each capture its code.", table.lines[rows[0]])
    zeros = cells.rows(map(is_zero, words))
    if zeros.size and len({*words}) > 2:
        table.remarks.note(
            f"'{cells.name}' is 0 on {on_lines(table.lines[zeros])}, which was read as not seen. If 0 is a site or a "
            "state, give it another code, as in --recode 0=Z."
        )
    return coded([*words, next(filter(is_zero, words), "0")], cells.index, table.remarks.source)


def _one_capture_each(
    table: TextTable,
    ids: TextColumn,
    animal: Ints,
    times: LogTimes,
    coding: tuple[tuple[str, ...], Ints],
    dead: Bools,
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
    if (after := after[~dead[after]]).size:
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
