"""Newton's method in a trust region, for likelihoods whose optimum may lie on a ridge or at infinity."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.inference.eigen import eigh

Derivatives = tuple[float, Floats, Floats]  # value, gradient, Hessian
Objective = Callable[[Floats], Derivatives]

TOLERANCE = 1e-9
FIRST_RADIUS = 2.0
POOR_GAIN = 0.1  # as a share of the gain expected
WEAK_CURVATURE = 1e-3
_WIDEST = 4.0  # a longer step on a link scale can land where the likelihood is flat, with no way back
_SADDLE = -1e-5


class Minimum(NamedTuple):
    point: Floats
    value: float
    gradient: Floats
    hessian: Floats
    failure: str  # "" if it converged
    least_curvature: float = 0.0  # where it met the tolerance


def _finite(value: float, gradient: Floats, hessian: Floats) -> bool:
    return bool(np.isfinite(value + gradient.sum() + hessian.sum()))


def minimise(
    objective: Objective,
    start: Floats,
    tolerance: float = TOLERANCE,
    most_steps: int = 500,
    at_start: Derivatives | None = None,
) -> Minimum:
    """Stops when a full Newton step promises less than `tolerance`."""
    point, (value, gradient, hessian) = start, at_start or objective(start)
    if not _finite(value, gradient, hessian):
        return Minimum(point, np.inf, gradient, hessian, "the likelihood could not be computed at the starting values")
    radius, promise, moved = FIRST_RADIUS, 1.0, True
    for taken in range(most_steps + 1):
        if moved:
            curvatures, axes = eigh(hessian)
            slopes = gradient @ axes
            promise = float(slopes**2 @ (1 / np.maximum(abs(curvatures), 1e-10))) / 2
            noise = 1e-15 * abs(value)
            at_saddle = curvatures.min(initial=0) < _SADDLE
            if promise < max(tolerance, 4 * noise) and not at_saddle:
                return Minimum(point, value, gradient, hessian, "", curvatures.min(initial=np.inf))
        if taken == most_steps:
            break
        # Flat directions wait until the others have settled: until then their slopes can point the wrong way.
        step = _step(np.maximum(abs(curvatures), max(1e-10, WEAK_CURVATURE * min(promise, 1.0))), slopes, axes, radius)
        if at_saddle and promise < 1e-4:
            step = step - np.copysign(radius / 2, slopes[0]) * axes[:, 0]
        trial = objective(point + step)
        gain = value - trial[0] if _finite(*trial) else -np.inf
        expected, length = -(gradient @ step + step @ hessian @ step / 2), abs(step).max()
        moved = gain > -4 * noise
        if moved:
            point, (value, gradient, hessian) = point + step, trial
        if gain < POOR_GAIN * expected - 4 * noise or not moved:
            radius = length / 4
        elif gain > 0.6 * expected:
            radius = min(max(radius, 2 * length), _WIDEST)
        if radius < 1e-9:
            failure = "" if promise < 1e-5 else "the search stalled where the likelihood still rises"
            return Minimum(point, value, gradient, hessian, failure)
    failure = "" if promise < 1e-6 and most_steps else f"the likelihood was still rising after {most_steps} steps"
    return Minimum(point, value, gradient, hessian, failure)


def _step(curvatures: Floats, slopes: Floats, axes: Floats, radius: float) -> Floats:
    """The Newton step, damped until no coordinate moves by more than `radius`."""
    step = -axes @ (slopes / curvatures)
    if abs(step).max() <= radius:
        return step
    dampings = np.linalg.norm(slopes) / radius * 0.6 ** np.arange(60.0)
    steps = -(slopes / (curvatures + dampings[:, None])) @ axes.T
    return steps[max(np.argmin(np.append(abs(steps).max(axis=1) <= radius, False)) - 1, 0)]
