"""Parametric bootstrap intervals."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind.parameters.theta import Role
from mrdsl.data.dataset import Data
from mrdsl.errors import MrdslError, listing
from mrdsl.executor import run_tasks
from mrdsl.inference.checked import CheckedSpec
from mrdsl.inference.estimate import Estimate, Outcome
from mrdsl.inference.fitting import fit_problem
from mrdsl.inference.options import Options
from mrdsl.inference.result import Result
from mrdsl.inference.simulation.simulate import replicate

_IN_A_TASK = 25
_RUNAWAY = 1e3  # times the estimate from the data
_LEAST_USABLE = 0.8
_HUGE = 1e300  # stands for infinity where a quantile is interpolated


class Batch(NamedTuple):
    model: CheckedSpec
    backend: str
    data: Data
    theta: Floats
    options: Options
    numbers: range


def replicate_fits(batch: Batch) -> list[Result]:
    """A fit to each replicate that could be fitted, converged or not. Each depends only on the seed and its number."""
    problem, fits = batch.model.bind(batch.data), []
    options = Options(ci="wald", starts=batch.options.starts)
    if batch.options.peak or batch.options.start:  # The replicates must stay on the peak that was chosen.
        options = replace(options, starts=1, start=tuple(batch.theta))
    for number in batch.numbers:
        with contextlib.suppress(MrdslError):
            data = replicate(problem, batch.theta, np.random.default_rng([batch.options.seed or 0, number]))
            fits.append(fit_problem(batch.model, batch.backend, batch.model.bind(data), options, replicate=True))
    return fits


def batches(fit: Result, options: Options) -> list[Batch]:
    starts = range(0, options.replicates, _IN_A_TASK)
    numbers = [range(options.replicates)[start : start + _IN_A_TASK] for start in starts]
    return [Batch(fit.model, fit.backend, fit.problem.data, fit.outcome.theta, options, own) for own in numbers]


class Refit(NamedTuple):
    converged: bool
    rows: dict[str, tuple[float, bool]]  # by label: the estimate, and whether the replicate settled it


def _refits(batch: Batch) -> list[Refit]:
    refits = []
    for fit in replicate_fits(batch):
        rows = {e.row.label: (e.estimate, fit.converged and e.status != "confounded") for e in fit.outcome.estimates}
        refits.append(Refit(fit.converged, rows))
    return refits


def _replicated(estimate: Estimate, refits: list[Refit]) -> Floats:
    """The usable values of a row. One that ran off without limit, as N does with no recaptures, is infinite: to leave
    those out would cut the interval short."""
    values, settled = (
        np.array([refit.rows.get(estimate.row.label, (np.nan, False)) for refit in refits]).reshape(-1, 2).T
    )
    ran_off = (settled == 0) & (abs(values) > _RUNAWAY * max(abs(estimate.estimate), 1))
    values = np.where(ran_off, np.copysign(np.inf, values), values)
    return values[(ran_off | (settled == 1)) & ~np.isnan(values)]


def _with_percentiles(estimate: Estimate, values: Floats, chat: float) -> Estimate:
    limits = np.quantile(np.clip(values, -_HUGE, _HUGE), [0.025, 0.975])
    finite = np.append(values[np.isfinite(values)], estimate.estimate)
    limits = np.where(limits < finite.min(), -np.inf, np.where(limits > finite.max(), np.inf, limits))
    lower, upper = estimate.estimate + (limits - estimate.estimate) * np.sqrt(chat)
    lower = max(lower, -np.inf if estimate.row.scale == "real" else estimate.row.floor)
    upper = min(upper, 1.0 if estimate.row.scale == "unit" else np.inf)
    return estimate._replace(lower=float(lower), upper=float(upper), more={"interval": "bootstrap"})


def with_bootstrap_intervals(fit: Result, workers: int | None, scheduler: str | None) -> Outcome:
    """Percentile intervals. One from a boundary would only repeat the estimate, so there the profile stays."""
    options, outcome = fit.options, fit.outcome
    label = "bootstrap" if options.progress else None
    done = run_tasks(_refits, batches(fit, options), workers=workers, scheduler=scheduler, progress=label)
    refits = [refit for _, batch in done for refit in batch]
    # Random intercepts are drawn anew, so only what describes their distribution is the same quantity each time.
    random = (fit.problem.layout.roles == Role.DEVIATE).any()
    converged = sum(refit.converged for refit in refits)
    estimates, unlimited, partial, kept, counts = [], [], [], [], []
    for estimate in outcome.estimates:
        # Replicates repeat the numbers newly marked, which hides the chance in the numbers caught.
        if fit.problem.layout.counting and estimate.row.counts_animals:
            counts += [] if estimate.row.minor else [estimate.row.name]
        elif estimate.status == "ok" and (estimate.row.kind == "coefficient" or not random):
            values, name = _replicated(estimate, refits), [] if estimate.row.minor else [estimate.row.label]
            if len(values) < _LEAST_USABLE * options.replicates:
                kept += name
            else:
                estimate = _with_percentiles(estimate, values, options.chat)
                partial += name if len(values) < 0.975 * converged else []
                if name and np.isinf([estimate.lower, estimate.upper]).any():
                    unlimited.append(f"{name[0]} ({np.isinf(values).mean():.0%})")
        estimates.append(estimate)
    warnings = list(outcome.warnings)
    if failed := options.replicates - converged:
        warnings.append(f"{failed} of {options.replicates} bootstrap replicates could not be fitted.")
    if counts:
        warnings.append(
            f"A bootstrap takes the new marks as given, so these keep Wald intervals: {listing(dict.fromkeys(counts))}."
        )
    if unlimited:
        warnings.append(
            f"In some bootstrap replicates these have no limit, so their intervals have none: {listing(unlimited)}."
        )
    if partial:
        warnings.append(
            f"The intervals of these leave out replicates that could not estimate them: {listing(partial)}."
        )
    if kept:
        warnings.append(
            f"Too few bootstrap replicates could estimate these, so they keep Wald intervals: {listing(kept)}."
        )
    statistics = outcome.statistics | {"replicates": converged, "seed": options.seed}
    return replace(outcome, estimates=estimates, statistics=statistics, warnings=warnings)
