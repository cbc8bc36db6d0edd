"""Profile-likelihood intervals, for any row of a result."""

import math

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.inference.intervals import Ranges, Z

from .newton import Minimum, minimise
from .objective import Direct

_END = 14.0  # on a link scale, this is the end of the range
_STIFFNESS = 1e3


class ProfileInterval:
    """Minimises with the row pulled toward a target. Wherever it then settles is exactly a point of its profile."""

    def __init__(self, objective: Direct, optimum: Minimum, flat: Floats, row: int, own: Ranges, chat: float) -> None:
        self.objective, self.optimum, self.flat, self.row, self.range = objective, optimum, flat, row, own
        self.limit = Z * math.sqrt(chat)
        self.stiffness = _STIFFNESS

    def _linked(self, point: Floats) -> tuple[float, Floats]:
        values, gradients, *_ = self.objective.program.report(self.objective.whole(point))
        value = values[self.row]
        gradient = self.objective.carry(point, gradients[[self.row]])[0][0]
        with np.errstate(invalid="ignore"):
            return float(self.range.link(value)), gradient * self.range.slope(value)

    def _solve(self, target: float, start: Floats) -> tuple[Floats, float, float]:
        """The point, the row's linked value there, and the square root of the deviance."""

        def penalised(point: Floats) -> tuple[float, Floats, Floats]:
            (value, gradient, hessian), (linked, slope) = self.objective(point), self._linked(point)
            pull = self.stiffness * (linked - target)
            stiff = self.stiffness * np.outer(slope, slope)
            return value + pull * (linked - target) / 2, gradient + pull * slope, hessian + stiff

        # Other estimates on a boundary are brought in to where the likelihood can feel them again.
        start = start + self.flat @ (self.flat.T @ (np.clip(start, -7, 7) - start))
        found = minimise(penalised, start, tolerance=1e-6)
        linked = self._linked(found.point)[0]
        rise = found.value - self.stiffness * (linked - target) ** 2 / 2 - self.optimum.value
        return found.point, linked, math.sqrt(2 * max(rise, 0)) if np.isfinite(rise) else math.nan

    def end(self, value: float, error: float, direction: int) -> float:
        """One limit of the interval; NaN if it could not be found. `error` is NaN for an estimate on a boundary."""
        bounded = np.isfinite(self.range.high if direction > 0 else self.range.low)
        edge = float(self.range.high if direction > 0 else self.range.low)
        inner = float(np.nan_to_num(self.range.link(np.array(value)), nan=-_END))
        stride = self.limit * error * float(self.range.slope(np.array(value)))
        if math.isnan(stride):
            if direction * inner > 0:
                return edge
            inner, stride = math.copysign(6.0, inner), 2.0
        else:
            stride = min(stride, 2.0) if np.isfinite(self.range.low) else stride
            self.stiffness = _STIFFNESS / min(stride, 1e3) ** 2
        point, below, above = self.optimum.point, (inner, 0.0), None
        target = inner if math.isnan(error) else inner + direction * stride
        known_below, first_stride = not math.isnan(error), stride
        for _ in range(40):
            point, linked, distance = self._solve(target, point)
            if math.isnan(distance):
                break
            if abs(distance - self.limit) < 1e-4:
                return float(self.range.inverse(np.array(linked)))
            if distance < self.limit:
                below, known_below = (linked, distance), True
            else:
                above = (linked, distance)
            if above is None and bounded and direction * linked > _END:
                return edge
            if above is None and not bounded and direction * (target - linked) > 20 * first_stride:
                return float(self.range.inverse(np.array(linked)))  # No pull moves it: the model allows no more.
            if above is None or not known_below:
                stride *= 1.3
                target += (direction if above is None else -direction) * stride
            else:
                # The penalty leaves the row short of its target; ask for that much more.
                target += self._between(below, above, math.isnan(error)) - linked
        return math.nan

    def _between(self, below: tuple[float, float], above: tuple[float, float], from_boundary: bool) -> float:
        """Where the limit should be. From a boundary, it is the log of the distance that is nearly straight."""
        scale = (lambda x: math.log(max(x, 1e-6))) if from_boundary else float
        share = (scale(self.limit) - scale(below[1])) / (scale(above[1]) - scale(below[1]))
        return below[0] + min(max(share, 0.02), 0.98) * (above[0] - below[0])
