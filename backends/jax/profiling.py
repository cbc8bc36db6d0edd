"""Which rows get a profile interval, and by which method."""

import contextlib
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.errors import listing
from mrdsl.inference.estimate import Estimate
from mrdsl.inference.intervals import Ranges, Z
from mrdsl.inference.options import Options
from mrdsl.language.ir.evaluate import has_moving_bounds
from mrdsl.progress import skippable
from mrdsl.threads import most_threads

from .large import Large
from .large_profile import CellProfiles
from .newton import Minimum
from .objective import Direct, Laplace
from .profile import ProfileInterval
from .search import Say
from .uncertainty import Uncertainty

_STRIDE = 0.03  # stands in for the error of an estimate on a bound that moves, to start its profile
_MANY = 20  # profiles
_Task = Callable[[], tuple[float, float]]


class Basics(NamedTuple):
    objective: Direct
    best: Minimum
    uncertainty: Uncertainty
    ranges: Ranges
    sampling: Floats  # by row: its variance from the numbers seen


def with_profiles(
    estimates: list[Estimate], basics: Basics, options: Options, say: Say
) -> tuple[list[Estimate], list[str]]:
    """And warnings. Ctrl-C leaves the rest as they were."""
    if options.ci == "wald" or basics.best.failure:
        return estimates, []
    profiler, found = _Profiler(basics, options), list(estimates)
    wanted, done = [i for i, own in enumerate(estimates) if profiler.wants(i, own)], 0
    # Cells that are one value have one profile.
    keys = {i: (estimates[i].row.name, basics.uncertainty.prints[i]) for i in wanted}
    first = {key: i for i, key in reversed(keys.items())}
    with skippable(), profiler.starting(len(first)) as start:
        limits = {key: start(partial(profiler.limits, i, estimates[i])) for i, key in keys.items() if first[key] == i}
        for i in wanted:
            say(f"profile {done + 1} of {len(wanted)}; Ctrl-C gives the fit without the rest")
            low, high = limits[keys[i]]()
            found[i], done = estimates[i]._replace(lower=low, upper=high, more={"interval": "profile"}), done + 1
    return found, list(_warnings([found[i] for i in wanted[:done]], [found[i] for i in wanted[done:]]))


def _warnings(done: list[Estimate], left: list[Estimate]) -> Iterator[str]:
    if unfound := [own.row.label for own in done if math.isnan(own.lower) or math.isnan(own.upper)]:
        yield f"The search for a profile limit failed for {listing(unfound)}. Fix it at some values, and compare AICc."
    if left:
        yield (
            f"The profiles were stopped after {len(done)} of {len(done) + len(left)}. The estimates are whole, but "
            f"these have no interval, or only Wald's: {listing((own.row.label for own in left), 6)}."
        )


class _Profiler:
    def __init__(self, basics: Basics, options: Options) -> None:
        self.basics, self.options, self.objective = basics, options, basics.objective
        parameters = self.objective.program.layout.graph.parameters
        self.moving = {own.name for own in parameters if has_moving_bounds(own)}

    def _moves(self, estimate: Estimate) -> bool:
        return estimate.row.kind == "parameter" and estimate.row.name in self.moving

    def wants(self, i: int, estimate: Estimate) -> bool:
        """A profile knows nothing of the error from the number seen, so rows with that keep their interval."""
        ranges, at_end, value = self.basics.ranges, estimate.status == "boundary", estimate.estimate
        if estimate.row.minor or not math.isfinite(value) or not (at_end or estimate.status == "ok"):
            return False
        if not np.isfinite(ranges.low[i]) if at_end else i in self.objective.program.intercepts.rows:
            return False
        if self.options.ci == "profile":
            return at_end or not self.basics.sampling[i] > 0
        # Bounds that move are those at the estimates, so they do not limit an interval that comes near them.
        near = (
            self._moves(estimate)
            and not ranges.low[i] < value - Z * estimate.se < value + Z * estimate.se < ranges.high[i]
        )
        costly = isinstance(self.objective, Laplace) and estimate.row.kind != "coefficient"
        return (at_end or near) and estimate.row.kind != "derived" and not costly

    @cached_property
    def _of_cells(self) -> CellProfiles:
        assert isinstance(self.objective, Large)
        return CellProfiles(self.objective, self.basics.best, Z * math.sqrt(self.options.chat))

    @contextlib.contextmanager
    def starting(self, count: int) -> Iterator[Callable[[_Task], _Task]]:
        """Gives a way to start a profile, which gives a way to wait for it. Many quick ones share the cores."""
        large = isinstance(self.objective, Large) and self.objective.program.slopes.is_one_call
        if not large or count < _MANY or most_threads() == 1:
            yield cache
            return
        pool, _ = ThreadPoolExecutor(min(most_threads(), 4)), self._of_cells
        try:
            from threadpoolctl import threadpool_limits

            with threadpool_limits(1):
                yield lambda task: pool.submit(task).result
        finally:
            pool.shutdown(cancel_futures=True)

    def limits(self, i: int, estimate: Estimate) -> tuple[float, float]:
        return self._end(i, estimate, -1), self._end(i, estimate, 1)

    def _end(self, i: int, estimate: Estimate, direction: int) -> float:
        share = self.objective.cellwise.share(estimate.row) if isinstance(self.objective, Large) else None
        if share and not math.isnan(end := self._of_cells.end(share, direction)):
            return end
        _, best, found, ranges, _ = self.basics
        own, error = ranges.take(i), found.errors[i]
        if self._moves(estimate):
            own, error = ranges.without(np.array([i])).take(i), np.nan_to_num(estimate.se) or _STRIDE
        profile = ProfileInterval(self.objective, best, found.flat, i, own, self.options.chat)
        return profile.end(estimate.estimate, error, direction)
