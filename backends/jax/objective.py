"""What is minimised: minus the log-likelihood, with random intercepts on time or groups integrated out by Laplace."""

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind.parameters.theta import Role

from .newton import TOLERANCE, Minimum, minimise
from .program import Program
from .sampled import Sampled

_SAMPLED_STEPS = 60
_CURVED = 0.1


class Direct:
    """A function of the entries of theta that are estimated. The others stay as `theta` has them."""

    def __init__(self, program: Program, theta: Floats) -> None:
        self.program, self.theta, self.free = program, theta.copy(), program.layout.estimated

    def __call__(self, point: Floats) -> tuple[float, Floats, Floats]:
        value, gradient, hessian = self.program.slopes.derivatives(self.whole(point), self.free)
        return -value, -gradient[self.free], -hessian[:, self.free]

    def minimum(self, start: Floats) -> Minimum:
        """Small and large problems each have a quick way to come near it. The exact search has the last word."""
        slopes = self.program.slopes
        if slopes.climbs:
            point, (value, gradient, hessian) = slopes.climb(start)
            return minimise(self, point, at_start=(-value, -gradient, -hessian))
        if slopes.sample:
            start = minimise(Sampled(slopes, self.theta, self.free), start, TOLERANCE / 10, _SAMPLED_STEPS).point
        return minimise(self, start)

    def is_peak(self, found: Minimum) -> bool:
        """Whether the likelihood falls in every direction, so that nothing can be confounded. Beside a bent ridge, the
        curvature along it is about as large as the gradient."""
        return not found.failure and found.least_curvature > _CURVED + 1e3 * float(abs(found.gradient).max(initial=0))

    def whole(self, point: Floats) -> Floats:
        theta = self.theta.copy()
        theta[self.free] = point
        return theta

    def information(self, point: Floats, hessian: Floats) -> Floats:
        """The Hessian at an optimum, given the one that the search used."""
        return (hessian + hessian.T) / 2

    def carry(self, point: Floats, gradients: Floats) -> tuple[Floats, Floats]:
        """From gradients in all of theta: those in the free entries, and the variance left when these are known."""
        return gradients[:, self.free], np.zeros(len(gradients))

    def covariance(self, point: Floats, of_free: Floats) -> Floats:
        """Of all of theta."""
        whole = np.zeros((len(self.theta), len(self.theta)))
        whole[np.ix_(self.free, self.free)] = of_free
        return whole


class Laplace(Direct):
    """The joint likelihood's derivatives are exact. Those of the log-determinant are central differences of it."""

    method = "the Laplace approximation"

    def __init__(self, program: Program, theta: Floats) -> None:
        super().__init__(program, theta)
        self.deviates = program.layout.places(Role.DEVIATE)
        self._log_sds = np.flatnonzero(np.isin(program.layout.roles[self.free], (Role.LOG_SD, Role.CORRELATION)))

    def minimum(self, start: Floats) -> Minimum:
        return minimise(self, start)

    def is_peak(self, found: Minimum) -> bool:
        """The search's Hessian is not exact."""
        return False

    def _of_deviates(self, theta: Floats) -> tuple[float, Floats, Floats]:
        value, gradient, hessian = self.program.slopes.derivatives(theta, self.deviates)
        u = theta[self.deviates]
        return float(u @ u) / 2 - value, u - gradient[self.deviates], np.eye(len(u)) - hessian[:, self.deviates]

    def whole(self, point: Floats) -> Floats:
        """With the deviates at their modes."""
        theta = super().whole(point)

        def inner(u: Floats) -> tuple[float, Floats, Floats]:
            theta[self.deviates] = u
            return self._of_deviates(theta)

        mode = minimise(inner, self.theta[self.deviates], tolerance=1e-10)
        if mode.failure:
            return theta * np.nan
        # One more step takes the error from the square root of the tolerance to the tolerance.
        theta[self.deviates] = self.theta[self.deviates] = mode.point - np.linalg.solve(mode.hessian, mode.gradient)
        return theta

    def _joint(self, point: Floats) -> tuple[Floats, float, Floats, Floats, Floats, Floats]:
        """Theta; the joint value, gradient and profiled Hessian; the deviates' Hessian, and how their modes move."""
        theta = self.whole(point)
        value, gradient, hessian = self.program.slopes.derivatives(theta)
        u, free = self.deviates, self.free
        inner, cross = np.eye(len(u)) - hessian[np.ix_(u, u)], -hessian[np.ix_(u, free)]
        shift = -np.linalg.solve(inner, cross) if np.isfinite(inner).all() else cross
        profiled = cross.T @ shift - hessian[np.ix_(free, free)]
        return theta, float(theta[u] @ theta[u]) / 2 - value, -gradient[free], profiled, inner, shift

    def _determinant_slope(self, theta: Floats, shift: Floats) -> Floats:
        slope, gap = np.zeros(len(self.free)), 1e-4
        for i, place in enumerate(self.free):
            direction = np.zeros(len(theta))
            direction[place], direction[self.deviates] = gap, gap * shift[:, i]
            above, below = (_half_log_determinant(self._of_deviates(theta + d)[2]) for d in (direction, -direction))
            slope[i] = (above - below) / (2 * gap)
        return slope

    def _slope_at(self, point: Floats) -> Floats:
        theta, *_, shift = self._joint(point)
        return self._determinant_slope(theta, shift)

    def __call__(self, point: Floats) -> tuple[float, Floats, Floats]:
        """The determinant's curvature matters to the search only along the standard deviations."""
        theta, value, gradient, hessian, inner, shift = self._joint(point)
        if not np.isfinite(value):
            return np.inf, gradient, hessian
        slope, bend = self._determinant_slope(theta, shift), np.zeros_like(hessian)
        for i in self._log_sds:
            bend[i] = bend[:, i] = (self._slope_at(point + 1e-3 * (np.arange(len(point)) == i)) - slope) / 1e-3
        return value + _half_log_determinant(inner), gradient + slope, hessian + bend

    def information(self, point: Floats, hessian: Floats) -> Floats:
        steps = 1e-3 * np.eye(len(point))
        bend = np.array([(self._slope_at(point + step) - self._slope_at(point - step)) / 2e-3 for step in steps])
        return super().information(point, self._joint(point)[3] + bend)

    def carry(self, point: Floats, gradients: Floats) -> tuple[Floats, Floats]:
        *_, inner, shift = self._joint(point)
        by_deviate = gradients[:, self.deviates]
        return gradients[:, self.free] + by_deviate @ shift, (by_deviate * np.linalg.solve(inner, by_deviate.T).T).sum(
            1
        )

    def covariance(self, point: Floats, of_free: Floats) -> Floats:
        spread = self.carry(point, np.eye(len(self.theta)))[0]
        whole = spread @ of_free @ spread.T
        whole[np.ix_(self.deviates, self.deviates)] += np.linalg.inv(self._joint(point)[4])
        return whole


def _half_log_determinant(matrix: Floats) -> float:
    with np.errstate(invalid="ignore"):
        sign, size = np.linalg.slogdet(matrix)
    return size / 2 if sign > 0 else np.nan
