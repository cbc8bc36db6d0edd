"""A maximum-likelihood fit."""

import itertools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind.derive.caught import sighting_variance
from mrdsl.bind.derive.listing import list_rows
from mrdsl.bind.derive.rows import Row
from mrdsl.bind.parameters.theta import Role
from mrdsl.bind.problem import Problem
from mrdsl.errors import Fault, SpecError, listing
from mrdsl.inference.averaging import aicc, akaike_weights, average
from mrdsl.inference.caps import Caps
from mrdsl.inference.censoring import censoring_part
from mrdsl.inference.estimate import Estimate, Outcome
from mrdsl.inference.intervals import Z, find_ranges
from mrdsl.inference.options import Options
from mrdsl.inference.rank import Rank, find_rank, is_still
from mrdsl.language.ir.evaluate import constant_bounds

from .flocks import program_of
from .integrating import objective_of
from .newton import Minimum
from .objective import Direct, Laplace
from .peaks import SAME_HEIGHT, chosen, described, find_peaks, peak_warnings
from .profile import ProfileInterval
from .program import Program
from .starts import default_starts, starting_points
from .uncertainty import find_uncertainty
from .verdicts import find_statuses, fit_warnings

_QUADRATURE_ERROR = 1e-4  # in ln L
_STRIDE = 0.03  # stands in for the error of an estimate on a bound that moves, to start its profile


class Search(NamedTuple):
    objective: Direct
    best: Minimum
    starts: int
    warnings: list[str]
    details: dict[str, Any]


def fit(module: ModuleType, problem: Problem, options: Options) -> Outcome:
    rows, program = list_rows(problem, module.derived), program_of(module, problem)
    program.prepare()
    switches = problem.layout.places(Role.SWITCH)
    if options.peak and switches.size:
        cause = "each setting of the indicators has peaks of its own, so --peak names none"
        raise SpecError(Fault(cause, None, "Fix the indicators with --set."))
    settings = [np.array(setting) for setting in itertools.product((0.0, 1.0), repeat=len(switches))]
    fits = [_fit_setting(program, rows, setting, options) for setting in settings]
    return _averaged(fits) if switches.size else fits[0][0]


def _search(program: Program, rows: Sequence[Row], setting: Floats, options: Options) -> Search:
    given = options.start is not None and len(options.start) == program.size
    count = options.starts or default_starts(program) + given
    found: list[tuple[Direct, Minimum]] = []
    caps, points = Caps(program.problem), starting_points(program.problem, count + 20, options.seed or 0)
    for tried, theta in enumerate(itertools.chain([np.array(options.start)] if given else [], points)):
        theta[program.layout.places(Role.SWITCH)] = setting
        objective = objective_of(program, theta)
        found.append((objective, _within_caps(objective, objective.minimum(theta[objective.free]), caps)))
        # A start that failed earns a few more.
        if tried + 1 >= count and (tried >= count + 2 or any(not minimum.failure for _, minimum in found)):
            break
    objective, best = min(found, key=lambda pair: pair[1].value + bool(pair[1].failure) * SAME_HEIGHT / 2)
    if not np.isfinite(best.value):
        cause = "the likelihood is 0 or has no value at every point that was tried"
        remedy = "Look for a weight that divides by 0 or leaves [0, 1], and for very long intervals in small units."
        raise SpecError(Fault(cause, program.layout.graph.entry.span, remedy))
    warnings, details, peaks = [], {}, find_peaks(found, given)
    if given and found[0][1].failure and not best.failure:
        warnings.append(f"From your starting values, {found[0][1].failure}. The result is from other starts.")
    if options.peak or not best.failure:
        shown = chosen(peaks, options.peak or 1)
        objective, best = shown.objective, shown.best
        warnings += peak_warnings(peaks, shown, len(found), given)
        details = {"peaks": described(peaks, shown, rows)} if len(peaks) > 1 else {}
    return _with_enough_nodes(Search(objective, best, len(found), warnings, details))


def _within_caps(objective: Direct, found: Minimum, caps: Caps) -> Minimum:
    """Search again from just inside any cap that was passed, for as long as that gains."""
    while caps.caps and np.isfinite(found.value):
        if (start := caps.inside(objective.whole(found.point))) is None:
            break
        again = objective.minimum(start[objective.free])
        if not again.value < found.value - 1e-6:
            break
        found = again
    return found


def _with_enough_nodes(search: Search) -> Search:
    """Refine the quadrature until doing so again leaves the likelihood as it is."""
    while len(search.objective.program.problem.nodes[1]) > 1:
        program, theta = search.objective.program, search.objective.whole(search.best.point)
        finer = program.problem.refined()
        if finer is None:
            warning = "The integral over animals may be inexact: it needed more nodes than can be afforded."
            return search._replace(warnings=[*search.warnings, warning])
        closer = Program(program.module, finer)
        if abs(closer.value(theta) - program.value(theta)) < _QUADRATURE_ERROR:
            break
        objective = objective_of(closer, theta)
        search = search._replace(objective=objective, best=objective.minimum(search.best.point))
    return search


def _fit_setting(program: Program, rows: Sequence[Row], setting: Floats, options: Options) -> tuple[Outcome, Rank]:
    search = _search(program, rows, setting, options)
    objective, best, problem = search.objective, search.best, program.problem
    theta = objective.whole(best.point)
    rank = find_rank(program, theta, objective.free, full=objective.is_peak(best))
    estimates, rank, covariance, present = _estimates(objective, best, theta, rows, rank, options)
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
    warnings = [
        *search.warnings,
        *remarks,
        *fit_warnings(program, theta, estimates, rank, best),
    ]
    for peak in search.details.get("peaks", ()):
        peak["neg2lnl"] -= censoring.neg2lnl
    covariance = objective.covariance(best.point, covariance) * options.chat
    return Outcome(estimates, statistics, warnings, theta, search.details, covariance, None, present[None]), rank


def _estimates(
    objective: Direct, best: Minimum, theta: Floats, rows: Sequence[Row], rank: Rank, options: Options
) -> tuple[list[Estimate], Rank, Floats, Floats]:
    """With the rank as it stands at them, the covariance of the free entries, and by group the animals present."""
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
    moving_bounds = {own.name for own in problem.layout.graph.parameters if own.bounds and not constant_bounds(own)}
    for i, estimate in enumerate(estimates):
        if i in far and estimate.status == "ok":
            continue
        # Bounds that move are those at the estimates, so they do not limit an interval that comes near them.
        moving = estimate.row.kind == "parameter" and estimate.row.name in moving_bounds
        near = moving and not ranges.low[i] < values[i] - Z * errors[i] < values[i] + Z * errors[i] < ranges.high[i]
        wanted = _wants_profile(estimate, sampling[i], objective, options, near)
        if not best.failure and wanted and np.isfinite(values[i]):
            own, error = ranges.take(i), found.errors[i]
            if moving:
                own, error = ranges.without(np.array([i])).take(i), np.nan_to_num(errors[i]) or _STRIDE
            profile = ProfileInterval(objective, best, found.flat, i, own, options.chat)
            if estimate.status == "ok" or np.isfinite(ranges.low[i]):
                low, high = (profile.end(values[i], error, direction) for direction in (-1, 1))
                estimates[i] = estimate._replace(lower=low, upper=high, more={"interval": "profile"})
    return estimates, rank, found.covariance, present


def _wants_profile(estimate: Estimate, sampling: float, objective: Direct, options: Options, near_bound: bool) -> bool:
    """A profile knows nothing of the error that comes from the number seen, so rows with that keep their interval."""
    if estimate.row.minor or options.ci == "wald" or estimate.status not in ("ok", "boundary"):
        return False
    if options.ci == "profile":
        return estimate.status == "boundary" or not sampling > 0
    costly = isinstance(objective, Laplace) and estimate.row.kind != "coefficient"
    return (estimate.status == "boundary" or near_bound) and estimate.row.kind != "derived" and not costly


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
