"""What a backend gives back."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from mrdsl.arrays import Floats
from mrdsl.bind.derive.rows import Row

Status = Literal["ok", "fixed", "boundary", "confounded"]


class Estimate(NamedTuple):
    """NaN stands for what cannot be given."""

    row: Row
    estimate: float
    se: float
    lower: float
    upper: float
    status: Status
    more: Mapping[str, Any] = {}  # median, rhat and ess of a posterior; how an interval was made, if not by Wald

    def to_dict(self) -> dict[str, Any]:
        fields = {"estimate": self.estimate, "se": self.se, "lower": self.lower, "upper": self.upper}
        return plain(
            {"name": self.row.name, "index": dict(self.row.index), **fields, "status": self.status, **self.more}
        )


class Draws(NamedTuple):
    values: Floats  # (chain, draw, row)
    stats: Mapping[str, Any]  # the sampler's own, each (chain, draw)


@dataclass(frozen=True, eq=False)
class Outcome:
    estimates: list[Estimate]
    statistics: dict[str, Any]  # `fit` in the JSON
    warnings: list[str]
    theta: Any  # at the optimum; or (chain, draw, entry)
    details: dict[str, Any] = field(default_factory=dict)  # further keys of the JSON
    covariance: Floats | None = None  # of theta, at the optimum
    draws: Draws | None = None
    present: Floats | None = None  # with a pool, (draw or 1, group): the animals that could ever have been seen


def plain(value: Any) -> Any:
    """As JSON can hold it: Python's own numbers, and None for what is not finite."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value
