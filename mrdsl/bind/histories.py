"""Histories, pooled: one row for each that is distinct within its profile."""

from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Bools, Floats, Ints
from mrdsl.bind.covariates.columns import Animals
from mrdsl.bind.covariates.places import Profiles
from mrdsl.bind.pooling import distinct
from mrdsl.bind.structure.states import Structure
from mrdsl.bind.weights.reach import Fieldwork
from mrdsl.data.dataset import Data
from mrdsl.data.records import NOT_LOOKED_FOR


class Histories(NamedTuple):
    """Sorted by profile. Occasions that are not modelled, before `start` or after `end`, hold NOT_LOOKED_FOR."""

    codes: Ints
    profile: Ints
    start: Ints  # the first sighting under first_capture; else 0
    end: Ints  # the last occasion, or that on which the animal was lost
    lost: Bools
    counts: Floats

    def take(self, which: Ints | Bools | slice) -> "Histories":
        return Histories(*(field[which] for field in self))

    def as_modelled(self, structure: Structure) -> "Histories":
        """For a forward pass: a lost animal's last code may stand for several. See `lost` in docs/language.md."""
        rows = np.flatnonzero(self.lost)
        if not rows.size:
            return self
        codes = self.codes.copy()
        codes[rows, self.end[rows]] = structure.when_lost[codes[rows, self.end[rows]]]
        return self._replace(codes=codes)


def extent(data: Data) -> tuple[Ints, Ints]:
    """The first sighting of each row, and the last occasion that it covers."""
    seen = data.histories > 0
    last = data.occasions - 1
    end = np.full(len(seen), last)
    end[data.lost] -= seen[data.lost, ::-1].argmax(axis=1)
    return seen.argmax(axis=1), end


def find_profiles(rows: int, animals: Animals) -> tuple[Profiles, Ints]:
    """The profiles, and that of each row."""
    first_of_class, class_of = distinct(rows, animals.levels.values())
    first, profile = (
        distinct(rows, [class_of, *animals.numbers.values()]) if animals.numbers else (first_of_class, class_of)
    )
    classes = {name: levels[first_of_class] for name, levels in animals.levels.items()}
    return Profiles(classes, class_of[first], {n: values[first] for n, values in animals.numbers.items()}), profile


def pool(data: Data, profile: Ints, start: Ints, end: Ints) -> tuple[Histories, Ints]:
    """The pooled histories, and that of each row."""
    time = np.arange(data.occasions)
    codes = np.where((time < start[:, None]) | (time > end[:, None]), NOT_LOOKED_FOR, data.histories).astype(np.int16)
    first, of_row = distinct(len(codes), [profile, data.lost.astype(int), codes])
    counts = np.bincount(of_row, data.counts)
    return Histories(codes[first], profile[first], start[first], end[first], data.lost[first], counts), of_row


def find_fieldwork(histories: Histories, class_of: Ints, codes: int, conditional_on_first: bool) -> Fieldwork:
    klass, (count, occasions) = class_of[histories.profile], histories.codes.shape
    shape = (int(class_of.max()) + 1, occasions)
    first_seen, released = np.zeros((2, *shape, codes), dtype=bool)
    time = np.arange(occasions)
    if conditional_on_first:
        code = histories.codes[np.arange(count), histories.start]
        first_seen[klass, histories.start, code] = True
        kept = ~histories.lost | (histories.end > histories.start)
        released[klass[kept], histories.start[kept], code[kept]] = True
    inside = (time >= (histories.start + conditional_on_first)[:, None]) & (time <= histories.end[:, None])
    dots = histories.codes == NOT_LOOKED_FOR
    starts = np.searchsorted(klass, np.arange(shape[0]))
    looked, skipped = (np.logical_or.reduceat(inside & flags, starts, axis=0) for flags in (~dots, dots))
    return Fieldwork(first_seen, released, looked, skipped)


def over_whole_sessions(fieldwork: Fieldwork, data: Data, profiles: Profiles, profile_of_row: Ints) -> Fieldwork:
    """Under first_capture, a history also tells of the occasions of its first session before it was caught.
    The cohorts of a class were all looked for alike, so each tells of the others."""
    columns = [levels for name, levels in profiles.classes.items() if name != "cohort"]
    alike = distinct(len(fieldwork.looked), columns)[1]
    klass = alike[profiles.class_of[profile_of_row]]
    first, end = extent(data)
    time = np.arange(data.occasions)
    inside = (data.time.session >= data.time.session[first][:, None]) & (time <= end[:, None])
    dots = data.histories == NOT_LOOKED_FOR
    looked, skipped = np.zeros((2, *fieldwork.looked.shape), dtype=bool)
    np.logical_or.at(looked, klass, inside & ~dots)
    np.logical_or.at(skipped, klass, inside & dots)
    # Where no history of a class tells, its dots before marking may.
    told, all_dots = looked | skipped, np.ones_like(looked)
    np.logical_and.at(all_dots, klass, dots | (time > end[:, None]))
    some_dots = np.zeros_like(looked)
    np.logical_or.at(some_dots, klass, dots & (time <= end[:, None]))
    return fieldwork._replace(looked=np.where(told, looked, ~(all_dots & some_dots))[alike], skipped=skipped[alike])
