"""The options of a fit."""

import math
from dataclasses import dataclass

from mrdsl.errors import Fault, MrdslError, nearest

INTERVALS = ("auto", "wald", "profile", "bootstrap")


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

    def __post_init__(self) -> None:
        least = {"seed": 0, "starts": 1, "replicates": 20, "draws": 10, "tune": 10, "chains": 1, "cores": 1}
        for name, value in ((name, getattr(self, name)) for name in least):
            if value is not None and not (hasattr(value, "__index__") and value >= least[name]):
                raise MrdslError(Fault(f"{name} is {value!r}", None, f"Give a whole number of at least {least[name]}."))
        if self.ci not in INTERVALS:
            raise MrdslError(
                Fault(f"there is no kind of interval called '{self.ci}'", None, nearest(self.ci, INTERVALS))
            )
        if not 1 <= self.chat < math.inf:
            raise MrdslError(Fault(f"c-hat is {self.chat}", None, "Give 1 or more: an estimate below 1 is taken as 1."))
