"""The deviance of data that the fitted model itself produced."""

import math
from typing import Any

import numpy as np

from mrdsl.analyses.bootstrap import Batch, batches, replicate_fits
from mrdsl.analyses.gof.chat import fitted_table
from mrdsl.executor import run_tasks
from mrdsl.inference.options import Options
from mrdsl.inference.result import Result


def deviances(task: tuple[Batch, tuple[str, ...]]) -> list[float]:
    batch, groups = task
    return [fitted_table(fit, groups).deviance for fit in replicate_fits(batch) if fit.converged]


def bootstrap(fit: Result, groups: tuple[str, ...], options: Options, **where: Any) -> dict[str, Any]:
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
