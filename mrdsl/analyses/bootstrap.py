"""Parametric bootstrap intervals."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind.parameters.design import Role
from mrdsl.data.dataset import Data
from mrdsl.errors import MrdslError
from mrdsl.executor import run_tasks
from mrdsl.inference.checked import CheckedSpec
from mrdsl.inference.estimate import Outcome
from mrdsl.inference.fitting import fit_problem
from mrdsl.inference.options import Options
from mrdsl.inference.result import Result
from mrdsl.inference.simulation.simulate import replicate

_IN_A_TASK = 25


class Batch(NamedTuple):
    model: CheckedSpec
    backend: str
    data: Data
    theta: Floats
    options: Options
    numbers: range


def replicate_fits(batch: Batch) -> list[Result]:
    """A fit to each replicate, but for those that failed. A replicate depends only on the seed and its number."""
    problem, fits = batch.model.bind(batch.data), []
    options = Options(ci="wald", starts=batch.options.starts)
    for number in batch.numbers:
        with contextlib.suppress(MrdslError):
            data = replicate(problem, batch.theta, np.random.default_rng([batch.options.seed or 0, number]))
            fits.append(fit_problem(batch.model, batch.backend, batch.model.bind(data), options))
    return [fit for fit in fits if fit.converged]


def batches(fit: Result, options: Options) -> list[Batch]:
    starts = range(0, options.replicates, _IN_A_TASK)
    numbers = [range(options.replicates)[start : start + _IN_A_TASK] for start in starts]
    return [Batch(fit.model, fit.backend, fit.problem.data, fit.outcome.theta, options, own) for own in numbers]


def _estimates(batch: Batch) -> list[dict[str, float]]:
    fits = replicate_fits(batch)
    return [{e.row.label: e.estimate for e in fit.outcome.estimates if e.status != "confounded"} for fit in fits]


def with_bootstrap_intervals(fit: Result, workers: int | None, scheduler: str | None) -> Outcome:
    """Percentile intervals. One from a boundary would only repeat the estimate, so there the profile stays."""
    options, outcome = fit.options, fit.outcome
    where = {"workers": workers, "scheduler": scheduler, "progress": "bootstrap" if options.progress else None}
    drawn = [own for _, batch in run_tasks(_estimates, batches(fit, options), **where) for own in batch]  # type: ignore[arg-type]
    # Random intercepts are drawn anew, so only what describes their distribution is the same quantity each time.
    random = (fit.problem.layout.roles == Role.DEVIATE).any()
    estimates = []
    for estimate in outcome.estimates:
        values = np.array([own.get(estimate.row.label, np.nan) for own in drawn])
        values = values[np.isfinite(values)]
        if (
            estimate.status == "ok"
            and len(values) >= 0.8 * options.replicates
            and (estimate.row.kind == "coefficient" or not random)
        ):
            limits = np.quantile(values, [0.025, 0.975])
            lower, upper = estimate.estimate + (limits - estimate.estimate) * np.sqrt(options.chat)
            lower = max(lower, -np.inf if estimate.row.scale == "real" else estimate.row.floor)
            upper = min(upper, 1.0 if estimate.row.scale == "unit" else np.inf)
            estimate = estimate._replace(lower=float(lower), upper=float(upper), more={"interval": "bootstrap"})
        estimates.append(estimate)
    failed = options.replicates - len(drawn)
    warnings = [
        f"{failed} of {options.replicates} bootstrap replicates could not be fitted, and were left out."
    ] * bool(failed)
    statistics = outcome.statistics | {"replicates": len(drawn), "seed": options.seed}
    return replace(outcome, estimates=estimates, statistics=statistics, warnings=outcome.warnings + warnings)
