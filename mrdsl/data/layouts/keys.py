"""Which columns of a log are the animal, the time and the code."""

import re
from typing import NamedTuple

import numpy as np

from mrdsl.data.choices import Choices, command_words, items
from mrdsl.data.files.table import TextColumn, TextTable
from mrdsl.data.layouts.ids import could_be_id, distinct_share, find_ids, is_named_as_id, numbers_rows
from mrdsl.data.layouts.times import date_in_parts
from mrdsl.data.moments import readings
from mrdsl.data.words import COUNT_NAMES, ID_NAMES, MISSING, TIME_NAMES, plain_code
from mrdsl.errors import DataError, listing

_TIME_OF_DAY = re.compile(r"\d\d?[:h]\d\d(:\d\d)?\s*([ap]m)?", re.IGNORECASE)


class Keys(NamedTuple):
    id: int
    time: list[int]  # several, for a date in parts
    code: int | None


def key_columns(table: TextTable, choices: Choices) -> Keys:
    ids = [table.find(choices.id)] if choices.id else table.named(ID_NAMES)
    time = _chosen_time(table, choices.time) if choices.time else _guessed_time(table, choices)
    if len(ids) != 1 or not time:
        raise _unclear(table)
    has_code = choices.code and (choices.code != "none" or table.named(["none"]))
    keys = Keys(ids[0], time, table.find(choices.code) if choices.code and has_code else None)
    if keys.id in time or keys.code in (keys.id, *time):
        raise table.remarks.error("--id, --time and --code name the same column", "Give each its own.")
    if not (choices.id and choices.time):
        table.remarks.note(f"Read as a log with a row for each capture, as if by {_options(table, keys)}.")
    for i in (i for i in table.named(COUNT_NAMES) if i != keys.code):
        table.remarks.note(f"Each row was read as one capture of one animal, whatever '{table.columns[i].name}' says.")
    return keys


def _chosen_time(table: TextTable, text: str) -> list[int]:
    return [table.find(name) for name in ([text] if table.named([text]) else items(text))]


def _guessed_time(table: TextTable, choices: Choices) -> list[int]:
    """Empty unless one reading is plain. A time of day names no occasion, and --period asks for dates."""
    found = [i for i in table.named(TIME_NAMES) if not all(map(_TIME_OF_DAY.fullmatch, _sample(table.columns[i])))]
    if choices.period:
        dates = [i for i in found if _kind(table.columns[i]) == "date"]
        if not dates and (parts := date_in_parts(table)) and _kind(parts) == "date":
            return _chosen_time(table, parts.name)
        found = dates or found
    return found if len(found) == 1 else []


def _sample(cells: TextColumn) -> list[str]:
    return [word for word in cells.words[:100] if word.casefold() not in MISSING]


def _kind(cells: TextColumn) -> str:
    ways = readings(_sample(cells))
    return ways[0].kind if ways else ""


def could_be_log(table: TextTable, flags: list[int]) -> bool:
    """Whether a few columns of codes, whose names are not times, may well be traits and no occasions."""
    if len(flags) > 4 or any(not numbers_rows(ids) for ids in find_ids(table, table.columns)):
        return False
    # An animal is seen on some occasion, but need have none of some traits.
    never = np.ones(len(table.lines), bool)
    for cells in (table.columns[i] for i in flags):
        never &= np.array([not plain_code(word).strip("0") for word in cells.words])[cells.index]
    dated = any(_kind(cells) == "date" for cells in table.columns)
    return bool(likely_log(table)) or (dated and never.mean() > 0.05)


def likely_log(table: TextTable) -> Keys | None:
    """By content: an id that comes again, at other times."""
    columns = table.columns
    ids = [i for i, cells in enumerate(columns) if could_be_id(cells, first=i == 0)]
    times = [i for i, cells in enumerate(columns) if _kind(cells) in ("date", "season", "month", "year")]
    times = [i for i in dict.fromkeys([*times, *table.named(TIME_NAMES)]) if len(columns[i].words) > 1]
    for place in sorted(ids, key=lambda i: (not is_named_as_id(columns[i]), -len(columns[i].words))):
        if distinct_share(columns[place]) > 0.95:
            continue
        for time in (i for i in times if i != place):
            pairs = len(np.unique(np.column_stack([columns[place].index, columns[time].index]), axis=0))
            if pairs > len(columns[place].words) > 1 and pairs >= 0.8 * len(table.lines):
                return Keys(place, [time], None)
    return None


def _options(table: TextTable, keys: Keys) -> str:
    names = [table.columns[i].name or str(i + 1) for i in (keys.id, *keys.time)]
    return command_words(["--id", names[0], "--time", ",".join(names[1:])])


def _unclear(table: TextTable) -> DataError:
    names = listing(cells.name for cells in table.columns if cells.name)
    remedy = "Give --history COL, --history FIRST:LAST, or, for a row for each capture, --id COL --time COL."
    if keys := likely_log(table):
        remedy += f" It looks like a log: try {_options(table, keys)}."
    return table.remarks.error(f"it is not clear which columns hold the captures: {names}", remedy)
