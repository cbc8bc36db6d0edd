"""A prior on the number ever present, as a sum over the number that was never seen.

The posterior sums N out. Under the default priors that sum has a closed form. Under a written one it is taken term by
term, and in bins of whole numbers where the terms change slowly."""

from typing import Any, NamedTuple

import numpy as np

from mrdsl.arrays import Bools, Floats, Index, Ints
from mrdsl.bind.covariates.places import picked
from mrdsl.bind.layout import Layout
from mrdsl.errors import Fault, SpecError, listing
from mrdsl.language.ir.graph import Prior

_BINS_IN_AN_SD = 4
_TAIL = 1e-30  # of the prior, that is left out at each end
_ALLOWED = 1e-9  # the least chance that it may give to there being as many as were seen
_MOST_UNSEEN = 1e4  # for each animal seen


class SizePrior(NamedTuple):
    """Of one group. A bin's term is its weight times x ^ its middle, where x is the chance of never being seen; or
    with a pool, the odds of being real and never seen against not being real."""

    prior: Prior
    profile: int
    edges: Ints  # of the bins of the number never seen: each runs from its edge up to the next
    log_weights: Floats

    @property
    def middles(self) -> Floats:
        return (self.edges[:-1] + self.edges[1:] - 1) / 2

    def draw_unseen(self, log_odds: Floats, rng: np.random.Generator) -> Ints:
        """One for each draw of the parameters."""
        terms = self.log_weights + np.maximum(log_odds, -1e4)[:, None] * self.middles
        chosen = (terms + rng.gumbel(size=terms.shape)).argmax(axis=1)
        return rng.integers(self.edges[chosen], self.edges[chosen + 1])


def law_of(prior: Prior) -> Any:
    """As SciPy has it. Where it reaches below 0, the number seen cuts it off."""
    from scipy import stats

    laws: dict[str, Any] = {
        "Uniform": lambda low, high: stats.uniform(low, high - low),
        "Normal": stats.norm,
        "HalfNormal": lambda scale: stats.norm(0, scale),
        "LogNormal": lambda mean, sd: stats.lognorm(sd, scale=np.exp(mean)),
        "StudentT": stats.t,
        "HalfStudentT": lambda df, scale: stats.t(df, 0, scale),
        "Gamma": lambda shape, rate: stats.gamma(shape, scale=1 / rate),
        "Exponential": lambda rate: stats.expon(scale=1 / rate),
    }
    return laws[prior.distribution](*prior.arguments)


def prior_of_groups(layout: Layout) -> dict[int, Prior]:
    """For each group that has one. The later holds."""
    priors: dict[int, Prior] = {}
    for prior in layout.graph.size_priors:
        if layout.skeleton.needs.shares:
            cause = "a model that uses share(...) cannot have a prior on the number ever present"
            raise SpecError(Fault(cause, prior.span, "Put one on the inclusion."))
        if unknown := sorted({*layout.classes.numbers, *layout.classes.classes} - set(layout.covariates.by)):
            cause = f"{prior.parameter} cannot have a prior, since the {listing(unknown)} of unseen animals is unknown"
            raise SpecError(Fault(cause, prior.span, "Make it a class that is in the entry's `by`, or leave it out."))
        priors |= dict.fromkeys(np.flatnonzero(_groups_named(layout, prior)).tolist(), prior)
    return priors


def _groups_named(layout: Layout, prior: Prior) -> Bools:
    named = np.ones(layout.group_count, dtype=bool)
    for pick in prior.selector:
        if pick.axis not in layout.groups:
            remedy = f"Add `by = {pick.axis}` to the entry's options, or drop the selector."
            raise SpecError(Fault(f"{prior.parameter} is not kept apart by {pick.axis}", prior.span, remedy))
        last = len(layout.covariates.levels[pick.axis]) - 1
        named &= np.isin(layout.groups[pick.axis], picked(pick, layout.covariates, last, prior.span))
    return named


def size_priors(layout: Layout, group: Ints, seen: Floats, pool: Floats) -> list[SizePrior]:
    """The arrays are by profile, and each group is one profile. `pool` is 0 where there is none."""
    priors = prior_of_groups(layout)
    return [
        _summed(layout, priors[own], profile, own, seen[profile], pool[profile])
        for profile, own in enumerate(group.tolist())
        if own in priors
    ]


def _summed(layout: Layout, prior: Prior, profile: int, group: Index, seen: float, pool: float) -> SizePrior:
    from scipy.special import gammaln

    law = law_of(prior)
    most = pool or seen * (1 + _MOST_UNSEEN)
    low, high = np.ceil(max(law.ppf(_TAIL), seen)), np.floor(min(law.isf(_TAIL), most))
    if high < low or min(law.sf(seen - 1), law.cdf(most + 1)) < _ALLOWED:
        where = f" with {label}" if (label := layout.group_label(group)) else ""
        cause = f"this prior leaves no room between the {seen:g} animals that were seen{where} and "
        cause += f"the pool of {pool:g}" if pool else "10,000 times as many"
        remedy = f"Its median is {law.median():.4g}. Correct it" + (", or make the pool larger." if pool else ".")
        raise SpecError(Fault(cause, prior.span, remedy))
    edges = _edges(law, round(low - seen), round(high - seen) + 1, seen, pool)
    unseen = (edges[:-1] + edges[1:] - 1) / 2
    # The ways to choose the unseen: out of the pool's spare members, or else out of all that were present.
    top, rest = (pool - seen + 1, pool - seen - unseen + 1) if pool else (seen + unseen + 1, seen)
    ways = gammaln(top) - gammaln(rest) - gammaln(unseen + 1)
    return SizePrior(prior, profile, edges, np.log(np.diff(edges)) + law.logpdf(seen + unseen) + ways)


def _edges(law: Any, start: int, stop: int, seen: float, pool: float) -> Ints:
    """Each bin is narrow beside the spread of the unseen at given parameters, and beside that of the prior."""
    median, spread = law.median(), (law.ppf(0.75) - law.ppf(0.25)) / 2
    edges = [start]
    while (unseen := edges[-1]) < stop:
        variance = unseen * (1 - unseen / max(pool - seen, 1) if pool else 1 + unseen / seen)
        scale = min(np.sqrt(max(variance, 0)), max(spread, abs(seen + unseen - median) / 8))
        edges.append(min(unseen + max(1, int(scale / _BINS_IN_AN_SD)), stop))
    return np.array(edges)


def size_priors_in_words(layout: Layout) -> list[str]:
    """With the range that each stands for, since few can read that from a LogNormal's numbers."""
    priors, lines = prior_of_groups(layout), []
    for prior in dict.fromkeys(priors.values()):
        law, groups = law_of(prior), [layout.group_label(group) for group in priors if priors[group] == prior]
        low, high = law.ppf(law.cdf(0) + law.sf(0) * np.array([0.025, 0.975]))
        where = f"; for each of {listing(groups, 4)}" if len(groups) > 1 else ""
        lines.append(f"{prior}  (95% from {low:.0f} to {high:.0f}{where})")
    return lines
