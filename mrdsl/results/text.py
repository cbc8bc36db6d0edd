"""A fit as text."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from mrdsl.results.estimate import Estimate

if TYPE_CHECKING:
    from mrdsl.results.fit import Fit

HEADINGS = {"parameter": "Parameters", "coefficient": "Coefficients", "derived": "Derived"}
_LIKELIHOODS = {
    "first_capture": "conditional on first capture",
    "conditional": "conditional on being seen",
    "full": "with N in the likelihood",
    "pool": "with a pool",
}


def number(value: float | None, scale: float | None = None) -> str:
    """With decimals to suit `scale`, the largest number beside it."""
    if value is None or math.isnan(value):
        return "-"
    size = abs(value) if scale is None or not math.isfinite(scale) else scale
    if size >= 1e9 or 0 < size < 1e-3:
        return f"{value:.3g}"
    return f"{value:.{4 if size < 10 else 2 if size < 100 else 1}f}"


def aligned(rows: Sequence[Sequence[str]], left: Sequence[int] = (0,)) -> list[str]:
    """Lines of a table. Columns are right-aligned, but for those in `left`. An empty row is a blank line."""
    widths = [max(len(row[i]) for row in rows if len(row) > i) for i in range(max(map(len, rows), default=0))]
    return [
        "  ".join(c.ljust(widths[i]) if i in left else c.rjust(widths[i]) for i, c in enumerate(row)).rstrip()
        for row in rows
    ]


def wrapped(words: str, first: str = "") -> str:
    return textwrap.fill(words, 100, initial_indent=first, subsequent_indent=" " * len(first), break_on_hyphens=False)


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


def heading(fit: "Fit") -> list[str]:
    data, posterior = fit.problem.data, fit.outcome.draws is not None
    method = "posterior (PyMC)" if posterior else "maximum likelihood (JAX)"
    changes = "; ".join([*fit.model.source.changes, *fit.model.source.priors])
    return [
        f"{fit.model.name}{f' with {changes}' if changes else ''}: {method}",
        f"{data.source}: {data.animals:.10g} animals, {data.occasions} occasions; "
        + _LIKELIHOODS[fit.problem.layout.likelihood],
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


def _settings(settings: Sequence[dict[str, Any]]) -> Iterator[str]:
    keys = [key for key in settings[0] if key not in ("indicators", "converged")]
    table = [["Indicators", *keys]]
    for setting in settings:
        label = ", ".join(f"{name} = {value}" for name, value in setting["indicators"].items())
        table.append(
            [f"  {label}", *(f"{setting[key]:.3f}".removesuffix(".000" * (key == "parameters")) for key in keys)]
        )
    yield from ("", *aligned(table))


def fit_text(fit: "Fit", warnings: bool = True) -> str:
    outcome = fit.outcome
    posterior = outcome.draws is not None
    table: list[list[str]] = []
    for kind, title in HEADINGS.items():
        if own := [e for e in outcome.estimates if e.row.kind == kind and not e.row.minor]:
            table += [[], [title, *columns(posterior)], *([f"  {e.row.label}", *cells(e, posterior)] for e in own)]
    lines = [*heading(fit), *map(wrapped, verdict(outcome.statistics)[1:])]
    lines.insert(2, verdict(outcome.statistics)[0])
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
