"""An m-array: of the animals released on each occasion, the numbers next seen on each later one."""

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.data.choices import Choices
from mrdsl.data.dataset import Data
from mrdsl.data.files.table import TextColumn, TextTable
from mrdsl.data.layouts.values import numbers_of
from mrdsl.data.moments import readings
from mrdsl.data.records import M_ARRAY, Reading
from mrdsl.data.timeline import Timeline
from mrdsl.data.words import MISSING, name_key

_SHAPE = (
    "An m-array has a row for each release and as many columns of recaptures, empty below the diagonal. "
    "The numbers released come before them, or the numbers never seen again after."
)


def looks_like_m_array(table: TextTable, choices: Choices) -> bool:
    """A triangle of numbers, with some too large to be codes or with a heading that speaks of releases."""
    if not 2 <= len(table.lines) < len(table.columns) <= len(table.lines) + 4:
        return False
    values = _numbers(table, choices)
    if (start := _triangle(values)) is None:
        return False
    recaptures = values[:, start : start + len(values)]
    said = any(name_key(cells.name).startswith(("released", "releases", "never")) for cells in table.columns)
    many = len(values) > 2 and np.nanmax(values[:, start:]) > 9 and len(np.unique(recaptures)) > 4
    return bool(many or (said and recaptures.max() > 1))


def from_m_array(table: TextTable, choices: Choices) -> Data:
    """Each cell becomes a history of its release and its recapture, which is all that a CJS likelihood reads."""
    values, size = _numbers(table, choices), len(table.lines)
    if (start := _triangle(values)) is None:
        raise table.remarks.error("this is not laid out as an m-array", _SHAPE)
    recaptures = values[:, start : start + size]
    never, account = _never_seen(table, values, start)
    # With a row too many, the square takes in the column of totals, or of those never seen again.
    totalled = size > 2 and np.array_equal(recaptures[:, -1], recaptures[:, :-1].sum(axis=1))
    if totalled or not never.any() or not np.diagonal(recaptures).any():
        cause = "this m-array seems to have a row for the last occasion, after which none could be recaptured"
        raise table.remarks.error(cause, f"Remove that row. {_SHAPE}", table.lines[-1])
    release, column = np.nonzero(np.column_stack([recaptures, never]))
    again = column < size
    histories = np.zeros((len(release), size + 1), np.int16)
    histories[np.arange(len(release)), release] = 1
    histories[again, column[again] + 1] = 1
    # An animal that was recaptured goes on in the row of its next release, so here it ends.
    counts = np.column_stack([recaptures, never])[release, column]
    time = Timeline(size + 1, labels=_labels(table.columns[:start], table.columns[start : start + size]))
    reading = Reading(M_ARRAY, checked=False, roles=f"{account}; each release counts as an animal")
    lines, source = table.lines[release], table.remarks.source
    return Data(("0", "1"), histories, counts, again, lines, time, source=source, reading=reading)


def _numbers(table: TextTable, choices: Choices) -> Floats:
    """(row, column): 0 for a blank, and NaN for text."""
    columns = []
    for cells in table.columns:
        blank = [word.casefold() in MISSING or word == "-" for word in cells.words]
        columns.append(np.where(blank, 0, numbers_of(cells, table, choices.decimal)[1])[cells.index])
    return np.column_stack(columns)


def _triangle(values: Floats) -> int | None:
    """The column at which a square with nothing below its diagonal starts."""
    size = len(values)
    for start in reversed(range(values.shape[1] - size + 1)):  # past an empty column for the first occasion
        square = values[:, start : start + size]
        if (square >= 0).all() and not np.tril(square, -1).any() and square.any():
            return start
    return None


def _never_seen(table: TextTable, values: Floats, start: int) -> tuple[Floats, str]:
    """By release; and in words, where that came from."""
    size = len(values)
    seen = values[:, start : start + size].sum(axis=1)
    before = [i for i in range(start) if values[:, i].any() and not _names_occasions(table.columns[i], values[:, i])]
    # Past the square, a column may total its rows.
    after = [i for i in range(start + size, values.shape[1]) if not np.array_equal(values[:, i], seen)]
    if len(after) == 2 and np.array_equal(values[:, after[1]], values[:, after[0]] + seen):
        after = after[:1]
    if len(before) > 1 or len(after) > 1 or not (before or after):
        cause = "it is not clear which column of this m-array has the numbers released, or never seen again"
        raise table.remarks.error(cause, _SHAPE)
    place = (before or after)[0]
    named = name_key(table.columns[place].name)
    released = bool(before) or named == "r" or "releas" in named
    never = values[:, place] - seen if released else values[:, place]
    wrong = ~(never >= 0) | (never != values[:, after[0]] if before and after else False)
    if wrong.any():
        cause = "the numbers released, recaptured and never seen again do not add up in this row"
        raise table.remarks.error(cause, "Correct them.", table.lines[wrong.argmax()])
    return never, f"numbers {'released' if released else 'never seen again'} from {table.called(place)}"


def _names_occasions(cells: TextColumn, values: Floats) -> bool:
    if "releas" in name_key(cells.name) and not (np.diff(values) == 1).all() and not np.isnan(values).any():
        return False
    years = (
        ((values > 1800) & (values < 2200)).all() and (np.diff(values) > 0).all() and np.ptp(values) < 3 * len(values)
    )
    return bool(np.isnan(values).any() or (np.diff(values) == 1).all() or years)


def _labels(before: list[TextColumn], recaptures: list[TextColumn]) -> tuple[str, ...]:
    """If the rows and the columns name the same occasions, one step apart."""
    later = [cells.name for cells in recaptures]
    for cells in before:
        if cells.values()[1:] == later[:-1] and readings([cells.word(0), *later]):
            return (cells.word(0), *later)
    return ()
