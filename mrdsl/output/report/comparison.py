"""The page of a comparison."""

from collections.abc import Sequence
from dataclasses import replace

from mrdsl.inference.estimate import Estimate
from mrdsl.inference.result import Result
from mrdsl.output.plots.plot import draw
from mrdsl.output.report.page import CAPTIONS, embedded, render
from mrdsl.output.show.tables import Display


def comparison_page(
    best: Result, models: Sequence[Display], rows: list[Estimate], averaged: Sequence[Display], warnings: list[str]
) -> str:
    """`averaged` are the tables of `rows`."""
    as_fit = replace(best, outcome=replace(best.outcome, estimates=rows))
    figures = {kind: draw(as_fit, kind) for kind in ("estimates", "abundance")}
    return render(
        "comparison.html",
        name=f"A comparison of {len(models[0].rows)} models",
        heading=best.heading()[1:],
        sections=["models", *["averaged-estimates"] * bool(rows), *["warnings"] * bool(warnings)],
        models=models,
        plots=[embedded(CAPTIONS[kind], figure) for kind, figure in figures.items() if figure],
        averaged=averaged,
        warnings=warnings,
    )
