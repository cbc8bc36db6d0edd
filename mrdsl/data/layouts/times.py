"""The times of a capture log as occasions."""

import calendar
import re
from bisect import bisect_right
from dataclasses import dataclass
from datetime import date

import numpy as np

from mrdsl.arrays import Bools, Floats, Ints
from mrdsl.data.choices import Choices, Remarks, items, quoted
from mrdsl.data.files.table import TextColumn, TextTable, column_from
from mrdsl.data.layouts.values import numbers_of
from mrdsl.data.limits import check_size
from mrdsl.data.moments import date_of, readings
from mrdsl.data.records import number_text
from mrdsl.data.words import MISSING, name_key
from mrdsl.errors import DataError, Fault, listing

_PARTS = {"y": ("year", "yr", "yyyy", "yy", "y"), "m": ("month", "mon", "mo", "mm", "m"), "d": ("day", "dd", "d")}
_SHEET_EPOCH = date(1899, 12, 30).toordinal()


@dataclass(frozen=True, eq=False)
class LogTimes:
    occasion: Ints  # of each row
    moment: Floats  # of each row, to put the captures of one occasion in order
    labels: tuple[str, ...]
    intervals: Floats
    empty: Bools  # occasions with no captures


def log_times(cells: TextColumn, table: TextTable, choices: Choices) -> LogTimes:
    remarks, numbers = table.remarks, numbers_of(cells, table, choices.decimal)[1]
    compact = all(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", word) for word in cells.words)
    unit, labels = "", {}
    if np.isnan(numbers).any() and not choices.period and (steps := _named(cells, table)):
        moments = values = np.array(steps, float)
        labels = dict(zip(steps[::-1], cells.words[::-1], strict=True))
    elif np.isnan(numbers).any() or compact or choices.period:
        days = _days(cells, table, choices, numbers)
        moments = np.array([day.toordinal() for day in days], float)
        steps, names, unit = periods(days, choices.period or "day", remarks, "--period")
        values, labels = np.array(steps, float), dict(zip(steps, names, strict=True))
    else:
        moments = values = numbers
    times = np.unique(values)
    regular = not (times % 1).any() and unit != "days between starts"
    gaps = int(times[-1] - times[0] + 1 - len(times)) if regular else 0
    if gaps and choices.blank:
        check_size(gaps + len(times), "occasions", remarks.source)
        times = np.arange(times[0], times[-1] + 1)
    elif gaps and unit != "days" and not choices.sessions:
        after = listing(labels.get(int(t), number_text(t)) for t in times[:-1][np.diff(times) > 1])
        remarks.note(
            f"The log has a gap after {after}, which was kept as a longer interval. "
            "If animals were looked for then and none was caught, give --blank unseen."
        )
    if choices.sessions and unit == "days":
        remarks.note("Each date with a capture is an occasion. A day of trapping that caught nothing is not in a log.")
    if unit and not re.search("[a-z-]", choices.sessions or ""):  # sessions by date have a unit of their own
        how = f"pooled by --period {choices.period}" if choices.period else "each an occasion (--period pools them)"
        remarks.note(f"Dates are {how}. Intervals are in {unit}, and so are rates such as survival.")
    check_size(len(times), "occasions", remarks.source)
    names = [labels.get(int(t), "none") if labels else number_text(t) for t in times]
    occasion = np.searchsorted(times, values)[cells.index]
    return LogTimes(occasion, moments[cells.index], tuple(names), np.diff(times).round(10), ~np.isin(times, values))


def _named(cells: TextColumn, table: TextTable) -> list[int]:
    """For each word, its step in time, where the words are seasons, months or numbered visits. Otherwise empty."""
    ways = readings(cells.words)
    if ways and ways[0].kind == "date":
        return []
    if not ways:
        # pandas puts a Categorical in alphabetical order unless it is told otherwise.
        chosen = cells.order and list(cells.order) != sorted(cells.order)
        return [*map(cells.order.index, cells.words)] if cells.order and chosen else []
    kind, steps = ways[0]
    if kind in ("visit", "month of the year"):
        order = listing(word for _, word in sorted(zip(steps, cells.words, strict=True)))
        step = "in months" if kind == "month of the year" else "all 1, unless --intervals gives them"
        table.remarks.note(f"The occasions were put in the order {order}. Intervals are {step}.")
    elif kind == "month":
        table.remarks.note("Intervals are in months, and so are rates such as survival.")
    return steps


def date_in_parts(table: TextTable) -> TextColumn | None:
    """From the columns called year and month, and day if there is one."""
    parts = [table.named(names) for names in _PARTS.values()]
    if len(parts[0]) != 1 or len(parts[1]) != 1:
        return None
    return joined([table.columns[own[0]] for own in parts if own])


def joined(columns: list[TextColumn]) -> TextColumn:
    """A time that is spread over several columns, as one. Unless their names tell, they are in the order of a date."""
    if len(columns) == 1:
        return columns[0]
    roles = [next((role for role, names in _PARTS.items() if name_key(c.name) in names), "") for c in columns]
    if named := sorted(roles) in (["d", "m", "y"], ["m", "y"]):
        columns = [columns[roles.index(role)] for role in "ymd" if role in roles]
    rows, index = np.unique(np.column_stack([cells.index for cells in columns]), axis=0, return_inverse=True)
    words = []
    for row in rows.tolist():
        parts = [cells.words[i].removesuffix(".0") for cells, i in zip(columns, row, strict=True)]
        if any(part.casefold() in MISSING for part in parts):
            words.append("")
        elif named:
            century = ("20" if parts[0] < "69" else "19") if len(parts[0]) == 2 else ""
            words.append(century + "-".join(part.zfill(2) for part in parts))
        else:
            words.append(" ".join(parts))
    return column_from(",".join(cells.name for cells in columns), words).take(index.ravel())


def _days(cells: TextColumn, table: TextTable, choices: Choices, numbers: Floats) -> list[date]:
    if ((numbers > 10_000) & (numbers < 80_000)).all():
        days = [date.fromordinal(_SHEET_EPOCH + int(number)) for number in numbers]
        table.remarks.note(f"'{cells.name}' was read as a spreadsheet's day numbers: {cells.words[0]} is {days[0]}.")
        return days
    orders = [choices.date_order] if choices.date_order else ["dmy", "mdy"]
    ways = [[date_of(word, order) for word in cells.words] for order in orders]
    whole = [[day for day in days if day] for days in ways if all(days)]
    if not whole:
        row = cells.rows(day is None for day in min(ways, key=lambda days: days.count(None)))[0]
        if not np.isnan(numbers[cells.index]).mean() > 0.5 and not choices.period:
            row = cells.rows(np.isnan(numbers))[0]
        cause = f"{quoted(cells.word(row))} in '{cells.name}' is not a time like the others"
        if np.isnan(numbers).all() and not any(map(any, ways)):
            cause = f"the values of '{cells.name}', such as {quoted(cells.word(row))}, do not say which comes first"
        remedy = (
            "Use one kind throughout: numbers, seasons such as 2018/19, numbered visits such as S1, or dates such as "
            "2014-01-31 in one order (--date-order). --period needs dates."
        )
        raise table.remarks.error(cause, remedy, table.lines[row])
    if whole[0] != whole[-1]:
        row = cells.rows(a != b for a, b in zip(whole[0], whole[-1], strict=True))[0]
        cause = f"the day and month of {quoted(cells.word(row))} could be either way round"
        raise table.remarks.error(cause, "Give --date-order dmy or --date-order mdy.", table.lines[row])
    if not choices.date_order and any(re.match(r"\d\d?\W\d\d?\W\d\d\b", word) for word in cells.words[:1]):
        table.remarks.note(f"Read '{cells.words[0]}' as {whole[0][0]}. If the year comes first, give --date-order ymd.")
    return whole[0]


def periods(days: list[date], period: str, remarks: Remarks, option: str) -> tuple[list[int], list[str], str]:
    """For each day, the number and the name of its period; and the unit of those numbers."""
    if period == "day":
        return [day.toordinal() for day in days], [*map(str, days)], "days"
    if period == "week":
        weeks = [(day.toordinal() - 1) // 7 for day in days]
        return weeks, [str(date.fromordinal(7 * week + 1)) for week in weeks], "weeks"
    if period == "month":
        return [12 * day.year + day.month for day in days], [str(day)[:7] for day in days], "months"
    if match := re.fullmatch(r"year(?::(1[0-2]|0?[1-9]))?", period):
        month = int(match[1] or 1)
        years = [day.year - (day.month < month) for day in days]
        return years, [*map(str, years)], "years" + (f" from {calendar.month_name[month]}" if month > 1 else "")
    try:
        starts = sorted(map(date.fromisoformat, items(period)))
    except ValueError:
        remedy = "Use day, week, month, year, year:7 (years from July), or start dates: 2014-01-01,2014-06-01."
        raise DataError(Fault(f"'{period}' is not a period", None, remedy)) from None
    if min(days) < starts[0]:
        raise remarks.error(f"the capture of {min(days)} is before the first period", f"Start {option} earlier.")
    own = [starts[bisect_right(starts, day) - 1] for day in days]
    if unused := sorted(set(starts) - set(own)):
        remarks.note(f"The period from {listing(unused)} has no captures, and was kept as a longer interval.")
    return [start.toordinal() for start in own], [*map(str, own)], "days between starts"
