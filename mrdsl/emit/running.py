"""What the generated modules of every backend import."""

from collections.abc import Callable, Mapping

from mrdsl.arrays import Tensor
from mrdsl.bind.parameters.frame import Frame
from mrdsl.language.syntax.source import Source, SpecFile

__all__ = ["Site", "SiteValues", "Source", "SpecFile"]


class SiteValues:
    """Gives the parameters and data that one expression reads, lined up with the edges on which it stands."""

    def __init__(self, values: Mapping[str, Tensor], frame: Frame, index: int, take: Callable[..., Tensor]) -> None:
        self._take = take
        self._values, self._lookups, self._known = values, frame.lookups[index], frame.known[index]
        self.occasions = frame.opens

    def __call__(self, name: str) -> Tensor:
        if name in self._known:
            # A backend may put None for what is 1 throughout, as dt so often is.
            return 1.0 if self._known[name] is None else self._known[name]
        return self._take(self._values[name.partition("[")[0]], self._lookups[name])


Site = SiteValues  # as modules compiled by 0.2.0 call it
