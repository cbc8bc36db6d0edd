"""L-BFGS, from a given guess at the inverse Hessian. SciPy's takes none, and a good guess saves most of the steps."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Floats

Sloped = Callable[[Floats], tuple[float, Floats]]
_MEMORY, _LONGEST = 15, 0.8
LEAST_CURVATURE = 0.3  # in angles, where each animal gives about 1
_SPREAD = 30  # how far below the others' a curvature on the diagonal may be guessed
_NOISE = 1e-14  # relative


class Reached(NamedTuple):
    point: Floats
    value: float
    gradient: Floats
    converged: bool
    stalled: bool = False
    promise: float = 0.0  # the gain that a further step should bring


class Descent:
    """What it learns of the curvature is kept from one run to the next. With no guess, it learns a diagonal one."""

    def __init__(self, guess: Callable[[Floats], Floats] | None = None) -> None:
        self._guess, self._diagonal = guess, np.ones(1)
        self._pairs: deque[tuple[Floats, Floats, float]] = deque(maxlen=_MEMORY)

    def _direction(self, gradient: Floats) -> Floats:
        left, weights = gradient.copy(), []
        for step, change, product in reversed(self._pairs):
            weights.append(step @ left / product)
            left -= weights[-1] * change
        found = self._guess(left) if self._guess else self._diagonal * left
        for step, change, product in self._pairs:
            found += (weights.pop() - change @ found / product) * step
        return -found

    def run(self, function: Sloped, point: Floats, tolerance: float, most_steps: int) -> Reached:
        """Stops when a step promises less than `tolerance`."""
        (value, gradient), idle = function(point), 0
        for _ in range(most_steps if np.isfinite(value) else 0):
            direction = self._direction(gradient)
            if (slope := float(gradient @ direction)) > -2 * tolerance:
                return Reached(point, value, gradient, True, promise=-slope / 2)
            found = _along(function, point, value, direction, slope)
            idle = idle + 1 if found and value - found.value < _NOISE * abs(value) else 0
            if found is None or idle > 2:
                return Reached(point, value, gradient, False, True)
            step, change = found.point - point, found.gradient - gradient
            if (product := step @ change) > 1e-8 * abs(slope):
                self._pairs.append((step, change, product))
                if not self._guess:
                    self._diagonal = _updated(self._diagonal, step, change)
            point, value, gradient = found[:3]
        return Reached(point, value, gradient, False, not np.isfinite(value))


def _updated(inverse: Floats, step: Floats, change: Floats) -> Floats:
    """Gilbert and Lemaréchal (1989): scale the diagonal to the last step, then keep that of its BFGS update."""
    product = step @ change
    curvature = (inverse * change) @ change / product / inverse
    pushed = curvature * step
    curvature = np.maximum(curvature + change**2 / product - pushed**2 / (pushed @ step), LEAST_CURVATURE)
    typical = np.median(curvature)
    return 1 / np.maximum(curvature, typical / _SPREAD)


def _along(function: Sloped, point: Floats, value: float, direction: Floats, slope: float) -> Reached | None:
    """A point that gains enough; farther on, for as long as the slope does not slacken."""
    longest = _LONGEST / abs(direction).max()
    length, best, shortened = min(1.0, longest), None, False
    for _ in range(20):
        trial, gradient = function(there := point + length * direction)
        if trial <= (best.value if best else value + 1e-4 * length * slope):
            best = Reached(there, trial, gradient, False)
            if shortened or length == longest or gradient @ direction > 0.9 * slope:
                break
            length = min(4 * length, longest)
        elif best:
            break
        else:
            lowest = -slope * length / (2 * (trial - value - slope * length)) if np.isfinite(trial) else 0
            length, shortened = length * min(max(lowest, 0.1), 0.5), True
    return best
