"""A study's summaries as figures: a panel for each quantity, with bars of two Monte Carlo errors."""

import io
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mrdsl.workflows.studies.study import Study
from mrdsl.workflows.studies.tables import Tables

_MOST_PANELS = 30
_MOST_COLUMNS = 5
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "osD^v"
_SHARES = ("coverage", "power")


class Plot(NamedTuple):
    file: str
    table: str
    measure: str
    title: str
    ideal: float | None


_PLOTS = (
    Plot("bias", "summary", "bias", "Bias", 0),
    Plot("relative_bias", "summary", "relative_bias", "Relative bias", 0),
    Plot("mse", "summary", "mse", "Mean squared error", None),
    Plot("width", "summary", "width", "Mean width of the 95% interval", None),
    Plot("coverage", "summary", "coverage", "Coverage of the 95% interval", 0.95),
    Plot("power", "summary_tests", "power", "Share of replicates in which the test rejects", None),
    Plot("chat", "summary_fits", "median_deviance_chat", "Median deviance c-hat", 1),
)


def plot_files(study: Study, tables: Tables) -> dict[str, bytes]:
    files = {}
    # Users' names are not formulas, whatever dollar signs they hold.
    with matplotlib.rc_context({"text.parse_math": False, "font.size": 9}):
        for plot in _PLOTS:
            table = tables.get(plot.table, pd.DataFrame())
            if plot.measure in table and len(table := table.dropna(subset=plot.measure)):
                image = io.BytesIO()
                _figure(plot, table, list(study.points[0].where)).savefig(image, format="png", dpi=110)
                files[f"{plot.file}.png"] = image.getvalue()
    return files


def _figure(plot: Plot, table: pd.DataFrame, axes: Sequence[str]) -> Figure:
    """The axis of the grid with most values runs along the bottom; with no grid, the quantities of one name do."""
    series = "test" if "test" in table else "fit"
    varying = sorted((axis for axis in axes if table[axis].nunique() > 1), key=lambda axis: -table[axis].nunique())
    titles = [table[axis].map(lambda value, axis=axis: f"{axis} = {value}") for axis in varying[1:]]
    along = table[varying[0]] if varying else pd.Series("", table.index)
    if "quantity" in table:
        parts = table["quantity"].str.rstrip("]").str.partition("[")
        titles.insert(0, table["quantity"] if varying else parts[0])
        along = along if varying else parts[2]
    table = table.assign(along=along, panel=[", ".join(words) for words in zip(*titles, strict=True)] or "")
    panels = list(table.groupby("panel", sort=False))
    if "quantity" in table and varying:
        quantities = list(table["quantity"].unique())
        panels.sort(key=lambda item: quantities.index(item[1]["quantity"].iloc[0]))
    left_out, panels = len(panels) - _MOST_PANELS, panels[:_MOST_PANELS]
    rows = math.ceil(len(panels) / (_MOST_COLUMNS if len(panels) > 9 else 3))
    columns = math.ceil(len(panels) / rows)
    figure = Figure(figsize=(max(6.4, 3.3 * columns), 1.2 + 2.5 * rows), layout="constrained")
    names, handles = list(table[series].unique()), dict[str, Any]()
    for i, (title, own) in enumerate(panels, 1):
        shared = figure.axes[0] if figure.axes and plot.measure in (*_SHARES, "median_deviance_chat") else None
        panel = figure.add_subplot(rows, columns, i, title=title, xlabel=varying[0] if varying else "", sharey=shared)
        handles |= _draw(panel, plot, own, series, names)
    figure.suptitle(f"{plot.title}, ± 2 Monte Carlo errors" + f" ({left_out} more panels not shown)" * (left_out > 0))
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=min(len(handles), 4), frameon=False)
    return figure


def _draw(panel: Any, plot: Plot, table: pd.DataFrame, series: str, names: Sequence[str]) -> dict[str, Any]:
    levels, numeric = list(table["along"].unique()), pd.api.types.is_numeric_dtype(table["along"])
    table = table.assign(x=table["along"] if numeric else table["along"].map(levels.index)).sort_values("x")
    step = min(np.diff(table["x"].unique()), default=1)
    if not numeric:
        slant = {"rotation": 45, "ha": "right"} if sum(len(str(level)) for level in levels) > 30 else {}
        panel.set_xticks(range(len(levels)), map(str, levels), **slant)
        panel.set_xlim(-0.5, len(levels) - 0.5)
    elif len(levels) <= 8:
        panel.set_xticks(levels)
    if plot.ideal is not None:
        panel.axhline(plot.ideal, color="0.6", linewidth=1)
    panel.spines[["top", "right"]].set_visible(False)
    handles = {}
    for name, own in table.groupby(series, sort=False):
        i = names.index(name)
        style = {"color": _COLOURS[i % len(_COLOURS)], "marker": _MARKERS[i % len(_MARKERS)], "markersize": 4}
        x = own["x"] + (i - (len(names) - 1) / 2) * step * min(0.06 if numeric else 0.15, 0.6 / len(names))
        y, reach = own[plot.measure], 2 * own[f"{plot.measure}_mce"].fillna(0)
        errors = [np.minimum(reach, y), np.minimum(reach, 1 - y)] if plot.measure in _SHARES else reach
        handles[name] = panel.errorbar(x, y, errors, linestyle="-" if numeric else "", lw=1, **style)
    return handles
