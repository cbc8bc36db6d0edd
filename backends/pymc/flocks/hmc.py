"""Hamiltonian Monte Carlo, a step at a time, for a density that changes between steps. nutpie needs a fixed one."""

import math
from collections.abc import Callable

import numpy as np

from mrdsl.arrays import Floats

Density = Callable[[Floats], tuple[float, Floats]]

_ACCEPTANCE = 0.85
_LENGTH = 2.5  # the longest trajectory, in standard deviations
_MOST_STEPS = 48


class Hamiltonian:
    """Tunes its step by dual averaging (Hoffman & Gelman 2014), and its scales in windows that double."""

    def __init__(self, size: int, tune: int, rng: np.random.Generator) -> None:
        self._rng, self._tune, self._done = rng, tune, 0
        self._scale, self._window = np.full(size, 0.3), list[tuple[Floats, Floats]]()
        self._window_ends = {int(tune * share) for share in (0.05, 0.1, 0.2, 0.4, 0.8)}
        self._restart(0.2)

    def _restart(self, step: float) -> None:
        self._step, self._centre = step, math.log(5 * step)
        self._averaged, self._shortfall, self._count = math.log(step), 0.0, 0

    def advance(self, density: Density, point: Floats) -> tuple[Floats, bool]:
        """The next point, and whether the trajectory diverged."""
        value, gradient = density(point)
        momentum = self._rng.standard_normal(len(point))
        energy, stride = momentum @ momentum / 2 - value, self._step * self._rng.uniform(0.8, 1.2) * self._scale
        trial, slope = point, gradient
        for _ in range(self._rng.integers(1, min(_MOST_STEPS, math.ceil(_LENGTH / self._step)) + 1)):
            momentum = momentum + stride * slope / 2
            trial = trial + stride * momentum
            value, slope = density(trial)
            momentum = momentum + stride * slope / 2
            if not math.isfinite(value):
                break
        with np.errstate(all="ignore"):
            error = float(np.nan_to_num(momentum @ momentum / 2 - value - energy, nan=np.inf))
        acceptance = math.exp(min(0.0, -error))
        if self._rng.random() < acceptance:
            point, gradient = trial, slope
        if self._done < self._tune:
            self._adapt(point, gradient, acceptance)
        return point, bool(error > 1000)

    def _adapt(self, point: Floats, gradient: Floats, acceptance: float) -> None:
        self._done, self._count = self._done + 1, self._count + 1
        self._shortfall += (_ACCEPTANCE - acceptance - self._shortfall) / (self._count + 10)
        log_step = self._centre - math.sqrt(self._count) / 0.05 * self._shortfall
        self._averaged += (log_step - self._averaged) * self._count**-0.75
        self._step = math.exp(self._averaged if self._done == self._tune else log_step)
        self._window.append((point, gradient))
        if self._done in self._window_ends and len(self._window) >= 10:
            points, gradients = np.std(self._window, axis=0)
            self._scale, self._window = np.sqrt((points + 1e-3) / (gradients + 1e-3)), []
            self._restart(math.exp(self._averaged))
