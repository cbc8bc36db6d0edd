"""Capture histories from a file, a DataFrame or an array."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from mrdsl.data.choices import Choices, Remarks, items
from mrdsl.data.codes import is_zero
from mrdsl.data.coding import without_unseen
from mrdsl.data.dataset import Data
from mrdsl.data.files.sheets import cell_text
from mrdsl.data.files.table import TextTable, read_table
from mrdsl.data.layouts.conditions import Condition, covariate_table, picked_rows
from mrdsl.data.layouts.digits import from_digits
from mrdsl.data.layouts.marray import from_m_array, looks_like_m_array
from mrdsl.data.layouts.nests import from_nests
from mrdsl.data.layouts.occasions import with_occasions
from mrdsl.data.layouts.recoveries import from_recoveries
from mrdsl.data.layouts.roles import find_roles
from mrdsl.data.layouts.rows import from_rows
from mrdsl.data.layouts.totals import without_totals
from mrdsl.data.records import NESTS, RECOVERIES
from mrdsl.data.words import TIME_NAMES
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
    sessions: Sequence[int] | str | None = None,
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
    header: int | str | None = None,
    where: str | Sequence[str] | None = None,
    recode: Mapping[Any, Any] | None = None,
    not_released: str | None = None,
    dead: str | None = None,
    m_array: bool = False,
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
            A date in several columns is a list, as ["year", "month", "day"].
        code_width: Characters in each code. By default, as in the spec.
        intervals: The times between occasions; for LDLD data, also the one after the last. A 0 joins two
            occasions in one closed session.
        sessions: The occasions in each closed session, as [2, 2, 4]; or, for dates, a period such as "year".
            `intervals` are then those between the sessions.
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
        header: The line of a file that names its columns, or "none".
        where: The rows to read, as "species = carp" or ["site != A, B", "mass > 20"].
        recode: Other codes for those of the file, as {"x": 1, 3: 0}.
        not_released: The rows of animals that were caught and not released, as "fate = died, kept".
        dead: In a log, the rows of animals found dead, as "fate = shot". The histories are then LDLD pairs.
        m_array: Read an m-array, where that is not plain from its content.

    >>> mrdsl.read([[1, 0, 1], [0, 1, 1]], intervals=[1, 0.5]).occasions
    3
    """
    for name, given in (("groups", groups), ("occasion", occasion), ("recode", recode)):
        if given is not None and not hasattr(given, "items"):
            raise DataError(Fault(f"{name} must be a dictionary", None, f"Write {name}={{...: ...}}."))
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
        recode=_recoding(recode),
        not_released=not_released,
        dead=dead,
        sessions=_text(sessions),
        intervals_given=intervals is not None,
    )
    _check_names(choices)
    conditions = [Condition.of(text, "--where") for text in ([where] if isinstance(where, str) else where or ())]
    more = (occasion, occasion_file, header)
    bare = choices == _NO_CHOICES and not (drop_dummy or m_array or conditions) and all(x is None for x in more)
    if bare and (plain := from_digits(source)):
        return plain
    table = read_table(source, sheet=sheet, encoding=encoding, expected=_expected(choices), header=_header(header))
    remarks = table.remarks
    data = _picked(table if table.kind else without_totals(table), conditions, choices, m_array)
    if choices.recode:
        remarks.say(f"recoded {listing(f'{old} as {new}' for old, new in choices.recode.items())}")
    if drop_dummy:
        data = _without_dummy(data, remarks)
    by_occasion = {} if occasion is None else {str(name): values for name, values in occasion.items()}
    data = replace(data, reading=replace(data.reading, left_out=tuple(remarks.left_out)))
    if not data.codes or is_zero(data.codes[0]):
        rows, data = len(data.counts), without_unseen(data, remarks)
        if len(data.counts) < rows:
            data = replace(data, reading=replace(data.reading, zero_is_unseen=True))
    data = with_occasions(data, intervals, by_occasion, occasion_file, choices, remarks)
    reading = replace(data.reading, roles="; ".join([data.reading.roles, *remarks.said]))
    return replace(data, notes=tuple(remarks.notes), reading=reading)


def _picked(table: TextTable, conditions: list[Condition], choices: Choices, m_array: bool) -> Data:
    """Rows are picked before they are read, unless a condition is on a name that only the reading gives."""
    later = [condition for condition in conditions if table.kind == RECOVERIES or not table.has(condition.column)]
    table = table.take(picked_rows(table, [c for c in conditions if c not in later], choices))
    data = _from_table(table, choices, m_array)
    if not later:
        return data
    covariates = covariate_table(data, table)
    for condition in later:
        (table if table.headed and not covariates.has(condition.column) else covariates).find(condition.column)
    return data.take(picked_rows(covariates, later, choices))


def _from_table(table: TextTable, choices: Choices, m_array: bool) -> Data:
    unguided = replace(choices, intervals_given=False, decimal=None) == _NO_CHOICES
    if m_array and not unguided:
        raise table.remarks.error("an m-array has no columns to name", "Leave out the other options for reading.")
    if table.kind == RECOVERIES:
        return from_recoveries(table, choices)
    if table.kind == NESTS:
        return from_nests(table, choices)
    if m_array or (unguided and looks_like_m_array(table, choices)):
        if not m_array:
            table.remarks.note("This was read as an m-array. If its rows are histories, give --history.")
        return from_m_array(table, choices)
    # --id alone may name the id of a table with a row for each animal.
    is_log = choices.time or choices.code or (choices.id and not choices.history and table.named(TIME_NAMES))
    if not is_log and (roles := find_roles(table, choices)):
        return from_rows(table, roles, choices)
    from mrdsl.data.layouts.log import from_log

    return from_log(table, choices)


def _expected(choices: Choices) -> list[str]:
    """The names that options give, any of which marks the header."""
    given = [text for text in (choices.history, choices.count, choices.id, choices.time) if text and text != "none"]
    return [*given, *(name.strip() for text in given for name in re.split("[,:]", text))]


def _header(given: int | str | None) -> str | None:
    if given is not None and not re.fullmatch(r"none|[1-9][0-9]{0,8}", str(given)):
        raise DataError(Fault(f"the header cannot be {given!r}", None, "Give the number of its line, or none."))
    return None if given is None else str(given)


def _recoding(given: Mapping[Any, Any] | None) -> dict[str, str]:
    found = {cell_text(old).strip(): cell_text(new).strip() for old, new in (given or {}).items()}
    for old in (old for old, new in found.items() if not new):
        raise DataError(Fault(f"'{old}' is recoded as nothing", None, "Use 0 for not seen, or . for not looked for."))
    return found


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


def _without_dummy(data: Data, remarks: Remarks) -> Data:
    first = data.histories[:, 0]
    if data.occasions < 2 or (first != first[0]).any():
        cause = "the first occasion is not a dummy one: it is not the same for every animal"
        raise remarks.error(cause, "Leave out --drop-dummy.", data.lines[(first != first[0]).argmax()])
    remarks.left_out.append("the dummy occasion")
    remarks.note("Left out the dummy first occasion: occasions are numbered from the one after it.")
    return replace(data, histories=data.histories[:, 1:], time=data.time.without_first())
