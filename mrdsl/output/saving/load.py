"""Opening a saved fit."""

import io
from collections.abc import Callable
from dataclasses import fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from mrdsl.analyses.posterior.parameters import parameter_values
from mrdsl.arrays import Floats
from mrdsl.bind.binder import Binder
from mrdsl.bind.problem import Problem
from mrdsl.data.store import from_json
from mrdsl.inference.checked import CheckedSpec
from mrdsl.inference.estimate import Draws, Outcome
from mrdsl.inference.options import Options
from mrdsl.inference.result import Result
from mrdsl.language.syntax.source import Source, SpecFile
from mrdsl.output.saving.folder import Stored
from mrdsl.output.saving.record import CHAINS, DATA, RECORD, entry_names, loads, restore_estimate


def load_result(folder: "str | PathLike[str]", check: Callable[[Source], CheckedSpec]) -> Result:
    """`check` makes the model from its text."""
    stored = Stored(Path(folder))
    record = loads(stored.text(RECORD))
    specs = tuple(SpecFile(spec["name"], stored.text(spec["file"])) for spec in record["specs"])
    model, data = (
        check(Source(specs, tuple(record["set"]), tuple(record["prior"]))),
        from_json(loads(stored.text(DATA))),
    )
    model = model.suited_as_before(data)
    # The data were checked when they were fitted, and have their notes.
    bases = record["details"].get("bases")
    problem = (Binder(model.binder.needs, bases) if bases else model.binder).unchecked(data)
    theta, draws = _chains(stored) if record["posterior"] else (np.array(record["theta"]["optimum"], dtype=float), None)
    estimates = [restore_estimate(row) for row in record["rows"]]
    outcome = Outcome(estimates, record["statistics"], record["warnings"], None, record["details"], draws=draws)
    options = {field.name: record["options"].get(field.name, field.default) for field in fields(Options)}
    outcome = _with_theta(outcome, problem, theta, record["theta"])
    return Result(model, record["backend"], problem, Options(**options), outcome, record["versions"])


def _chains(stored: Stored) -> tuple[Floats, Draws]:
    import xarray

    with xarray.open_dataset(io.BytesIO(stored.read(CHAINS)), engine="h5netcdf") as file:
        arrays = {str(name): variable.to_numpy() for name, variable in file.items()}
    stats = {name.removeprefix("stat_"): values for name, values in arrays.items() if name.startswith("stat_")}
    return arrays["theta"], Draws(arrays["rows"], stats)


def _with_theta(outcome: Outcome, problem: Problem, theta: Floats, stored: dict[str, Any]) -> Outcome:
    """Another release may lay theta out otherwise. It is kept only if, put in order, it gives what it gave then."""
    names, places = entry_names(problem.layout), {name: i for i, name in enumerate(stored["names"])}
    if set(names) != set(places):
        return outcome
    order = np.array([places[name] for name in names], dtype=int)
    theta = theta[..., order]
    now = parameter_values(problem, theta[None] if theta.ndim == 1 else theta[0, :1])
    then = np.array(list(stored["gives"].values()), dtype=float)
    if not np.allclose([now.get(label, [np.inf])[0] for label in stored["gives"]], then, rtol=1e-7, equal_nan=True):
        return outcome
    if stored["covariance"] is not None:
        covariance = np.array(stored["covariance"], dtype=float).reshape(len(order), len(order))
        outcome = replace(outcome, covariance=covariance[np.ix_(order, order)])
    return replace(outcome, theta=theta)
