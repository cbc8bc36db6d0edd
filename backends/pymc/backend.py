"""The PyMC backend, as mrdsl.inference.backend.Sampler has it."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind.flocks.grid import Flock
from mrdsl.bind.flocks.lattice import TooLarge
from mrdsl.bind.problem import Problem
from mrdsl.inference import containers
from mrdsl.inference.backend import Evaluation, LeftOut
from mrdsl.inference.estimate import Outcome
from mrdsl.inference.labelled import labelled

from .fit import fit
from .graphs import Graphs

__all__ = ["build", "container", "evaluate", "fit", "flock_log_probabilities", "log_probabilities", "loo"]

_MOST_POINTWISE = 30_000_000  # draws x animals


def build(module: ModuleType, problem: Problem) -> Any:
    return module.build(Graphs(module, problem).block, problem.layout)[0]


def evaluate(module: ModuleType, problem: Problem, points: Floats) -> Evaluation:
    graphs = Graphs(module, problem)
    values, gradients = zip(*map(graphs.published.value_and_gradient, points), strict=True)
    return Evaluation(np.array(values), np.array(gradients), graphs.expected_rows(points))


def log_probabilities(module: ModuleType, problem: Problem, theta: Floats) -> Floats:
    return Graphs(module, problem).log_probabilities(theta[None])[0]


def flock_log_probabilities(module: ModuleType, problem: Problem, flocks: Sequence[Flock], theta: Floats) -> Floats:
    return Graphs(module, problem).flock_log_probabilities(flocks, theta[None])[0]


def _pointwise(module: ModuleType, problem: Problem, outcome: Outcome) -> Floats:
    return Graphs(module, problem).pointwise(np.concatenate(outcome.theta))


def container(module: ModuleType, problem: Problem, outcome: Outcome) -> Any:
    """The log-likelihood is by animal, in the order of the data, so that ArviZ's LOO leaves out one animal and not a
    pooled history. It is left out where it would be too large; `loo` has no such limit."""
    assert outcome.draws is not None
    values, counts = outcome.draws.values, problem.data.counts
    variables, dims, coords = labelled([e.row for e in outcome.estimates], values, problem.layout.occasions)
    pointwise = None
    if not (counts % 1).any() and counts.sum() * values.shape[0] * values.shape[1] <= _MOST_POINTWISE:
        try:
            logs = _pointwise(module, problem, outcome)
            if problem.flock_of_row is None:
                logs = logs[:, np.repeat(problem.history_of_row, counts.astype(int))]
            pointwise = {"histories": logs.reshape(*values.shape[:2], -1)}
            dims["histories"] = ["animal" if problem.flock_of_row is None else "social_group"]
        except TooLarge:
            pass
    stats = {name: value for name, value in outcome.draws.stats.items() if name != "log_likelihood"}
    return containers.container(variables, dims, coords, stats, pointwise)


def loo(module: ModuleType, problem: Problem, outcome: Outcome) -> LeftOut:
    logs = _pointwise(module, problem, outcome)
    weights, shapes = containers.psis(-logs.T)
    within = np.logaddexp.reduce(logs, axis=0) - np.log(len(logs))
    return LeftOut(np.logaddexp.reduce(weights + logs.T, axis=1), within, shapes)
