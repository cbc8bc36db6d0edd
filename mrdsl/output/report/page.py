"""The report: what goes on the page. page.html lays it out, and escapes all that it is given."""

import base64
import io
import warnings
from collections.abc import Iterator
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import jinja2
import matplotlib
import numpy as np

from mrdsl.analyses.gof import shown
from mrdsl.analyses.gof.advice import advice
from mrdsl.analyses.gof.components import applicable_tests
from mrdsl.analyses.gof.groups import group_columns
from mrdsl.analyses.posterior.checks import Checks
from mrdsl.data.dataset import Data
from mrdsl.errors import DataError
from mrdsl.inference.named import shown_label
from mrdsl.inference.result import Result
from mrdsl.output import text
from mrdsl.output.plots.canvas import Figure
from mrdsl.output.plots.plot import OF_POSTERIORS, draw
from mrdsl.output.report.methods import methods
from mrdsl.output.saving.record import installed_versions
from mrdsl.output.show import drawing, tables
from mrdsl.writing import check_file, refusal, write_file

_CAPTIONS = {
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


class Assumptions(NamedTuple):
    """The tests of fit, if there are any; then what they suggest, or why there are none."""

    table: tables.Display | None
    words: list[str]


def write_report(fit: Result, file: "str | PathLike[str]") -> None:
    path = Path(file)
    check_file(path)
    if path.is_file() and path.suffix.lower() not in (".html", ".htm"):
        raise refusal(path, "this file is not a web page, and the report would overwrite it", "Name a .html file.")
    write_file(path, page(fit).encode(errors="replace"))


def page(fit: Result) -> str:
    graph, outcome, whole = fit.model.graph, fit.outcome, fit.outcome.theta is not None
    checks = Checks(fit) if whole and outcome.draws else None
    layout = resources.files("mrdsl.output.report").joinpath("page.html").read_text(encoding="utf-8")
    options = {"autoescape": True, "trim_blocks": True, "lstrip_blocks": True, "undefined": jinja2.StrictUndefined}
    return jinja2.Template(layout, **options).render(  # type: ignore[arg-type]
        name=graph.name,
        heading=fit.heading(),
        verdict=text.verdict(outcome.statistics),
        warnings=[*fit.warnings, *(checks.warnings if checks else ()), *[_NO_THETA] * (not whole)],
        methods=methods(fit),
        life_cycle=_image("The life cycle", drawing.svg(graph).encode()),
        entry=[tables.entry_text(graph.entry), *map(tables.arrival_text, graph.entry.arrivals)],
        matrices=tables.matrices(graph),
        parameters=tables.parameter_table(graph),
        statements=tables.statement_lists(graph) | {"priors": outcome.details.get("priors", ())},
        data=list(_data_tables(fit)),
        estimates=list(_estimate_tables(fit)),
        means=fit.covariate_means(),
        plots=dict(_plots(fit, checks)),
        assumptions=_assumptions(fit),
        checks=checks.sections() if checks else [],
        source=fit.model.source,
        versions=fit.versions or installed_versions(fit.traits.packages),
    )


def _image(caption: str, svg: bytes) -> Image:
    return Image(caption, f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}")


def _plots(fit: Result, checks: Checks | None) -> Iterator[tuple[str, Image]]:
    for kind, caption in _CAPTIONS.items():
        if kind in OF_POSTERIORS and not fit.outcome.draws:
            continue
        if kind in ("covariates", "priors") and fit.outcome.theta is None:
            continue
        if figure := draw(fit, kind, checks=checks):
            yield kind, _image(caption, _svg(figure))


def _svg(figure: Figure) -> bytes:
    """The same bytes each time. Text stays text, so the browser finds the letters that matplotlib's font lacks."""
    image, unsaid = io.BytesIO(), dict.fromkeys(("Date", "Creator", "Format", "Type"))
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "mrdsl"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(image, format="svg", dpi=130, metadata=unsaid)
    return image.getvalue()


def _assumptions(fit: Result) -> Assumptions:
    data = fit.problem.data
    try:
        data.require_histories("a test of fit")
        groups = group_columns(fit.problem, None)
    except DataError as refused:
        return Assumptions(None, [f"There are none: {fault.cause}." for fault in refused.faults])
    rows, notes = applicable_tests(fit.model.graph, data, groups)
    if not rows:
        return Assumptions(None, notes)
    header, *lines = shown.cells(rows)
    return Assumptions(tables.Display(shown.title(rows), header, lines), [*advice(rows), *notes])


def _estimate_tables(fit: Result) -> Iterator[tables.Display]:
    posterior = fit.outcome.draws is not None
    for kind, title in text.HEADINGS.items():
        if own := [e for e in fit.outcome.estimates if e.row.kind == kind and not e.row.minor]:
            rows = [[shown_label(e.row, fit.problem.data.time), *text.cells(e, posterior)] for e in own]
            yield tables.Display(title, ["", *text.columns(posterior)], rows)
    if settings := fit.outcome.details.get("settings"):
        keys = [key for key in settings[0] if key not in ("indicators", "converged")]
        labels = [", ".join(f"{name} = {value}" for name, value in s["indicators"].items()) for s in settings]
        rows = [
            [label, *(f"{round(s[key], 3):.10g}" for key in keys)] for label, s in zip(labels, settings, strict=True)
        ]
        yield tables.Display("Settings of the indicators", ["", *keys], rows)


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
