"""Measures of performance, each with its Monte Carlo error (Morris, White & Crowther 2019)."""

import math

import numpy as np

from mrdsl.arrays import Floats

Measures = dict[str, float]


def mean(name: str, values: Floats) -> Measures:
    """Of the values that exist."""
    values = values[np.isfinite(values)]
    count = len(values)
    error = values.std(ddof=1) / math.sqrt(count) if count > 1 else math.nan
    return {name: float(values.mean()) if count else math.nan, f"{name}_mce": float(error)}


def share(name: str, hits: Floats) -> Measures:
    value = float(hits.mean()) if len(hits) else math.nan
    return {name: value, f"{name}_mce": math.sqrt(value * (1 - value) / max(len(hits), 1))}


def median(name: str, values: Floats) -> Measures:
    """The rank of the true median is binomial, so the error is read from the quantiles two of its deviations away."""
    values = values[np.isfinite(values)]
    if len(values) < 4:
        return {name: float(np.median(values)) if len(values) else math.nan, f"{name}_mce": math.nan}
    low, middle, high = np.quantile(values, 0.5 + np.array([-1, 0, 1]) / math.sqrt(len(values)))
    return {name: float(middle), f"{name}_mce": float(high - low) / 4}


def performance(true: Floats, estimate: Floats, se: Floats, lower: Floats, upper: Floats) -> Measures:
    """Of one estimate over replicates. The truth may differ between them, as an abundance does."""
    error, count = estimate - true, len(estimate)
    # Relative to a truth of 0 there is no answer, and leaving those replicates out would give a wrong one.
    relative = error / true if (true != 0).all() else np.zeros(0)
    spread = float(estimate.std(ddof=1)) if count > 1 else math.nan
    has_interval = ~(np.isnan(lower) | np.isnan(upper))
    judged = has_interval & ~np.isnan(true)
    return {
        "used": count,
        "intervals": int(has_interval.sum()),
        "true": mean("true", true)["true"],
        **mean("mean", estimate),
        **mean("bias", error),
        **mean("relative_bias", relative),
        "sd": spread,
        "sd_mce": spread / math.sqrt(2 * max(count - 1, 1)),
        **mean("se", se),
        **mean("mse", error**2),
        **mean("relative_mse", relative**2),
        **mean("width", upper - lower),
        **share("coverage", ((lower <= true) & (true <= upper))[judged].astype(float)),
    }
