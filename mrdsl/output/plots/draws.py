"""Plots of a posterior's draws: traces, and each prior beside its posterior."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mrdsl.analyses.posterior.overlap import WEAK, Overlap
from mrdsl.analyses.posterior.prior import Present
from mrdsl.arrays import Floats
from mrdsl.data.timeline import Timeline
from mrdsl.inference.named import shown_label
from mrdsl.inference.result import Result
from mrdsl.output.plots.canvas import COLOURS, GREY, MOST_PANELS, Figure, left_out, panels, title

_MOST_TRACES = 12


def _highest(scores: Sequence[float], most: int) -> list[int]:
    """The places of the highest scores, in their own order."""
    return sorted(np.argsort(-np.nan_to_num(scores), kind="stable")[:most].tolist())


def plot_traces(fit: Result, rows: Sequence[int]) -> Figure:
    assert fit.outcome.draws is not None
    estimates = fit.outcome.estimates
    shown = [rows[i] for i in _highest([estimates[row].more.get("rhat", 0) for row in rows], _MOST_TRACES)]
    note = f"A colour for each chain. {left_out(len(shown), len(rows), 'By R-hat, the worst')}"
    figure, axes = panels(len(shown), height=1.7, note=note)
    for panel, row in zip(axes, shown, strict=True):
        for i, chain in enumerate(fit.outcome.draws.values[:, :, row]):
            panel.plot(chain, color=COLOURS[i % len(COLOURS)], linewidth=0.4, alpha=0.7, rasterized=True)
        rhat = estimates[row].more.get("rhat", np.nan)
        label = shown_label(estimates[row].row, fit.problem.data.time)
        title(panel, label + f": R-hat {rhat:.3f}" * bool(np.isfinite(rhat)))
        panel.margins(x=0)
    return figure


def plot_priors(overlaps: Sequence[Overlap], present: Sequence[Present], time: Timeline) -> Figure:
    present = present[: MOST_PANELS // 4]
    shown = [overlaps[i] for i in _highest([overlap.share for overlap in overlaps], MOST_PANELS - len(present))]
    note = f"Grey: the prior. Colour: the posterior, orange where they overlap by more than {WEAK:.0%}. "
    note += left_out(len(shown), len(overlaps), "By overlap, the highest")
    figure, axes = panels(len(shown) + len(present), columns=3, height=1.9, note=note)
    for panel, overlap in zip(axes, shown, strict=False):
        limits = _limits(overlap)
        _density(panel, overlap.prior, limits, GREY)
        _density(panel, overlap.posterior, limits, COLOURS[int(overlap.weak)])
        title(panel, f"{shown_label(overlap.row, time)}: {overlap.share:.0%}", 32)
    for panel, group in zip(axes[len(shown) :], present, strict=True):
        _density(panel, group.draws, (0, group.pool), GREY)
        panel.axvline(group.seen, color="black", linewidth=0.8, linestyle=":")
        title(panel, f"ever present{f', {group.group}' * bool(group.group)} (dotted: seen)", 32)
    return figure


def _limits(overlap: Overlap) -> tuple[float, float]:
    """The whole posterior, and as much of the prior as leaves it visible."""
    if overlap.row.scale == "unit":
        return 0.0, 1.0
    low, high = np.quantile(overlap.posterior, [0.002, 0.998])
    ends = np.clip(np.quantile(overlap.prior, [0.02, 0.98]), low - 2 * (high - low), high + 2 * (high - low))
    return min(low, ends[0]), max(high, ends[1])


def _density(panel: Any, draws: Floats, limits: tuple[float, float], colour: str) -> None:
    """A histogram, which unlike a kernel estimate is true at the ends of a range."""
    low, high = np.clip([draws.min(), draws.max()], *limits)
    if high - low > 1e-9 * abs(high):
        counts, edges = np.histogram(draws, 24, (low, high))
        panel.stairs(counts / len(draws) / np.diff(edges), edges, fill=True, color=colour, alpha=0.55)
    elif np.ptp(draws) <= 1e-9 * abs(high):
        panel.axvline(low, color=colour, linewidth=4)
    panel.set(xlim=limits if limits[0] < limits[1] else None, yticks=[])
    panel.spines["left"].set_visible(False)
