"""A data set as a plain value, however it was stored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from mrdsl.arrays import Bools, Floats, Ints
from mrdsl.data.choices import rows_phrase
from mrdsl.data.timeline import Timeline
from mrdsl.errors import DataError, Fault, Span

NOT_LOOKED_FOR = -1
# Some of the layouts.
LOG, M_ARRAY, NESTS, RECOVERIES = "a log of captures", "an m-array", "nest records", "a recovery matrix"


@dataclass(frozen=True, eq=False)
class Column:
    """A covariate, of the rows or of the occasions."""

    text: NDArray[np.str_] | None  # as the file has it, "" where missing; None for numbers that never were text
    numbers: Floats | None = None  # NaN where missing; None unless the column is numeric
    order: tuple[str, ...] | None = None  # the levels, where the user gave their order
    doubt: Fault | None = None  # why the column cannot be trusted: an error, but only for a model that uses it

    def factor(self) -> tuple[tuple[str, ...], Ints]:
        """The levels, and the level of each value; -1 where it is missing."""
        text = self.text
        if text is None:
            assert self.numbers is not None
            distinct, index = np.unique(self.numbers, return_inverse=True)
            text = np.array(["" if np.isnan(x) else f"{x:.15g}" for x in distinct], dtype=str)[index]
        found, first, index = np.unique(text, return_index=True, return_inverse=True)
        present = [i for i, level in enumerate(found) if level]
        if self.order is not None:
            present.sort(key=lambda i: (self.order or ()).index(found[i]))
        elif (numbers := self.numbers) is not None:
            present.sort(key=lambda i: numbers[first[i]])
        rank = np.full(len(found), -1)
        rank[present] = np.arange(len(present))
        return tuple(str(found[i]) for i in present), rank[index]

    def take(self, rows: Ints | Bools) -> "Column":
        text = None if self.text is None else self.text[rows]
        return Column(text, None if self.numbers is None else self.numbers[rows], self.order, self.doubt)

    def at(self, places: Sequence[int]) -> "Column":
        """As `take`, with a missing value wherever the place is NOWHERE."""
        text = None if self.text is None else np.append(self.text, "")
        numbers = None if self.numbers is None else np.append(self.numbers, np.nan)
        return replace(self, text=text, numbers=numbers).take(np.array(places))

    def words(self) -> list[str]:
        """Each value as text that reads back exactly; "" where it is missing."""
        if self.text is not None:
            return list(self.text.tolist())
        assert self.numbers is not None
        return [number_text(x) for x in self.numbers.tolist()]


def number_text(number: float) -> str:
    return "" if number != number else repr(float(number)).removesuffix(".0")


@dataclass(frozen=True)
class Reading:
    """How a file was understood, and what was left for the spec to settle."""

    layout: str = ""
    run_together: bool = False  # each character was taken for a code, for want of a width
    zero_is_unseen: bool = False  # 0 was written into blanks, or rows of zeros were dropped
    any_sighting: bool = False  # a log with no codes: 1 stands for whichever code the spec gives a sighting
    checked: bool = True  # against a spec's codes
    roles: str = ""  # which columns were taken for what; empty for data that came from no file
    left_out: tuple[str, ...] = ()  # each as "3 rows with no sighting"

    @property
    def account(self) -> str:
        """In one line."""
        if not self.roles:
            return ""
        left_out = f"left out {', '.join(self.left_out)}" if self.left_out else "no row left out"
        return "".join(c if c.isprintable() else " " for c in f"Read as {self.layout}: {self.roles}; {left_out}.")


@dataclass(frozen=True, eq=False, repr=False)
class Records:
    """Capture histories: a row for each animal, or for each set of like animals."""

    codes: tuple[str, ...]
    histories: Ints  # (row, occasion): a place in `codes`, or NOT_LOOKED_FOR
    counts: Floats  # above 0
    lost: Bools  # not released after the last sighting: a negative count in the file
    lines: Ints  # where each row is in its file
    time: Timeline
    columns: Mapping[str, Column] = field(default_factory=dict)  # weight1, weight2, ... stay separate columns
    occasion_columns: Mapping[str, Column] = field(default_factory=dict)  # T values, or T - 1 for intervals
    source: str = "data"  # the name of the file, as errors give it
    notes: tuple[str, ...] = ()  # what the user should know about how it was read
    reading: Reading = Reading()

    @property
    def occasions(self) -> int:
        return int(self.histories.shape[1])

    @property
    def intervals(self) -> Floats:
        return self.time.intervals

    @property
    def animals(self) -> float:
        return float(self.counts.sum())

    def take(self, rows: Ints | Bools) -> Self:
        """These rows alone."""
        return replace(
            self,
            histories=self.histories[rows],
            counts=self.counts[rows],
            lost=self.lost[rows],
            lines=self.lines[rows],
            columns={name: column.take(rows) for name, column in self.columns.items()},
        )

    def require_histories(self, purpose: str) -> None:
        if self.reading.layout == NESTS:
            cause = f"{purpose} needs the days on which each nest was visited, and nest records do not hold them"
            remedy = "Give a history for each nest, with `active` or `failed` on each visit and dots between."
            raise DataError(Fault(cause, Span(self.source), remedy))
        if self.reading.layout == M_ARRAY:
            cause = f"{purpose} needs whole histories, and an m-array does not hold them"
            raise DataError(Fault(cause, Span(self.source), "Give the histories from which it was made."))

    def by_session(self) -> Self:
        """With each session as one occasion, whose code is the first that the animal showed in it."""
        if not self.time.has_sessions:
            return self
        pooled = []
        for occasions in self.time.membership:
            own = self.histories[:, occasions]
            first = own[np.arange(len(own)), (own > 0).argmax(axis=1)]
            pooled.append(np.where(first > 0, first, own.max(axis=1)))
        return replace(self, histories=np.stack(pooled, axis=1), time=self.time.of_sessions, occasion_columns={})

    def without(self, rows: Ints | Bools, why: str) -> Self:
        """All but these rows, and an account of the reading that says so. `why` follows "3 rows"."""
        keep = np.ones(len(self.counts), bool)
        keep[rows] = False
        left_out = (*self.reading.left_out, rows_phrase(len(keep) - keep.sum(), why))
        return replace(self.take(keep), reading=replace(self.reading, left_out=left_out))

    def history_text(self, row: int) -> str:
        """A history as a file has it."""
        return self.history_texts(self.histories[[row]])[0]

    def history_texts(self, histories: Ints, apart: bool = False) -> list[str]:
        """Codes are run together if they all have one width, unless they are wanted `apart`."""
        widths = set(map(len, self.codes))
        if apart or len(widths) > 1:
            return [" ".join(row) for row in np.array([*self.codes, "."], dtype=object)[histories].tolist()]
        width = widths.pop()
        cells = np.ascontiguousarray(np.array([*self.codes, "." * width])[histories])
        return list(cells.view(f"U{width * self.occasions}").ravel().tolist())
