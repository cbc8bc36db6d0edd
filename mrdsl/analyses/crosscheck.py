"""The two backends, held against each other."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mrdsl.arrays import Floats, Ints
from mrdsl.bind.centre import central
from mrdsl.bind.derive.rows import list_rows
from mrdsl.bind.flocks.grid import Flock
from mrdsl.bind.histories import Histories
from mrdsl.bind.parameters.design import Role
from mrdsl.bind.problem import Problem
from mrdsl.data.records import NOT_LOOKED_FOR
from mrdsl.inference.backend import MAXIMISER, SAMPLER, load_backend
from mrdsl.inference.checked import CheckedSpec
from mrdsl.inference.estimate import Estimate, Outcome, plain
from mrdsl.inference.options import Options
from mrdsl.printing import aligned, number, wrapped

TOLERANCE = 1e-8
BACKENDS = (MAXIMISER, SAMPLER)
_POINTS = 5
_MOST_LISTED = 5000  # histories x nodes
_DRAWS = 400


class Line(NamedTuple):
    check: str
    jax: float
    pymc: float
    difference: float  # relative, for an exact check; else in standard deviations
    agrees: bool
    reason: str = ""

    @property
    def verdict(self) -> str:
        return "DISAGREE" if not self.agrees else "explained" if self.reason else "agree"


@dataclass(frozen=True)
class Crosscheck:
    model: str
    exact: list[Line]
    estimates: list[Line]
    warnings: list[str]

    @property
    def agrees(self) -> bool:
        return all(line.agrees for line in (*self.exact, *self.estimates))

    def to_dict(self) -> dict[str, Any]:
        def lines(own: list[Line]) -> list[dict[str, Any]]:
            return [line._asdict() | {"verdict": line.verdict} for line in own]

        parts = {"exact": lines(self.exact), "estimates": lines(self.estimates), "warnings": self.warnings}
        return plain({"format": 1, "model": self.model, "agrees": self.agrees, **parts})

    def text(self) -> str:
        table = [[f"Exact, at {_POINTS} random parameter values", "JAX", "PyMC", "difference", "verdict"]]
        for line in self.exact:
            table.append(
                [f"  {line.check}", f"{line.jax:.10g}", f"{line.pymc:.10g}", f"{line.difference:.0e}", line.verdict]
            )
        if self.estimates:
            table += [[], ["Estimates", "maximum", "posterior", "in sd", "verdict"]]
        for line in self.estimates:
            verdict = line.verdict + f": {line.reason}" * bool(line.reason)
            gap = "-" if np.isnan(line.difference) else f"{line.difference:.1f}"
            table.append([f"  {line.check}", number(line.jax), number(line.pymc), gap, verdict])
        outcome = "the backends agree" if self.agrees else "THE BACKENDS DISAGREE. Trust neither until you know why."
        return "\n".join([*aligned(table, left=(0, 4)), "", f"{self.model}: {outcome}"])

    def __repr__(self) -> str:
        return "\n".join([self.text(), *(wrapped(warning, "warning: ") for warning in self.warnings)])


def crosscheck(model: CheckedSpec, problem: Problem, options: Options, quick: bool) -> Crosscheck:
    options = replace(options, seed=options.seed or 0)
    roles, rng = problem.layout.roles, np.random.default_rng(options.seed)
    points = central(problem) + rng.uniform(-1, 1, (_POINTS, len(roles)))
    points = np.where(roles == Role.SWITCH, rng.integers(0, 2, points.shape), points)
    exact = [*_at_points(model, problem, points), _total_probability(model, problem, points[0])]
    if quick:
        return Crosscheck(model.name, exact, [], list(problem.notes))
    best, posterior = (load_backend(name).fit(model.module(name), problem, options) for name in BACKENDS)
    warnings = [*problem.notes, *(f"JAX: {w}" for w in best.warnings), *(f"PyMC: {w}" for w in posterior.warnings)]
    return Crosscheck(model.name, exact, list(_fits(model, problem, best, posterior)), warnings)


def _compared(check: str, ours: Floats, theirs: Floats, least: Floats | float = 1.0, must_exist: bool = True) -> Line:
    """The line for the pair of values that differ most."""
    with np.errstate(invalid="ignore"):
        gaps = abs(ours - theirs) / np.maximum(least, np.maximum(abs(ours), abs(theirs)))
    neither = ~np.isfinite(ours) & ~np.isfinite(theirs) & (not must_exist)
    gaps = np.where(neither, 0, np.where(np.isnan(gaps), np.inf, gaps)).ravel()
    worst = int(gaps.argmax())
    return Line(check, ours.flat[worst], theirs.flat[worst], gaps[worst], bool(gaps[worst] <= TOLERANCE))


def _at_points(model: CheckedSpec, problem: Problem, points: Floats) -> Iterator[Line]:
    ours, theirs = (load_backend(name).evaluate(model.module(name), problem, points) for name in BACKENDS)
    yield _compared("log-likelihood", ours.log_likelihood, theirs.log_likelihood)
    if points.size:
        steepest = np.maximum(abs(ours.gradient).max(axis=1, keepdims=True), 1)
        yield _compared("gradient", ours.gradient, theirs.gradient, steepest)
    derived = np.array([row.kind == "derived" for row in list_rows(problem, model.derive)], dtype=bool)
    for check, own in (("parameters", ~derived), ("expected derived quantities", derived)):
        if own.any():
            yield _compared(check, ours.rows[:, own], theirs.rows[:, own], must_exist=False)


def _every_history(problem: Problem, most: int) -> tuple[Ints, int]:
    """All that an animal like the earliest in the data could show, on as many occasions as can be listed."""
    layout, histories = problem.layout, problem.histories
    model_row, codes = int(histories.start.argmin()), len(layout.graph.codes)
    start, first = int(histories.start[model_row]), [range(codes)]
    if layout.likelihood == "first_capture":
        mix = layout.graph.entry.arrivals[0].code is None
        first = [range(1, codes) if mix else range(code := histories.codes[model_row, start], code + 1)]
    length = 1
    while start + length < layout.occasions and len(first[0]) * codes**length <= most:
        length += 1
    listed = np.array(list(itertools.product(*first, *[range(codes)] * (length - 1))), dtype=np.int16)
    after = layout.occasions - start - length
    return np.pad(listed, ((0, 0), (start, after)), constant_values=NOT_LOOKED_FOR), model_row


def _total_probability(model: CheckedSpec, problem: Problem, theta: Floats) -> Line:
    coupled, totals = problem.flock_of_row is not None, []
    codes, row = _every_history(problem, 16 if coupled else _MOST_LISTED // len(problem.nodes[1]))
    profile, start = int(problem.histories.profile[row]), int(problem.histories.start[row])
    looked, entering = codes[0] != NOT_LOOKED_FOR, problem.layout.likelihood != "first_capture"
    for name in BACKENDS:
        backend, module = load_backend(name), model.module(name)
        if coupled:
            pairs = map(np.array, itertools.product(codes, repeat=2))
            flocks = [Flock(profile, pair[(pair > 0).any(axis=1)], looked, 2 * entering) for pair in pairs]
            totals.append(np.exp(backend.flock_log_probabilities(module, problem, flocks, theta)).sum())
            continue
        # With a pool, the histories of real animals sum to the chance of being real: that of a history of dots alone.
        pooled = problem.layout.likelihood == "pool"
        listed = np.vstack([codes, *[np.full_like(codes[:1], NOT_LOOKED_FOR)] * pooled])
        each = np.ones(len(listed), dtype=int)
        histories = Histories(listed, profile * each, start * each, (len(looked) - 1) * each, each < 0, each * 1.0)
        chances = np.exp(backend.log_probabilities(module, replace(problem, histories=histories), theta))
        totals.append(chances[: len(codes)].sum() / (chances[-1] if pooled else 1))
    gap = max(np.nan_to_num(abs(total - 1), nan=np.inf) for total in totals)
    what = f"{len(codes) ** 2} fates of a pair" if coupled else f"{len(codes)} histories"
    return Line(f"all {what} on {looked.sum()} occasions sum to 1", totals[0], totals[1], gap, bool(gap <= TOLERANCE))


def _fits(model: CheckedSpec, problem: Problem, best: Outcome, posterior: Outcome) -> Iterator[Line]:
    assert posterior.draws is not None
    flat = np.concatenate(posterior.theta)
    some = np.linspace(0, len(flat) - 1, min(_DRAWS, len(flat))).astype(int)
    found = load_backend(SAMPLER).evaluate(model.module(SAMPLER), problem, np.nan_to_num(flat[some], neginf=-30))
    converged = [float(outcome.statistics["converged"]) for outcome in (best, posterior)]
    yield Line("converged", converged[0], converged[1], np.nan, all(converged))
    if not np.isin(problem.layout.roles, (Role.DEVIATE, Role.SWITCH)).any():
        peak, highest = best.statistics["neg2lnl"], -2 * found.log_likelihood.max()
        yield Line("-2lnL: no draw beats the maximum", peak, highest, np.nan, highest > peak - 1e-3)
    log_prior = posterior.draws.stats["log_prior"].ravel()[some]
    ends = any(estimate.status in ("boundary", "confounded") for estimate in best.estimates)
    for i, (ours, theirs) in enumerate(zip(best.estimates, posterior.estimates, strict=True)):
        if not ours.row.minor:
            yield _judged(ours, theirs, found.rows[:, i], log_prior, ends, "settings" in best.details)


def _judged(ours: Estimate, theirs: Estimate, expected: Floats, log_prior: Floats, ends: bool, mixed: bool) -> Line:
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
