"""Posterior predictive checks (Gelman, Meng & Stern 1996), on features that the histories of any spec have."""

import contextlib
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind.problem import Problem
from mrdsl.data.dataset import Data
from mrdsl.errors import DataError
from mrdsl.inference.simulation.chances import chance_seen
from mrdsl.inference.simulation.simulate import replicate
from mrdsl.inference.simulation.truth import Truth

TAIL = 0.025
_MOST_UNSEEN = 1_000_000  # animals in one replicate
_LONGEST_GAP = 6
_FEWEST = 10  # replicates


class Feature(NamedTuple):
    words: str
    too_high: str  # what it suggests when the data have more of it than the replicates,
    too_low: str = (
        ""  # and less. A table has only a distance (Freeman-Tukey) from what is expected, which cannot be too low.
    )


FEATURES = {
    "by_occasion": Feature("sightings by occasion and code", "a parameter varies with time or state, or entry does"),
    "by_sightings": Feature("animals by number of sightings", "animals differ in detection or survival"),
    "by_gap": Feature("resightings by gap and codes", "trap response, temporary absence, or moves that are left out"),
    "never_resighted": Feature(
        "share never resighted", "transients, or lower survival after marking", "survival that falls with age"
    ),
    "consecutive": Feature(
        "share of resightings with no gap",
        "trap happiness, or animals that differ in detection",
        "trap shyness, or animals that skip occasions",
    ),
    "spread": Feature(
        "variance of sightings per animal",
        "animals differ in detection or survival",
        "trap shyness, or survival that falls with age",
    ),
}


class Predictive(NamedTuple):
    name: str
    observed: Floats  # for each theta
    replicated: Floats

    @property
    def p(self) -> float:
        """The share of replicates above the data, with half of the ties."""
        tied = np.isclose(self.replicated, self.observed, rtol=1e-9, atol=1e-12)
        return float(np.where(tied, 0.5, self.replicated > self.observed).mean())

    @property
    def suggests(self) -> str:
        """Empty unless the data stand out."""
        feature = FEATURES[self.name]
        return feature.too_high if self.p < TAIL else feature.too_low if self.p > 1 - TAIL else ""


def features(data: Data) -> dict[str, Floats]:
    """A table of counts, or one number, for each of FEATURES."""
    occasions, codes, counts = data.occasions, len(data.codes), data.counts
    seen = data.histories > 0
    row, time = np.nonzero(seen)
    code, times_seen = data.histories[row, time].astype(int), seen.sum(axis=1)
    again = np.flatnonzero(row[1:] == row[:-1])
    gap, resighted = np.minimum(time[again + 1] - time[again], _LONGEST_GAP) - 1, counts[row[again]]
    pair = (gap * codes + code[again]) * codes + code[again + 1]
    released = (seen.argmax(axis=1) < occasions - 1) & ~(data.lost & (times_seen == 1))
    mean = np.average(times_seen, weights=counts)
    return {
        "by_occasion": np.bincount(time * codes + code, counts[row], occasions * codes),
        "by_sightings": np.bincount(times_seen, counts, occasions + 1),
        "by_gap": np.bincount(pair, resighted, _LONGEST_GAP * codes * codes),
        "never_resighted": _share(times_seen[released] == 1, counts[released]),
        "consecutive": _share(gap == 0, resighted),
        "spread": np.average((times_seen - mean) ** 2, weights=counts),
    }


def _share(flags: Floats, counts: Floats) -> Floats:
    return np.array(flags @ counts / counts.sum() if counts.size else 0.0)


def _affordable(problem: Problem, theta: Floats) -> bool:
    if problem.layout.likelihood == "first_capture":
        return True
    with np.errstate(divide="ignore"):
        return bool(problem.seen @ (1 / chance_seen(problem, Truth(problem.layout, theta)) - 1) < _MOST_UNSEEN)


def predictive_checks(problem: Problem, thetas: Floats, rng: np.random.Generator) -> list[Predictive]:
    """One replicate for each theta, with its own random effects of time and groups, and new ones of animals."""
    replicates, used = [], []
    for theta in (theta for theta in thetas if _affordable(problem, theta)):
        with contextlib.suppress(DataError):  # nobody was seen, which cannot be so of real data
            replicates.append(features(replicate(problem, theta, rng, new_deviates=False)))
            used.append(theta)
    found = []
    for name, observed in features(problem.data).items() if len(replicates) >= _FEWEST else ():
        values = np.array([one[name] for one in replicates], dtype=float)
        if values.ndim == 1:
            found.append(Predictive(name, np.full(len(values), observed), values))
        else:
            expected = _expected(np.sqrt(values), np.array(used))
            distances = (((np.sqrt(table) - expected) ** 2).sum(axis=1) for table in (observed, values))
            found.append(Predictive(name, *distances))
    return found


def _expected(tables: Floats, thetas: Floats) -> Floats:
    """The table that each theta leads one to expect, by regression on the other replicates.

    Its own replicate is left out, so that this is no nearer to it than to the data. Distances from one mean table would
    count the spread of the posterior as noise, and miss much misfit."""
    thetas = np.nan_to_num(thetas, posinf=0, neginf=0)
    scaled = (thetas - thetas.mean(axis=0)) / np.maximum(thetas.std(axis=0), 1e-6)
    axes, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
    axes = axes[:, sizes > 1e-3][:, : len(thetas) // 8]
    hat = axes @ axes.T + 1 / len(thetas)
    return tables - (tables - hat @ tables) / np.maximum(1 - hat.diagonal()[:, None], 1e-6)
