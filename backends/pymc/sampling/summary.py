"""Draws as estimates, and the sampler's health in plain words."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind.derive.rows import Row
from mrdsl.errors import listing
from mrdsl.inference.estimate import Estimate

from .convergence import convergence

GOOD_RHAT, WORST_RHAT = 1.01, 1.05
GOOD_ESS, LEAST_ESS = 400, 100
MOST_DIVERGENT = 0.02


def summarise(rows: Sequence[Row], values: Floats) -> list[Estimate]:
    """`values` is (chain, draw, row). A draw in which a row has no value, as 0 / 0, is left out of that row."""
    flat = values.reshape(-1, len(rows))
    finite = np.isfinite(flat)
    if finite.all():
        mean, sd, quantiles = (
            flat.mean(axis=0),
            flat.std(axis=0, ddof=1),
            np.quantile(flat, [0.025, 0.5, 0.975], axis=0),
        )
    else:
        flat = np.where(finite, flat, np.nan)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            mean, sd = np.nanmean(flat, axis=0), np.nanstd(flat, axis=0, ddof=1)
            quantiles = np.nanquantile(flat, [0.025, 0.5, 0.975], axis=0)
    lower, median, upper = quantiles
    varies = sd > 1e-12 * abs(mean)
    rhat, ess = np.full((2, len(rows)), np.nan)
    if varies.any():
        found = convergence(np.where(finite, flat, median).reshape(values.shape)[:, :, varies])
        rhat[varies], ess[varies] = found.rhat, found.ess_bulk
    return [
        Estimate(row, mean[i], sd[i], lower[i], upper[i], "ok", {"median": median[i], "rhat": rhat[i], "ess": ess[i]})
        if varies[i]
        else Estimate(
            row, median[i], np.nan, np.nan, np.nan, "fixed", {"median": median[i], "rhat": np.nan, "ess": np.nan}
        )
        for i, row in enumerate(rows)
    ]


def health(estimates: Sequence[Estimate], rhat: float, ess: float, diverging: Floats) -> Iterator[str]:
    def worst(key: str, bad: object) -> str:
        return listing((e.row.label for e in estimates if bad(e.more[key])), 5) or "one setting of the indicators"  # type: ignore[operator]

    if rhat > GOOD_RHAT:
        advice = "Do not use these results." if rhat > WORST_RHAT else "The results are roughly right."
        yield (
            f"The chains have not settled on one answer for {worst('rhat', lambda x: x > GOOD_RHAT)} (R-hat up to "
            f"{rhat:.3f}; it should be under {GOOD_RHAT}). {advice} Run longer with --tune and --draws; if that does "
            "not help, the posterior has several peaks, and the model needs a constraint."
        )
    if ess < GOOD_ESS:
        yield (
            f"There are few independent draws of {worst('ess', lambda x: x < GOOD_ESS)} (ESS down to {ess:.0f}; "
            f"{GOOD_ESS} are wanted), so their intervals are imprecise. Raise --draws."
        )
    if count := int(diverging.sum()):
        advice = (
            "So few hardly matter."
            if diverging.mean() < 0.002
            else "The estimates may be biased. Give narrower priors to standard deviations, or simplify the model."
        )
        yield f"{count} of {diverging.size} steps diverged: the sampler could not follow the posterior there. {advice}"


def gaps(rows: Sequence[Row], values: Floats) -> Iterator[str]:
    share = 1 - np.isfinite(values).mean(axis=(0, 1))
    if lacking := [f"{row.label} ({part:.1%})" for row, part in zip(rows, share, strict=True) if part]:
        yield f"Some draws have no value, as when a count of 0 divides, and were left out of {listing(lacking, 6)}."
