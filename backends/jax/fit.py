"""A maximum-likelihood fit."""

import itertools
import math
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind.derive.rows import Row, list_rows
from mrdsl.bind.parameters.design import Role
from mrdsl.bind.problem import Problem
from mrdsl.errors import Fault, SpecError, listing
from mrdsl.inference.averaging import aicc, akaike_weights, average
from mrdsl.inference.confounding import explain
from mrdsl.inference.estimate import Estimate, Outcome, Status
from mrdsl.inference.intervals import find_ranges
from mrdsl.inference.options import Options
from mrdsl.inference.rank import Rank, find_rank

from .flocks import program_of
from .newton import Minimum
from .objective import Direct, Laplace, objective_of
from .profile import ProfileInterval
from .program import Program
from .starts import default_starts, starting_points
from .uncertainty import Uncertainty, find_uncertainty

_SAME_OPTIMUM = 2e-3  # in -2 ln L
_QUADRATURE_ERROR = 1e-4  # in ln L


class Search(NamedTuple):
    objective: Direct
    best: Minimum
    starts: int
    warnings: list[str]


def fit(module: ModuleType, problem: Problem, options: Options) -> Outcome:
    rows, program = list_rows(problem, module.derived), program_of(module, problem)
    program.prepare()
    switches = problem.layout.places(Role.SWITCH)
    settings = [np.array(setting) for setting in itertools.product((0.0, 1.0), repeat=len(switches))]
    fits = [_fit_setting(program, rows, setting, options) for setting in settings]
    return _averaged(fits) if switches.size else fits[0][0]


def _search(program: Program, setting: Floats, options: Options) -> Search:
    count = options.starts or default_starts(program)
    found: list[tuple[Direct, Minimum]] = []
    for tried, theta in enumerate(starting_points(program.problem, count + 20, options.seed or 0)):
        theta[program.layout.places(Role.SWITCH)] = setting
        objective = objective_of(program, theta)
        found.append((objective, objective.minimum(theta[objective.free])))
        # A start that failed earns a few more.
        if tried + 1 >= count and (tried >= count + 2 or any(not minimum.failure for _, minimum in found)):
            break
    objective, best = min(found, key=lambda pair: pair[1].value + bool(pair[1].failure) * _SAME_OPTIMUM / 2)
    if not np.isfinite(best.value):
        cause = "the likelihood is 0 or has no value at every point that was tried"
        remedy = "Look for a weight that divides by 0 or leaves [0, 1], and for very long intervals in small units."
        raise SpecError(Fault(cause, program.layout.graph.entry.span, remedy))
    ends = sorted(2 * minimum.value for _, minimum in found if not minimum.failure)
    peaks = [end for i, end in enumerate(ends) if i == 0 or end - ends[i - 1] > _SAME_OPTIMUM]
    warnings = []
    if len(peaks) > 1:
        hits = sum(end < peaks[1] for end in ends)
        warnings.append(
            f"The likelihood has more than one peak: {len(found)} starts ended at -2lnL "
            f"{listing((f'{peak:.3f}' for peak in peaks), 5)}. The best is shown; {hits} reached it."
            + (" Try more with --starts." if hits < 3 else "")
        )
    return _with_enough_nodes(Search(objective, best, len(found), warnings))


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
    search = _search(program, setting, options)
    objective, best, problem = search.objective, search.best, program.problem
    theta = objective.whole(best.point)
    rank = find_rank(program, theta, objective.free, full=objective.is_peak(best))
    values, gradients, sampling, present = objective.program.report(theta)
    gradients, left = objective.carry(best.point, gradients)
    ranges = find_ranges(problem.layout, rows, theta, values)
    information = objective.information(best.point, best.hessian)
    found = find_uncertainty(information, len(best.point) - rank.rank, values, gradients, sampling + left, ranges)
    statuses = _statuses(rows, rank, found)
    errors = np.where([status == "ok" for status in statuses], found.errors * math.sqrt(options.chat), np.nan)
    errors[errors == 0] = np.nan
    columns = (column.tolist() for column in (values, errors, *ranges.wald(values, errors)))
    estimates = list(map(Estimate, rows, *columns, statuses))
    for i, estimate in enumerate(estimates):
        if not best.failure and _wants_profile(estimate, sampling[i], objective, options) and np.isfinite(values[i]):
            profile = ProfileInterval(objective, best, found.flat, i, ranges.take(i), options.chat)
            if estimate.status == "ok" or np.isfinite(ranges.low[i]):
                lower, upper = (profile.end(values[i], found.errors[i], direction) for direction in (-1, 1))
                estimates[i] = estimate._replace(lower=lower, upper=upper, more={"interval": "profile"})
    neg2lnl, size = 2 * best.value, problem.sample_size
    statistics: dict[str, Any] = {"neg2lnl": neg2lnl, "parameters": rank.rank}
    statistics |= {"sample_size": int(size) if size % 1 == 0 else size}
    statistics |= {"aicc": aicc(neg2lnl, rank.rank, size), "converged": not best.failure}
    statistics |= {"likelihood": problem.layout.likelihood, "starts": search.starts}
    if options.chat != 1:
        statistics |= {"chat": options.chat, "qaicc": aicc(neg2lnl / options.chat, rank.rank, size)}
    if len(problem.nodes[1]) > 1:
        statistics["nodes"] = len(objective.program.problem.nodes[1])
    warnings = [*search.warnings, *_warnings(estimates, rank, found, best), *_pool_warnings(problem, present)]
    spread = objective.carry(best.point, np.eye(len(theta)))[0]
    return Outcome(
        estimates, statistics, warnings, theta, covariance=spread @ found.covariance @ spread.T * options.chat
    ), rank


def _statuses(rows: Sequence[Row], rank: Rank, found: Uncertainty) -> list[Status]:
    at_ends = {
        row.name.partition(".")[0] for row, boundary in zip(rows, found.boundary & ~rank.fixed, strict=True) if boundary
    }
    statuses: list[Status] = []
    for i, row in enumerate(rows):
        # A coefficient runs off to infinity when a cell goes to the end of its range.
        runs_off = found.undetermined[i] and row.kind == "coefficient" and row.name.partition(".")[0] in at_ends
        if rank.fixed[i]:
            statuses.append("fixed")
        elif rank.confounded[i] or (found.undetermined[i] and not runs_off):
            statuses.append("confounded")
        else:
            statuses.append("boundary" if found.boundary[i] or runs_off else "ok")
    return statuses


def _wants_profile(estimate: Estimate, sampling: float, objective: Direct, options: Options) -> bool:
    """A profile knows nothing of the error that comes from the number seen, so rows with that keep their interval."""
    if estimate.row.minor or options.ci == "wald" or estimate.status not in ("ok", "boundary"):
        return False
    if options.ci == "profile":
        return estimate.status == "boundary" or not sampling > 0
    costly = isinstance(objective, Laplace) and estimate.row.kind != "coefficient"
    return estimate.status == "boundary" and estimate.row.kind != "derived" and not costly


def _warnings(estimates: Sequence[Estimate], rank: Rank, found: Uncertainty, best: Minimum) -> Iterator[str]:
    if best.failure:
        yield f"The fit did not converge: {best.failure}. Do not use it. Try more --starts, or a simpler model."
    if rank.confounded.any():
        yield from explain([e.row for e in estimates], rank, np.array([e.estimate for e in estimates]))
    shown = [(i, e) for i, e in enumerate(estimates) if not e.row.minor and e.status != "ok"]
    if sparse := [e.row.label for i, e in shown if e.status == "confounded" and not rank.confounded[i]]:
        yield (
            f"These data are too few to estimate {listing(sparse)}: the likelihood is flat there, "
            "though a larger study would settle it."
        )
    if ends := [e.row.label for _, e in shown if e.status == "boundary" and e.row.kind != "derived"]:
        yield f"Estimated on a boundary, where there is no standard error: {listing(ends)}."
    if lacking := [e.row.label for e in estimates if not math.isfinite(e.estimate) and not e.row.minor]:
        yield f"These have no value at the estimates: {listing(lacking)}."


def _pool_warnings(problem: Problem, present: Floats) -> Iterator[str]:
    layout = problem.layout
    if layout.likelihood == "pool":
        for group in np.flatnonzero(present > 0.995 * problem.pool):
            where = f" for {label}" if (label := layout.group_label(group)) else ""
            yield (
                f"Every member of the pool of {problem.pool[group]:g}{where} is estimated to be real, so the "
                "pool limits the estimates. Make it larger in the spec's entry, and fit again."
            )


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
    return Outcome(estimates, statistics, warnings, best.theta, {"settings": settings}, best.covariance)
