"""Parameters against the numeric covariates that they depend on."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.inference.result import Result
from mrdsl.language.ir.expressions import variables
from mrdsl.output.plots.canvas import (
    COLOURS,
    MOST_PANELS,
    Figure,
    index_words,
    left_out,
    legend,
    literal,
    panels,
    title,
)
from mrdsl.output.plots.curves import Curves, find_curves
from mrdsl.output.plots.estimates import Panel, arrange, draw_series, key

_IN_A_PANEL, _MOST_TICKS = 4, 400


def plot_covariates(fit: Result, names: Collection[str]) -> Figure | None:
    found = [curves for curves in find_curves(fit) if curves.parameter in names]
    of_animals = [
        curves._replace(curves=curves.curves[i : i + _IN_A_PANEL])
        for curves in found
        for i in range(0, len(curves.curves), _IN_A_PANEL)
    ]
    of_occasions = list(_of_occasions(fit, names))
    if not (total := len(of_animals) + len(of_occasions)):
        return None
    notes = ["Bands: 95% intervals, with other covariates at their means. Ticks: the animals."] * bool(found)
    notes += [
        f"The first {len(c.curves)} of {c.total} curves of {c.parameter}." for c in found if len(c.curves) < c.total
    ]
    notes += ["Curves are for the best setting of the indicators."] * bool(found and "settings" in fit.outcome.details)
    if of_occasions:
        notes.append(key([e for panel, *_ in of_occasions for series in panel.series.values() for e in series]))
    notes.append(left_out(MOST_PANELS, total, "The first"))
    figure, axes = panels(min(total, MOST_PANELS), height=3.3, note=" ".join(notes))
    for panel, curves in zip(axes, of_animals, strict=False):
        _draw_curves(panel, curves, fit.problem.profiles.numbers[curves.covariate])
    for panel, (own, covariate, values) in zip(axes[len(of_animals) :], of_occasions, strict=False):
        title(panel, own.name)
        draw_series(panel, own.series, values)
        panel.set_xlabel(literal(covariate), fontsize=9)
    return figure


def _of_occasions(fit: Result, names: Collection[str]) -> Iterator[tuple[Panel, str, Floats]]:
    known = fit.problem.layout.covariates
    for panel in arrange([e for e in fit.outcome.estimates if e.row.kind == "parameter" and e.row.name in names]):
        terms = known.formulas[panel.name].terms if panel.over_time else ()
        used = (name for term in terms for factor in term if not factor.categorical for name in variables(factor.expr))
        for name in dict.fromkeys(used):
            if name in known.by_occasion and (values := known.by_occasion[name].numbers) is not None:
                cells = fit.problem.layout.skeleton.cells[panel.name]
                of_sessions = cells.use.snapped(known.time)[known.time.openings]
                yield panel, name, values if "time" in cells.axes else values[of_sessions]


def _draw_curves(panel: Any, curves: Curves, observed: Floats) -> None:
    handles = []
    for curve, colour in zip(curves.curves, COLOURS, strict=False):
        handles += panel.plot(curves.grid, curve.value, color=colour)
        panel.fill_between(curves.grid, curve.lower, curve.upper, color=colour, alpha=0.16, linewidth=0)
    ticks = np.unique(observed)
    ticks = ticks[:: -(-len(ticks) // _MOST_TICKS)]
    panel.vlines(ticks, 0, 0.025, transform=panel.get_xaxis_transform(), color="black", alpha=0.35, linewidth=0.6)
    title(panel, curves.parameter)
    panel.set_xlabel(literal(curves.covariate), fontsize=9)
    legend(panel, handles, [index_words(curve.levels) for curve in curves.curves])
