"""Standard errors by the delta method, and which estimates can have none."""

from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Bools, Floats
from mrdsl.inference.eigen import eigh, times
from mrdsl.inference.intervals import Ranges

FLAT = 1e-5  # a curvature of minus the log-likelihood below this says nothing: an error of over 300 on a link scale


class Uncertainty(NamedTuple):
    errors: Floats  # NaN where there is none
    boundary: Bools
    undetermined: Bools  # the likelihood is flat in it, and it is not at an end of its range
    flat: Floats  # the directions without curvature, as columns
    covariance: Floats  # of the free entries of theta, along the other directions
    prints: list[object]  # by row: equal for rows that are one function of theta


def find_uncertainty(
    information: Floats, deficiency: int, values: Floats, gradients: Floats, extra: Floats, ranges: Ranges
) -> Uncertainty:
    """`deficiency` directions are known to be flat. `extra` is each row's variance from outside the parameters."""
    curvatures, axes = eigh(information)
    flat = curvatures < FLAT
    flat[abs(curvatures).argsort()[:deficiency]] = True
    along, variances = times(gradients, axes), 1 / np.where(flat, np.inf, curvatures)
    along *= along
    variance, leak, size = along @ variances, np.sqrt(along @ flat), np.sqrt(along.sum(axis=1))
    boundary, undetermined = ranges.unsettled(values, leak, size)
    mixed = gradients @ np.sqrt(np.arange(2.0, 2 + gradients.shape[1]))
    prints: list[object] = [
        (value, own) if own else i for i, (value, own) in enumerate(zip(values.tolist(), mixed.tolist(), strict=True))
    ]
    errors = np.where(boundary | undetermined, np.nan, np.sqrt(variance + extra))
    del along
    root = axes[:, ~flat] * np.sqrt(variances[~flat])
    return Uncertainty(errors, boundary, undetermined, axes[:, flat], root @ root.T, prints)
