"""Profile intervals for the cells of a large model, with no Hessian but the optimum's."""

import math

import numpy as np

from mrdsl.arrays import Floats

from .angles import Angles, CellShare, angle_of_share
from .descent import Descent, Reached
from .large import Large, off_boundaries
from .newton import Minimum

_STIFFNESS = 30.0  # as a multiple of the likelihood's own curvature along the cell
_CLOSE = 2e-2  # in the root of the deviance: from this near, a step along its slope is exact to 1e-4
_ROUGH, _EXACT = 1e-2, 1e-4  # in ln L: the gain that is left to be estimated, and not made
_EDGE = 1e-3  # an angle


class CellProfiles:
    def __init__(self, objective: Large, optimum: Minimum, limit: float) -> None:
        self.angles = Angles(objective.cellwise, optimum.point)
        self.function, self.limit = objective.in_angles(self.angles), limit
        self.inverse, self.optimum = objective.guess_at(optimum), self.angles.of(optimum.point)
        self.least = optimum.value

    def end(self, share: CellShare, direction: int) -> float:
        """One limit; NaN if it was not found."""
        pull = _Pull(self, share)
        origin, edge = pull.angle(self.optimum)[0], math.pi * (direction > 0)
        if abs(edge - origin) < _EDGE:
            return share.whole * (direction > 0)
        below, above, wanted = origin, None, pull.start(origin, direction)
        for _ in range(30):
            if not (found := pull.solve(wanted)):
                break
            angle, distance, slope = found
            step = (self.limit - distance) * distance / slope if slope * direction > 0 else math.inf * direction
            if abs(distance - self.limit) < _CLOSE and pull.is_exact and abs(step) < 0.02:
                return share.whole * math.sin(min(max(angle + step, 0), math.pi) / 2) ** 2
            if distance < self.limit and abs(edge - angle) < 2 * _EDGE:
                return share.whole * (direction > 0)
            if abs(distance - self.limit) > _CLOSE and pull.is_exact or distance < self.limit - _CLOSE:
                below, above = (angle, above) if distance < self.limit else (below, angle)
            far = edge - direction * _EDGE if above is None else above
            wanted = angle + min(max(step, -0.7), 0.7)
            if not min(below, far) <= wanted <= max(below, far):
                wanted = far if above is None and distance < self.limit else (below + far) / 2
            pull.tighten(abs(distance - self.limit))
        return math.nan


class _Pull:
    """Minimises with the cell pulled toward a target. Wherever it then settles is a point of its profile."""

    def __init__(self, profiles: CellProfiles, share: CellShare) -> None:
        self.profiles, self.places, self.slot = profiles, share.places, profiles.angles.slot(share)
        self.point, self.target, self.force, self.tolerance = profiles.optimum.copy(), 0.0, 0.0, _ROUGH
        self._last: tuple[Floats, float, Floats] | None = None

    @property
    def is_exact(self) -> bool:
        return self.tolerance <= _EXACT

    def tighten(self, miss: float) -> None:
        self.tolerance = _EXACT if miss < 0.3 else max(self.tolerance / 3, _EXACT)

    def angle(self, point: Floats) -> tuple[float, Floats]:
        angle, slopes = angle_of_share(point[self.places], self.slot)
        gradient = np.zeros(len(point))
        gradient[self.places] = slopes
        return angle, gradient

    def start(self, origin: float, direction: int) -> float:
        """Sets the stiffness and the guess at the curvature. Gives the angle where a parabola would put the limit."""
        inverse = self.profiles.inverse
        if min(origin, math.pi - origin) < _EDGE:  # Off the corner, where the cell has no gradient.
            self.point[self.places if self.slot < 0 else self.places[self.slot]] += 0.02
        gradient = self.angle(self.point)[1]
        along = inverse(gradient)
        variance = float(gradient @ along)
        self.stiffness = _STIFFNESS / variance
        damping = _STIFFNESS / (1 + _STIFFNESS) / variance
        self.descent = Descent(lambda slopes: inverse(slopes) - along * (damping * (along @ slopes)))
        stride = min(self.profiles.limit * math.sqrt(variance), 0.8)
        self.force = direction * stride / variance
        return min(max(origin + direction * stride, _EDGE), math.pi - _EDGE)

    def _penalised(self, point: Floats) -> tuple[float, Floats]:
        if self._last is None or self._last[0] is not point:
            self._last = point, *self.profiles.function(point)
        angle, slopes = self.angle(point)
        pull = self.stiffness * (angle - self.target)
        return self._last[1] + pull * (angle - self.target) / 2, self._last[2] + pull * slopes

    def solve(self, wanted: float) -> tuple[float, float, float] | None:
        """The angle at which it settles, the root of the deviance there, and the slope of the profile."""
        # The likelihood will hold the cell back with about the force that it did before.
        self.target = wanted + self.force / self.stiffness
        found: Reached = self.descent.run(self._penalised, self.point, self.tolerance, 300)
        for _ in range(5 if self.is_exact else 0):
            if (freed := off_boundaries(self.profiles.angles, self._penalised, found)) is None:
                break
            found = self.descent.run(self._penalised, freed, self.tolerance, 300)
        if not found.converged:
            return None
        self.point, angle = found.point, self.angle(found.point)[0]
        self.force = self.stiffness * (self.target - angle)
        rise = found.value - found.promise - self.stiffness * (angle - self.target) ** 2 / 2 - self.profiles.least
        return angle, math.sqrt(2 * max(rise, 1e-12)), self.force
