"""The recapture correlation rho and the survival correlation gamma, given the rates of the model cjs_sex."""

import functools
import math
from typing import TYPE_CHECKING, NamedTuple

from mrdsl.inference.estimate import Outcome
from mrdsl.workflows.pairs.sightings import SEXES, Counts

if TYPE_CHECKING:
    from mrdsl.model import Model

_NO_SPREAD = 1e-3


class Rates(NamedTuple):
    """The chances of one event for a female and for her mate."""

    female: float
    male: float

    @property
    def spread(self) -> float:
        return math.sqrt(self.female * (1 - self.female) * self.male * (1 - self.male))

    @property
    def limits(self) -> tuple[float, float]:
        """Of the chance that it happens to both."""
        return max(0.0, self.female + self.male - 1), min(self)

    @property
    def bounds(self) -> tuple[float, float]:
        """Of the correlation."""
        return self.correlation(0), self.correlation(1)

    def joint(self, correlation: float) -> float:
        """The chance that it happens to both. A correlation that is NaN counts as none."""
        return self.female * self.male + (0 if math.isnan(correlation) else correlation * self.spread)

    def correlation(self, joint: float) -> float:
        """Held within its bounds. NaN if the event is certain or impossible for either."""
        if self.spread < _NO_SPREAD:
            return math.nan
        low, high = self.limits
        return (min(max(joint, low), high) - self.female * self.male) / self.spread


class Values(NamedTuple):
    phi: Rates
    p: Rates
    rho: float
    gamma: float


@functools.cache
def library_model(name: str) -> "Model":
    """One for each process, so that what it compiles is kept."""
    from mrdsl.model import load

    return load(name)


def estimate(outcome: Outcome, counts: Counts) -> Values:
    """`outcome` is of cjs_sex. Whatever cannot be estimated is NaN."""
    found = {(e.row.name, e.row.index.get("sex")): e.estimate for e in outcome.estimates if e.status != "confounded"}
    phi, p = (Rates(*(found.get((name, sex), math.nan) for sex in SEXES)) for name in ("phi", "p"))
    if math.isnan(sum(phi + p)):
        return Values(phi, p, math.nan, math.nan)
    rho = recapture_correlation(counts, p)
    return Values(phi, p, rho, survival_correlation(counts, phi, p, rho))


def recapture_correlation(counts: Counts, p: Rates) -> float:
    """Eq. 3.9. The log-likelihood is concave in the chance that both are caught, so its slope is bisected."""
    if not counts.inside or p.spread < _NO_SPREAD:
        return math.nan
    low, high = p.limits
    while high - low > 1e-13:
        both = (low + high) / 2
        rising = counts.both / both + counts.neither / (both - (p.female + p.male - 1))
        falling = counts.female_only / (p.female - both) + counts.male_only / (p.male - both)
        low, high = (both, high) if rising > falling else (low, both)
    return p.correlation((low + high) / 2)


def survival_correlation(counts: Counts, phi: Rates, p: Rates, rho: float) -> float:
    """Eq. 3.14 to 3.16."""
    if not counts.trials or (math.isnan(rho) and p.spread >= _NO_SPREAD):
        return math.nan
    return phi.correlation(counts.successes / counts.trials / max(p.joint(rho), 1e-300))
