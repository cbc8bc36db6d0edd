"""Each row's range, and intervals made on the scale that respects it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Bools, Floats, Ints
from mrdsl.bind.derive.rows import Row
from mrdsl.bind.layout import Layout
from mrdsl.bind.parameters.theta import Role
from mrdsl.bind.weights import numeric
from mrdsl.language.ir.evaluate import constant_bounds, logistic

Z = 1.959963984540054  # for 95%
_ROUNDING, _NEAR_END = 1e-9, 1e-4


class Ranges(NamedTuple):
    """By row. A link takes the range to the whole line: a logit, a log, or nothing."""

    low: Floats
    high: Floats
    log_normal: Bools  # derived quantities with one bound: the interval is that of a log-normal with their error

    def take(self, rows: int | Ints) -> "Ranges":
        return Ranges(*(field[rows] for field in self))  # type: ignore[index,arg-type]

    def without(self, rows: Ints) -> "Ranges":
        """With no bounds on these rows."""
        if not rows.size:
            return self
        low, high = self.low.copy(), self.high.copy()
        low[rows], high[rows] = -np.inf, np.inf
        return self._replace(low=low, high=high)

    def link(self, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            below = np.where(np.isfinite(self.high), np.log(self.high - values), 0)
            return np.where(np.isfinite(self.low), np.log(values - self.low) - below, values)

    def slope(self, values: Floats) -> Floats:
        """Of the link."""
        with np.errstate(all="ignore"):
            return np.where(np.isfinite(self.low), 1 / (values - self.low) + 1 / (self.high - values), 1.0)

    def inverse(self, linked: Floats) -> Floats:
        with np.errstate(all="ignore"):
            above = np.where(np.isfinite(self.high), (self.high - self.low) * logistic(linked), np.exp(linked))
            return np.where(np.isfinite(self.low), self.low + above, linked)

    def margin(self, values: Floats) -> Floats:
        """How far each value is from the nearer end of its range, as a share of the range where that is finite."""
        width = self.high - self.low
        return np.minimum(values - self.low, self.high - values) / np.where(np.isfinite(width), width, 1)

    def unsettled(self, values: Floats, leak: Floats, size: Floats) -> tuple[Bools, Bools]:
        """Which rows are on a boundary, and which others the likelihood is flat in. `size` is the length of a row's
        gradient, and `leak` that of its part along the directions without curvature."""
        margin = self.margin(values)
        with np.errstate(invalid="ignore"):  # Rounding can put a value exactly at its end, where its gradient is 0 too.
            boundary = (margin < _NEAR_END) & ((leak * self.slope(values) > 1e-2) | (margin <= 1e-13))
        boundary |= (margin < 1e-7 * np.maximum(self.low, 0)) & np.isfinite(self.low)
        return boundary, ~boundary & (leak > 1e-3 * size) & (leak > 1e-6)

    def wald(self, values: Floats, errors: Floats) -> tuple[Floats, Floats]:
        with np.errstate(all="ignore"):
            spread = errors * self.slope(values)
            spread = np.where(self.log_normal, np.sqrt(np.log1p(spread**2)), spread)
            lower, upper = self.inverse(self.link(values) + np.multiply.outer((-Z, Z), spread))
            return lower, upper


def of_scales(rows: Sequence[Row], values: Floats) -> Ranges:
    low = np.array([-np.inf if row.scale == "real" else row.floor for row in rows])
    high = np.array([1.0 if row.scale == "unit" else np.inf for row in rows])
    # An expected number can fall short of the number seen; then that is no bound on it.
    low = np.where((low > 0) & (values < low * (1 - 1e-9)), 0.0, low)
    # A range that was found by trial yields to an estimate outside it.
    low, high = np.where(values < -_ROUNDING, -np.inf, low), np.where(values > 1 + _ROUNDING, np.inf, high)
    high = np.where(np.isinf(low), np.inf, high)
    return Ranges(low, high, np.array([row.kind == "derived" and row.scale == "positive" for row in rows], dtype=bool))


def find_ranges(layout: Layout, rows: Sequence[Row], theta: Floats, values: Floats) -> Ranges:
    """For all the rows of a result."""
    low, high, log_normal = of_scales(rows, values)
    for parameter in layout.graph.parameters:
        if parameter.bounds:
            own = [i for i, row in enumerate(rows) if row.name == parameter.name and row.kind == "parameter"]
            low[own], high[own] = _bounds(layout, parameter.name, theta)
            if bounds := constant_bounds(parameter):
                baseline = [i for i, row in enumerate(rows) if row.name == f"{parameter.name}.baseline"]
                low[baseline], high[baseline] = bounds
    correlations = {name for place in layout.places(Role.CORRELATION) for name in layout.names_of_place[place]}
    own = [i for i, row in enumerate(rows) if row.name in correlations]
    low[own], high[own] = -1, 1
    return Ranges(low, high, log_normal)


def _bounds(layout: Layout, name: str, theta: Floats) -> tuple[Floats, Floats]:
    """Those of each reported cell of a `between`, at the estimates."""
    skeleton, frame = layout.skeleton, layout.report_frame
    cells, ends = skeleton.cells[name], numeric.bounds_at(skeleton, frame, theta, name)
    cell, *ends = np.broadcast_arrays(frame.spreads[name].cell, *ends)
    first = np.unique(cell, return_index=True)[1][cells.reported(layout.reach.touched[name])]
    return ends[0].ravel()[first], ends[1].ravel()[first]
