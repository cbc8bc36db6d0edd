"""One replicate: draw a data set, and make every fit to it. This is what a worker runs."""

import functools
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mrdsl.bind.derive.rows import Row
from mrdsl.data.dataset import Data
from mrdsl.errors import MrdslError
from mrdsl.inference.estimate import plain
from mrdsl.inference.fitting import fit_problem
from mrdsl.inference.options import Options
from mrdsl.inference.simulation.design import Plan
from mrdsl.inference.simulation.simulate import Simulation, Simulator
from mrdsl.language.syntax.source import Source
from mrdsl.model import Model
from mrdsl.threads import bounded
from mrdsl.workflows.studies.recode import recode
from mrdsl.workflows.studies.settings import Fitting
from mrdsl.workflows.studies.study import Point, Recipe
from mrdsl.workflows.studies.truth import Truths, expression_names, picks

Record = dict[str, Any]
ESTIMATE_FIELDS = ("quantity", "true", "estimate", "se", "lower", "upper", "status")
CHATS = ("deviance_chat", "pearson_chat", "fletcher_chat")
_STATISTICS = ("neg2lnl", "parameters", "aicc", "max_rhat", "min_ess", "divergences")
_SIMULATORS_KEPT = 16
_simulators: dict[tuple[str, int], Simulator] = {}


class Task(NamedTuple):
    recipe: Recipe
    point: Point
    replicate: int  # from 1

    def rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng(
            np.random.SeedSequence(self.recipe.seed, spawn_key=(self.point.number, self.replicate, stream))
        )


@functools.cache
def model_of(source: Source) -> Model:
    return Model(source)


def simulator_for(task: Task) -> Simulator:
    point, key = task.point, (task.recipe.fingerprint, task.point.number)
    # Each replicate has animals of its own, and so covariates of its own.
    if key not in _simulators or point.design.covariates or point.design.varying:
        plan = Plan(**dict(point.design))
        model = model_of(task.recipe.generator).with_codes(plan.first)
        _simulators[key] = Simulator(model.binder, model.derive, point.true, plan, task.rng(0))
        if len(_simulators) > _SIMULATORS_KEPT:
            del _simulators[next(iter(_simulators))]
    return _simulators[key]


def draw(task: Task) -> tuple[Simulation, Truths]:
    simulation = simulator_for(task).draw(task.rng(1))
    return simulation, Truths(simulation.rows, expression_names(task.recipe.fits.values()))


def data_for(recipe: Recipe, name: str, data: Data) -> Data:
    return recode(data, recipe.fits[name].recode, model_of(recipe.sources[name]).graph.unseen)


def is_kept(row: Row, fitting: Fitting) -> bool:
    return any(picks(selector, row) for selector in fitting.keep) if fitting.keep else not row.minor


def run_replicate(task: Task) -> Record:
    start = time.process_time()
    try:
        simulation, truths = draw(task)
    except MrdslError as error:
        fits = dict.fromkeys(task.recipe.fits, failure(error))
    else:
        fits = {name: _attempt(task, name, simulation.data, truths) for name in task.recipe.fits}
    seconds = round(time.process_time() - start, 4)
    return {"point": task.point.number, "replicate": task.replicate, "cpu_seconds": seconds, "fits": plain(fits)}


def _attempt(task: Task, name: str, data: Data, truths: Truths) -> Record:
    try:
        return _fit(task, name, data, truths)
    except (MemoryError, OSError, ImportError):
        raise  # The machine is at fault, so the replicate is left for another run.
    except Exception as error:
        return failure(error)


def _fit(task: Task, name: str, data: Data, truths: Truths) -> Record:
    fitting, model = task.recipe.fits[name], model_of(task.recipe.sources[name])
    data, seed = data_for(task.recipe, name, data), int(task.rng(2).integers(2**31))
    model, options = model.suited(data), Options(seed=seed, cores=1, **fitting.options)
    with bounded(1):
        fit = fit_problem(model, fitting.backend, model.bind(data), options, replicate=True)
    estimates: list[Sequence[Any]] = []
    for found in (found for found in fit.outcome.estimates if is_kept(found.row, fitting)):
        point = found.more.get(fitting.point, found.estimate)
        true = truths.find(found.row, fitting.against)
        estimates.append((found.row.label, true, point, found.se, found.lower, found.upper, found.status))
    record: Record = {"outcome": "ok" if fit.converged else "unconverged", "animals": int(data.animals)}
    record |= {key: value for key, value in fit.outcome.statistics.items() if key in _STATISTICS}
    if fitting.dispersion:
        from mrdsl.gof import dispersion

        record |= {key: value for key, value in dispersion(fit).items() if key in ("deviance", "df", *CHATS)}
    return record | {"message": " ".join(fit.warnings), "estimates": estimates}


def failure(error: Exception) -> Record:
    cause = error.faults[0].cause if isinstance(error, MrdslError) else f"{type(error).__name__}: {error}"
    return {"outcome": "failed", "message": cause, "estimates": []}
