"""The links between a probability and its linear predictor, in NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Floats, Tensor
from mrdsl.language.ir.evaluate import logistic, logit

# exp(eta) can pass 1, so the log link levels off there: p = logistic(k eta) ^ (1 / k). Below 0.98 that is exp(eta) to
# ten digits, and unlike a plain cap it has no corner at which a search would stall.
SHARPNESS = 1000.0


class Link(NamedTuple):
    linked: Callable[[Tensor], Floats]
    natural: Callable[[Tensor], Floats]
    room: float  # how far eta can go from even odds before a probability loses its digits


LINKS = {
    "logit": Link(logit, logistic, np.inf),
    "cloglog": Link(lambda p: np.log(-np.log1p(-p)), lambda eta: -np.expm1(-np.exp(eta)), 2.0),
    "loglog": Link(lambda p: np.log(-np.log(p)), lambda eta: np.exp(-np.exp(eta)), 2.0),
    "log": Link(
        lambda p: np.log(p) - np.log1p(-(p**SHARPNESS)) / SHARPNESS,
        lambda eta: np.exp(-np.logaddexp(0.0, -SHARPNESS * eta) / SHARPNESS),
        0.6,
    ),
}
