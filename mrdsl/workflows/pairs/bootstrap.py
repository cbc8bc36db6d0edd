"""The three parametric bootstraps: at the estimates, with rho at 0, and with gamma at 0 (sections 3.2.3 and 3.2.4)."""

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.errors import MrdslError
from mrdsl.executor import run_tasks
from mrdsl.inference.backend import MAXIMISER, load_backend
from mrdsl.inference.options import Options
from mrdsl.workflows.pairs.estimators import Values, estimate, library_model
from mrdsl.workflows.pairs.simulate import PairDesign, draw

_IN_A_TASK = 100


class PairBatch(NamedTuple):
    design: PairDesign
    values: Values
    seed: tuple[int, int]
    draws: range


def refit(batch: PairBatch) -> list[tuple[float, float]]:
    model, backend, options = library_model("cjs_sex"), load_backend(MAXIMISER), Options(seed=0, starts=1, ci="wald")
    found = [(math.nan, math.nan)] * len(batch.draws)
    for i, number in enumerate(batch.draws):
        sightings = draw(batch.design, batch.values, np.random.default_rng([*batch.seed, number]))
        with contextlib.suppress(MrdslError):
            # Bound so, all draws share one layout whichever cohorts are empty, and a fit takes a third of the time.
            problem = model.binder.unchecked(sightings.data(), any_release=True)
            outcome = backend.fit(model.module(MAXIMISER), problem, options)
            if outcome.statistics["converged"]:
                found[i] = estimate(outcome, sightings.counts)[2:]
    return found


def resample(design: PairDesign, settings: list[Values], draws: int, seed: int, **where: Any) -> Floats:
    """(setting, draw, rho or gamma), NaN where a draw gave no estimate. `where` is for run_tasks."""
    batches = [
        PairBatch(design, values, (seed, i), range(draws)[start : start + _IN_A_TASK])
        for i, values in enumerate(settings)
        for start in range(0, draws, _IN_A_TASK)
    ]
    done = dict(run_tasks(refit, batches, **where))
    return np.reshape([pair for place in range(len(batches)) for pair in done[place]], (len(settings), draws, 2))


def summarise(found: float, at_estimate: Floats, at_zero: Floats) -> dict[str, float]:
    """The percentile interval, and the two-sided test of 0 (eq. 3.18 and 3.19)."""
    at_estimate, at_zero = (drawn[~np.isnan(drawn)] for drawn in (at_estimate, at_zero))
    if math.isnan(found) or min(len(at_estimate), len(at_zero)) < 2:
        return dict.fromkeys(("se", "lower", "upper", "p_value"), math.nan)
    # The (draws + 1) * share-th value, so that few draws do not narrow the interval.
    lower, upper = np.quantile(at_estimate, [0.025, 0.975], method="weibull").tolist()
    p_value = float(np.mean(abs(at_zero) > abs(found)))
    return {"se": float(at_estimate.std(ddof=1)), "lower": lower, "upper": upper, "p_value": p_value}
