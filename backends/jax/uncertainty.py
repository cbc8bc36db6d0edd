"""Standard errors by the delta method, and which estimates can have none."""

from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Bools, Floats
from mrdsl.inference.intervals import Ranges

FLAT = 1e-5  # a curvature of minus the log-likelihood below this says nothing: an error of over 300 on a link scale
_NEAR_END = 1e-4


class Uncertainty(NamedTuple):
    errors: Floats  # NaN where there is none
    boundary: Bools
    undetermined: Bools  # the likelihood is flat in it, and it is not at an end of its range
    flat: Floats  # the directions without curvature, as columns
    covariance: Floats  # of the free entries of theta, along the other directions


def find_uncertainty(
    information: Floats, deficiency: int, values: Floats, gradients: Floats, extra: Floats, ranges: Ranges
) -> Uncertainty:
    """`deficiency` directions are known to be flat. `extra` is each row's variance from outside the parameters."""
    curvatures, axes = np.linalg.eigh(information)
    flat = curvatures < FLAT
    flat[abs(curvatures).argsort()[:deficiency]] = True
    along, variances = (gradients @ axes) ** 2, 1 / np.where(flat, np.inf, curvatures)
    variance, leak, size = along @ variances, np.sqrt(along @ flat), np.sqrt(along.sum(axis=1))
    # Rounding can put a value exactly at its end, where its gradient is 0 too.
    margin = ranges.margin(values)
    with np.errstate(invalid="ignore"):
        boundary = (margin < _NEAR_END) & ((leak * ranges.slope(values) > 1e-2) | (margin <= 1e-13))
    boundary |= (margin < 1e-7 * np.maximum(ranges.low, 0)) & np.isfinite(ranges.low)
    undetermined = ~boundary & (leak > 1e-3 * size) & (leak > 1e-6)
    errors = np.where(boundary | undetermined, np.nan, np.sqrt(variance + extra))
    return Uncertainty(errors, boundary, undetermined, axes[:, flat], axes * variances @ axes.T)
