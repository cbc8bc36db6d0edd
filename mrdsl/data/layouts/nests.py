"""Nest records, as MARK and RMark keep them, made into histories with an occasion for each day."""

from dataclasses import replace

import numpy as np

from mrdsl.arrays import Ints
from mrdsl.data.choices import Choices, on_lines
from mrdsl.data.dataset import Data
from mrdsl.data.files.table import TextColumn, TextTable
from mrdsl.data.layouts.headed import group_columns, refuse_options
from mrdsl.data.layouts.values import columns_of, counts_of, numbers_of
from mrdsl.data.limits import check_size
from mrdsl.data.records import NESTS, NOT_LOOKED_FOR, Reading
from mrdsl.data.timeline import Timeline
from mrdsl.errors import listing

CODES = ("0", "active", "failed")
_RMARK = ("FirstFound", "LastPresent", "LastChecked", "Fate")
_RECORD = "A record has the days found, last active and last checked, the fate (1 for a failure, or 0) and a count."


def from_nests(table: TextTable, choices: Choices) -> Data:
    """A nest is active on every day from its finding to the last on which it was seen to be. One that failed has dots
    from then until the check that found it so."""
    places, count, others = _rmark_columns(table, choices) if table.headed else _mark_columns(table, choices)
    found, active, checked, failed = (_whole_numbers(table.columns[place], table, choices) for place in places)
    _check_days(table, found, active, checked, failed)
    counts = np.ones(len(found)) if count is None else counts_of(count, table, choices)
    if (counts < 0).any() or not counts.any():
        raise table.remarks.error("a count of nests must be above 0", _RECORD, table.lines[counts.argmin()])
    table.remarks.leave_out((counts == 0).sum(), "with a count of 0")

    last = np.where(failed, checked, active)
    check_size(int(last.max()), "occasions", table.remarks.source)
    check_size(len(last) * int(last.max()), "cells", table.remarks.source)
    day = np.arange(1, last.max() + 1)
    histories = np.where(day < found[:, None], 0, np.where(day <= active[:, None], 1, NOT_LOOKED_FOR)).astype(np.int16)
    histories[failed > 0, checked[failed > 0] - 1] = 2

    columns = {} if table.headed else group_columns(table, choices, np.arange(len(found)))
    columns |= columns_of(others, table, choices)
    days = listing(map(table.called, places)) if table.headed else "the first four numbers"
    counted = "each row one nest" if count is None else f"count from {count.name or 'the fifth'}"
    roles = f"days and fate from {days}; {counted}; {counts @ failed:g} failed"
    reading, time = Reading(NESTS, checked=False, roles=roles), Timeline(len(day))
    data = Data(CODES, histories, counts, counts < 0, table.lines, time, columns, {}, table.remarks.source, (), reading)
    return data.take(counts > 0)


Parts = tuple[list[int], TextColumn | None, list[TextColumn]]  # the days and the fate; the count; the covariates


def _rmark_columns(table: TextTable, choices: Choices) -> Parts:
    refuse_options(table, choices, "count", "keep_case")
    places = [table.find(name) for name in _RMARK]
    count = [] if choices.count == "none" else [table.find(choices.count)] if choices.count else table.named(["freq"])
    others = [cells for place, cells in enumerate(table.columns) if place not in (*places, *count) and cells.name]
    return places, table.columns[count[0]] if count else None, others


def _mark_columns(table: TextTable, choices: Choices) -> Parts:
    refuse_options(table, choices, "groups", "covariates", "keep_case")
    extra = len(table.columns) - 6
    if extra < 0:
        raise table.remarks.error("this nest record is too short", _RECORD, table.lines[0])
    if choices.covariates and len(choices.covariates) != extra:
        cause = f"the records have {extra} covariates, but --covariates has {len(choices.covariates)} names"
        raise table.remarks.error(cause, "Give a name for each number after the count.")
    names = choices.covariates or [f"covariate_{chr(ord('a') + i % 26) * (1 + i // 26)}" for i in range(extra)]
    if extra and not choices.covariates:
        table.remarks.note(f"The numbers after the count are called {listing(names)}. --covariates names them.")
    others = [replace(cells, name=name) for cells, name in zip(table.columns[6:], names, strict=True)]
    return [1, 2, 3, 4], table.columns[5], others


def _whole_numbers(cells: TextColumn, table: TextTable, choices: Choices) -> Ints:
    values = numbers_of(cells, table, choices.decimal)[1][cells.index]
    for row in np.flatnonzero(~((values >= 0) & (values < 1e9) & (values % 1 == 0)))[:1]:
        remedy = f"{_RECORD} Days are numbered from 1, the first of the season."
        raise table.remarks.error(f"'{cells.word(row)}' is not a day or a fate", remedy, table.lines[row])
    return values.astype(int)


def _check_days(table: TextTable, found: Ints, active: Ints, checked: Ints, failed: Ints) -> None:
    for wrong, cause in (
        (failed > 1, "the fate of this nest is neither 0 nor 1"),
        ((found < 1) | (found > active) | (active > checked), "the days of this nest are not in order from 1"),
        ((failed == 1) & (active == checked), "this nest failed, yet was active on the day of its last check"),
    ):
        if wrong.any():
            cause += f" (see {on_lines(table.lines[wrong])})" if wrong.sum() > 1 else ""
            raise table.remarks.error(cause, _RECORD, table.lines[wrong.argmax()])
    if (later := (failed == 0) & (active < checked)).any():
        table.remarks.note(
            f"On {on_lines(table.lines[later])}, a nest that did not fail was checked after it was last active. It "
            "counts up to its last active day. If 0 means a failure in this file, swap the fates."
        )
