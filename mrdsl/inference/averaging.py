"""Weighing models by AICc, and averaging their estimates (Burnham & Anderson 2002)."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.inference.estimate import Estimate, Status
from mrdsl.inference.intervals import Ranges

NEGLIGIBLE = 0.01  # the weight of a model, or of a setting of the indicators


def aicc(neg2lnl: float, parameters: int, sample_size: float) -> float:
    """NaN where the sample is too small for the correction."""
    spare = sample_size - parameters - 1
    return neg2lnl + 2 * parameters + 2 * parameters * (parameters + 1) / spare if spare > 0 else math.nan


def akaike_weights(criteria: Sequence[float]) -> Floats:
    values = np.nan_to_num(np.array(criteria, dtype=float), nan=1e300)
    odds = np.exp((values.min() - values) / 2)
    return odds / odds.sum()


def average(estimates: Sequence[Estimate], weights: Floats) -> Estimate:
    """One quantity over several models. Its error includes how much they disagree."""
    row, statuses = estimates[0].row, np.array([estimate.status for estimate in estimates])
    weights = weights / weights.sum()
    confounded = weights[statuses == "confounded"].sum() > NEGLIGIBLE
    if not confounded:
        weights = np.where(statuses == "confounded", 0, weights) / weights[statuses != "confounded"].sum()
    values = np.array([estimate.estimate for estimate in estimates])
    values = np.where(weights > 0, values, 0)  # One that is left out may have none.
    mean = float(weights @ values)
    errors = np.nan_to_num([estimate.se for estimate in estimates])
    error = math.sqrt(weights @ (errors**2 + (values - mean) ** 2))
    status: Status = "confounded" if confounded else "ok"
    if status == "ok" and (statuses == "fixed").all() and np.ptp(values) == 0:
        status = "fixed"
    elif status == "ok" and weights[statuses == "boundary"].sum() > 0.5:
        status = "boundary"
    if status != "ok":
        return Estimate(row, mean, math.nan, math.nan, math.nan, status)
    # Models may know different ranges for one quantity. The widest holds them all.
    row = replace(
        row, scale=max((estimate.row.scale for estimate in estimates), key=("unit", "positive", "real").index)
    )
    low = -np.inf if row.scale == "real" else row.floor * (mean > row.floor)
    log_normal = row.kind == "derived" and row.scale == "positive"
    own = Ranges(np.array(low), np.array(1.0 if row.scale == "unit" else np.inf), np.array(log_normal))
    lower, upper = own.wald(np.array(mean), np.array(error))
    return Estimate(row, mean, error, float(lower), float(upper), status)
