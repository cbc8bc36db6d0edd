"""The deviance of data that the fitted model itself produced."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.data.dataset import Data
from mrdsl.errors import MrdslError
from mrdsl.executor import run_tasks
from mrdsl.gof.chat import fitted_table
from mrdsl.simulation.simulate import replicate

if TYPE_CHECKING:
    from mrdsl.model import Model
    from mrdsl.results.fit import Fit

_IN_A_TASK = 25


class Batch(NamedTuple):
    model: "Model"
    data: Data
    theta: Floats
    groups: tuple[str, ...]
    starts: int | None
    seed: int
    replicates: range


def refit(batch: Batch) -> list[float]:
    """The deviance of each replicate; NaN where it could not be fitted."""
    problem, found = batch.model.bind(batch.data), []
    for number in batch.replicates:
        try:
            data = replicate(problem, batch.theta, np.random.default_rng([batch.seed, number]))
            fit = batch.model.fit(data, ci="wald", starts=batch.starts)
            found.append(fitted_table(fit, batch.groups).deviance if fit.converged else math.nan)
        except MrdslError:
            found.append(math.nan)
    return found


def bootstrap(fit: "Fit", groups: tuple[str, ...], replicates: int, seed: int, **where: Any) -> dict[str, Any]:
    """`where` is for run_tasks."""
    numbers = [range(replicates)[start : start + _IN_A_TASK] for start in range(0, replicates, _IN_A_TASK)]
    study = (fit.model, fit.problem.data, fit.outcome.theta, groups, fit.options.starts, seed)
    done = dict(run_tasks(refit, [Batch(*study, own) for own in numbers], **where))
    drawn = np.concatenate([done[place] for place in range(len(numbers))])
    drawn, observed = drawn[~np.isnan(drawn)], fitted_table(fit, groups).deviance
    mean = float(drawn.mean()) if drawn.size else math.nan
    # A saturated model leaves nothing but rounding to compare.
    informative = mean > 1e-4
    return {
        "replicates": len(drawn),
        "failed": replicates - len(drawn),
        "seed": seed,
        "deviance": observed,
        "mean_deviance": mean,
        "chat": observed / mean if informative else math.nan,
        "p_value": (1 + int((drawn >= observed - 1e-6).sum())) / (1 + len(drawn)) if informative else math.nan,
    }
