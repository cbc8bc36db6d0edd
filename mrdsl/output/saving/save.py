"""Saving a fit."""

import io
import json
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

from mrdsl.analyses.posterior.parameters import parameter_values
from mrdsl.data.store import to_json
from mrdsl.inference import containers
from mrdsl.inference.labelled import labelled
from mrdsl.inference.result import Result
from mrdsl.output.saving.folder import FORMAT, replace_fit
from mrdsl.output.saving.record import CHAINS, DATA, RECORD, dumps, entry_names, installed_versions, store_estimate
from mrdsl.output.saving.sheets import csv_text

_OF_THE_MACHINE = ("cores", "progress")  # options that change no number


def save_fit(fit: Result, folder: "str | PathLike[str]") -> None:
    specs = {f"extends-{i}.mr" if i else "spec.mr": file for i, file in enumerate(fit.model.source.files)}
    texts = {name: file.text for name, file in specs.items()} | {
        RECORD: dumps(_record(fit, [{"file": name, "name": file.name} for name, file in specs.items()])),
        DATA: json.dumps(to_json(fit.problem.data)),
        "estimates.json": dumps(fit.to_dict()),
        "estimates.csv": csv_text(fit.estimates.rename_axis("label").reset_index(allow_duplicates=True)),
    }
    files = {name: text.encode(errors="surrogateescape") for name, text in texts.items()}
    if fit.outcome.draws is not None:
        files |= _netcdf(fit)
    replace_fit(Path(folder), files)


def _record(fit: Result, specs: list[dict[str, str]]) -> dict[str, Any]:
    outcome, source = fit.outcome, fit.model.source
    probe = parameter_values(fit.problem, fit.thetas(1))
    return {
        "format": FORMAT,
        "versions": fit.versions or installed_versions(fit.traits.packages),
        "specs": specs,
        "set": source.changes,
        "prior": source.priors,
        "backend": fit.backend,
        "options": {name: value for name, value in asdict(fit.options).items() if name not in _OF_THE_MACHINE},
        "statistics": outcome.statistics,
        "warnings": outcome.warnings,
        "details": outcome.details,
        "rows": [store_estimate(estimate) for estimate in outcome.estimates],
        "posterior": outcome.draws is not None,
        "theta": {
            "names": entry_names(fit.problem.layout),
            "optimum": outcome.theta if outcome.draws is None else None,
            "covariance": outcome.covariance,
            "gives": {label: values[0] for label, values in probe.items()},
        },
    }


def container(fit: Result) -> Any:
    """`fit.idata` without each animal's log-likelihood, which is large and needs theta."""
    assert fit.outcome.draws is not None
    rows = [estimate.row for estimate in fit.outcome.estimates]
    stats = {name: values for name, values in fit.outcome.draws.stats.items() if name != "log_likelihood"}
    return containers.container(*labelled(rows, fit.outcome.draws.values, fit.problem.layout.occasions), stats)


def _netcdf(fit: Result) -> dict[str, bytes]:
    """Made in memory, since HDF5 does not survive a full disk."""
    import xarray

    assert fit.outcome.draws is not None
    draws, chains, named = fit.outcome.draws, io.BytesIO(), io.BytesIO()
    variables = {f"stat_{name}": (("chain", "draw"), values) for name, values in draws.stats.items()}
    arrays = {
        "theta": (("chain", "draw", "entry"), fit.outcome.theta),
        "rows": (("chain", "draw", "row"), draws.values),
    }
    xarray.Dataset(arrays | variables).to_netcdf(chains, engine="h5netcdf")
    containers.save_container(container(fit), named)
    return {CHAINS: chains.getvalue(), "draws.nc": named.getvalue()}
