"""The overlap of prior and posterior (Garrett & Zeger 2000; Gimenez, Morgan & Brooks 2009)."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mrdsl.analyses.posterior.parameters import parameter_values
from mrdsl.arrays import Floats
from mrdsl.bind.derive.rows import Row
from mrdsl.inference.result import Result

WEAK = 0.35
# Close together in the tails, which is where a narrow posterior crosses its prior.
_QUANTILES = [NormalDist().cdf(z) for z in np.linspace(-3, 3, 19)]


class Overlap(NamedTuple):
    row: Row
    share: float
    prior: Floats
    posterior: Floats

    @property
    def weak(self) -> bool:
        return self.share > WEAK


def overlap(first: Floats, second: Floats) -> float:
    """The area under the lower of two densities, from a sample of each. The scale of the values does not matter."""
    edges = np.unique([np.quantile(sample, _QUANTILES) for sample in (first, second)])
    shares = [np.bincount(np.searchsorted(edges, x), minlength=len(edges) + 1) / len(x) for x in (first, second)]
    return float(np.minimum(*shares).sum())


def find_overlaps(fit: Result, prior_thetas: Floats) -> list[Overlap]:
    """Of each parameter and coefficient that is estimated. An indicator has none: its mean says it all."""
    assert fit.outcome.draws is not None
    priors = parameter_values(fit.problem, prior_thetas)
    indicators = {parameter.name for parameter in fit.model.graph.parameters if parameter.type == "indicator"}
    found = []
    for i, estimate in enumerate(fit.outcome.estimates):
        row = estimate.row
        if row.label in priors and not row.minor and row.name not in indicators and estimate.status != "fixed":
            prior, posterior = (x[np.isfinite(x)] for x in (priors[row.label], fit.outcome.draws.values[:, :, i]))
            if prior.size and posterior.size:
                found.append(Overlap(row, overlap(prior, posterior), prior, posterior))
    return found
