"""The search for models whose Hessian is costly: by gradients, in angles. Newton's method still has the last word."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from mrdsl.arrays import Bools, Floats
from mrdsl.bind.parts import connected

from .angles import Angles, Cellwise
from .descent import LEAST_CURVATURE, Descent, Reached, Sloped
from .newton import Derivatives, Minimum, minimise
from .objective import Direct
from .program import Program

_ROUNDS, _STEPS = 30, 200
_NEAR = 0.02  # an angle: this near a boundary, the likelihood is a parabola around it
_SAME = 1e-4  # in ln L
_LONG = 600  # rows
_STILL = 1e-4  # on a link scale: after a shorter move, the Hessian is as it was


class Large(Direct):
    """`known` are the ends of earlier starts. A start that comes to the height of one needs no Hessian of its own."""

    def __init__(self, program: Program, theta: Floats, known: list[Minimum]) -> None:
        super().__init__(program, theta)
        self.known = known

    @cached_property
    def cellwise(self) -> Cellwise:
        memo = self.program.layout.memo
        return memo.get("cellwise") or memo.setdefault("cellwise", Cellwise(self.program.layout))

    def __call__(self, point: Floats) -> Derivatives:
        """At a boundary the curvature equals the slope, and nothing else is felt, so those rows are not worked out."""
        theta = self.whole(point)
        inner = np.flatnonzero(~self.cellwise.at_ends(theta))
        value, gradient, rows = self.program.slopes.derivatives(theta, inner)
        hessian = np.diag(abs(gradient))
        hessian[np.ix_(inner, inner)] = -rows[:, inner]
        return -value, -gradient, hessian

    # All of theta is free, so these large matrices need no copy.

    def carry(self, point: Floats, gradients: Floats) -> tuple[Floats, Floats]:
        return gradients, np.zeros(len(gradients))

    def information(self, point: Floats, hessian: Floats) -> Floats:
        return hessian

    def covariance(self, point: Floats, of_free: Floats) -> Floats:
        return of_free

    def in_angles(self, angles: Angles) -> Sloped:
        def function(point: Floats) -> tuple[float, Floats]:
            theta, stretch = angles.theta(point)
            value, gradient = self.program.slopes.value_and_gradient(theta)
            gradient = angles.turn_slopes(gradient) * stretch
            return (-value, -gradient) if np.isfinite(value + gradient.sum()) else (np.inf, 0 * point)

        return function

    def guess_at(self, at: Minimum) -> Callable[[Floats], Floats]:
        """The inverse Hessian in the angles of that point. The last is kept, for further starts and for profiles."""
        memo = self.program.memo
        if memo.get("guess at") is not at.point:
            memo.clear()
            memo |= {"guess at": at.point, "guess": inverse_curvature(Angles(self.cellwise, at.point), at)}
        return memo["guess"]  # type: ignore[no-any-return]

    def minimum(self, start: Floats) -> Minimum:
        theta, value = self._descend(start, next(iter(self.known), None), 1e-7)
        if same := [own for own in self.known if abs(own.value - value) < _SAME]:
            return same[0]._replace(point=theta, value=max(value, same[0].value + 1e-12), least_curvature=0.0)
        found = minimise(self, theta, most_steps=0)
        if found.failure and np.isfinite(found.value):
            theta, _ = self._descend(theta, found, 1e-10)
            value, gradient = self.program.slopes.value_and_gradient(theta)
            known = (-value, -gradient, found.hessian) if abs(theta - found.point).max() < _STILL else None
            del found  # and its Hessian, before room is needed for the next
            found = minimise(self, theta, at_start=known)
        self.known += [found] * (not found.failure)
        return found

    def _descend(self, theta: Floats, guide: Minimum | None, tolerance: float) -> tuple[Floats, float]:
        """In rounds, since a simplex may change its largest cell, and an angle may have to be moved off a boundary.
        `guide` has a Hessian, which in angles holds far from its own point."""
        angles = Angles(self.cellwise, guide.point if guide else theta)
        descent = Descent(self.guess_at(guide) if guide else None)
        function, point = self.in_angles(angles), angles.of(theta)
        # Gradients get about the time of a few Hessians. Where they crawl, Newton's method is the quicker.
        patience = 2 + len(theta) // 50
        for _ in range(_ROUNDS):
            found = descent.run(function, point, tolerance if guide else 1e-9, _STEPS)
            point, theta = found.point, angles.theta(found.point)[0]
            if (angles.of(theta)[angles.curved] > 2.6).any():
                angles, guide = Angles(self.cellwise, theta), None
                function, descent, point = self.in_angles(angles), Descent(), angles.of(theta)
            elif (found.converged or found.stalled) and (freed := off_boundaries(angles, function, found)) is not None:
                point = freed
            elif found.converged or found.stalled or not (patience := patience - 1):
                break
        found = Reached(point, *function(point), True)
        offset = angles.from_ends(point)
        ends = (abs(offset) < _NEAR) & (found.gradient * np.sign(offset) > 0)
        # A true rate can be that small, in a very large study.
        for chosen in (ends, ends & (abs(offset) < _NEAR / 100)):
            if (value := -self.program.value(there := angles.theta(point, chosen)[0])) < found.value + 1e-7:
                return there, value
        return angles.theta(point)[0], found.value


def off_boundaries(angles: Angles, function: Sloped, found: Reached, held: Bools | bool = False) -> Floats | None:
    """A lower point, if the likelihood rises away from a boundary at which an angle has come to rest."""
    offset = angles.from_ends(found.point)
    leaving = (abs(offset) < _NEAR) & (found.gradient / offset < -1e-2) & ~np.asarray(held)
    for distance in (0.2, 0.05, 0.0125) if leaving.any() else ():
        point = found.point + np.where(leaving, np.copysign(distance, offset), 0)
        if function(point)[0] < found.value - 1e-7:
            return point
    return None


def inverse_curvature(angles: Angles, at: Minimum) -> Callable[[Floats], Floats]:
    """The inverse of the Hessian in angles, kept positive, as a function of a gradient."""
    point = angles.of(at.point)
    stretch, offset = angles.theta(point)[1], angles.from_ends(point)
    inner = np.flatnonzero(abs(offset) >= _NEAR)
    # The slope is taken on the logit scale, where it keeps its digits: it is the curvature in angles times the odds.
    odds = np.exp(-abs(angles.turned(at.point)).clip(max=60))
    diagonal = 1 / np.maximum(abs(angles.turn_slopes(at.gradient)) / odds / 2, LEAST_CURVATURE)
    turned = angles.turn_hessian(at.hessian)
    near = (abs(offset) < _NEAR) & (odds > 1e-10)
    diagonal[near] = 1 / np.maximum(np.diag(turned)[near] * stretch[near] ** 2, 1 / diagonal[near])
    hessian, blocks = turned[np.ix_(inner, inner)] * np.outer(stretch[inner], stretch[inner]), []
    for rows in connected(hessian != 0):
        if len(rows) == 1:
            diagonal[inner[rows]] = 1 / max(abs(hessian[rows[0], rows[0]]), LEAST_CURVATURE)
        else:
            blocks.append((inner[rows], _positive_inverse(hessian[np.ix_(rows, rows)])))

    def solve(gradient: Floats) -> Floats:
        found = diagonal * gradient
        for rows, inverse in blocks:
            found[rows] = inverse @ gradient[rows].astype(inverse.dtype)
        return found

    return solve


def _positive_inverse(hessian: Floats) -> Floats:
    if len(hessian) > _LONG:
        from scipy.linalg import lapack

        root, failed = lapack.dpotrf(hessian + LEAST_CURVATURE * np.eye(len(hessian)))
        if not failed:
            upper = lapack.dpotri(root)[0]
            return (upper + np.triu(upper, 1).T).astype(np.float32)  # It is only a guess, and is read at every step.
    curvatures, axes = np.linalg.eigh(hessian)
    return axes / np.maximum(abs(curvatures), LEAST_CURVATURE) @ axes.T
