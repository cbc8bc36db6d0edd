"""Estimates with their intervals: over time, against a covariate of the occasions, or side by side."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from mrdsl.arrays import Floats
from mrdsl.data.timeline import Timeline
from mrdsl.inference.estimate import Estimate
from mrdsl.language.ir.expressions import Binary, Call, Expr, Quantity, Reduce, Tally
from mrdsl.language.ir.graph import Graph
from mrdsl.output.labels import labels_of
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

_MOST_SERIES, _MOST_ROWS = 6, 14
_LETTERS_ACROSS = 50  # of a panel
_MARKS = {
    "ok": ("o", True, ""),
    "fixed": ("s", False, "Square: fixed."),
    "boundary": ("o", False, "Ring: on a boundary."),
    "confounded": ("x", True, "Cross: confounded, so the data do not settle it, and it may lie off the axis."),
}


class Panel(NamedTuple):
    name: str
    series: dict[str, list[Estimate]]
    over_time: bool


def clock_of(estimate: Estimate) -> str:
    """The axis along which a row is drawn, if it has it."""
    index = estimate.row.index
    return "session" if "time" not in index and isinstance(index.get("session"), int) else "time"


def abundances(graph: Graph) -> list[str]:
    """The derived quantities that are numbers of animals."""
    names: list[str] = []

    def counts(expr: Expr) -> bool:
        if isinstance(expr, Binary):
            return expr.operator in ("+", "-") and all(map(counts, expr.children))
        if isinstance(expr, Call):
            return expr.function in ("next", "previous", "cumsum", "expected") and counts(expr.arguments[0])
        if isinstance(expr, Reduce):
            return expr.function != "prod" and counts(expr.operand)
        return isinstance(expr, Tally) or (isinstance(expr, Quantity) and expr.name in names)

    for derived in graph.derived:
        names += [derived.name] * counts(derived.expr)
    return names


def arrange(estimates: Sequence[Estimate]) -> list[Panel]:
    """A panel for each name, or several where one would be crowded."""
    by_name: dict[str, dict[str, list[Estimate]]] = {}
    for estimate in estimates:
        others = index_words((axis, level) for axis, level in estimate.row.index.items() if axis != clock_of(estimate))
        by_name.setdefault(estimate.row.name, {}).setdefault(others, []).append(estimate)
    found = []
    for name, series in by_name.items():
        items = list(series.items())
        over_time = isinstance((first := items[0][1][0]).row.index.get(clock_of(first)), int)
        size = _MOST_SERIES if over_time else _MOST_ROWS
        size = -(-len(items) // -(-len(items) // size))
        found += [Panel(name, dict(items[i : i + size]), over_time) for i in range(0, len(items), size)]
    return found


def plot_estimates(estimates: Sequence[Estimate], time: Timeline, counts: bool = False) -> Figure:
    every = arrange(estimates)
    over_time = [panel for panel in every if panel.over_time]
    shown = over_time + _gathered([panel for panel in every if not panel.over_time], counts)
    place = {estimate.row.label: i for i, estimate in enumerate(estimates)}
    shown.sort(key=lambda panel: place[next(iter(panel.series.values()))[0].row.label])
    total, shown = len(shown), shown[:MOST_PANELS]
    tallest = max(0 if panel.over_time else len(panel.series) for panel in shown)
    note = f"{key(estimates)} {left_out(len(shown), total, 'The first')}"
    figure, axes = panels(len(shown), height=max(3.0, 0.8 + 0.22 * tallest), note=note)
    for panel, own in zip(axes, shown, strict=True):
        title(panel, own.name)
        if own.over_time:
            draw_series(panel, own.series, None)
            _name_occasions(panel, own, time)
        else:
            _draw_rows(panel, [estimate for series in own.series.values() for estimate in series], time)
        if counts:
            (panel.set_ylim if own.over_time else panel.set_xlim)(0, None)
    return figure


def _name_occasions(panel: Any, own: Panel, time: Timeline) -> None:
    clock = clock_of(next(iter(own.series.values()))[0])
    panel.set_xlabel("occasion" if clock == "time" else clock, fontsize=9)
    named, time = clock == "time" or time.has_sessions, time.along(clock)
    if not (named and time.names):
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        return
    drawn = [int(estimate.row.index[clock]) for series in own.series.values() for estimate in series]
    occasions = range(min(drawn), min(max(drawn), time.count) + 1)
    # As many names as fit side by side.
    room = max(_LETTERS_ACROSS // (min(max(map(len, time.names)), 12) + 2), 2)
    ticks = occasions[:: math.ceil(len(occasions) / room) or 1]
    panel.set_xticks(list(ticks), [literal(time.names[t - 1], 12) for t in ticks])


def _gathered(static: list[Panel], counts: bool) -> list[Panel]:
    """Probabilities, or counts, that do not vary with time share panels."""
    rows = [estimate for panel in static for series in panel.series.values() for estimate in series]
    units = [estimate for estimate in rows if counts or estimate.row.scale == "unit"]
    found = []
    for start in range(0, len(units), _MOST_ROWS):
        own = units[start : start + _MOST_ROWS]
        found.append(Panel(", ".join(dict.fromkeys(e.row.name for e in own)), {e.row.label: [e] for e in own}, False))
    return found + [panel for panel in static if panel.name not in {estimate.row.name for estimate in units}]


def key(estimates: Sequence[Estimate]) -> str:
    present = {estimate.status for estimate in estimates}
    return " ".join(["Bars: 95% intervals.", *(mark[2] for status, mark in _MARKS.items() if status in present)])


def _numbers(estimates: Sequence[Estimate]) -> Floats:
    """Values, lower and upper limits."""
    numbers = np.array([(e.estimate, e.lower, e.upper) for e in estimates], dtype=float).T
    numbers[0, np.isinf(numbers[0])] = np.nan
    return numbers


def _marks(panel: Any, x: Floats, y: Floats, estimates: Sequence[Estimate], colour: str) -> None:
    for status, (marker, filled, _) in _MARKS.items():
        if (own := np.array([estimate.status == status for estimate in estimates])).any():
            face = colour if filled else "white"
            panel.plot(x[own], y[own], marker, color=colour, markerfacecolor=face, markersize=5, zorder=3)


def _limits(estimates: Sequence[Estimate]) -> tuple[float, float]:
    """Of the axis. A bar that is endless, or so long as to flatten the rest, runs off it."""
    numbers = _numbers(estimates)
    if estimates[0].row.scale == "unit":
        highest = np.nan_to_num(numbers).max()
        top = 1.15 * highest if 0 < highest < 0.3 else 1.0
        return -0.03 * top, 1.03 * top
    # One confounded occasion must not flatten a series.
    known = np.array([e.status != "confounded" or clock_of(e) not in e.row.index for e in estimates])
    known &= np.isfinite(numbers[0])
    numbers = numbers[:, known] if known.any() else numbers
    finite = numbers[np.isfinite(numbers)]
    if not finite.size:
        return 0.0, 1.0
    reach = 10 * np.nanmax(abs(numbers[0]), initial=0) if known.sum() > 1 else np.inf
    low, high = np.clip([finite.min(), finite.max()], -(reach or np.inf), reach or np.inf)
    margin = 0.06 * (high - low or abs(high) or 1)
    return low - margin, high + margin


def draw_series(panel: Any, series: dict[str, list[Estimate]], covariate: Floats | None) -> None:
    """Against the occasion, or against the value that a covariate has on each."""
    limits, handles = _limits([estimate for own in series.values() for estimate in own]), []
    for i, estimates in enumerate(series.values()):
        time = np.array([estimate.row.index[clock_of(estimate)] for estimate in estimates], dtype=int)
        dodge = (i - (len(series) - 1) / 2) * 0.08
        x = time + dodge if covariate is None else covariate[time - 1] + dodge * np.ptp(covariate) / 8
        values, lower, upper = _numbers(estimates)
        joined = np.where([estimate.status == "confounded" for estimate in estimates], np.nan, values)
        order = np.argsort(x)
        handles += panel.plot(x[order], joined[order], color=COLOURS[i], linewidth=1)
        panel.vlines(x, lower.clip(*limits), upper.clip(*limits), color=COLOURS[i], linewidth=1.2, alpha=0.7)
        _marks(panel, x, values, estimates, COLOURS[i])
    panel.set_ylim(*limits)
    legend(panel, handles, list(series))


def _draw_rows(panel: Any, estimates: Sequence[Estimate], time: Timeline) -> None:
    (values, lower, upper), limits, y = _numbers(estimates), _limits(estimates), np.arange(len(estimates), dtype=float)
    panel.hlines(y, lower.clip(*limits), upper.clip(*limits), color=COLOURS[0], linewidth=1.2)
    _marks(panel, values, y, estimates, COLOURS[0])
    panel.set_yticks(y, [literal(labels_of([estimate.row], [], time)[0], 30) for estimate in estimates])
    panel.set(xlim=limits, ylim=(len(y) - 0.4, -0.6))
    panel.grid(axis="x", color="#e6e6e6")
