"""Exact checks that hold one backend against the other."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mrdsl.analyses.crosscheck.lines import BACKENDS, TOLERANCE, Line, compared
from mrdsl.arrays import Floats, Ints
from mrdsl.bind.centre import near_central
from mrdsl.bind.derive.listing import list_rows
from mrdsl.bind.flocks.grid import Flock
from mrdsl.bind.histories import Histories
from mrdsl.bind.parameters.theta import Role
from mrdsl.bind.problem import Problem
from mrdsl.bind.weights import numeric
from mrdsl.data.records import NOT_LOOKED_FOR
from mrdsl.inference.backend import load_backend
from mrdsl.inference.checked import CheckedSpec

_WIDEST = 8.0  # on a link scale
_MOST_LISTED = 5000  # histories x nodes


def between_backends(model: CheckedSpec, problem: Problem, points: Floats) -> Iterator[Line]:
    ours, theirs = (load_backend(name).evaluate(model.module(name), problem, points) for name in BACKENDS)
    yield compared("log-likelihood", ours.log_likelihood, theirs.log_likelihood)
    if points.size:
        steepest = np.maximum(abs(ours.gradient).max(axis=1, keepdims=True), 1)
        yield compared("gradient", ours.gradient, theirs.gradient, steepest)
    derived = np.array([row.kind == "derived" for row in list_rows(problem, model.derive)], dtype=bool)
    for check, own in (("parameters", ~derived), ("expected derived quantities", derived)):
        if own.any():
            yield compared(check, ours.rows[:, own], theirs.rows[:, own], must_exist=False)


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
    after, time = layout.occasions - start - length, layout.covariates.time
    if time.has_sessions and layout.likelihood == "first_capture":
        # An animal can be first caught on any occasion of its session. Past the first code, only those are listed.
        whole = np.pad(listed, ((0, 0), (start, after)), constant_values=NOT_LOOKED_FOR)
        others = [t for t in np.flatnonzero(time.session == time.session[start]) if t != start]
        later = [np.where(np.arange(time.count) == t, code, NOT_LOOKED_FOR) for t in others for code in first[0]]
        return np.vstack([whole, *later]).astype(np.int16), model_row
    return np.pad(listed, ((0, 0), (start, after)), constant_values=NOT_LOOKED_FOR), model_row


def total_probability(model: CheckedSpec, problem: Problem, theta: Floats) -> Line:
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
        starts = start * each if entering else (listed > 0).argmax(axis=1)
        histories = Histories(listed, profile * each, starts, (len(looked) - 1) * each, each < 0, each * 1.0)
        chances = np.exp(backend.log_probabilities(module, replace(problem, histories=histories), theta))
        totals.append(chances[: len(codes)].sum() / (chances[-1] if pooled else 1))
    gap = max(np.nan_to_num(abs(total - 1), nan=np.inf) for total in totals)
    what = f"{len(codes) ** 2} fates of a pair" if coupled else f"{len(codes)} histories"
    return Line(f"all {what} on {looked.sum()} occasions sum to 1", totals[0], totals[1], gap, bool(gap <= TOLERANCE))


def random_points(problem: Problem, count: int, rng: np.random.Generator) -> Floats:
    """(point, entry of theta)."""
    roles = problem.layout.roles
    steps = rng.uniform(-1, 1, (count, len(roles)))
    if problem.flock_of_row is None:
        # A probability within rounding of 0 or 1 has lost the digits by which it would be checked.
        frame = problem.layout.frame(problem.profiles.some())
        for step in steps:
            etas = (numeric.predictor(step, own, frame.spreads[name].cell) for name, own in frame.linear.items())
            step /= max([1.0, *(abs(eta).max() / _WIDEST for eta in etas)])
    points = np.array([near_central(problem, step) for step in steps])
    return np.where(roles == Role.SWITCH, rng.integers(0, 2, points.shape), points)
