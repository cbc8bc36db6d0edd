"""Parameters against the numeric covariates that they depend on."""

from collections.abc import Collection, Iterator

from mrdsl.analyses.prediction.predicted import predict_each
from mrdsl.arrays import Floats
from mrdsl.inference.result import Result
from mrdsl.language.ir.expressions import Param, variables
from mrdsl.output.plots.canvas import (
    MOST_PANELS,
    Figure,
    left_out,
    literal,
    panels,
    title,
)
from mrdsl.output.plots.curves import Curves, draw_curves, find_curves
from mrdsl.output.plots.estimates import Panel, arrange, draw_series, key


def plot_covariates(fit: Result, names: Collection[str]) -> Figure | None:
    of_animals, of_occasions = list(_of_animals(fit, names)), list(_of_occasions(fit, names))
    if not (total := len(of_animals) + len(of_occasions)):
        return None
    words = "Bands: 95% intervals, with other covariates at their means and random effects at 0. Ticks: the animals."
    notes = [words] * bool(of_animals)
    if of_animals and fit.outcome.draws is None and "settings" in fit.outcome.details:
        notes.append("Curves are for the best setting of the indicators.")
    if of_occasions:
        notes.append(key([e for panel, *_ in of_occasions for series in panel.series.values() for e in series]))
    notes.append(left_out(MOST_PANELS, total, "The first"))
    figure, axes = panels(min(total, MOST_PANELS), height=3.3, note=" ".join(notes))
    for panel, curves in zip(axes, of_animals, strict=False):
        title(panel, curves.name)
        draw_curves(panel, curves)
    for panel, (own, covariate, values) in zip(axes[len(of_animals) :], of_occasions, strict=False):
        title(panel, own.name)
        draw_series(panel, own.series, values)
        panel.set_xlabel(literal(covariate), fontsize=9)
    return figure


def _of_animals(fit: Result, names: Collection[str]) -> Iterator[Curves]:
    layout = fit.problem.layout
    for covariate in (name for name in fit.covariate_means() if name not in layout.covariates.levels):
        own = [
            name for name in layout.designs if name in names and covariate in layout.skeleton.needs.reads(Param(name))
        ]
        if own := [
            name for name in own if not layout.graph.parameter(name).shared and layout.reach.touched[name].any()
        ]:
            yield from find_curves(predict_each([fit], {covariate: None}, own)[0])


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
