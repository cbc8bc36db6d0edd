"""A parameter as a function of a numeric covariate of the animal, with a 95% band."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Floats, Ints
from mrdsl.bind.covariates.places import Profiles
from mrdsl.bind.derive.rows import Level
from mrdsl.bind.weights import numeric
from mrdsl.inference.estimate import Estimate
from mrdsl.inference.intervals import Ranges
from mrdsl.inference.result import Result
from mrdsl.language.ir.evaluate import constant_bounds

POINTS = 41
_DRAWS, _STEP = 1000, 1e-5
_MOST_CURVES = 48  # of one parameter


class Curve(NamedTuple):
    levels: dict[str, Level]
    value: Floats
    lower: Floats  # NaN where there is no band
    upper: Floats


class Curves(NamedTuple):
    parameter: str
    covariate: str
    grid: Floats
    curves: list[Curve]
    total: int  # before some were left out


def find_curves(fit: Result) -> Iterator[Curves]:
    """Over the range of the data, with other numbers at their means and an animal's own random effect at 0."""
    for covariate in fit.covariate_means():
        values = fit.problem.profiles.numbers[covariate]
        grid = np.linspace(values.min(), values.max(), POINTS)
        on_grid = _OnGrid(fit, covariate, grid)
        for name in fit.problem.layout.designs:
            if found := on_grid.curves(name):
                yield found


class _OnGrid:
    def __init__(self, fit: Result, covariate: str, grid: Floats) -> None:
        self.fit, self.layout, self.covariate, self.grid = fit, fit.problem.layout, covariate, grid
        classes = self.layout.classes
        profiles = classes.take(np.repeat(np.arange(len(classes)), POINTS))
        swept = np.broadcast_to(np.tile(grid, len(classes))[:, None], profiles.numbers[covariate].shape)
        self.frame = self.layout.frame(
            Profiles(profiles.classes, profiles.class_of, {**profiles.numbers, covariate: swept})
        )
        self.thetas = fit.thetas(_DRAWS)

    def _at(self, theta: Floats, name: str, cells: Ints) -> Floats:
        """(cell, point)."""
        index = self.layout.skeleton.cells[name].index
        klass, time, slot = np.unravel_index(np.unique(index, return_index=True)[1][cells], index.shape)
        with np.errstate(all="ignore"):
            value = numeric.at_theta(self.layout.skeleton, self.frame, theta)[name]
        value = np.broadcast_to(value, (len(self.frame.class_of), self.layout.occasions, index.shape[2]))
        return value[klass[:, None] * POINTS + np.arange(POINTS), time[:, None], slot[:, None]]

    def curves(self, name: str) -> Curves | None:
        rows = [e for e in self.fit.outcome.estimates if e.row.name == name and e.row.kind == "parameter"]
        known = self.layout.skeleton.cells[name]
        cell_of = {
            known.label(int(c), self.layout.covariates): c for c in np.flatnonzero(self.layout.reach.touched[name])
        }
        if not rows:
            return None
        cells = np.array([cell_of[estimate.row.label] for estimate in rows])
        # At generic values, so that a curve is neither lost nor merged because of what was estimated.
        generic = self._at(np.random.default_rng(0).standard_normal(self.thetas.shape[1:]) / 2, name, cells)
        first = np.sort(np.unique(generic.round(12), axis=0, return_index=True)[1])
        distinct = first[np.ptp(generic[first], axis=1) > 1e-12]
        if not distinct.size:
            return None
        kept = distinct[:_MOST_CURVES]
        own = [rows[i] for i in kept]
        indexes = [_shared([rows[j] for j in np.flatnonzero(abs(generic - generic[i]).max(1) < 1e-11)]) for i in kept]
        bands = self._posterior(name, cells[kept]) if self.fit.outcome.draws else self._wald(name, cells[kept], own)
        return Curves(name, self.covariate, self.grid, list(map(Curve, indexes, *bands)), len(distinct))

    def _posterior(self, name: str, cells: Ints) -> tuple[Floats, Floats, Floats]:
        draws = np.array([self._at(theta, name, cells) for theta in self.thetas])
        lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
        return draws.mean(axis=0), lower, upper

    def _wald(self, name: str, cells: Ints, rows: list[Estimate]) -> tuple[Floats, Floats, Floats]:
        """By the delta method, on the link scale."""
        theta, covariance = self.thetas[0], self.fit.outcome.covariance
        value = self._at(theta, name, cells)
        estimates = self.fit.outcome.estimates
        unsure = any(
            e.row.name.startswith(f"{name}.")
            and self.covariate in e.row.name
            and e.status in ("boundary", "confounded")
            for e in estimates
        )
        if covariance is None or unsure:
            return value, value * np.nan, value * np.nan
        steps = np.eye(len(theta)) * _STEP
        slopes = (
            np.array([self._at(theta + h, name, cells) - self._at(theta - h, name, cells) for h in steps]) / 2 / _STEP
        )
        errors = np.sqrt(np.maximum((np.tensordot(covariance, slopes, 1) * slopes).sum(axis=0), 0))
        errors[[estimate.status != "ok" for estimate in rows]] = np.nan
        ends = {"unit": (0.0, 1.0), "positive": (0.0, np.inf)}.get(rows[0].row.scale, (-np.inf, np.inf))
        low, high = constant_bounds(self.layout.graph.parameter(name)) or ends
        return value, *Ranges(np.array(low), np.array(high), np.array(False)).wald(value, errors)


def _shared(estimates: list[Estimate]) -> dict[str, Level]:
    """The levels that all of these rows have."""
    first = estimates[0].row.index
    return {axis: level for axis, level in first.items() if all(e.row.index[axis] == level for e in estimates)}
