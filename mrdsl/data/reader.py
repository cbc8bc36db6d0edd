"""Capture histories from a file, a DataFrame or an array."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mrdsl.data.choices import Choices, Remarks, items, on_lines
from mrdsl.data.codes import is_zero
from mrdsl.data.coding import without_unseen
from mrdsl.data.dataset import Data
from mrdsl.data.files.table import TextTable, read_table
from mrdsl.data.layouts.digits import from_digits
from mrdsl.data.layouts.histories import from_columns, from_strings
from mrdsl.data.layouts.occasions import with_occasions
from mrdsl.data.layouts.roles import Roles, find_roles
from mrdsl.data.layouts.values import columns_of, counts_of
from mrdsl.data.limits import check_size
from mrdsl.data.records import Column, Reading
from mrdsl.data.timeline import Timeline
from mrdsl.errors import DataError, Fault, listing

_NO_CHOICES = Choices(covariates=[])


def read(
    source: Any,
    *,
    groups: Mapping[str, Sequence[Any]] | None = None,
    covariates: Sequence[str] | None = None,
    history: str | int | Sequence[str] | None = None,
    count: str | int | Sequence[str] | None = None,
    id: str | int | None = None,
    time: str | int | None = None,
    code: str | int | None = None,
    code_width: int | None = None,
    intervals: Sequence[float] | None = None,
    occasion: Mapping[str, Sequence[Any]] | None = None,
    occasion_file: Any = None,
    sheet: str | int | None = None,
    period: str | Sequence[str] | None = None,
    date_order: str | None = None,
    conflict: str | None = None,
    blank: str | None = None,
    pad_zeros: int | None = None,
    drop_dummy: bool = False,
    decimal: str | None = None,
    keep_case: bool = False,
    encoding: str | None = None,
) -> Data:
    """Read a path, an open file, a DataFrame or an array. The layout is recognised from the content.

    What was assumed or left out is in the result's `notes`. Columns are given by name, or by number from 1.

    Args:
        source: The histories.
        groups: Labels for the count columns of a .inp, as {"sex": ["M", "F"]}.
        covariates: Names for the last columns of a file with no header.
        history: The column of histories; or the occasions' columns, as a list or "FIRST:LAST".
        count: The column with the number of animals, or "none".
        id, time, code: In a log with a row for each capture: the animal, the occasion or date, and the state.
        code_width: Characters in each code. By default, as in the spec.
        intervals: The times between occasions; for LDLD data, also the one after the last.
        occasion: Covariates of the occasions or intervals, as {"flood": [0, 1, 1]}.
        occasion_file: A table of such covariates, with a header.
        sheet: Of a workbook, by name or number.
        period: Pools dates: "day", "week", "month", "year", "year:7" (from July), or a list of start dates.
        date_order: "dmy", "mdy" or "ymd".
        conflict: "first" or "last": which to keep of two captures on one occasion with different codes.
        blank: "unseen" or "skipped": whether a blank cell was looked for.
        pad_zeros: Put back leading zeros, to make histories this long.
        drop_dummy: Leave out a dummy first occasion.
        decimal: "point" or "comma", where 1,234 could be read two ways.
        keep_case: Keep levels such as Aa and aa apart.
        encoding: For text that is not UTF-8, UTF-16 or Windows-1252.

    >>> mrdsl.read([[1, 0, 1], [0, 1, 1]], intervals=[1, 0.5]).occasions
    3
    """
    for name, given in (("groups", groups), ("occasion", occasion)):
        if given is not None and not hasattr(given, "items"):
            raise DataError(Fault(f"{name} must be a dictionary", None, f"Write {name}={{'name': [...]}}."))
    choices = Choices(
        groups={str(name): items(labels) for name, labels in (groups or {}).items()},
        covariates=[] if covariates is None else items(covariates),
        history=_text(history),
        count=_text(count),
        id=_text(id),
        time=_text(time),
        code=_text(code),
        code_width=code_width,
        period=_text(period),
        date_order=date_order,
        conflict=conflict,
        blank=blank,
        pad_zeros=pad_zeros,
        decimal=decimal,
        keep_case=keep_case,
    )
    _check_names(choices)
    more = (intervals, occasion, occasion_file)
    if choices == _NO_CHOICES and not drop_dummy and all(x is None for x in more) and (plain := from_digits(source)):
        return plain
    expected = [name for name in (choices.history, choices.count, choices.id, choices.time) if name]
    table = read_table(source, sheet=sheet, encoding=encoding, expected=expected)
    remarks = table.remarks
    roles = None if choices.id or choices.time or choices.code else find_roles(table, choices)
    if roles is None:
        from mrdsl.data.layouts.log import from_log

        data = from_log(table, choices)
    else:
        data = _from_rows(table, roles, choices)
    if drop_dummy:
        data = _without_dummy(data, remarks)
    if not data.codes or is_zero(data.codes[0]):
        rows, data = len(data.counts), without_unseen(data, remarks)
        if len(data.counts) < rows:
            data = replace(data, reading=replace(data.reading, zero_is_unseen=True))
    by_occasion = {} if occasion is None else {str(name): values for name, values in occasion.items()}
    data = with_occasions(data, intervals, by_occasion, occasion_file, choices, remarks)
    return replace(data, notes=tuple(remarks.notes))


def _text(given: Any) -> str | None:
    return given if given is None or isinstance(given, str) else ",".join(items(given))


def _check_names(choices: Choices) -> None:
    names = [*choices.groups, *choices.covariates]
    if "" in names or len(set(names)) < len(names):
        raise DataError(Fault(f"the names {listing(names)} are not all different", None, "Give each column its own."))
    sizes = {len(labels) for labels in choices.groups.values()}
    if len(sizes) > 1 or 0 in sizes or any("" in labels for labels in choices.groups.values()):
        remedy = "Labels may repeat: --groups sex=M,M,F,F --groups age=young,old,young,old."
        raise DataError(Fault("each --groups needs one label for every count column", None, remedy))


def _from_rows(table: TextTable, roles: Roles, choices: Choices) -> Data:
    remarks, wide = table.remarks, len(roles.history) > 1
    if choices.period or choices.conflict or choices.date_order:
        cause = "--period, --date-order and --conflict are for a log with a row for each capture"
        raise remarks.error(cause, "Name its columns with --id and --time, or leave those options out.")
    labelled = len(next(iter(choices.groups.values()), ()))
    if labelled != len(roles.counts) and (labelled or len(roles.counts) > 1):
        cause = f"there are {len(roles.counts)} count columns, but --groups has {labelled} labels"
        raise remarks.error(cause, "Give a label for each; a column such as sex needs no --groups. See also --count.")
    found = from_columns(roles.history, table, choices) if wide else from_strings(roles.history[0], table, choices)
    columns = columns_of(roles.covariates, table, choices) | columns_of(roles.factors, table, choices, factor=True)
    counts = np.stack([counts_of(c, table, choices) for c in roles.counts] or [np.ones(len(table.lines))], axis=1)
    if not counts.any():
        raise remarks.error("every count is 0", "Check which column holds the counts.")
    if (empty := ~counts.any(axis=1)).any():
        remarks.note(f"Left out {on_lines(table.lines[empty])}, where the count is 0.")
    row, group = np.nonzero(counts)
    check_size(len(row) * found.histories.shape[1], "cells", remarks.source)
    if len(row) != len(counts) or empty.any():
        columns = {name: column.take(row) for name, column in columns.items()}
    for name in choices.groups.keys() & columns.keys():
        raise remarks.error(f"'{name}' is already a column", "Give the groups another name.")
    factors = {
        name: Column(np.array(labels)[group], None, tuple(dict.fromkeys(labels)))
        for name, labels in choices.groups.items()
    }
    labels = tuple(cells.name for cells in roles.history) if wide and all(c.name for c in roles.history) else ()
    return Data(
        found.codes,
        found.histories[row],
        np.abs(counts[row, group]),
        counts[row, group] < 0,
        table.lines[row],
        Timeline(found.histories.shape[1], labels=labels),
        factors | columns,
        source=remarks.source,
        reading=Reading(roles.layout, found.run_together, zero_is_unseen=found.blanks_filled, checked=False),
    )


def _without_dummy(data: Data, remarks: Remarks) -> Data:
    first = data.histories[:, 0]
    if data.occasions < 2 or (first != first[0]).any():
        cause = "the first occasion is not a dummy one: it is not the same for every animal"
        raise remarks.error(cause, "Leave out --drop-dummy.", data.lines[(first != first[0]).argmax()])
    remarks.note("Left out the dummy first occasion: occasions are numbered from the one after it.")
    return replace(data, histories=data.histories[:, 1:], time=data.time.without_first())
