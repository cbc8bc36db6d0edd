"""What the names of the occasions' columns say of their order, and of the times between them."""

import numpy as np

from mrdsl.data.choices import Choices, Remarks
from mrdsl.data.files.table import TextColumn
from mrdsl.data.moments import Moments, readings
from mrdsl.errors import listing

_EVEN = 1.25  # visits a year or a month apart are never exactly that
_LIST_THEM = "List them in order, --history A,B,C; or keep this order, --history FIRST:LAST."


def in_time_order(columns: list[TextColumn], choices: Choices, remarks: Remarks) -> list[TextColumn]:
    """Columns that were found are put in order. Those that --history named keep the order that it gave."""
    names = [cells.name for cells in columns]
    ways = _readings(names, choices.date_order)
    if not ways:
        return columns
    if forward := [way for way in ways if (np.diff(way.values) >= 0).all()]:
        _note_uneven(names, forward, choices, remarks)
        return columns
    if choices.history:
        if ways[0].kind != "number":
            remarks.note(f"The occasions ({listing(names)}) are not in order of time, and were read as they stand.")
        return columns
    orders = {tuple(np.argsort(way.values, kind="stable").tolist()) for way in ways}
    if len(orders) > 1:
        cause = f"the order of the occasions depends on how their dates are read: {listing(names)}"
        raise remarks.error(cause, "Give --date-order dmy, mdy or ymd.")
    # Small numbers may come round again, as in 98, 99, 00. Only a spreadsheet's y1, y10, y2 is plainly out of order.
    if ways[0].kind == "number" and names not in (sorted(names), sorted(names, reverse=True)):
        raise remarks.error(f"the occasions are not in the order of their numbers: {listing(names)}", _LIST_THEM)
    columns = [columns[i] for i in orders.pop()]
    remarks.note(f"The occasions were put in order of time: {listing(cells.name for cells in columns)}.")
    return in_time_order(columns, choices, remarks)


def _readings(names: list[str], date_order: str | None) -> list[Moments]:
    ways = readings(names, date_order)
    if ways and ways[0].kind == "date" and not date_order:
        ways += [way for way in readings(names, "ymd") if way.kind == "date"]  # 19-05-01
    # 15/5 and Nov do not say which year they are in, so the file's order stands.
    return [way for way in ways if way.kind not in ("visit", "month of the year")]


def _note_uneven(names: list[str], ways: list[Moments], choices: Choices, remarks: Remarks) -> None:
    gaps = [np.diff(way.values) for way in ways]
    kind = ways[0].kind
    even = any(own.max() <= own.min() * (_EVEN if kind == "date" else 1) for own in gaps)
    if even or choices.intervals_given or (kind == "number" and choices.history):
        return
    unit = {"date": "days", "month": "months", "number": "the unit of their numbers"}.get(kind, "years")
    certain = gaps[0].all() and all(np.array_equal(own, gaps[0]) for own in gaps) and len(names) <= 40
    remedy = f"In {unit}, give --intervals {','.join(map(str, gaps[0]))}." if certain else "Give --intervals."
    remarks.note(f"The occasions ({listing(names)}) are not evenly spaced, but each interval was taken as 1. {remedy}")
