"""The PyMC backend, as mrdsl.inference.backend.Sampler has it."""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pytensor

from mrdsl.arrays import Floats
from mrdsl.bind.flocks.grid import Flock
from mrdsl.bind.flocks.lattice import TooLarge
from mrdsl.bind.parameters.theta import Role
from mrdsl.bind.priors import resolve_priors
from mrdsl.bind.problem import Problem
from mrdsl.errors import Fault, MrdslError
from mrdsl.inference import containers
from mrdsl.inference.backend import Evaluation, LeftOut, PriorPoint
from mrdsl.inference.estimate import Outcome
from mrdsl.inference.labelled import animal_rows, labelled

from . import fit as fitting
from .graphs import Graphs
from .sampling.nuts import Space

__all__ = [
    "build",
    "container",
    "evaluate",
    "fit",
    "flock_log_probabilities",
    "log_probabilities",
    "loo",
    "prior_point",
]

P = ParamSpec("P")
R = TypeVar("R")
_MOST_POINTWISE = 30_000_000  # draws x animals


def _in_float64(function: Callable[P, R]) -> Callable[P, R]:
    @functools.wraps(function)
    def wrapped(*arguments: P.args, **options: P.kwargs) -> R:
        with pytensor.config.change_flags(floatX="float64"):
            return function(*arguments, **options)

    return wrapped


fit = _in_float64(fitting.fit)


def build(module: ModuleType, problem: Problem) -> Any:
    from .public import public_model

    if pytensor.config.floatX != "float64":
        cause = f"PyTensor is set to {pytensor.config.floatX}, which is too coarse for the chances of histories"
        remedy = 'Set pytensor.config.floatX = "float64", or take floatX out of PYTENSOR_FLAGS and .pytensorrc.'
        raise MrdslError(Fault(cause, None, remedy))
    return public_model(Graphs(module, problem))


@_in_float64
def evaluate(module: ModuleType, problem: Problem, points: Floats) -> Evaluation:
    graphs = Graphs(module, problem)
    values, gradients = zip(*map(graphs.published.value_and_gradient, points), strict=True)
    return Evaluation(np.array(values), np.array(gradients), graphs.expected_rows(points))


@_in_float64
def log_probabilities(module: ModuleType, problem: Problem, theta: Floats) -> Floats:
    return Graphs(module, problem).log_probabilities(theta[None])[0]


@_in_float64
def flock_log_probabilities(module: ModuleType, problem: Problem, flocks: Sequence[Flock], theta: Floats) -> Floats:
    return Graphs(module, problem).flock_log_probabilities(flocks, theta[None])[0]


@_in_float64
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
    observed = None
    if (rows := animal_rows(problem.data)) is not None and len(rows) * problem.data.occasions <= _MOST_POINTWISE:
        observed = {"histories": (("animal", "time"), problem.data.histories[rows])}
    return containers.container(variables, dims, coords, stats, pointwise, observed)


def loo(module: ModuleType, problem: Problem, outcome: Outcome) -> LeftOut:
    logs = _pointwise(module, problem, outcome)
    weights, shapes = containers.psis(-logs.T)
    within = np.logaddexp.reduce(logs, axis=0) - np.log(len(logs))
    return LeftOut(np.logaddexp.reduce(weights + logs.T, axis=1), within, shapes)


@_in_float64
def prior_point(module: ModuleType, problem: Problem, rng: np.random.Generator) -> PriorPoint:
    layout = problem.layout
    setting = rng.integers(0, 2, len(layout.places(Role.SWITCH))).astype(float)
    graphs = Graphs(module, problem)
    model, theta = module.build(graphs.block, layout, setting)
    space, free = Space(model), model.free_RVs
    point = space.initial + rng.uniform(-1, 1, len(space.initial))
    densities = model.logp(free, jacobian=False, sum=False) if free else []
    at_point, *found = (own[0] for own in space.function([theta, *free, *densities]).evaluate(point[None]))
    variables: list[tuple[Floats, float]] = []
    for values, logs in zip(found[: len(free)], found[len(free) :], strict=True):
        variables += zip(np.reshape(values, (np.size(logs), -1)), np.ravel(logs).tolist(), strict=True)
    # Indicators are summed out, so they are no variables of the model.
    for variate in (own for own in resolve_priors(layout).variates if own.law.distribution == "Bernoulli"):
        chance = variate.law.arguments[0]
        variables += [(np.array([on]), float(np.log(chance if on else 1 - chance))) for on in at_point[variate.places]]
    if not graphs.size_priors:
        return PriorPoint(at_point, variables)
    factor = space.function([model["prior of N"]]).evaluate(point[None])[0][0]
    return PriorPoint(at_point, variables, graphs.size_priors, float(factor))
