"""The marginal likelihood of a model from its draws, by bridge sampling (Meng and Wong 1996)."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import brentq
from scipy.special import expit

from mrdsl.arrays import Floats

from .convergence import effective_size
from .nuts import Samples

_PROPOSALS_FOR_EACH_DRAW = 4  # they cost far less than draws do


def log_evidence(samples: Samples, rng: np.random.Generator) -> tuple[float, float]:
    """The log of the integral of the model's density, and its standard error. The priors must be proper.

    The first half of each chain shapes a normal proposal, and the second half bridges to it. Where the draws are too
    few or too poor for that, the standard error is infinite.
    """
    chains, length, size = samples.points.shape

    def log_density(points: Floats) -> Floats:
        values = samples.log_density.evaluate(points)[0]
        return np.where(np.isfinite(values), values, -np.inf)

    if not size:
        return float(log_density(np.empty((1, 0)))[0]), 0.0
    shaping, draws = (part.reshape(-1, size) for part in np.split(samples.points, [(length + 1) // 2], axis=1))
    if not len(draws) or np.ptp(shaping, axis=0).min() == 0:
        return np.nan, np.inf
    mean, root = shaping.mean(axis=0), np.linalg.cholesky(_covariance(shaping))
    log_scale = np.log(np.diag(root)).sum() + size / 2 * np.log(2 * np.pi)

    def log_ratio(points: Floats, standard: Floats) -> Floats:
        return log_density(points) + 0.5 * (standard**2).sum(axis=1) + log_scale

    noise = rng.standard_normal((_PROPOSALS_FOR_EACH_DRAW * len(draws), size))
    at_proposals = log_ratio(mean + noise @ root.T, noise)
    at_draws = log_ratio(draws, solve_triangular(root, (draws - mean).T, lower=True).T)
    return _bridge(at_draws.reshape(chains, -1), at_proposals)


def _covariance(points: Floats) -> Floats:
    """Shrunk a little towards its diagonal, so that it has full rank however few the points."""
    covariance = np.atleast_2d(np.cov(points, rowvar=False))
    shrinkage = 1 / (len(points) + 1) if len(points) > 2 * points.shape[1] else 0.5
    return (1 - shrinkage) * covariance + shrinkage * np.diag(np.diag(covariance))


def _bridge(at_draws: Floats, at_proposals: Floats) -> tuple[float, float]:
    """Solve for the optimal bridge, given log(density / proposal). The error is Frühwirth-Schnatter's (2004)."""
    log_odds = np.log(effective_size(at_draws) / len(at_proposals))

    def terms(estimate: float) -> tuple[Floats, Floats]:
        return expit(at_proposals + log_odds - estimate), np.exp(log_odds) * expit(estimate - log_odds - at_draws)

    def gap(estimate: float) -> float:
        proposed, drawn = terms(estimate)
        return float(proposed.mean() - drawn.mean())

    finite = at_proposals[np.isfinite(at_proposals)]
    if not len(finite):
        return np.nan, np.inf
    estimate = brentq(gap, min(finite.min(), at_draws.min()) - 50, max(finite.max(), at_draws.max()) + 50)
    proposed, drawn = terms(estimate)
    if not (proposed.any() and drawn.any()):
        return float(estimate), np.inf
    proposed, drawn = proposed / proposed.mean(), drawn / drawn.mean()
    return float(estimate), float(np.sqrt(proposed.var() / len(proposed) + drawn.var() / effective_size(drawn)))
