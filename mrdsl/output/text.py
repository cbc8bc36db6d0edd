"""A fit as text."""

import html
import math
from collections.abc import Iterator, Sequence
from typing import Any

from mrdsl.inference.estimate import Estimate
from mrdsl.inference.named import shown_label
from mrdsl.inference.result import Result
from mrdsl.printing import aligned, number, wrapped

HEADINGS = {"parameter": "Parameters", "coefficient": "Coefficients", "derived": "Derived"}


def cells(estimate: Estimate, posterior: bool) -> list[str]:
    """Estimate, error, limits, diagnostics and a remark."""
    finite = [abs(x) for x in (estimate.estimate, estimate.upper) if math.isfinite(x)]
    scale = 1.0 if estimate.row.scale == "unit" or estimate.status == "boundary" else 0.0
    scale = max(scale, min(max(finite, default=0), 20 * abs(estimate.estimate) + 1))
    shown = [number(x, scale) for x in estimate[1:5]]
    if posterior:
        rhat, ess = (estimate.more.get(key, math.nan) for key in ("rhat", "ess"))
        shown += ["-" if math.isnan(rhat) else f"{rhat:.3f}", "-" if math.isnan(ess) else f"{ess:.0f}"]
    method = estimate.more.get("interval")
    remarks = [estimate.status] * (estimate.status != "ok") + [f"{method} interval"] * bool(method)
    return [*shown, ", ".join(remarks)]


def columns(posterior: bool) -> list[str]:
    return (
        ["mean", "sd", "2.5%", "97.5%", "R-hat", "ESS", ""] if posterior else ["estimate", "se", "95% from", "to", ""]
    )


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


def _settings(settings: Sequence[dict[str, Any]]) -> Iterator[str]:
    keys = [key for key in settings[0] if key not in ("indicators", "converged")]
    table = [["Indicators", *keys]]
    for setting in settings:
        label = ", ".join(f"{name} = {value}" for name, value in setting["indicators"].items())
        table.append(
            [f"  {label}", *(f"{setting[key]:.3f}".removesuffix(".000" * (key == "parameters")) for key in keys)]
        )
    yield from ("", *aligned(table))


def fit_text(fit: Result, warnings: bool = True) -> str:
    outcome = fit.outcome
    posterior = outcome.draws is not None
    table: list[list[str]] = []
    for kind, title in HEADINGS.items():
        if own := [e for e in outcome.estimates if e.row.kind == kind and not e.row.minor]:
            table += [[], [title, *columns(posterior)]]
            table += [[f"  {shown_label(e.row, fit.problem.data.time)}", *cells(e, posterior)] for e in own]
    first, *more = verdict(outcome.statistics)
    lines = [*fit.heading(), first, *map(wrapped, more)]
    lines += aligned(table, left=(0, len(columns(posterior))))
    if "settings" in outcome.details:
        lines += _settings(outcome.details["settings"])
    if means := fit.covariate_means():
        lines += [
            "",
            "Parameters are given at the mean of "
            + ", ".join(f"{name} ({mean})" for name, mean in means.items())
            + ".",
        ]
    if outcome.details.get("priors"):
        lines += ["", "Priors", *(f"  {prior}" for prior in outcome.details["priors"])]
    if warnings and fit.warnings:
        lines += ["", *(wrapped(warning, "warning: ") for warning in fit.warnings)]
    return "\n".join(lines)


def fit_html(fit: Result) -> str:
    def row(tag: str, cells: list[str]) -> str:
        first = f'<{tag} style="text-align:left">{html.escape(cells[0])}</{tag}>'
        return f"<tr>{first}{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells[1:])}</tr>"

    posterior, rows = fit.outcome.draws is not None, []
    for kind, title in HEADINGS.items():
        if own := [e for e in fit.outcome.estimates if e.row.kind == kind and not e.row.minor]:
            rows.append(row("th", [title, *columns(posterior)]))
            rows += [row("td", [shown_label(e.row, fit.problem.data.time), *cells(e, posterior)]) for e in own]
    head = "<br>".join(map(html.escape, [*fit.heading(), *verdict(fit.outcome.statistics)]))
    warnings = "".join(f"<p><strong>Warning:</strong> {html.escape(warning)}</p>" for warning in fit.warnings)
    priors = "<br>".join(map(html.escape, fit.outcome.details.get("priors", ())))
    return f"<p>{head}</p>{warnings}<table>{''.join(rows)}</table>" + f"<p>Priors:<br>{priors}</p>" * bool(priors)
