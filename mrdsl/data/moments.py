"""The names of occasions as places in time: years, dates, seasons, months and numbered visits."""

import re
from collections.abc import Callable, Sequence
from datetime import date
from typing import Literal, NamedTuple

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_CLOCK = re.compile(r"[T ]\s*\d{1,2}:\d\d.*")
_YEAR = r"(?:1[89]|2[01])\d\d"

Kind = Literal["date", "season", "month", "year", "number", "month of the year", "visit"]


class Moments(NamedTuple):
    kind: Kind
    values: list[int]  # for each name: its day, year, month or number. For "visit", only their order means anything.


def date_of(word: str, order: str) -> date | None:
    """`order` is "dmy", "mdy" or "ymd", and matters only where the word itself leaves a doubt."""
    text = _CLOCK.sub("", word).casefold()
    parts = [text[:4], text[4:6], text[6:]] if re.fullmatch(r"\d{8}", text) else re.findall(r"\d+|[a-z]{3,}", text)
    if len(parts) != 3 or max(map(len, parts)) > 9:
        return None
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif parts[0].isalpha() or (parts[1].isalpha() and order == "mdy"):
        order = "mdy" if parts[0].isalpha() else "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    try:
        century = {2: 2000 if int(year) < 69 else 1900, 4: 0}[len(year)]
        number = int(month) if month.isdigit() else [name[:3] for name in _MONTHS].index(month[:3]) + 1
        return date(century + int(year), number, int(day))
    except (KeyError, OverflowError, ValueError):
        return None


def is_date(word: str) -> bool:
    return bool(date_of(word, "dmy") or date_of(word, "mdy"))


def readings(names: Sequence[str], date_order: str | None = None) -> list[Moments]:
    """The ways in which all these names can be times of one kind: none; one; or two, as 01/02/2019 can."""
    if not names:
        return []
    found: list[Moments] = []
    for order in [date_order] if date_order else ["dmy", "mdy"]:
        days = _each(names, lambda name, order=order: _day(name, order))  # type: ignore[misc]
        if days and Moments("date", days) not in found:
            found.append(Moments("date", days))
    if found:
        return found
    kinds: dict[Kind, Callable[[str], int | None]] = {"season": _season, "month": _month, "year": _year}
    # Spring 2019 and Autumn 2019 are not one year, and which comes first depends on the hemisphere.
    if len({re.sub(r"[\W\d_]", "", name).casefold() for name in names}) > 1:
        kinds = {"month": _month}
    for kind, value_of in kinds.items():
        if values := _each(names, value_of):
            return [Moments(kind, values)]
    if months := _each(names, month_number):
        return [Moments("month of the year", _round_the_year(months))]
    return _numbered(names)


def coarser(moments: Moments, kind: Kind) -> list[int] | None:
    """The date, month or year in which each lies; None if they do not say. A season has the year of its start."""
    if moments.kind == kind or (moments.kind, kind) == ("season", "year"):
        return moments.values
    if moments.kind == "date" and kind in ("month", "year"):
        days = map(date.fromordinal, moments.values)
        return [day.year if kind == "year" else 12 * day.year + day.month - 1 for day in days]
    if (moments.kind, kind) == ("month", "year"):
        return [month // 12 for month in moments.values]
    return None


def month_number(name: str) -> int | None:
    """From 0, for a month's English name or the start of it."""
    word = name.casefold().rstrip(".")
    return next((i for i, month in enumerate(_MONTHS) if len(word) > 2 and month.startswith(word)), None)


def _each(names: Sequence[str], value_of: Callable[[str], int | None]) -> list[int]:
    """Empty unless every name has a value."""
    values = []
    for name in names:
        if (value := value_of(name)) is None:
            return []
        values.append(value)
    return values


def _day(name: str, order: str) -> int | None:
    day = date_of(name, order)
    lettered = re.search(r"\d[\W_]*(?!st|nd|rd|th)[a-z]{1,2}[\W_]*\d", _CLOCK.sub("", name).casefold())  # y1_s2_d10
    return day.toordinal() if day and 1800 <= day.year < 2200 and not lettered else None


def _season(name: str) -> int | None:
    """2018/19, 2018-2019, winter 2018/19 or 18/19: the year in which it starts."""
    found = re.fullmatch(rf"\D*({_YEAR}|\d\d)\s*[-/–_.]\s*({_YEAR}|\d\d)\D*", name)
    if not found or (int(found[2]) - int(found[1])) % 100 != 1:
        return None
    start = int(found[1])
    return start if start > 99 else start + (2000 if start < 69 else 1900)


def _month(name: str) -> int | None:
    """2019-05 or May 2019, counted in months."""
    parts = re.findall(r"\d+|[^\W\d_]+", name)
    if len(parts) != 2 or max(map(len, parts)) > 9:
        return None
    year, month = parts if re.fullmatch(_YEAR, parts[0]) else parts[::-1]
    if not re.fullmatch(_YEAR, year):
        return None
    number = int(month) - 1 if re.fullmatch("0[1-9]|1[0-2]", month) else month_number(month)
    return None if number is None else 12 * int(year) + number


def _year(name: str) -> int | None:
    found = re.fullmatch(rf"\D*({_YEAR})\D*", name)
    return int(found[1]) if found else None


def _round_the_year(months: list[int]) -> list[int]:
    """A season from November to February starts after the longest gap between its months."""
    present = sorted(set(months))
    gaps = [(month - present[i - 1]) % 12 for i, month in enumerate(present)]
    start = present[gaps.index(max(gaps))]
    return [(month - start) % 12 for month in months]


def _numbered(names: Sequence[str]) -> list[Moments]:
    """S1, S2, S10; or, with two numbers in each, Y1V1, Y1V2, Y2V1, ordered by the year if one of them is that."""
    if len({re.sub(r"\d+", "#", name.casefold().replace(" ", "")) for name in names}) > 1:
        return []
    numbers = [[int(digits[:18]) for digits in re.findall(r"\d+", name)] for name in names]
    if len({len(own) for own in numbers}) > 1 or not numbers[0]:
        return []
    if len(numbers[0]) == 1:
        return [Moments("number", [own[0] for own in numbers])]
    # 15/5, or dates of which one is mistyped, must not pass for visits.
    with_year = all(len(own) == 2 and re.fullmatch(_YEAR, str(max(own))) for own in numbers)
    lettered = re.search(r"[^\W\d_]", names[0]) and not any(_day(name, "dmy") or _day(name, "mdy") for name in names)
    if not (with_year or lettered):
        return []
    if all(re.fullmatch(_YEAR, str(own[-1])) for own in numbers):
        numbers = [[own[-1], *own[:-1]] for own in numbers]
    rank = {own: place for place, own in enumerate(sorted(set(map(tuple, numbers))))}
    return [Moments("visit", [rank[tuple(own)] for own in numbers])]
