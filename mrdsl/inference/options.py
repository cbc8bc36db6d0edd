"""The options of a fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from mrdsl.errors import Fault, MrdslError, nearest
from mrdsl.threads import MOST_WORKERS

INTERVALS = ("auto", "wald", "profile", "bootstrap")
RANGES = {
    "starts": (1, 10_000),
    "peak": (1, 10_000),
    "replicates": (20, 100_000),
    "draws": (10, 1_000_000),
    "tune": (10, 1_000_000),
    "chains": (1, 1_000),
    "cores": (1, MOST_WORKERS),
}
_MOST_STEPS = 5_000_000  # of all chains together


@dataclass(frozen=True)
class Options:
    """Of a fit. A backend reads those that apply to it."""

    seed: int | None = None
    starts: int | None = None
    ci: str = "auto"  # Wald, but a profile for an estimate on a boundary
    replicates: int = 500  # of a bootstrap
    chat: float = 1.0
    draws: int = 2000
    tune: int = 1000
    chains: int = 4
    cores: int | None = None
    progress: bool = False
    peak: int | None = None  # counted from 1, the highest
    start: Sequence[float] | None = None  # a value of theta

    def __post_init__(self) -> None:
        if self.seed is not None and not (hasattr(self.seed, "__index__") and self.seed >= 0):
            raise MrdslError(Fault(f"seed is {self.seed!r}", None, "Give a whole number of at least 0."))
        for name, (least, most) in RANGES.items():
            value = getattr(self, name)
            if value is not None and not (hasattr(value, "__index__") and least <= value <= most):
                remedy = f"Give a whole number of at least {least}, and at most {most:,}."
                raise MrdslError(Fault(f"{name} is {value!r}", None, remedy))
        if (steps := self.chains * (self.tune + self.draws)) > _MOST_STEPS:
            cause = f"{self.chains} chains with warm-up make {steps:,} draws, which are too many to hold"
            raise MrdslError(Fault(cause, None, f"Keep chains times (tune + draws) to at most {_MOST_STEPS:,}."))
        if self.ci not in INTERVALS:
            raise MrdslError(
                Fault(f"there is no kind of interval called '{self.ci}'", None, nearest(self.ci, INTERVALS))
            )
        if not 1 <= self.chat < math.inf:
            raise MrdslError(Fault(f"c-hat is {self.chat}", None, "Give 1 or more: an estimate below 1 is taken as 1."))
