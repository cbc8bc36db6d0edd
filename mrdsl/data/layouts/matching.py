"""Which row of an occasion file belongs to each occasion."""

import numpy as np

from mrdsl.data.choices import Choices
from mrdsl.data.files.table import TextColumn, TextTable
from mrdsl.data.layouts.times import date_in_parts
from mrdsl.data.moments import Kind, Moments, coarser, month_number, readings
from mrdsl.data.timeline import NOWHERE, Timeline
from mrdsl.data.words import name_key
from mrdsl.errors import DataError, listing

KEYS = ("occasion", "time", "year")
_OF_VISITS = ("occ", "session", "visit", "survey")
_CALENDAR: tuple[Kind, ...] = ("date", "season", "month", "year")


def rows_of_occasions(table: TextTable, time: Timeline, choices: Choices) -> tuple[list[int], str] | None:
    """The rows, and how they were found. None where nothing in the file names the occasions."""
    keys = [*filter(None, [date_in_parts(table)]), *table.columns]
    keys = [cells for cells in keys if len(cells.words) == len(cells.index)]
    keys.sort(key=lambda cells: name_key(cells.name) not in KEYS)
    for way in (_by_label, _by_calendar, _by_some_labels, _by_order, _by_number):
        for cells in keys:
            if (rows := way(cells, table, time, choices)) is not None:
                return rows, f"{'matched by' if time.labels and way is not _by_order else 'in order of'} {cells.name}"
    return None


def _by_label(cells: TextColumn, table: TextTable, time: Timeline, choices: Choices) -> list[int] | None:
    names, labels = [word.casefold() for word in cells.values()], [label.casefold() for label in time.labels]
    # Any covariate could hold 1, 2 and 3.
    telling = name_key(cells.name) in KEYS or not all(label.isdecimal() and len(label) < 4 for label in labels)
    return [*map(names.index, labels)] if labels and telling and set(labels) <= set(names) else None


def _calendar(cells: TextColumn, time: Timeline, choices: Choices) -> list[Moments]:
    """The readings of a column that holds times. Rainfall may lie between 1800 and 2200, but not so close together."""
    ways = [way for way in readings(cells.values(), choices.date_order) if way.kind in _CALENDAR]
    if ways and ways[0].kind == "year" and name_key(cells.name) not in KEYS:
        close = np.ptp(ways[0].values) < 3 * len(cells.index)
        return ways if close or len(set(cells.words) & set(time.labels)) > 1 else []
    return ways


def _by_calendar(cells: TextColumn, table: TextTable, time: Timeline, choices: Choices) -> list[int] | None:
    theirs = _calendar(cells, time, choices)
    if not theirs or not (ours := _calendar_of_occasions(time, theirs[0], choices)):
        return None
    found = {tuple(rows) for own in ours for other in theirs if (rows := _paired(own, other))}
    if not found:
        raise _unmatched(cells, table, f"the occasions are {time.labels[0]} to {time.labels[-1]}")
    rows = list(sorted(found, key=lambda own: own.count(NOWHERE))[0])
    if sum(other.count(NOWHERE) == rows.count(NOWHERE) for other in found) > 1:
        raise _either_way_round(cells, table)
    first = next(t for t, row in enumerate(rows) if row != NOWHERE)
    if "season" in {ours[0].kind} ^ {theirs[0].kind}:
        pair = f"{cells.word(rows[first])} with the occasion {time.labels[first]}"
        table.remarks.note(f"In {table.remarks.source}, a season goes with the year in which it starts: {pair}.")
    _note_unused(cells, rows, table)
    return rows


def _calendar_of_occasions(time: Timeline, theirs: Moments, choices: Choices) -> list[Moments]:
    ways = readings(time.labels, choices.date_order)
    if ways and ways[0].kind == "number" and theirs.kind == "year" and 1 < min(ways[0].values) < 100:
        years = [number + (2000 if number < 69 else 1900) for number in ways[0].values]  # y19, y20, ...
        return [Moments("year", years)] if len(set(years) & set(theirs.values)) > 1 and time.dummy is None else []
    return [way for way in ways if way.kind in _CALENDAR]


def _by_some_labels(cells: TextColumn, table: TextTable, time: Timeline, choices: Choices) -> list[int] | None:
    """A file from April to August, for occasions from May to Sep."""

    def key(name: str) -> str | int:
        return name.casefold() if (month := month_number(name)) is None else month

    row_of = {key(word): row for row, word in enumerate(cells.values()) if not word.isdecimal()}
    rows = [row_of.get(key(label), NOWHERE) for label in time.labels]
    if len(set(rows) - {NOWHERE}) < 2:
        return None
    _note_unused(cells, rows, table)
    return rows


def _by_order(cells: TextColumn, table: TextTable, time: Timeline, choices: Choices) -> list[int] | None:
    ways = _calendar(cells, time, choices)
    return _earliest_first(cells, ways, table) if ways else None


def _paired(ours: Moments, theirs: Moments) -> list[int] | None:
    """By the day if they agree on it; or else by the month, the season or the year."""
    count = len(ours.values)
    for kind in _CALENDAR:
        wanted, given = coarser(ours, kind), coarser(theirs, kind)
        if wanted is None or given is None or len(set(given)) < len(given):
            continue
        # A date that is a little off still belongs to the nearest occasion.
        leeway = np.diff(wanted).min() / 2 if kind == "date" and count > 1 else 0
        distance = np.abs(np.subtract.outer(wanted, given))
        near = (distance.min(axis=1) == 0) | ((distance < leeway).sum(axis=1) == 1)
        rows = np.where(near, distance.argmin(axis=1), NOWHERE).tolist()
        if near.sum() >= max(count - 1, 1) or (kind == theirs.kind != "date" and near.any()):
            return list(rows)
    return None


def _earliest_first(cells: TextColumn, ways: list[Moments], table: TextTable) -> list[int] | None:
    """The occasions have no dates to match, but they are in order of time."""
    orders = {tuple(np.argsort(way.values).tolist()) for way in ways}
    if (in_file := tuple(range(len(cells.index)))) in orders:
        return list(in_file)
    if len(orders) > 1:
        raise _either_way_round(cells, table)
    table.remarks.note(f"The rows of {table.remarks.source} were put in order of '{cells.name}'.")
    return list(orders.pop())


def _by_number(cells: TextColumn, table: TextTable, time: Timeline, choices: Choices) -> list[int] | None:
    ways = readings(cells.values())
    if not ways or ways[0].kind != "number":
        return None
    numbers, plain = ways[0].values, all(word.isdecimal() for word in cells.words)
    counted = sorted(numbers) == list(range(1, len(numbers) + 1))
    of_visits = name_key(cells.name) in _OF_VISITS and (counted or (bool(time.labels) and not plain))
    if not (of_visits or (name_key(cells.name) in KEYS and (plain or counted))):
        return None
    if not time.labels and time.dummy is None:
        # There are no names to match, and until a spec gives the width of its codes, no number of occasions.
        if not counted and numbers != sorted(numbers):
            raise table.remarks.error(f"the rows are not in order of '{cells.name}'", "Sort them, earliest first.")
        return _earliest_first(cells, ways, table)
    if (match := time.match(numbers)).doubt:
        raise _unmatched(cells, table, match.doubt)
    _note_unused(cells, match.places, table)
    return match.places


def _unmatched(cells: TextColumn, table: TextTable, doubt: str) -> DataError:
    cause = f"'{cells.name}' runs from {cells.word(0)} to {cells.word(-1)}, but {doubt}"
    return table.remarks.error(cause, "Give a row for each occasion, under its own name or its number from 1.")


def _either_way_round(cells: TextColumn, table: TextTable) -> DataError:
    cause = f"the days and months in '{cells.name}' could be either way round"
    return table.remarks.error(cause, "Give --date-order dmy or --date-order mdy.")


def _note_unused(cells: TextColumn, rows: list[int], table: TextTable) -> None:
    if unused := [word for row, word in enumerate(cells.values()) if row not in rows]:
        table.remarks.note(f"In {table.remarks.source}, no occasion has the {cells.name} {listing(unused)}.")
