"""Who was seen when and with whom, and the counts that the two estimators take from that."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Bools, Ints
from mrdsl.data.dataset import Data
from mrdsl.data.records import NOT_LOOKED_FOR, Column
from mrdsl.data.timeline import Timeline

NOBODY = -1
SEXES = ("F", "M")


class Bonds(NamedTuple):
    """A bond is known from the first sighting together to the earlier of the two last sightings. If both animals
    outlive it, it is known only as far as the last sighting together."""

    female: Ints
    male: Ints
    start: Ints
    end: Ints
    parted: Ints  # the occasion on which one had a new mate while the other still lived; -1 if there is none


class Counts(NamedTuple):
    both: int  # on occasions strictly inside a bond (eq. 3.3 and 3.7)
    female_only: int
    male_only: int
    neither: int
    trials: int  # sightings of both that another occasion follows (eq. 3.11)
    successes: int  # those with both seen on that occasion too

    @property
    def inside(self) -> int:
        return self.both + self.female_only + self.male_only + self.neither


@dataclass(frozen=True, eq=False)
class Sightings:
    female: Bools  # by animal
    seen: Bools  # (animal, occasion)
    mate: Ints  # (animal, occasion): the animal that it was seen with, or NOBODY; mutual
    worked: Bools  # by occasion

    def data(self, source: str = "data") -> Data:
        """For the CJS models."""
        count, occasions = self.seen.shape
        histories = np.where(self.worked, self.seen, NOT_LOOKED_FOR).astype(np.int16)
        columns = {"sex": Column(np.where(self.female, *SEXES), None, SEXES)}
        rest = (np.ones(count), np.zeros(count, dtype=bool), np.arange(count) + 2, Timeline(occasions))
        return Data(("0", "1"), histories, *rest, columns, source=source)

    @cached_property
    def bonds(self) -> Bonds:
        mate, time = self.mate, np.arange(self.seen.shape[1])
        latest = np.take_along_axis(mate, np.maximum.accumulate(time * (mate != NOBODY), axis=1), axis=1)
        before = np.column_stack([np.full(len(mate), NOBODY), latest[:, :-1]])
        female, start = np.nonzero((mate != NOBODY) & self.female[:, None])
        male = mate[female, start]
        new = (before[female, start] != male) | (before[male, start] != female)
        female, male, start = female[new], male[new], start[new]
        last = (time * self.seen).max(axis=1)
        end = np.minimum(last[female], last[male])
        changed = (latest[female] != male[:, None]) | (latest[male] != female[:, None])
        over = np.logical_or.accumulate(changed & (time >= start[:, None]), axis=1)
        parted = over[np.arange(len(end)), end]
        last_together = (time * ((mate[female] == male[:, None]) & ~over)).max(axis=1, initial=0)
        return Bonds(female, male, start, np.where(parted, last_together, end), np.where(parted, over.argmax(1), -1))

    @cached_property
    def counts(self) -> Counts:
        bonds, time = self.bonds, np.arange(self.seen.shape[1])
        her, him, start, end = self.seen[bonds.female], self.seen[bonds.male], bonds.start[:, None], bonds.end[:, None]
        inside = (time > start) & (time < end) & self.worked
        outcomes = np.bincount((2 * her + him)[inside], minlength=4)[::-1]
        together = her & him & (time >= start) & (time <= end)
        trials = together[:, :-1] & self.worked[1:]
        return Counts(*map(int, (*outcomes, trials.sum(), (trials & together[:, 1:]).sum())))
