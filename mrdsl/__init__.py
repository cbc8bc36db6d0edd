"""A language for mark-recapture models, compiled to JAX and PyMC."""

import importlib
from typing import Any

# Each is imported when first used, so that the command starts fast.
_EXPORTS = {
    "load": "mrdsl.model",
    "parse": "mrdsl.model",
    "compare": "mrdsl.workflows.compare.comparison",
    "Model": "mrdsl.model",
    "Fit": "mrdsl.fit",
    "load_fit": "mrdsl.model",
    "read": "mrdsl.data.reader",
    "pairs": "mrdsl.workflows.pairs",
    "simulate_pairs": "mrdsl.workflows.pairs",
    "Data": "mrdsl.data.dataset",
    "MrdslError": "mrdsl.errors",
    "SpecError": "mrdsl.errors",
    "DataError": "mrdsl.errors",
}
__all__ = sorted(_EXPORTS)


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module 'mrdsl' has no attribute {name!r}")
    return getattr(importlib.import_module(_EXPORTS[name]), name)


def __dir__() -> list[str]:
    return __all__
