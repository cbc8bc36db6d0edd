"""A table with a row for each animal, or for each set of like animals."""

from dataclasses import replace

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.data.choices import Choices, on_lines
from mrdsl.data.dataset import Data
from mrdsl.data.files.table import TextColumn, TextTable
from mrdsl.data.layouts.conditions import Condition, covariate_table
from mrdsl.data.layouts.counts import check_guessed_count, check_last_occasion, note_possible_counts
from mrdsl.data.layouts.fates import note_deaths_of_animals
from mrdsl.data.layouts.headings import in_time_order
from mrdsl.data.layouts.histories import from_columns, from_strings
from mrdsl.data.layouts.ids import find_ids, note_repeats
from mrdsl.data.layouts.roles import Roles
from mrdsl.data.layouts.values import columns_of, counts_of
from mrdsl.data.limits import check_size
from mrdsl.data.records import Column, Reading
from mrdsl.data.timeline import Timeline
from mrdsl.errors import listing


def from_rows(table: TextTable, roles: Roles, choices: Choices) -> Data:
    remarks, wide = table.remarks, len(roles.history) > 1
    _check_options(table, roles, choices)
    history = in_time_order(roles.history, choices, remarks) if wide else roles.history
    found = from_columns(history, table, choices) if wide else from_strings(history[0], table, choices)
    ids = [table.columns[table.find(choices.id)]] if choices.id else find_ids(table, roles.covariates)
    columns = columns_of(roles.covariates, table, choices, ids=ids)
    columns |= columns_of(roles.factors, table, choices, factor=True)
    counts = np.stack([counts_of(c, table, choices) for c in roles.counts] or [np.ones(len(table.lines))], axis=1)
    if len(roles.counts) == 1 and not (choices.count or choices.groups or roles.declared):
        check_guessed_count(roles.counts[0], counts[:, 0], found, roles.covariates, table)
    if not (roles.counts or choices.count):
        note_possible_counts(roles.covariates, found, table, choices)
    if wide and not (choices.history or roles.declared):
        check_last_occasion(history, found, table)
    if (np.abs(counts).sum(axis=1) <= 1).all():
        for cells in ids:
            note_repeats(cells, table)
    row, group = _rows_with_animals(counts, table)
    check_size(len(row) * found.histories.shape[1], "cells", remarks.source)
    if len(row) != len(counts) or not counts.any(axis=1).all():
        columns = {name: column.take(row) for name, column in columns.items()}
    for name in choices.groups.keys() & columns.keys():
        raise remarks.error(f"'{name}' is already a column", "Give the groups another name.")
    factors = {
        name: Column(np.array(labels)[group], None, tuple(dict.fromkeys(labels)))
        for name, labels in choices.groups.items()
    }
    labels = tuple(cells.name for cells in history) if wide and all(cells.name for cells in history) else ()
    account = _account(table, history, roles.counts, ids)
    data = Data(
        found.codes,
        found.histories[row],
        np.abs(counts[row, group]),
        counts[row, group] < 0,
        table.lines[row],
        Timeline(found.histories.shape[1], labels=labels),
        factors | columns,
        source=remarks.source,
        reading=Reading(roles.layout, found.run_together, found.blanks_filled, checked=False, roles=account),
    )
    return _with_fates(data, table, choices)


def _check_options(table: TextTable, roles: Roles, choices: Choices) -> None:
    if choices.period or choices.conflict or choices.dead:
        cause = "--period, --conflict and --dead are for a log with a row for each capture"
        raise table.remarks.error(cause, "Name its columns with --id and --time, or leave those options out.")
    labelled = len(next(iter(choices.groups.values()), ()))
    if labelled != len(roles.counts) and (labelled or len(roles.counts) > 1):
        cause = f"there are {len(roles.counts)} count columns, but --groups has {labelled} labels"
        remedy = "Give a label for each; a column such as sex needs no --groups. See also --count."
        raise table.remarks.error(cause, remedy)


def _rows_with_animals(counts: Floats, table: TextTable) -> tuple[np.ndarray, ...]:
    """The row and the group of each count that is not 0."""
    if not counts.any():
        raise table.remarks.error("every count is 0", "Check which column holds the counts.")
    if (empty := ~counts.any(axis=1)).any():
        note = f"Left out {on_lines(table.lines[empty])}, where the count is 0."
        table.remarks.leave_out(empty.sum(), "with a count of 0", note)
    return np.nonzero(counts)


def _with_fates(data: Data, table: TextTable, choices: Choices) -> Data:
    if choices.not_released:
        lost = Condition.of(choices.not_released, "--not-released").holds(covariate_table(data, table), choices)
        data = replace(data, lost=data.lost | lost)
        table.remarks.say(f"{data.counts[lost].sum():g} not released, by {choices.not_released}")
    # Other codes, and LDLD pairs, can tell of a death themselves.
    if len(data.codes) <= 2 and max(map(len, data.codes), default=1) == 1 and data.columns:
        ends_in_pair = data.histories[:, ::-1].argmax(axis=1) % 2 == 0
        could_be_pairs = data.reading.run_together and data.occasions % 2 == 0
        note_deaths_of_animals(data, ends_in_pair & could_be_pairs, table.remarks)
    return data


def _account(table: TextTable, history: list[TextColumn], counts: list[TextColumn], ids: list[TextColumn]) -> str:
    def span(columns: list[TextColumn]) -> str:
        places = [table.place_of(cells) for cells in columns]
        names = [table.called(place) for place in places]
        together = len(places) > 2 and max(places) - min(places) == len(places) - 1
        return f"{names[0]} to {names[-1]}" if together else listing(names, 8)

    count = f"count from {span(counts)}" if counts else "each row one animal"
    return f"history from {span(history)}; {count}; " + (f"id from {span(ids[:1])}" if ids else "no id")
