"""Binding: a graph and a data set become a problem, which is all that a backend is given."""

import math
import pickle
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrdsl.arrays import Floats, Ints
from mrdsl.bind import quadrature
from mrdsl.bind.covariates import Animals, Covariates, read_covariates
from mrdsl.bind.histories import Histories, extent, find_fieldwork, find_profiles, pool
from mrdsl.bind.layout import Layout, describe, make_layout
from mrdsl.bind.needs import Needs
from mrdsl.bind.notes import binding_notes
from mrdsl.bind.places import Profiles
from mrdsl.bind.possible import impossible_rows
from mrdsl.bind.reach import Fieldwork
from mrdsl.data.coding import for_codes
from mrdsl.data.dataset import NOT_LOOKED_FOR, Data
from mrdsl.errors import DataError, Fault, Span, SpecError, listing
from mrdsl.flocks.limits import check_flock_data, check_flock_model
from mrdsl.ir.evaluate import evaluate

_LAYOUTS_KEPT = 8


@dataclass(frozen=True, eq=False)
class Problem:
    layout: Layout
    data: Data  # in the spec's codes, without what was left out
    profiles: Profiles
    histories: Histories
    history_of_row: Ints
    flock_of_row: Ints | None = None
    refinement: int = 0  # of the quadrature

    @property
    def notes(self) -> tuple[str, ...]:
        return self.data.notes

    @cached_property
    def seen(self) -> Floats:
        """The number of animals in each profile."""
        return np.bincount(self.histories.profile, self.histories.counts, len(self.profiles))

    @cached_property
    def group(self) -> Ints:
        """The group of each profile."""
        return self.layout.group_of_class[self.profiles.class_of]

    @cached_property
    def seen_by_group(self) -> Floats:
        return np.bincount(self.group, self.seen, self.layout.group_count)

    @cached_property
    def pool(self) -> Floats:
        """The size of each group's pool; 0 where there is none."""
        entry, seen = self.layout.graph.entry, self.seen_by_group
        if entry.pool is None:
            return np.zeros_like(seen)
        return seen + np.round(evaluate(entry.pool, lambda _: seen) - seen)

    @cached_property
    def constant(self) -> float:
        """The term of the full likelihood that holds no parameter."""
        if self.layout.likelihood != "full":
            return 0.0
        first = (self.histories.codes > 0).argmax(axis=1)
        newly = np.bincount(self.group[self.histories.profile] * self.layout.occasions + first, self.histories.counts)
        return -sum(math.lgamma(count + 1) for count in newly)

    @cached_property
    def sample_size(self) -> float:
        """As in Program MARK: releases before the last occasion under first_capture, otherwise all captures."""
        histories = self.histories
        if self.layout.likelihood != "first_capture":
            return float((histories.codes > 0).sum(axis=1) @ histories.counts)
        kept = histories.lost & (histories.end < self.layout.occasions - 1)
        return float(((histories.codes[:, :-1] > 0).sum(axis=1) - kept) @ histories.counts)

    @cached_property
    def nodes(self) -> tuple[Floats, Floats]:
        return quadrature.nodes(len(self.layout.skeleton.needs.varying_by_animal), self.refinement)

    def refined(self) -> "Problem | None":
        """The same with finer quadrature; None where there is none, or no more can be afforded."""
        finer = replace(self, refinement=self.refinement + 1)
        return finer if 1 < len(finer.nodes[1]) <= quadrature.MOST_NODES else None

    def never_seen(self, profiles: Ints) -> Histories:
        """The history, with a count of 0, of an animal of each of these profiles that was never seen."""
        codes = np.where(self.layout.fieldwork.looked[self.profiles.class_of[profiles]], 0, NOT_LOOKED_FOR).astype(
            np.int16
        )
        zeros = np.zeros(len(profiles), dtype=int)
        return Histories(codes, profiles, zeros, zeros + self.layout.occasions - 1, zeros > 0, zeros * 1.0)


class Binder:
    """Binds one graph to many data sets, and keeps the layouts that they share."""

    def __init__(self, needs: Needs) -> None:
        self.needs = needs
        self._layouts: dict[bytes, Layout] = {}
        self._bare: tuple[bytes | None, Covariates | None] = (None, None)

    def bind(self, data: Data, drop_impossible: bool = False) -> Problem:
        """Raises unless the model can produce every history, or `drop_impossible` leaves the others out."""
        problem = self.unchecked(for_codes(data, self.needs.graph.codes))
        rows, faults = impossible_rows(problem)
        if rows.size and (not drop_impossible or len(rows) == len(problem.data.counts)):
            raise DataError(*faults)
        if rows.size:
            data = problem.data
            left_out = listing((f"line {data.lines[row]} ({data.history_text(row)})" for row in rows), 50)
            note = f"Left out {data.counts[rows].sum():g} animals whose histories the model cannot produce: {left_out}."
            kept = replace(data.take(np.setdiff1d(np.arange(len(data.counts)), rows)), notes=(*data.notes, note))
            problem = self.unchecked(kept)
        _check_dots(problem)
        if self.needs.shares:
            check_flock_data(problem)
        _check_pool(problem)
        notes = tuple(note for note in binding_notes(problem.layout, problem.data) if note not in problem.notes)
        return replace(problem, data=replace(problem.data, notes=problem.notes + notes)) if notes else problem

    def unchecked(self, data: Data, any_release: bool = False) -> Problem:
        """`data` is in the spec's codes. With `any_release`, the cells are those of a study in which animals are
        released and looked for on every occasion."""
        entry = self.needs.graph.entry
        if len(self.needs.varying_by_animal) > quadrature.MOST_DIMENSIONS:
            cause = f"more than {quadrature.MOST_DIMENSIONS} parameters have (1 | id), which is too many to integrate"
            span = self.needs.graph.parameter(self.needs.varying_by_animal[-1]).span
            raise SpecError(Fault(cause, span, "Share one `real ~ 0 + (1 | id)` among them."))
        if self.needs.shares:
            check_flock_model(self.needs)
        conditional = entry.form == "first_capture"
        first, end = extent(data)
        covariates, animals = self._covariates(data, first, end)
        profiles, profile_of_row = find_profiles(len(first), animals)
        histories, history_of_row = pool(data, profile_of_row, first * conditional, end)
        fieldwork = find_fieldwork(histories, profiles.class_of, len(data.codes), conditional)
        if not conditional:
            # An occasion that no history reaches, every animal having been lost by then, was still worked.
            fieldwork = fieldwork._replace(looked=fieldwork.looked | ~fieldwork.skipped)
        if any_release:
            fieldwork = _any_release(fieldwork, profiles)
        # Quicker than a digest. Equal values can pickle differently, which only costs a layout.
        key = pickle.dumps([describe(covariates), profiles.classes, [flags.tobytes() for flags in fieldwork]])
        layout = None if profiles.numbers else self._layouts.get(key)
        if layout is None:
            counts = np.bincount(profile_of_row, data.counts)
            layout = self._layouts[key] = make_layout(self.needs, covariates, profiles, counts, fieldwork)
            if len(self._layouts) > _LAYOUTS_KEPT:
                del self._layouts[next(iter(self._layouts))]
        return Problem(layout, data, profiles, histories, history_of_row, animals.flock)

    def _covariates(self, data: Data, first: Ints, end: Ints) -> tuple[Covariates, Animals]:
        """For data with no columns they follow from the intervals, so the last are kept, unless cohorts are needed."""
        key, kept = self._bare
        intervals = None if data.columns or data.occasion_columns else data.intervals.astype(float).tobytes()
        if kept is not None and intervals == key:
            return kept, Animals()
        covariates, animals = read_covariates(self.needs, data, first, end)
        if intervals is not None and not animals.levels:
            self._bare = intervals, covariates
        return covariates, animals


def _any_release(fieldwork: Fieldwork, profiles: Profiles) -> Fieldwork:
    first_seen = np.ones_like(fieldwork.first_seen)
    if "cohort" in profiles.classes:
        first_seen &= (profiles.classes["cohort"] == np.arange(first_seen.shape[1]))[:, :, None]
    return Fieldwork(first_seen, first_seen, np.ones_like(fieldwork.looked), fieldwork.skipped)


def _check_pool(problem: Problem) -> None:
    if (entry := problem.layout.graph.entry).pool is None:
        return
    size, seen = problem.pool, problem.seen_by_group
    for group in np.flatnonzero(~(np.isfinite(size) & (size >= seen)))[:1]:
        where = f" with {label}" if (label := problem.layout.group_label(group)) else ""
        cause = f"the pool holds {size[group]:g} animals, but {seen[group]:g} were seen{where}"
        raise SpecError(Fault(cause, entry.span, "Make it larger than the number ever present: pool = n + 1000."))


def _check_dots(problem: Problem) -> None:
    """Abundance needs to know when the animals never seen were looked for, so the dots before a first sighting must be
    those of the whole class."""
    if problem.layout.likelihood == "first_capture":
        return
    histories, data = problem.histories, problem.data
    unmarked = np.cumsum(histories.codes > 0, axis=1) == 0
    odd = (
        unmarked
        & (histories.codes == NOT_LOOKED_FOR)
        & problem.layout.fieldwork.looked[problem.profiles.class_of[histories.profile]]
    )
    for row in np.flatnonzero(odd.any(axis=1)[problem.history_of_row])[:1]:
        time = odd[problem.history_of_row[row]].argmax() + 1
        cause = (
            f"{data.history_text(row)} has a dot on occasion {time}, before its first sighting, where others have none"
        )
        remedy = (
            "If that occasion was missed, give every history the dot; if not, write 0. Or use a first_capture model."
        )
        raise DataError(Fault(cause, Span(data.source, int(data.lines[row])), remedy))
