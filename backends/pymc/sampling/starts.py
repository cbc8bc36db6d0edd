"""Where the chains start."""

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_expression

from mrdsl.arrays import Floats, Tensor
from mrdsl.bind.centre import central
from mrdsl.bind.parameters.theta import Role
from mrdsl.bind.problem import Problem
from mrdsl.errors import Fault, SpecError

from ..tape.fallback import PyTensorFunction
from ..tape.running import Tape, Unsupported

_START_ATTEMPTS = 200
_PULL = 0.1  # back to the prior's centre, so that a target outside the prior's range is not followed for ever
_GAP = 1e-6


def initial_values(model: pm.Model) -> list[Floats]:
    """What `model.initial_point` gives, without the compiling that it does."""
    if not model.free_RVs:
        return []
    expressions = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    try:
        return [values[0] for values in Tape([], [], expressions).evaluate(np.empty((1, 0)))]
    except Unsupported:
        point = model.initial_point(random_seed=0)
        return [point[model.rvs_to_values[variable].name] for variable in model.free_RVs]


def nearest(function: Tape | PyTensorFunction, target: Floats, initial: Floats) -> Floats:
    """A point near `initial` where the function's one output is about `target`, by Gauss-Newton steps."""
    point, unit = initial, np.eye(len(initial))
    for _ in range(20):
        values = function.evaluate(np.vstack([point, point + _GAP * unit]))[0]
        if not np.isfinite(values).all():
            return initial
        slopes = (values[1:] - values[0]) / _GAP
        descent = slopes @ (target - values[0]) + _PULL**2 * (initial - point)
        step = np.linalg.solve(slopes @ slopes.T + _PULL**2 * unit, descent)
        if (length := abs(step).max(initial=0)) < 0.01:
            break
        point = point + step / max(1, length)
    return point


def jittered(density: Tape | PyTensorFunction, initial: Floats, rng: np.random.Generator) -> Floats:
    """A random point where the density and its gradient are finite. After the first, tries go nearer and farther."""
    for attempt in range(_START_ATTEMPTS):
        point = initial + rng.uniform(-1, 1, len(initial)) * (1.0, 0.1, 3.0, 0.001)[attempt % 4]
        value, gradient = density.value_and_gradient(point)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return point
    raise SpecError(
        Fault(
            f"the posterior density is zero or undefined at all {_START_ATTEMPTS} starting points that were tried",
            remedy="Check that the priors keep each probability between 0 and 1, and that they allow the data.",
        )
    )


def near_centre(theta: Tensor, problem: Problem) -> tuple[Tensor, Floats] | None:
    """The entries of theta that do not start at their priors' centres, and where they do start.

    At those centres a pool would empty at once, and a chain can stay on that false peak."""
    centre = central(problem)
    moved = np.flatnonzero(centre * (problem.layout.roles == Role.COEFFICIENT))
    return (theta[moved], centre[moved]) if moved.size else None
