"""The report: what goes on the page. page.html lays it out, and escapes all that it is given."""

import base64
from collections.abc import Iterator
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import jinja2
import numpy as np
from matplotlib.figure import Figure

from mrdsl.analyses.fitted_steps import FittedStep, fitted_steps
from mrdsl.analyses.posterior.checks import Checks
from mrdsl.data.dataset import Data
from mrdsl.errors import SpecError
from mrdsl.inference.result import Result
from mrdsl.language.ir.graph import Graph
from mrdsl.output import export, text
from mrdsl.output.images import image_of
from mrdsl.output.plots.plot import OF_POSTERIORS, draw
from mrdsl.output.report.goodness import fit_checks
from mrdsl.output.report.methods import methods
from mrdsl.output.saving.record import installed_versions
from mrdsl.output.show import drawing, tables
from mrdsl.writing import check_file, refusal, write_file

CAPTIONS = {
    "estimates": "Parameters and rates",
    "abundance": "Numbers of animals",
    "covariates": "Effects of covariates",
    "traces": "Traces of the chains",
    "priors": "Priors and posteriors",
}
_NO_THETA = (
    "Another release of mrdsl saved this fit, so the covariate curves and the checks of a posterior are left out. "
    "To have them, run `mrdsl refit DIR --out NEW`."
)


class Image(NamedTuple):
    caption: str
    address: str


def write_report(fit: Result, file: "str | PathLike[str]") -> None:
    if is_table(path := Path(file)):
        shown = [*text.estimate_tables(fit.outcome.estimates, fit, whole=True), *text.other_tables(fit)]
        export.write_tables(path, {"": fit.estimates}, shown)
    else:
        write_file(path, page(fit).encode(errors="replace"))


def is_table(path: Path) -> bool:
    """Or else a page. Raises if that would overwrite what is not one."""
    check_file(path)
    kind = path.suffix.lower().removeprefix(".")
    if path.is_file() and kind not in ("html", "htm", *export.TABLES):
        raise refusal(path, "this file is not a web page, and the report would overwrite it", "Name a .html file.")
    return kind in export.TABLES


def render(template: str, **values: object) -> str:
    options = {"autoescape": True, "trim_blocks": True, "lstrip_blocks": True, "undefined": jinja2.StrictUndefined}
    folder = resources.files("mrdsl.output.report")
    loader = jinja2.FunctionLoader(lambda name: folder.joinpath(name).read_text(encoding="utf-8"))
    return jinja2.Environment(loader=loader, **options).get_template(template).render(values)  # type: ignore[arg-type]


def page(fit: Result) -> str:
    graph, outcome, whole = fit.model.graph, fit.outcome, fit.outcome.theta is not None
    checks = Checks(fit) if whole and outcome.draws else None
    goodness, steps = fit_checks(fit, checks), fitted_steps(fit) if whole else []
    warnings = [*fit.warnings, *goodness.warnings, *(checks.warnings if checks else ()), *[_NO_THETA] * (not whole)]
    sections = ["estimates", "life-cycle", "goodness-of-fit", *["checks"] * bool(outcome.draws)]
    return render(
        "page.html",
        name=graph.name,
        heading=[*fit.heading(), *text.verdict(outcome.statistics)],
        sections=[*["warnings"] * bool(warnings), *sections, "methods", "model", "data", "record"],
        warnings=warnings,
        goodness=goodness,
        estimates=[*text.estimate_tables(outcome.estimates, fit), *text.other_tables(fit)],
        remarks=list(text.remarks(fit)),
        plots=dict(_plots(fit, checks)),
        life_cycle=_life_cycle(graph, steps),
        fitted=list(_fitted_matrices(graph, steps)),
        checks=checks.sections()[:-1] if checks else [],
        methods=methods(fit),
        entry=[tables.entry_text(graph.entry), *map(tables.arrival_text, graph.entry.arrivals)],
        matrices=tables.matrices(graph),
        parameters=tables.parameter_table(graph),
        statements=tables.statement_lists(graph) | {"priors": outcome.details.get("priors", ())},
        data=list(_data_tables(fit)),
        source=fit.model.source,
        versions=fit.versions or installed_versions(fit.traits.packages),
    )


def embedded(caption: str, figure: Figure) -> Image:
    return Image(caption, f"data:image/svg+xml;base64,{base64.b64encode(image_of(figure, 'svg', 130)).decode()}")


def _life_cycle(graph: Graph, steps: list[FittedStep]) -> Image | None:
    """None if it is too large to draw."""
    try:
        return embedded("The life cycle", drawing.draw(graph, steps))
    except SpecError:
        return None


def _fitted_matrices(graph: Graph, steps: list[FittedStep]) -> Iterator[tables.Display]:
    for place, (written, step) in enumerate(zip(tables.matrices(graph), steps, strict=False)):
        ends = graph.states if place < len(graph.steps) else graph.codes
        rows = [[state, *(str(step.get((state, end), "")) for end in ends)] for state in graph.states]
        yield tables.Display(f"{written.title}, as fitted", written.header, rows)


def _plots(fit: Result, checks: Checks | None) -> Iterator[tuple[str, Image]]:
    for kind, caption in CAPTIONS.items():
        if kind in OF_POSTERIORS and not fit.outcome.draws:
            continue
        if kind in ("covariates", "priors") and fit.outcome.theta is None:
            continue
        if figure := draw(fit, kind, checks=checks):
            yield kind, embedded(caption, figure)


def _data_tables(fit: Result) -> Iterator[tables.Display]:
    data, problem = fit.problem.data, fit.problem
    yield _by_occasion(data)
    rows = []
    for name, levels in problem.profiles.classes.items():
        if name != "cohort" and levels.shape[1] == 1:
            counts = np.bincount(levels[problem.profiles.class_of, 0], problem.seen)
            found = zip(problem.layout.covariates.levels[name], counts, strict=False)
            rows.append([name, ", ".join(f"{level}: {count:.10g}" for level, count in found)])
    for name, values in problem.profiles.numbers.items():
        rows.append([name, f"from {values.min():.4g} to {values.max():.4g}"])
    if rows:
        yield tables.Display("Covariates of the animals", ["column", "values"], rows)


def _by_occasion(data: Data) -> tables.Display:
    seen = data.histories > 0
    times_seen = np.cumsum(seen, axis=1)
    first, last = seen & (times_seen == 1), seen & (times_seen == times_seen[:, -1:])
    flags = {"seen": seen, "first seen": first, "seen again later": seen & ~last}
    if data.lost.any():
        flags["not released"] = last & data.lost[:, None]
    if len(data.codes) > 2:
        flags |= {f"code {code}": data.histories == i for i, code in enumerate(data.codes) if i}
    counts = np.array([data.counts @ own for own in flags.values()]).T
    labels = [f"{t + 1} ({name})" for t, name in enumerate(data.time.names)] or range(1, data.occasions + 1)
    totals = [*zip(labels, counts, strict=True), ("all", counts.sum(0))]
    rows = [[str(label), *(f"{x:.10g}" for x in row)] for label, row in totals]
    return tables.Display("Animals by occasion", ["occasion", *flags], rows)
