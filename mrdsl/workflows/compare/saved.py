"""A comparison in a folder: compare.json, and beside it each model as a saved fit, best first."""

import json
from pathlib import Path

import numpy as np

from mrdsl.fit import Fit
from mrdsl.model import load_fit
from mrdsl.workflows.compare.pooled import averaged
from mrdsl.workflows.compare.result import Comparison
from mrdsl.writing import MANIFEST, refusal

TABLE = "compare.json"
_AGAIN = "Run `mrdsl compare ... --out DIR` again."


def model_folder(folder: Path, rank: int) -> Path:
    return folder / f"model-{rank}"


def save_fits(comparison: Comparison, folder: Path) -> None:
    for rank, fit in enumerate(comparison.fits.values(), 1):
        fit.save(model_folder(folder, rank))


def load_either(folder: Path) -> Fit | Comparison:
    """A folder that holds a fit is that fit, whatever else is in it."""
    return _load(folder) if (folder / TABLE).is_file() and not (folder / MANIFEST).exists() else load_fit(folder)


def _load(folder: Path) -> Comparison:
    try:
        stored = json.loads((folder / TABLE).read_bytes())
        version, models, tests, warnings = (stored[key] for key in ("format", "models", "tests", "warnings"))
        labels = [row["model"] for row in models]
    except (ValueError, KeyError, TypeError):
        raise refusal(folder / TABLE, "this is not a comparison that mrdsl wrote", _AGAIN) from None
    if version != 1:
        raise refusal(
            folder / TABLE, f"this comparison is in format {version}, and this mrdsl knows 1", "Upgrade mrdsl."
        )
    if not model_folder(folder, 1).is_dir():
        raise refusal(folder, "this holds the table of a comparison, but not its fits", _AGAIN)
    fits = {label: load_fit(model_folder(folder, rank)) for rank, label in enumerate(labels, 1)}
    for rank, (row, fit) in enumerate(zip(models, fits.values(), strict=True), 1):
        if any(row[key] != fit.statistics.get(key) for key in ("neg2lnl", "parameters", "dic") if key in row):
            raise refusal(model_folder(folder, rank), f"this is not the fit that {TABLE} lists", _AGAIN)
    ranked = [row for row in models if "weight" in row and row["delta"] is not None]
    weights = np.array([row["weight"] for row in ranked])
    estimates = list(averaged([fits[row["model"]] for row in ranked], weights, [])) if ranked else []
    return Comparison(fits, models, tests, estimates, warnings)
