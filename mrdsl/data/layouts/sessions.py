"""`--sessions`: the occasions grouped into closed sessions, by their numbers or by their dates."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import date

import numpy as np

from mrdsl.arrays import Floats, Ints
from mrdsl.data.choices import Choices, Remarks, items
from mrdsl.data.dataset import Data
from mrdsl.data.layouts.times import periods
from mrdsl.data.moments import readings
from mrdsl.data.records import LOG, Column
from mrdsl.data.timeline import NOWHERE, Timeline
from mrdsl.errors import DataError, Fault, listing

_FORMS = "Give the occasions in each session, as --sessions 2,2,4; or group dates by year, year:7, month or week."


def with_sessions(data: Data, given: Sequence[float] | None, choices: Choices, remarks: Remarks) -> Data:
    """`given` are the intervals that the user wrote."""
    text = str(choices.sessions)
    if re.fullmatch(r"[\d\s,]+", text) and all(0 < len(word) < 6 for word in items(text)):
        sizes = np.array([*map(int, items(text))])
        _check_total(int(sizes.sum()), data, remarks)
        between = _between_middles(data, sizes, remarks) if given is None else None
    else:
        sizes, between = _by_dates(data, choices, remarks, given is None)
    lengths = session_lengths(sizes, given if between is None else between.tolist())
    _note_long_gaps(data, sizes, choices, remarks)
    return replace(data, time=replace(data.time, lengths=lengths))


def session_lengths(sizes: Sequence[int] | Ints, between: Sequence[float] | None) -> tuple[float, ...]:
    """The interval after each occasion. `between` has one for each gap between sessions, or already has the zeros."""
    if min(sizes) < 1 or max(sizes) < 2:
        cause = "a session has no occasion" if min(sizes) < 1 else "no session has more than one occasion"
        raise DataError(Fault(cause, None, _FORMS))
    closes = np.isin(np.arange(sum(sizes)), np.cumsum(sizes) - 1)
    given = np.ones(len(sizes) - 1) if between is None else np.array(between, dtype=float)
    if len(given) >= len(closes) - 1 and np.array_equal(given > 0, closes[: len(given)]):
        return tuple(given.tolist())
    if len(given) not in (len(sizes) - 1, len(sizes)) or not given.all():
        cause = f"the intervals ({listing(f'{x:g}' for x in given)}) do not fit sessions of {listing(sizes)} occasions"
        raise DataError(Fault(cause, None, f"Give the {len(sizes) - 1} times between the sessions, all above 0."))
    lengths = np.zeros(len(closes) - (len(given) < len(sizes)))
    lengths[closes[: len(lengths)]] = given
    return tuple(lengths.tolist())


def _note_long_gaps(data: Data, sizes: Ints, choices: Choices, remarks: Remarks) -> None:
    """As when a winter's trapping is cut in two at the new year."""
    ways = [way for way in readings(data.time.labels, choices.date_order) if way.kind == "date"]
    if len(ways) != 1 or len(sizes) < 2 or sizes.sum() != data.occasions:
        return
    gaps, between = np.diff(ways[0].values), np.isin(np.arange(1, sizes.sum()), np.cumsum(sizes))
    if (inside := np.where(between, 0, gaps)).max() > gaps[between].min():
        first, labels = int(inside.argmax()), data.time.labels
        remarks.note(
            f"{labels[first]} and {labels[first + 1]} are in one closed session, though they are further apart than "
            "two sessions are. Check --sessions; years that start in July are year:7."
        )


def _check_total(total: int, data: Data, remarks: Remarks) -> None:
    # Until a spec gives the width of its codes, several characters may be one occasion.
    if total != data.occasions and not (data.reading.run_together and total and data.occasions % total == 0):
        raise remarks.error(f"the sessions have {total} occasions in all, but the data have {data.occasions}", _FORMS)


def _between_middles(data: Data, sizes: Ints, remarks: Remarks) -> Floats | None:
    """A log knows when its occasions were."""
    if data.time.lengths is None or sizes.min() < 1 or (data.intervals == 1).all():
        return None
    moments, ends = np.cumsum(np.r_[0, data.intervals]), np.cumsum(sizes)
    between = np.diff((moments[ends - sizes] + moments[ends - 1]) / 2)
    remarks.note(
        f"The intervals run from the middle of one session to that of the next: {listing(f'{x:g}' for x in between)}. "
        "For others, give --intervals."
    )
    return between


def _by_dates(data: Data, choices: Choices, remarks: Remarks, timed: bool) -> tuple[Ints, Floats | None]:
    if not re.fullmatch(r"week|month|year(:\d+)?|\d{4}-.*", text := str(choices.sessions)):
        raise DataError(Fault(f"--sessions cannot be '{text}'", None, _FORMS))
    if choices.blank and data.reading.layout == LOG:
        cause = "--blank would make an occasion of every day between the sessions"
        raise remarks.error(cause, "Leave it out. For a day that caught nothing, give histories in place of a log.")
    ways = [way for way in readings(data.time.labels, choices.date_order) if way.kind in ("date", "month")]
    if len(ways) != 1:
        cause = f"--sessions {text} needs the date of each occasion, and these data do not say it plainly"
        raise remarks.error(cause, "Give the occasions in each session, as --sessions 2,2,4; or --date-order.")
    kind, values = ways[0]
    days = [date.fromordinal(x) if kind == "date" else date(x // 12, x % 12 + 1, 1) for x in values]
    steps, _, unit = periods(days, text, remarks, "--sessions")
    starts, sizes = np.unique(steps, return_counts=True)
    spans = (f"{days[end - size]} to {days[end - 1]}" for size, end in zip(sizes, np.cumsum(sizes), strict=True))
    remarks.note(
        f"The sessions are {listing(spans, 12)}."
        + (f" Intervals between them are in {unit}, and so are rates such as survival." if timed else "")
    )
    return sizes, np.diff(starts).astype(float) if timed else None


def over_sessions(name: str, column: Column, time: Timeline) -> Column:
    """A covariate with a value for each session, or for each interval between sessions, has it on all its occasions."""
    if not time.has_sessions:
        return column
    # The width of the codes may still be open, but the intervals tell the occasions.
    if len(lengths := time.lengths or ()) < time.count - 1:
        time = replace(time, count=len(lengths) + 1)
    size = len(column.words())
    if size not in (time.sessions, time.sessions - 1):
        return column
    if size == time.count - 1:
        cause = f"the {size} values of '{name}' could be those of the sessions, or of the intervals between occasions"
        raise DataError(Fault(cause, None, f"Give {time.count}, one for each occasion."))
    return column.at(np.where(time.session < size, time.session, NOWHERE).tolist())
