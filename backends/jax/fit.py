"""A maximum-likelihood fit."""

import itertools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind.derive.caught import sighting_variance
from mrdsl.bind.derive.listing import list_rows
from mrdsl.bind.derive.rows import Row
from mrdsl.bind.parameters.theta import Role
from mrdsl.bind.problem import Problem
from mrdsl.errors import Fault, SpecError, listing
from mrdsl.inference.averaging import aicc, akaike_weights, average
from mrdsl.inference.censoring import censoring_part
from mrdsl.inference.estimate import Estimate, Outcome
from mrdsl.inference.intervals import find_ranges
from mrdsl.inference.options import Options
from mrdsl.inference.rank import Rank, find_rank, is_still
from mrdsl.progress import stages

from .flocks import program_of
from .newton import Minimum
from .objective import Direct, Laplace
from .profiling import Basics, with_profiles
from .program import Program
from .search import Say, find_maximum
from .uncertainty import find_uncertainty
from .verdicts import find_statuses, fit_warnings


def fit(module: ModuleType, problem: Problem, options: Options) -> Outcome:
    rows, program = list_rows(problem, module.derived), program_of(module, problem)
    program.prepare()
    switches = problem.layout.places(Role.SWITCH)
    if options.peak and switches.size:
        cause = "each setting of the indicators has peaks of its own, so --peak names none"
        raise SpecError(Fault(cause, None, "Fix the indicators with --set."))
    settings = [np.array(setting) for setting in itertools.product((0.0, 1.0), repeat=len(switches))]
    with stages(f"{len(problem.layout.estimated):,} parameters", options.progress) as say:
        fits = [_fit_setting(program, rows, setting, options, say) for setting in settings]
    return _averaged(fits) if switches.size else fits[0][0]


def _fit_setting(
    program: Program, rows: Sequence[Row], setting: Floats, options: Options, say: Say
) -> tuple[Outcome, Rank]:
    search = find_maximum(program, rows, setting, options, say)
    objective, best, problem = search.objective, search.best, program.problem
    theta = objective.whole(best.point)
    say("finding what can be estimated")
    rank = find_rank(program, theta, objective.free, full=objective.is_peak(best))
    say("working out the errors")
    estimates, rank, basics, present = _estimates(objective, best, theta, rows, rank, options)
    of_rows = list(fit_warnings(program, theta, estimates, rank, best))
    # Last, so that if they are stopped, all else is done.
    estimates, of_profiles = with_profiles(estimates, basics, options, say)
    neg2lnl, size = 2 * best.value, problem.sample_size
    censoring, remarks = censoring_part(problem, theta)
    neg2lnl, count = neg2lnl - censoring.neg2lnl, rank.rank - censoring.parameters
    statistics: dict[str, Any] = {"neg2lnl": neg2lnl, "parameters": count}
    statistics |= {"sample_size": int(size) if size % 1 == 0 else size}
    statistics |= {"aicc": aicc(neg2lnl, count, size), "converged": not best.failure}
    statistics |= {"likelihood": problem.layout.likelihood, "starts": search.starts}
    if options.chat != 1:
        statistics |= {"chat": options.chat, "qaicc": aicc(neg2lnl / options.chat, count, size)}
    if any(censoring):
        statistics["censoring"] = censoring._asdict()
    if isinstance(objective, Laplace):
        statistics["random_effects"] = objective.method
    if len(problem.nodes[1]) > 1:
        statistics["nodes"] = len(objective.program.problem.nodes[1])
    warnings = [*search.warnings, *remarks, *of_rows, *of_profiles]
    for peak in search.details.get("peaks", ()):
        peak["neg2lnl"] -= censoring.neg2lnl
    covariance = objective.covariance(best.point, basics.uncertainty.covariance)
    covariance *= options.chat
    return Outcome(estimates, statistics, warnings, theta, search.details, covariance, None, present[None]), rank


def _estimates(
    objective: Direct, best: Minimum, theta: Floats, rows: Sequence[Row], rank: Rank, options: Options
) -> tuple[list[Estimate], Rank, Basics, Floats]:
    """With the rank as it stands at them, what profiles start from, and by group the animals present."""
    program, problem = objective.program, objective.program.problem
    values, gradients, sampling, present = program.report(theta)
    sampling = sampling + sighting_variance(problem, program.module.derived, rows, theta)
    ranges = find_ranges(problem.layout, rows, theta, values)
    far = program.intercepts.rows
    judged, gradients = program.intercepts.on_link_scale(theta, values, gradients)
    if rank.fixed.any():
        # What is too small to move at arbitrary values, as a long product is, may still move at the estimates.
        moving = np.linalg.norm(gradients[:, problem.layout.roles != Role.SWITCH], axis=1)
        rank = rank._replace(fixed=rank.fixed & is_still(judged, np.nan_to_num(moving), sampling))
    gradients, left = objective.carry(best.point, gradients)
    information, deficiency = objective.information(best.point, best.hessian), len(best.point) - rank.rank
    found = find_uncertainty(information, deficiency, judged, gradients, sampling + left, ranges.without(far))
    statuses = find_statuses(rows, rank, found)
    errors = np.where([status == "ok" for status in statuses], found.errors * math.sqrt(options.chat), np.nan)
    errors[errors == 0] = np.nan
    lower, upper = ranges.wald(values, errors)
    if far.size:
        lower[far], upper[far], errors[far] = program.intercepts.intervals(ranges.take(far), judged[far], errors[far])
    estimates = list(map(Estimate, rows, *(column.tolist() for column in (values, errors, lower, upper)), statuses))
    return estimates, rank, Basics(objective, best, found, ranges, sampling), present


def _averaged(fits: Sequence[tuple[Outcome, Rank]]) -> Outcome:
    """Over the settings of the indicators. A parameter is averaged over those in which it has an effect."""
    outcomes = [outcome for outcome, _ in fits]
    criterion = "qaicc" if "qaicc" in outcomes[0].statistics else "aicc"
    weights = akaike_weights([outcome.statistics[criterion] for outcome in outcomes])
    estimates, indicators = [], []
    for i, first in enumerate(outcomes[0].estimates):
        own = [outcome.estimates[i] for outcome in outcomes]
        if first.row.kind == "parameter" and {(e.status, e.estimate) for e in own} == {("fixed", 0), ("fixed", 1)}:
            indicators.append(i)
            estimates.append(first._replace(estimate=float(weights @ [e.estimate for e in own]), status="ok"))
            continue
        acting = np.array([not rank.idle[i] for _, rank in fits])
        estimates.append(average(own, np.maximum(weights, 1e-300) * (acting if acting.any() else 1)))
    settings, warnings = [], []
    for outcome, weight, (_, rank) in zip(outcomes, weights, fits, strict=True):
        setting = {outcome.estimates[i].row.label: int(outcome.estimates[i].estimate) for i in indicators}
        kept = {key: outcome.statistics[key] for key in ("neg2lnl", "parameters", criterion, "converged")}
        settings.append({"indicators": setting, **kept, "weight": float(weight)})
        where = listing(f"{label} = {value}" for label, value in setting.items())
        relevant = [w for w in outcome.warnings if not (rank.idle.any() and "no effect on any history" in w)]
        warnings += [f"With {where}: {w}" for w in relevant if weight > 0.01 or not outcome.statistics["converged"]]
    best = outcomes[int(weights.argmax())]
    statistics = best.statistics | {"converged": all(outcome.statistics["converged"] for outcome in outcomes)}
    return Outcome(
        estimates, statistics, warnings, best.theta, {"settings": settings}, best.covariance, None, best.present
    )
