"""A fit as text."""

import html
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

from mrdsl.inference.estimate import Estimate
from mrdsl.inference.result import Result
from mrdsl.output.labels import labels_of
from mrdsl.output.show.tables import Display as Display
from mrdsl.printing import aligned, number, wrapped

HEADINGS = {"parameter": "Parameters", "coefficient": "Coefficients", "derived": "Derived"}
# Distinct values of one name. A parameter whose coefficients are printed needs fewer of its cells to be.
_MOST_VALUES, _MOST_FROM_COEFFICIENTS, _SAMPLE = 500, 60, 12
_MOST_LABELS = 4  # for one value
_MOST_PEAKS, _MOST_DIFFERENCES = 5, 15


def cells(estimate: Estimate, diagnostics: bool) -> list[str]:
    """Estimate, error, limits, diagnostics and a remark."""
    finite = [abs(x) for x in (estimate.estimate, estimate.upper) if math.isfinite(x)]
    scale = 1.0 if estimate.row.scale == "unit" or estimate.status == "boundary" else 0.0
    scale = max(scale, min(max(finite, default=0), 20 * abs(estimate.estimate) + 1))
    shown = [number(x, scale) for x in estimate[1:5]]
    if diagnostics:
        rhat, ess = (estimate.more.get(key, math.nan) for key in ("rhat", "ess"))
        shown += ["-" if math.isnan(rhat) else f"{rhat:.3f}", "-" if math.isnan(ess) else f"{ess:.0f}"]
    method = estimate.more.get("interval")
    remarks = [estimate.status] * (estimate.status != "ok") + [f"{method} interval"] * bool(method)
    return [*shown, ", ".join(remarks)]


def estimate_tables(
    estimates: Sequence[Estimate], fit: Result, diagnostics: bool = True, whole: bool = False
) -> list[Display]:
    """One for each kind of row. Unless it is `whole`, a name with very many values is cut short."""
    posterior = fit.outcome.draws is not None
    diagnostics &= posterior
    header = ["mean", "sd", "2.5%", "97.5%"] if posterior else ["estimate", "se", "95% from", "to"]
    shown, tables = [own for own in estimates if not own.row.minor], []
    explained = {own.row.name.partition(".")[0] for own in shown if own.row.kind == "coefficient"}
    for kind, title in HEADINGS.items():
        rows: list[list[str]] = []
        for name, own in itertools.groupby((e for e in shown if e.row.kind == kind), lambda e: e.row.name):
            most = math.inf if whole else _MOST_FROM_COEFFICIENTS if name in explained else _MOST_VALUES
            rows += _lines(list(own), fit, diagnostics, most)
        if rows:
            tables.append(Display(title, ["", *header, *["R-hat", "ESS"] * diagnostics, ""], rows))
    return tables


def _runs_off(estimate: Estimate) -> bool:
    """A coefficient on its way to infinity, where its value says nothing."""
    return estimate.row.kind == "coefficient" and estimate.status == "boundary" and math.isnan(estimate.lower)


def _lines(estimates: Sequence[Estimate], fit: Result, diagnostics: bool, most: float) -> Iterator[list[str]]:
    """For the rows of one name: each distinct value once, with the cells that share it."""
    groups: dict[object, list[Estimate]] = {}
    for own in estimates:
        # Cells on one boundary differ only by where the search stopped.
        digits = ".4f" if own.status == "boundary" else ".10g"
        numbers = [format(x + 0.0, digits) for x in own[1:5]]
        groups.setdefault(_runs_off(own) or (own.status, *numbers), []).append(own)
    every, blank = [own.row for own in estimates], [""] * (5 + 2 * diagnostics)
    kept = list(groups.values())[: None if len(groups) <= most else _SAMPLE]
    for group in kept:
        *first, last = labels_of([own.row for own in group], every, fit.problem.data.time)
        if len(first) >= _MOST_LABELS and most < math.inf:
            first, last = first[: _MOST_LABELS - 1], f"and others: {len(group)} cells in all"
        yield from ([f"{label},", *blank] for label in first)
        if _runs_off(group[0]):
            yield [last, *["-"] * (len(blank) - 1), "boundary: no finite value"]
        else:
            yield [last, *cells(group[0], diagnostics)]
    if len(kept) < len(groups):
        ends = [number(end(own.estimate for own in estimates)) for end in (min, max)]
        yield [
            f"and {len(groups) - len(kept):,} more values",
            *blank[1:],
            f"all from {ends[0]} to {ends[1]}; see --json",
        ]


def verdict(statistics: dict[str, Any]) -> list[str]:
    """The fit as a whole, in a line or two."""
    s = statistics
    state = "converged" if s["converged"] else "DID NOT CONVERGE"
    if "neg2lnl" in s:
        line = f"-2lnL {s['neg2lnl']:.3f}   parameters {s['parameters']}   AICc {s['aicc']:.3f}   {state}"
        return [line] + [f"Errors are inflated by c-hat {s.get('chat', 1):g}   QAICc {s.get('qaicc', 0):.3f}"] * (
            "chat" in s
        )
    chains = "agree" if s["max_rhat"] <= 1.01 else "nearly agree" if s["max_rhat"] <= 1.05 else "DISAGREE"
    return [
        f"{s['chains']} chains of {s['draws']} draws: {state}.   DIC {s['dic']:.1f}",
        f"The chains {chains} (R-hat at most {s['max_rhat']:.3f}). The least precise row rests on "
        f"{s['min_ess']:.0f} independent draws (ESS). {s['divergences'] or 'No'} steps diverged.",
    ]


def other_tables(fit: Result) -> Iterator[Display]:
    """The settings of the indicators, and the peaks."""
    if settings := fit.outcome.details.get("settings"):
        keys = [key for key in settings[0] if key not in ("indicators", "converged")]
        labels = [", ".join(f"{name} = {value}" for name, value in own["indicators"].items()) for own in settings]
        numbers = [[f"{own[key]:.{0 if key == 'parameters' else 3}f}" for key in keys] for own in settings]
        yield Display("Indicators", ["", *keys], [[label, *own] for label, own in zip(labels, numbers, strict=True)])
    if peaks := fit.outcome.details.get("peaks"):
        yield _peaks([own for own in peaks if own["peak"] <= _MOST_PEAKS or own["shown"]], fit)


def _peaks(peaks: list[dict[str, Any]], fit: Result) -> Display:
    """With the rows that differ most between them, in their standard errors."""
    rows = [["-2lnL", *(f"{own['neg2lnl']:.3f}" for own in peaks)], ["starts", *(str(own["starts"]) for own in peaks)]]
    if any(own["swaps"] for own in peaks):
        rows.append(["classes swapped from", *(str(own["swaps"] or "") for own in peaks)])
    differing: dict[tuple[str, ...], tuple[float, str]] = {}
    for estimate in (own for own in fit.outcome.estimates if own.row.label in peaks[0]["estimates"]):
        values = [own["estimates"][estimate.row.label] for own in peaks]
        gap = (max(values) - min(values)) / (estimate.se if estimate.se > 0 else 0.1)
        if gap > 0.1 and estimate.status != "confounded" and not _runs_off(estimate):
            differing.setdefault(
                tuple(number(value, max(map(abs, values))) for value in values), (gap, estimate.row.label)
            )
    least = sorted(gap for gap, _ in differing.values())[-_MOST_DIFFERENCES:][:1]
    rows += [[label, *values] for values, (gap, label) in differing.items() if gap >= least[0]]
    return Display("Peaks", ["", *(f"{own['peak']}{' (shown)' * own['shown']}" for own in peaks)], rows)


def remarks(fit: Result) -> Iterator[str]:
    if means := fit.covariate_means():
        yield f"Parameters are given at the mean of {', '.join(f'{name} ({mean})' for name, mean in means.items())}."
    for name, own in fit.outcome.details.get("bases", {}).items():
        numbers = {key: ", ".join(f"{x:.6g}" for x in values) for key, values in own.items()}
        if "ends" in own:
            knots = f"knots at {numbers['knots']}" if own["knots"] else "no inner knots"
            yield f"{name} has {knots}, and ends at {numbers['ends']}."
        elif len(own["norms"]) == 1:
            yield f"{name} is centred on {numbers['centres']}, and divided by {numbers['norms']}."


def side_by_side(tables: Sequence[Display]) -> list[str]:
    """Tables with the same columns, aligned together."""
    rows: list[list[str]] = []
    for table in tables:
        rows += [[], [table.title, *table.header[1:]], *([f"  {row[0]}", *row[1:]] for row in table.rows)]
    last = [len(tables[0].header) - 1] if tables and not tables[0].header[-1] else []  # remarks
    return aligned(rows, left=(0, *last))


def fit_text(fit: Result, warnings: bool = True) -> str:
    first, *more = verdict(fit.outcome.statistics)
    lines = [*fit.heading(), first, *map(wrapped, more), *side_by_side(estimate_tables(fit.outcome.estimates, fit))]
    for table in other_tables(fit):
        lines += side_by_side([table])
    if said := list(remarks(fit)):
        lines += ["", *said]
    if priors := fit.outcome.details.get("priors"):
        lines += ["", "Priors", *(f"  {prior}" for prior in priors)]
    if warnings and fit.warnings:
        lines += ["", *(wrapped(warning, "warning: ") for warning in fit.warnings)]
    return "\n".join(lines)


def fit_html(fit: Result) -> str:
    def row(tag: str, cells: list[str]) -> str:
        first = f'<{tag} style="text-align:left">{html.escape(cells[0])}</{tag}>'
        return f"<tr>{first}{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells[1:])}</tr>"

    rows = []
    for table in [*estimate_tables(fit.outcome.estimates, fit), *other_tables(fit)]:
        rows += [row("th", [table.title, *table.header[1:]]), *(row("td", own) for own in table.rows)]
    head = "<br>".join(map(html.escape, [*fit.heading(), *verdict(fit.outcome.statistics), *remarks(fit)]))
    warnings = "".join(f"<p><strong>Warning:</strong> {html.escape(warning)}</p>" for warning in fit.warnings)
    priors = "<br>".join(map(html.escape, fit.outcome.details.get("priors", ())))
    return f"<p>{head}</p>{warnings}<table>{''.join(rows)}</table>" + f"<p>Priors:<br>{priors}</p>" * bool(priors)
