"""The deviance of data that the fitted model itself produced."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from mrdsl.backend import Options
from mrdsl.executor import run_tasks
from mrdsl.gof.chat import fitted_table
from mrdsl.results.bootstrap import Batch, batches, replicate_fits

if TYPE_CHECKING:
    from mrdsl.results.fit import Fit


def deviances(task: tuple[Batch, tuple[str, ...]]) -> list[float]:
    batch, groups = task
    return [fitted_table(fit, groups).deviance for fit in replicate_fits(batch) if fit]


def bootstrap(fit: "Fit", groups: tuple[str, ...], options: Options, **where: Any) -> dict[str, Any]:
    """`where` is for run_tasks."""
    done = run_tasks(deviances, [(batch, groups) for batch in batches(fit, options)], **where)
    drawn, observed = np.sort([one for _, some in done for one in some]), fitted_table(fit, groups).deviance
    mean = float(drawn.mean()) if drawn.size else math.nan
    # A saturated model leaves nothing but rounding to compare.
    informative = mean > 1e-4
    return {
        "replicates": len(drawn),
        "failed": options.replicates - len(drawn),
        "seed": options.seed,
        "deviance": observed,
        "mean_deviance": mean,
        "chat": observed / mean if informative else math.nan,
        "p_value": (1 + int((drawn >= observed - 1e-6).sum())) / (1 + len(drawn)) if informative else math.nan,
    }
