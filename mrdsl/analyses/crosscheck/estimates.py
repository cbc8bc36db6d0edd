"""The maximum beside the posterior: each difference must have a reason."""

from collections.abc import Iterator

import numpy as np

from mrdsl.analyses.crosscheck.lines import Line
from mrdsl.arrays import Floats
from mrdsl.bind.parameters.theta import Role
from mrdsl.bind.problem import Problem
from mrdsl.inference.backend import SAMPLER, load_backend
from mrdsl.inference.checked import CheckedSpec
from mrdsl.inference.estimate import Estimate, Outcome

_DRAWS = 400


def between_fits(model: CheckedSpec, problem: Problem, best: Outcome, posterior: Outcome) -> Iterator[Line]:
    assert posterior.draws is not None
    flat = np.concatenate(posterior.theta)
    some = np.linspace(0, len(flat) - 1, min(_DRAWS, len(flat))).astype(int)
    found = load_backend(SAMPLER).evaluate(model.module(SAMPLER), problem, np.nan_to_num(flat[some], neginf=-30))
    converged = [float(outcome.statistics["converged"]) for outcome in (best, posterior)]
    yield Line("converged", converged[0], converged[1], np.nan, all(converged))
    if not np.isin(problem.layout.roles, (Role.DEVIATE, Role.SWITCH)).any():
        peak = best.statistics["neg2lnl"] + best.statistics.get("censoring", {}).get("neg2lnl", 0)
        highest = -2 * found.log_likelihood.max()
        yield Line("-2lnL: no draw beats the maximum", peak, highest, np.nan, highest > peak - 1e-3)
    log_prior = posterior.draws.stats["log_prior"].ravel()[some]
    ends = any(estimate.status in ("boundary", "confounded") for estimate in best.estimates)
    for i, (ours, theirs) in enumerate(zip(best.estimates, posterior.estimates, strict=True)):
        if not ours.row.minor:
            yield _explained(ours, theirs, found.rows[:, i], log_prior, ends, "settings" in best.details)


def _explained(ours: Estimate, theirs: Estimate, expected: Floats, log_prior: Floats, ends: bool, mixed: bool) -> Line:
    """`expected` is the row in some draws, with counts at their expectations."""
    spread = np.nanmax([ours.se, theirs.se, 1e-9 * abs(ours.estimate), 1e-12])
    gap = (theirs.estimate - ours.estimate) / spread

    def line(agrees: bool, reason: str = "") -> Line:
        return Line(ours.row.label, ours.estimate, theirs.estimate, gap, agrees, reason)

    if "confounded" in (ours.status, theirs.status):
        return line(True, "the data cannot settle it, so the prior does")
    if abs(gap) <= 1 or not (np.isfinite(ours.estimate) or np.isfinite(theirs.estimate)):
        return line(True)
    if ours.status == "boundary":
        return line(True, "the maximum is on a boundary, where a posterior mean cannot be")
    known = np.isfinite(expected)
    if known.sum() < 2:
        return line(False)
    expected, log_prior = expected[known], log_prior[known]
    spread = max(spread, expected.std())
    in_expectation = (expected.mean() - ours.estimate) / spread
    if abs(in_expectation) <= 1:
        return line(True, "the posterior counts the animals there were; its expectation agrees")
    # To first order, this is how far the mean would move back if the prior were taken away.
    pull = np.cov(expected, log_prior)[0, 1] / spread
    if pull / in_expectation > 0.3 and abs(in_expectation - pull) <= max(1.5, 0.7 * abs(in_expectation)):
        return line(True, "the prior pulls it")
    if mixed:
        return line(True, "AICc and the posterior weigh the indicators differently")
    if ends and abs(in_expectation) <= 4:
        return line(True, "it moves with an estimate that is on a boundary or confounded")
    lower, upper = np.quantile(expected, [0.005, 0.995])
    return (
        line(True, "the posterior is skewed, and holds the maximum") if lower <= ours.estimate <= upper else line(False)
    )
