"""For many animals: an objective whose value and gradient are exact, and whose Hessian is a cheap guess."""

import numpy as np

from mrdsl.arrays import Floats, Ints

from .slopes import Slopes

_FAR = 0.3  # on a link scale


class Sampled:
    """The Hessian is a sample's, mended by BFGS until the point has moved far. It only steers a search: no verdict and
    no error comes from it."""

    def __init__(self, slopes: Slopes, theta: Floats, free: Ints) -> None:
        self._slopes, self._theta, self._free = slopes, theta.copy(), free
        self._anchor = self._point = self._gradient = np.full(len(free), np.inf)

    def __call__(self, point: Floats) -> tuple[float, Floats, Floats]:
        self._theta[self._free] = point
        value, gradient = self._slopes.value_and_gradient(self._theta)
        gradient = -gradient[self._free]
        if not np.isfinite(value + gradient.sum()):
            return np.inf, gradient, np.zeros((len(point), len(point)))
        if abs(point - self._anchor).max(initial=0) > _FAR:
            self._anchor, self._hessian = point, -self._slopes.sampled_hessian(self._theta, self._free)[:, self._free]
        else:
            self._hessian = _mended(self._hessian, point - self._point, gradient - self._gradient)
        self._point, self._gradient = point, gradient
        return -value, gradient, self._hessian


def _mended(hessian: Floats, step: Floats, change: Floats) -> Floats:
    curvatures, axes = np.linalg.eigh(hessian)
    hessian = axes * abs(curvatures) @ axes.T
    foreseen = hessian @ step
    if not (step @ change > 0 and step @ foreseen > 0):
        return hessian
    return hessian + np.outer(change, change) / (step @ change) - np.outer(foreseen, foreseen) / (step @ foreseen)
