"""Rank-normalised split R-hat and effective sample sizes (Vehtari et al. 2021), for many quantities at once."""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import ndtri

from mrdsl.arrays import Floats, Tensor

_VALUES_AT_ONCE = 200_000  # so that the work stays in the processor's cache
_FEWEST_DRAWS = 4


class Convergence(NamedTuple):
    """One value for each quantity; NaN for one that is constant or has a NaN, or if the chains are too short."""

    rhat: Floats
    ess_bulk: Floats
    ess_tail: Floats


def convergence(draws: Tensor) -> Convergence:
    """Diagnose draws with axes (chain, draw, quantity). The R-hat of a single chain compares its halves."""
    chains, length, count = draws.shape
    result = np.full((3, count), np.nan)
    if length >= _FEWEST_DRAWS:
        varying = np.flatnonzero(draws.min(axis=(0, 1)) < draws.max(axis=(0, 1)))
        step = 1 + _VALUES_AT_ONCE // (chains * length)
        for some in (varying[i : i + step] for i in range(0, len(varying), step)):
            with np.errstate(all="ignore"):
                result[:, some] = _diagnose(np.ascontiguousarray(draws[:, :, some].transpose(2, 0, 1), np.float64))
    return Convergence(*result)


def effective_size(draws: Floats) -> float:
    """The effective sample size for the mean of one quantity with axes (chain, draw)."""
    if draws.shape[1] < _FEWEST_DRAWS:
        return float(len(draws))
    with np.errstate(all="ignore"):
        return float(_effective_sizes(_halves(draws[None]))[0])


def _diagnose(x: Floats) -> tuple[Floats, Floats, Floats]:
    """Here and below, the axes are (quantity, chain, draw)."""
    halves = _halves(x)
    scores = _normal_scores(halves)
    folded = _normal_scores(np.abs(halves - _quantiles(halves, [0.5])[0]))
    tails = [_effective_sizes((halves <= limit).astype(np.float64)) for limit in _quantiles(x, [0.05, 0.95])]
    # Folding makes a constant of a quantity that takes two values equally often.
    return np.fmax(_rhat(scores), _rhat(folded)), _effective_sizes(scores), np.minimum(*tails)


def _quantiles(x: Floats, levels: list[float]) -> list[Floats]:
    ordered = np.sort(x.reshape(len(x), -1))  # quicker than the partitions that np.quantile makes
    result = []
    for level in levels:
        index, fraction = divmod(level * (ordered.shape[1] - 1), 1)
        below, above = ordered[:, int(index), None, None], ordered[:, int(index) + 1, None, None]
        result.append(np.where(below == above, below, (1 - fraction) * below + fraction * above))
    return result


def _halves(x: Floats) -> Floats:
    half = x.shape[2] // 2
    return np.concatenate([x[:, :, :half], x[:, :, -half:]], axis=1)


def _normal_scores(x: Floats) -> Floats:
    """Normal quantiles of the ranks, with ties given their mean rank."""
    size = x[0].size
    order = (x.reshape(len(x), size).argsort() + size * np.arange(len(x))[:, None]).ravel()
    ordered = x.ravel()[order]
    begins = np.concatenate([[True], ordered[1:] != ordered[:-1]])
    begins[::size] = True
    first = np.flatnonzero(begins)
    ties = np.diff(first, append=x.size)
    score_of_twice_rank = ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))
    scores = np.empty(x.size)
    scores[order] = np.repeat(score_of_twice_rank[2 * (first % size) + ties - 1], ties)
    return scores.reshape(x.shape)


def _rhat(x: Floats) -> Floats:
    within, between = x.var(axis=2, ddof=1).mean(axis=1), x.mean(axis=2).var(axis=1, ddof=1)
    return np.where(np.ptp(x, axis=(1, 2)) > 0, np.sqrt(between / within + 1 - 1 / x.shape[2]), np.nan)


def _effective_sizes(x: Floats) -> Floats:
    """By Geyer's initial monotone sequence of the sums of pairs of autocorrelations."""
    count, chains, length = x.shape
    means = x.mean(axis=2, keepdims=True)
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(x - means, padded)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), padded)[:, :length] / length
    variance = covariance[:, :1] + means.var(axis=1, ddof=1)
    correlation = 1 - (covariance[:, :1] * length / (length - 1) - covariance) / variance
    correlation[:, 0] = 1

    lags = 2 * max(1, (length - 1) // 2)
    even = correlation[:, :lags:2]
    pairs = even + correlation[:, 1:lags:2]
    ends = pairs <= 0
    ends[:, -1] = True
    end, rows = ends.argmax(axis=1), np.arange(count)
    body = np.minimum.accumulate(pairs, axis=1).sum(axis=1, where=np.arange(lags // 2) < end[:, None])
    last = np.where(pairs[rows, end] >= 0, even[rows, end], np.maximum(even[rows, end], 0))
    total = chains * length
    return np.where(variance[:, 0] > 0, total / np.maximum(2 * body + last - 1, 1 / np.log10(total)), total)
