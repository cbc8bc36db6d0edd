"""Drawing sightings of animals that keep a mate until one dies, and then find another (appendix B.1)."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mrdsl.arrays import Bools, Floats, Ints
from mrdsl.errors import Fault, MrdslError
from mrdsl.inference.simulation.design import check_size
from mrdsl.workflows.pairs.estimators import Rates, Values
from mrdsl.workflows.pairs.sightings import NOBODY, SEXES, Sightings

if TYPE_CHECKING:
    import pandas as pd


class PairDesign(NamedTuple):
    animals: int
    female: float  # the chance that an animal is
    first: Floats  # the chance of first capture on each occasion
    worked: Bools

    @staticmethod
    def of(sightings: Sightings) -> "PairDesign":
        animals, occasions = sightings.seen.shape
        first = np.bincount(sightings.seen.argmax(axis=1), minlength=occasions) / animals
        return PairDesign(animals, float(sightings.female.mean()), first, sightings.worked)


def draw(design: PairDesign, values: Values, rng: np.random.Generator) -> Sightings:
    count, occasions = design.animals, len(design.first)
    female, first = rng.random(count) < design.female, rng.choice(occasions, count, p=design.first)
    seen, seen_with = np.zeros((count, occasions), dtype=bool), np.full((count, occasions), NOBODY)
    alive, mate = np.zeros(count, dtype=bool), np.full(count, NOBODY)
    survives, caught = _Event(female, values.phi, values.gamma), _Event(female, values.p, values.rho)
    for time in range(occasions):
        new = first == time
        alive |= new
        single = rng.permutation(np.flatnonzero(alive & (mate == NOBODY)))
        females, males = single[female[single]], single[~female[single]]
        females, males = females[: len(males)], males[: len(females)]
        mate[females], mate[males] = males, females
        paired = mate != NOBODY
        # A first capture is certain, so the mate of a new animal is caught at its own rate.
        now = seen[:, time] = new | (alive & design.worked[time] & caught.draw(mate, paired & ~new[mate], rng))
        seen_with[:, time] = np.where(now & now[mate], mate, NOBODY)
        alive &= survives.draw(mate, paired, rng)
        mate[~(alive & alive[mate])] = NOBODY
    return Sightings(female, seen, seen_with, design.worked)


class _Event:
    """The male's outcome is drawn first, and his mate's given that (eq. B.4 and B.9)."""

    def __init__(self, female: Bools, rates: Rates, correlation: float) -> None:
        joint = rates.joint(correlation)
        self._female, self._own = female, np.where(female, *rates)
        self._given = np.array([rates.female - joint, joint]) / np.maximum([1 - rates.male, rates.male], 1e-300)

    def draw(self, mate: Ints, linked: Bools, rng: np.random.Generator) -> Bools:
        luck = rng.random(len(mate))
        alone = luck < self._own
        return np.where(linked & self._female, luck < self._given[alone[mate].astype(int)], alone)


def simulate_pairs(
    *,
    animals: int,
    occasions: int,
    phi: float | Sequence[float],
    p: float | Sequence[float],
    rho: float = 0.0,
    gamma: float = 0.0,
    seed: int | None = None,
) -> "pd.DataFrame":
    """A capture log of animals in pairs. The sexes are equally likely, and so is marking on each occasion but the last.

    Args:
        animals, occasions: How many of each.
        phi, p: Survival and recapture: one chance, or the female's and the male's.
        rho, gamma: The correlations between mates, of recapture and of survival.
        seed: Of the draw. By default, a new one.

    >>> list(mrdsl.simulate_pairs(animals=50, occasions=4, phi=0.8, p=0.7, seed=1).columns)
    ['animal', 'sex', 'occasion', 'partner']
    """
    import pandas as pd

    for name, value in (("animals", animals), ("occasions", occasions)):
        if not (hasattr(value, "__index__") and value >= 2):
            raise MrdslError(Fault(f"{name} is {value!r}", None, "Give a whole number of at least 2."))
    check_size(animals, occasions)
    values = Values(_rates("phi", phi, "gamma", gamma), _rates("p", p, "rho", rho), rho, gamma)
    first = (np.arange(occasions) < occasions - 1) / (occasions - 1)
    found = draw(PairDesign(animals, 0.5, first, np.ones(occasions, dtype=bool)), values, np.random.default_rng(seed))
    sex = np.where(found.female, *SEXES)
    names = np.array([f"{letter}{number + 1}" for number, letter in enumerate(sex)] + [""])
    time, who = np.nonzero(found.seen.T)
    return pd.DataFrame(
        {"animal": names[who], "sex": sex[who], "occasion": time + 1, "partner": names[found.mate[who, time]]}
    )


def _rates(name: str, given: float | Sequence[float], other: str, correlation: float) -> Rates:
    chances = np.ravel(given)
    if chances.dtype.kind not in "fi" or chances.size not in (1, 2) or not ((chances > 0) & (chances <= 1)).all():
        remedy = "Give a chance above 0 and at most 1; or two, the female's first."
        raise MrdslError(Fault(f"{name} is {given!r}", None, remedy))
    rates = Rates(float(chances[0]), float(chances[-1]))
    low, high = np.nan_to_num(rates.bounds)
    if not low - 1e-9 <= correlation <= high + 1e-9:
        remedy = f"With this {name} it must be from {low:.4g} to {high:.4g}."
        raise MrdslError(Fault(f"{other} cannot be {correlation}", None, remedy))
    return rates
