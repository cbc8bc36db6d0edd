"""Predictions along one covariate, with 95% bands."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mrdsl.analyses.prediction.predicted import Predicted
from mrdsl.arrays import Floats
from mrdsl.errors import Fault, MrdslError
from mrdsl.inference.estimate import Estimate
from mrdsl.output.labels import axis_words
from mrdsl.output.plots.canvas import COLOURS, MOST_PANELS, Figure, left_out, legend, literal, panels

_IN_A_PANEL, _MOST_TICKS = 4, 400
_FEWEST_FOR_A_CURVE = 8  # points; fewer are drawn apart, with bars
_LINES = ("-", "--", "-.", ":")  # for print without colour


class Curves(NamedTuple):
    """Those of one panel."""

    name: str
    covariate: str
    series: dict[str, list[Estimate]]
    observed: Floats | None


def find_curves(predicted: Predicted) -> Iterator[Curves]:
    """Along the first of the chosen numbers that has several values; or else the first such axis."""
    several = [name for name in (*predicted.observed, *predicted.choices) if predicted.choices[name][1:]]
    if not several:
        raise MrdslError(Fault("a plot needs several values to run along", None, "Give a range, as in weight=10..30."))
    by_name: dict[str, dict[str, list[Estimate]]] = {}
    for own in predicted.rows:
        others = [f"{axis_words(axis)} = {level}" for axis, level in own.row.index.items() if axis != several[0]]
        by_name.setdefault(own.row.name, {}).setdefault(", ".join(others), []).append(own)
    for name, series in by_name.items():
        items = list(series.items())
        for start in range(0, len(items), _IN_A_PANEL):
            yield Curves(name, several[0], dict(items[start : start + _IN_A_PANEL]), predicted.observed.get(several[0]))


def plot_prediction(predicted: Predicted) -> Figure:
    found = list(find_curves(predicted))
    figure, axes = panels(min(len(found), MOST_PANELS), height=3.6, note=left_out(MOST_PANELS, len(found), "The first"))
    for panel, curves in zip(axes, found, strict=False):
        draw_curves(panel, curves)
    return figure


def draw_curves(panel: Any, curves: Curves) -> None:
    handles, first = [], next(iter(curves.series.values()))
    levels = list(dict.fromkeys(own.row.index[curves.covariate] for rows in curves.series.values() for own in rows))
    named = any(isinstance(level, str) for level in levels)
    for i, rows in enumerate(curves.series.values()):
        places = [own.row.index[curves.covariate] for own in rows]
        x = np.array([levels.index(place) for place in places] if named else places, dtype=float)
        value, lower, upper = np.array([(e.estimate, e.lower, e.upper) for e in rows])[np.argsort(x)].T
        value = np.where([rows[j].status == "confounded" for j in np.argsort(x)], np.nan, value)
        if curves.observed is not None and len(levels) >= _FEWEST_FOR_A_CURVE:
            handles += panel.plot(np.sort(x), value, color=COLOURS[i], linestyle=_LINES[i])
            panel.fill_between(np.sort(x), lower, upper, color=COLOURS[i], alpha=0.16, linewidth=0)
        else:
            x = np.sort(x) + (i - (len(curves.series) - 1) / 2) * 0.015 * (np.ptp(x) or 1)
            handles += panel.plot(x, value, "osD^"[i], color=COLOURS[i], markersize=5)
            panel.vlines(x, lower, upper, color=COLOURS[i], linewidth=1.2)
    if named:
        panel.set_xticks(range(len(levels)), [literal(level, 14) for level in levels])
    elif curves.observed is None:
        panel.xaxis.get_major_locator().set_params(integer=True)
    else:
        ticks, span = np.unique(curves.observed[np.isfinite(curves.observed)]), panel.get_xlim()
        ticks = ticks[:: 1 + len(ticks) // _MOST_TICKS]
        panel.vlines(ticks, 0, 0.025, transform=panel.get_xaxis_transform(), color="black", alpha=0.35, linewidth=0.6)
        panel.set_xlim(span)
    if first[0].row.scale == "unit" and np.ptp(panel.get_ylim()) > 0.3:
        panel.set_ylim(0, 1)
    panel.set_ylabel(literal(curves.name), fontsize=10)
    panel.set_xlabel(literal(curves.covariate), fontsize=10)
    legend(panel, handles, list(curves.series))
