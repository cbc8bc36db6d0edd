"""The test that some multinomial samples are mixtures of others, the bases (Yantis, Meyer & Smith 1991).

A table here is by (sample, outcome), with the mixtures first and the bases last."""

import numpy as np

from mrdsl.analyses.gof.contingency import (
    COLUMNS,
    LEAST_EXPECTED,
    ROWS,
    Component,
    expected_counts,
    merged,
    sparsest,
    thinner_axis,
)
from mrdsl.arrays import Floats

_STARTS = 16  # the likelihood of a mixture can have several peaks
_EM_STEPS = 150
_NONE = 1e-4  # a weight of fewer animals than this is 0
_PRECISION = {"ftol": 1e-14, "gtol": 1e-6, "maxcor": 30}  # enough for the three decimals that are printed


def mixture_test(mixtures: Floats, bases: Floats) -> Component | None:
    """Pearson's test, after pooling. Both arrays are counts by (sample, outcome). None if there is no test."""
    # A base with no animals could have any distribution, and so could explain any mixture.
    if not (mixtures.any() and bases.any(axis=1).all()):
        return None
    table = _pooled(np.vstack([mixtures, bases]), len(bases))
    table = table[table.any(axis=1)][:, table.any(axis=0)]
    # Each mixture has (outcomes - 1) free cells, and spends (bases - 1) of them on its weights.
    df = (table.shape[ROWS] - len(bases)) * (table.shape[COLUMNS] - len(bases))
    if df <= 0:
        return None
    weights, expected = fitted(table, len(bases))
    possible = expected > 0
    statistic = float(((table - expected)[possible] ** 2 / expected[possible]).sum())
    return Component(statistic, df, at_zero=int((weights < _NONE).sum()))


def _pooled(table: Floats, bases: int) -> Floats:
    """As `pooled_by_size`, but no base is merged, and there remain one mixture and one more outcome than bases."""
    while axes := [axis for axis in (ROWS, COLUMNS) if table.shape[axis] > bases + 1]:
        mixtures = len(table) - bases
        # Only merging columns can help a sparse base. When that is over, look at the mixtures alone.
        expected = expected_counts(table) if COLUMNS in axes else expected_counts(table)[:mixtures]
        cell = sparsest(expected)
        if expected[cell] >= LEAST_EXPECTED:
            break
        if cell[ROWS] >= mixtures:
            axis = COLUMNS
        elif len(axes) == 1:
            axis = axes[0]
        else:
            axis = thinner_axis(table, cell)
        table = merged(table, axis, cell[axis], among=mixtures if axis == ROWS else table.shape[COLUMNS])
    return table


def fitted(table: Floats, bases: int) -> tuple[Floats, Floats]:
    """At the maximum of the likelihood of all the samples together: the weights by (mixture, base), in animals, and
    the expected counts by (sample, outcome).

    EM finds the highest peak cheaply, but crawls where a weight tends to 0, which is common. L-BFGS ends the climb."""
    weights, shares = _best_start(table, bases)
    return _climbed(table, weights, shares)


def _best_start(table: Floats, bases: int) -> tuple[Floats, Floats]:
    """After EM from many starts at once: the weights by (mixture, base), in animals, and shares by (base, outcome)."""
    from scipy.special import xlogy

    mixed, pure = table[:-bases], table[-bases:]
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.ones(bases), (_STARTS, len(mixed)))  # (start, mixture, base)
    shares = rng.dirichlet(np.ones(table.shape[COLUMNS]), (_STARTS, bases))  # (start, base, outcome)
    for _ in range(_EM_STEPS):
        # Deal the animals of each mixture to the bases, then count them by mixture and by outcome.
        ratio = _ratio(mixed, weights @ shares)  # (start, mixture, outcome)
        by_outcome = pure + shares * (weights.swapaxes(1, 2) @ ratio)
        weights = weights * (ratio @ shares.swapaxes(1, 2))
        shares = by_outcome / by_outcome.sum(axis=2, keepdims=True)
    log_likelihood = xlogy(mixed, weights @ shares).sum(axis=(1, 2)) + xlogy(pure, shares).sum(axis=(1, 2))
    best = log_likelihood.argmax()
    return weights[best], shares[best]


def _climbed(table: Floats, weights: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """The weights and the expected counts at the nearest peak.

    The counts are taken as Poisson, which has the same maximum and needs nothing to sum to 1. The search is over the
    square roots of counts, so that a weight of 0 is an ordinary point and not a boundary."""
    from scipy.optimize import minimize
    from scipy.special import kl_div

    mixtures, bases = weights.shape
    sizes = table[mixtures:].sum(axis=1, keepdims=True)  # (base, 1)

    def unpacked(roots: Floats) -> tuple[Floats, Floats, Floats]:
        """The weights, the shares and the expected table."""
        counts = roots**2
        weights = counts[: mixtures * bases].reshape(mixtures, bases)
        shares = counts[mixtures * bases :].reshape(bases, -1) / sizes
        return weights, shares, np.vstack([weights @ shares, sizes * shares])

    def half_deviance_and_gradient(roots: Floats) -> tuple[float, Floats]:
        weights, shares, expected = unpacked(roots)
        slope = 1 - _ratio(table, expected)  # in each expected count
        by_weight = slope[:mixtures] @ shares.T
        by_base = slope[mixtures:] + weights.T @ slope[:mixtures] / sizes
        return kl_div(table, expected).sum(), 2 * roots * np.concatenate([by_weight.ravel(), by_base.ravel()])

    # A root that EM has taken to 0 would have no slope, and could never come back.
    start = np.sqrt(np.concatenate([weights.ravel(), (sizes * shares).ravel()]) + 1e-3)
    peak = minimize(half_deviance_and_gradient, start, jac=True, method="L-BFGS-B", options=_PRECISION)
    weights, _, expected = unpacked(peak.x)
    return weights, expected


def _ratio(observed: Floats, expected: Floats) -> Floats:
    """0 where nothing is observed, even if nothing is expected."""
    return observed / np.where(observed > 0, expected, 1)
