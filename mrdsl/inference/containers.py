"""Draws in ArviZ's containers, under ArviZ 0.23 and ArviZ 1 alike."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from mrdsl.arrays import Floats, Tensor


def _arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0.23 announces ArviZ 1
        import arviz
    return arviz


def _is_old(arviz: Any) -> bool:
    return bool(arviz.__version__.startswith("0."))


def container(
    posterior: Mapping[str, Tensor],
    dims: Mapping[str, Sequence[str]],
    coords: Mapping[str, Any],
    sample_stats: Mapping[str, Tensor],
    log_likelihood: Mapping[str, Tensor] | None = None,
    observed: Mapping[str, tuple[Sequence[str], Tensor]] | None = None,
) -> Any:
    """ArviZ's own container: an InferenceData, or a DataTree in ArviZ 1. Arrays begin with axes (chain, draw)."""
    arviz = _arviz()
    given = {"posterior": posterior, "sample_stats": sample_stats, "log_likelihood": log_likelihood}
    groups = {name: dict(arrays) for name, arrays in given.items() if arrays}
    labels = {"dims": {name: list(axes) for name, axes in dims.items()}, "coords": dict(coords)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(More chains|chain dimension)")  # a guess that the axes are swapped
        made = arviz.from_dict(**groups, **labels) if _is_old(arviz) else arviz.from_dict(groups, **labels)
    if observed:
        import xarray

        # Apart, since the log-likelihood has the same name and other dimensions.
        data = xarray.Dataset(dict(observed))
        data = data.assign_coords({dim: coords.get(str(dim), np.arange(size)) for dim, size in data.sizes.items()})
        if _is_old(arviz):
            made.add_groups(observed_data=data)
        else:
            made["observed_data"] = data
    return made


def save_container(draws: Any, path: str | Path | IO[bytes]) -> None:
    """Write a container as NetCDF, which either version of ArviZ reads."""
    tree = draws.to_datatree() if _is_old(_arviz()) else draws
    tree.to_netcdf(path, engine="h5netcdf")


def load_container(path: str | Path) -> Any:
    """Read a container into memory, leaving the file closed."""
    import xarray

    arviz = _arviz()
    with xarray.open_datatree(path, engine="h5netcdf") as stored:
        tree = stored.load()
    return arviz.from_datatree(tree) if _is_old(arviz) else tree


def psis(log_weights: Floats, relative_efficiency: float = 1.0) -> tuple[Floats, Floats]:
    """Pareto-smooth log importance weights with axes (observation, draw); for LOO they are minus the log likelihood.

    Gives log weights whose exponentials sum to 1 along each row, and each row's Pareto k. A row of equal weights needs
    no smoothing, and has k = 0.
    """
    arviz = _arviz()
    log_weights = np.asarray(log_weights, np.float64)
    smoothed, shape = np.full(log_weights.shape, -np.log(log_weights.shape[1])), np.zeros(len(log_weights))
    for row in np.flatnonzero(~(np.ptp(log_weights, axis=1) < 1e-12)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # k says the same
            smoothed[row], shape[row] = _smooth(arviz, log_weights[row].copy(), relative_efficiency)
    return smoothed, shape


def _smooth(arviz: Any, log_weights: Floats, relative_efficiency: float) -> tuple[Floats, float]:
    if _is_old(arviz):
        return arviz.psislw(log_weights, relative_efficiency)
    from arviz_stats.base import array_stats

    try:
        return array_stats.psislw(-log_weights, r_eff=relative_efficiency)  # ArviZ 1 takes the log likelihood
    except ValueError:  # too few draws, or too few distinct ones, to fit a tail to; ArviZ 0.23 answers thus
        return log_weights - np.logaddexp.reduce(log_weights), np.inf
