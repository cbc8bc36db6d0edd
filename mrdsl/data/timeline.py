"""Time as one value: the occasions, their names, intervals and sessions. All that is indexed by time is matched through
it. An interval of 0 joins two occasions in one closed session; without any, each occasion is a session of its own."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Bools, Floats, Ints
from mrdsl.data.moments import coarser, readings

NOWHERE = -1


class Match(NamedTuple):
    """Which of some numbered things, such as the columns w0, w1, ..., belongs to each occasion."""

    places: list[int]  # by occasion: a place among the numbers, or NOWHERE
    how: str = ""  # what the user should be told, unless 1 is simply the first occasion
    doubt: str = ""  # why the numbers could be matched in two ways, or in none


@dataclass(frozen=True)
class Timeline:
    count: int
    lengths: tuple[float, ...] | None = None  # of the interval after each occasion, the last one optional; None for 1s
    labels: tuple[str, ...] = ()  # the file's names for the occasions
    dummy: str | None = None  # the label, or "", of a first occasion that the file has and that was left out

    @property
    def intervals(self) -> Floats:
        """The times between occasions."""
        return np.ones(self.count - 1) if self.lengths is None else np.array(self.lengths[: self.count - 1], float)

    @property
    def last(self) -> float | None:
        """The interval after the last occasion, if it is known: it was given, or every other is 1."""
        if self.lengths is not None and len(self.lengths) == self.count:
            return self.lengths[-1]
        return 1.0 if (self.between == 1).all() else None

    @property
    def following(self) -> Floats:
        """By occasion, the interval that follows it; 1 where that is not known."""
        return np.append(self.intervals, self.last or 1.0)

    @property
    def preceding(self) -> Floats:
        """By occasion, the interval that leads up to it; 1 for the first, which has none."""
        return np.insert(self.intervals, 0, 1.0)

    @property
    def has_sessions(self) -> bool:
        return 0 in (self.lengths or ())

    @cached_property
    def opens(self) -> Bools:
        """By occasion: it is the first of its session."""
        return self.preceding > 0

    @cached_property
    def closes(self) -> Bools:
        return np.append(self.opens[1:], True)

    @cached_property
    def session(self) -> Ints:
        """By occasion, from 0."""
        return np.cumsum(self.opens) - 1

    @property
    def sessions(self) -> int:
        return int(self.session[-1]) + 1

    @property
    def openings(self) -> Ints:
        """By session, its first occasion."""
        return np.flatnonzero(self.opens)

    @property
    def closings(self) -> Ints:
        return np.flatnonzero(self.closes)

    @property
    def membership(self) -> Bools:
        """(session, occasion)."""
        return np.arange(self.sessions)[:, None] == self.session

    @property
    def sizes(self) -> Ints:
        """The number of occasions in each session."""
        return self.membership.sum(axis=1)

    @property
    def between(self) -> Floats:
        """The times between sessions."""
        return self.intervals[self.intervals > 0]

    @cached_property
    def of_sessions(self) -> "Timeline":
        """With each session as one occasion, which has the name of its first."""
        if not self.has_sessions:
            return self
        labels = tuple(self.labels[t] for t in self.openings) if self.names else ()
        return Timeline(self.sessions, tuple(x for x in self.lengths or () if x), labels)

    def along(self, axis: str) -> "Timeline":
        """What the levels of time, session or cohort are the occasions of."""
        return self if axis == "time" else self.of_sessions

    @property
    def names(self) -> tuple[str, ...]:
        """The labels, unless they only count the occasions from 1."""
        return () if self.labels == tuple(str(t + 1) for t in range(self.count)) else self.labels

    def occasion(self, text: str) -> int | None:
        """The occasion, from 0, that a selector's text stands for. A number from 1 to `count` is always a position."""
        if text.isdecimal() and 1 <= int(text) <= self.count:
            return int(text) - 1
        return self.named(text)

    def named(self, text: str) -> int | None:
        """The one occasion that has this name; or the same date or season in another spelling; or this number in it."""
        found = [t for t, label in enumerate(self.labels) if label.casefold() == text.casefold()]
        if not found and text.isdecimal():
            numbers = self._numbers_in_labels()[self.dummy is not None :]
            found = [t for t, number in enumerate(numbers) if number == int(text)]
        elif not found and self.labels:
            ways = readings([*self.labels, text])
            found = list({t for way in ways for t, value in enumerate(way.values[:-1]) if value == way.values[-1]})
        return found[0] if len(found) == 1 else None

    def without_first(self) -> "Timeline":
        lengths = None if self.lengths is None else self.lengths[1:]
        return Timeline(self.count - 1, lengths, self.labels[1:], self.labels[0] if self.labels else "")

    def with_lengths(self, lengths: Sequence[float]) -> "Timeline":
        """They may begin with the interval after the dummy occasion."""
        of_dummy = self.dummy is not None and len(lengths) == self.count
        return replace(self, lengths=tuple(map(float, lengths[1:] if of_dummy else lengths)))

    def match(self, numbers: Sequence[int], first_is_blank: bool = False) -> Match:
        """By the numbers in the occasions' own names, such as years; or else counted from 1 or from 0.

        `first_is_blank` says that the thing with the lowest number holds nothing, as a dummy occasion's would."""
        skipped = int(self.dummy is not None)
        in_file, low, high = self.count + skipped, min(numbers), max(numbers)

        if self.has_sessions and len(numbers) <= self.sessions < self.count - 1 and not self.sessions < high <= in_file:
            coarse = self.of_sessions.match(numbers)
            return Match([coarse.places[s] for s in self.session], "there is one for each session", coarse.doubt)

        def places(wanted: Sequence[int]) -> list[int]:
            return [numbers.index(number) if number in numbers else NOWHERE for number in wanted]

        def counted_from(first: int, doubt: str = "") -> Match:
            how = f"{first} is the first occasion" if first != 1 else ""
            return Match(places(range(first, first + self.count)), how, doubt)

        named, like_years = self._numbers_in_labels(), low > in_file
        if named and (like_years or set(numbers) <= set(named)):
            own = named[skipped:]
            doubt = "" if set(own) & set(numbers) else f"the occasions are {own[0]} to {own[-1]}"
            return Match(places(own), "", doubt)
        if like_years:
            own = sorted(numbers)[skipped * (len(numbers) == in_file) :]
            doubt = "" if len(own) in (self.count, self.count - 1) else "the occasions have no such names"
            in_order = [*own, *[NOWHERE] * self.count][: self.count]
            return Match(places(in_order), f"{own[0]} is the first occasion", doubt)
        if low == 0:
            return counted_from(skipped, "" if high < in_file else "either 0 or 1 could be the first occasion")
        if not skipped or high < self.count:
            return counted_from(1)
        if high == self.count and low == 1 and not first_is_blank:
            return counted_from(1, "1 could be either the dummy occasion or the one after it")
        return counted_from(2)

    def _numbers_in_labels(self) -> list[int]:
        """For each occasion of the file, the one number in its name, or its year. Empty unless all have their own."""
        labels = self.labels if self.dummy is None else (self.dummy, *self.labels)
        found = [re.fullmatch(r"\D*(\d{1,9})\D*|\D*(\d{4})\D.*", label) for label in labels]
        numbers = [int(match[1] or match[2]) for match in found if match]
        if len(numbers) < len(labels) and (ways := readings(labels)):
            numbers = coarser(ways[0], "year") or []
        return numbers if self.labels and len(set(numbers)) == len(labels) else []
