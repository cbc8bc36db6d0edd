"""fit.json: all of a fit that is not in a file of its own, exactly."""

import json
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from importlib import metadata
from platform import python_version
from typing import Any

from mrdsl.bind.derive.rows import Row
from mrdsl.bind.layout import Layout
from mrdsl.inference.estimate import Estimate

RECORD, DATA, CHAINS = "fit.json", "data.json", "chains.nc"
_PACKAGES = ("mrdsl", "numpy", "scipy", "jax", "jaxlib", "pymc", "pytensor", "numba", "nutpie", "arviz")
_NOT_FINITE = "$float"  # JSON has no NaN and no infinity


def dumps(value: Any) -> str:
    return json.dumps(_encoded(value), indent=1, allow_nan=False) + "\n"


def loads(text: str) -> Any:
    return json.loads(text, object_hook=lambda item: float(item[_NOT_FINITE]) if _NOT_FINITE in item else item)


def _encoded(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {key: _encoded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_encoded(item) for item in value]
    return {_NOT_FINITE: str(value)} if isinstance(value, float) and not math.isfinite(value) else value


def store_estimate(estimate: Estimate) -> dict[str, Any]:
    row = estimate.row
    stored = {"name": row.name, "index": row.index, "kind": row.kind, "scale": row.scale, "minor": row.minor}
    numbers = {"estimate": estimate.estimate, "se": estimate.se, "lower": estimate.lower, "upper": estimate.upper}
    return {**stored, "floor": row.floor, **numbers, "status": estimate.status, "more": estimate.more}


def restore_estimate(stored: Mapping[str, Any]) -> Estimate:
    row = Row(*(stored[key] for key in ("name", "index", "kind", "scale", "minor", "floor")))
    return Estimate(row, *(stored[key] for key in ("estimate", "se", "lower", "upper", "status", "more")))


def entry_names(layout: Layout) -> list[str]:
    """A distinct name for each entry of theta."""
    met, names = Counter[str](), []
    for name in layout.theta_names():
        met[name] += 1
        names.append(name if met[name] == 1 else f"{name}#{met[name]}")
    return names


def installed_versions(also: Iterable[str] = ()) -> dict[str, str]:
    found = ((name, next(iter(metadata.distributions(name=name)), None)) for name in (*_PACKAGES, *also))
    return {"python": python_version()} | {name: package.version for name, package in found if package}
