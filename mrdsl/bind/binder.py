"""Binding: a graph and a data set become a problem."""

import pickle
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mrdsl.arrays import Ints
from mrdsl.bind import quadrature
from mrdsl.bind.checks.levels import check_levels
from mrdsl.bind.checks.notes import binding_notes
from mrdsl.bind.checks.population import check_dots, check_pool, population_notes
from mrdsl.bind.checks.possible import check_recoveries, impossible_rows
from mrdsl.bind.checks.sessions import check_dots_in_sessions, check_sessions
from mrdsl.bind.checks.time import check_time
from mrdsl.bind.covariates.columns import Animals, Covariates
from mrdsl.bind.covariates.places import Profiles
from mrdsl.bind.covariates.reader import read_covariates
from mrdsl.bind.flocks.limits import check_flock_data, check_flock_model
from mrdsl.bind.histories import extent, find_fieldwork, find_profiles, over_whole_sessions, pool
from mrdsl.bind.layout import Layout, describe, make_layout
from mrdsl.bind.problem import Problem
from mrdsl.bind.structure.needs import Needs
from mrdsl.bind.weights.reach import Fieldwork
from mrdsl.data.coding import for_codes
from mrdsl.data.dataset import Data
from mrdsl.data.timeline import Timeline
from mrdsl.errors import DataError, Fault, SpecError, listing
from mrdsl.language.ir.bases import Constants
from mrdsl.language.ir.expressions import show

_LAYOUTS_KEPT = 8


class Binder:
    """Binds one graph to many data sets, and keeps the layouts that they share.

    `bases` are the knots and centres of an earlier fit, which then hold whatever the data are."""

    def __init__(self, needs: Needs, bases: Mapping[str, Constants] | None = None) -> None:
        self.needs, self._bases, self._of_fit = needs, dict(bases or {}), bases is not None
        self._layouts: dict[bytes, Layout] = {}
        self._bare: Covariates | None = None

    def bind(self, data: Data, drop_impossible: bool = False) -> Problem:
        """Raises unless the model can produce every history, or `drop_impossible` leaves the others out."""
        problem = self.unchecked(self._coded(data), to_fit=not self._of_fit)
        check_time(problem.layout)
        check_recoveries(problem)
        rows, faults = impossible_rows(problem)
        if rows.size and (not drop_impossible or len(rows) == len(problem.data.counts)):
            raise DataError(*faults)
        if rows.size:
            data = problem.data
            left_out = listing((f"line {data.lines[row]} ({data.history_text(row)})" for row in rows), 50)
            note = f"Left out {data.counts[rows].sum():g} animals whose histories the model cannot produce: {left_out}."
            kept = replace(data.without(rows, "that the model cannot produce"), notes=(*data.notes, note))
            problem = self.unchecked(kept)
        check_dots(problem)
        check_dots_in_sessions(problem)
        if self.needs.shares:
            check_flock_data(problem)
        check_pool(problem)
        if (size := self.needs.graph.accounts.sample_size) is not None and not 0 <= problem.sample_size < np.inf:
            cause = f"with these data the sample size, {show(size)}, is {problem.sample_size:g}"
            raise SpecError(Fault(cause.replace("()", ""), size.span, "Correct it in the `likelihood` block."))
        return problem.with_notes([*binding_notes(problem.layout, problem.data), *population_notes(problem)])

    def _coded(self, data: Data) -> Data:
        return for_codes(data, self.needs.graph.codes, self.needs.graph.stand_ins)

    def impossible_lines(self, data: Data) -> Ints:
        """Those of the file whose histories the model cannot produce."""
        problem = self.unchecked(self._coded(data))
        return problem.data.lines[impossible_rows(problem)[0]]

    def unchecked(self, data: Data, any_release: bool = False, to_fit: bool = False) -> Problem:
        """`data` is in the spec's codes. With `any_release`, the cells are those of a study in which animals are
        released and looked for on every occasion."""
        entry = self.needs.graph.entry
        if len(self.needs.varying_by_animal) > quadrature.MOST_DIMENSIONS:
            cause = f"there are more than {quadrature.MOST_DIMENSIONS} effects of `id`, which is too many to integrate"
            span = self.needs.graph.parameter(self.needs.varying_by_animal[-1].partition(".")[0]).span
            raise SpecError(Fault(cause, span, "Let some be one effect, with shared(1 | id)."))
        check_sessions(self.needs, data)
        if self.needs.shares:
            check_flock_model(self.needs)
        conditional = entry.form == "first_capture"
        first, end = extent(data)
        covariates, animals = self._covariates(data, first, end)
        if to_fit:
            check_levels(self.needs, covariates, animals, data.animals)
        profiles, profile_of_row = find_profiles(len(first), animals)
        histories, history_of_row = pool(data, profile_of_row, first * conditional, end)
        fieldwork = find_fieldwork(histories, profiles.class_of, len(data.codes), conditional)
        if not conditional:
            # An occasion that no history reaches, every animal having been lost by then, was still worked.
            fieldwork = fieldwork._replace(looked=fieldwork.looked | ~fieldwork.skipped)
        elif data.time.has_sessions:
            fieldwork = over_whole_sessions(fieldwork, data, profiles, profile_of_row)
        if any_release:
            fieldwork = _any_release(fieldwork, profiles, data.time)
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
        """For data with no columns they follow from the time, so the last are kept, unless cohorts are needed."""
        bare = not data.columns and not data.occasion_columns
        if bare and self._bare is not None and self._bare.time == data.time:
            return self._bare, Animals()
        covariates, animals = read_covariates(self.needs, data, first, end)
        covariates.bases = self._bases
        if bare and not animals.levels:
            self._bare = covariates
        return covariates, animals


def _any_release(fieldwork: Fieldwork, profiles: Profiles, time: Timeline) -> Fieldwork:
    first_seen = np.ones_like(fieldwork.first_seen)
    if "cohort" in profiles.classes:
        first_seen &= (profiles.classes["cohort"] == time.session)[:, :, None]
    # A missed occasion is no part of the chance of being caught in its session.
    looked = fieldwork.looked if time.has_sessions else np.ones_like(fieldwork.looked)
    return Fieldwork(first_seen, first_seen, looked, fieldwork.skipped)
