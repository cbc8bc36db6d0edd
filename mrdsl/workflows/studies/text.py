"""A study's summaries as text, and what its reader must be told."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from mrdsl.errors import listing
from mrdsl.printing import aligned, number
from mrdsl.workflows.studies.replicate import CHATS
from mrdsl.workflows.studies.study import Study
from mrdsl.workflows.studies.tables import Tables

_MOST_ROWS = 80


def _with_error(row: Mapping[str, Any], name: str, size: float, times: float = 1) -> str:
    if math.isnan(row[name]):
        return "-"
    return f"{number(row[name] * times, size)} ({number(row[f'{name}_mce'] * times, size)})"


def _percent(row: Mapping[str, Any], name: str) -> str:
    return _with_error(row, name, 100, 100)


def _estimate_cells(row: Mapping[str, Any]) -> list[str]:
    size = max((abs(row[name]) for name in ("true", "mean", "width") if math.isfinite(row[name])), default=1)
    centre = [number(row["true"], size), number(row["mean"], size), _with_error(row, "bias", size)]
    spread = [number(math.sqrt(row["mse"]), size), number(row["width"], size), _percent(row, "coverage")]
    return [str(row["used"]), *centre, _percent(row, "relative_bias"), *spread]


def _section(heads: Sequence[str], words: int, rows: Sequence[Sequence[Any]], file: str) -> list[str]:
    lines = aligned([heads, *([str(cell) for cell in row] for row in rows[:_MOST_ROWS])], range(words))
    return ["", *lines, *[f"... and {len(rows) - _MOST_ROWS} more rows in {file}.csv"] * (len(rows) > _MOST_ROWS)]


def summary_text(study: Study, tables: Tables) -> str:
    axes = list(study.points[0].where)

    def place(row: Mapping[str, Any]) -> list[Any]:
        return list(study.points[row["point"] - 1].where.values())

    lines = ["Monte Carlo errors are in brackets."]
    shown = [row for row in tables["summary"].to_dict("records") if row["fixed"] < max(row["used"], 1)]
    heads = [*axes, "fit", "quantity", "used", "true", "mean", "bias", "bias %", "RMSE", "width", "coverage %"]
    rows = [[*place(row), row["fit"], row["quantity"], *_estimate_cells(row)] for row in shown]
    lines += _section(heads, len(axes) + 2, rows, "summary")
    if study.tests:
        rows = [
            [*place(row), row["test"], row["undecided"], _percent(row, "power")]
            for row in tables["summary_tests"].to_dict("records")
        ]
        lines += _section([*axes, "test", "undecided", "rejected %"], len(axes) + 1, rows, "summary_tests")
    counts = ["replicates", "unconverged", "failed"]
    chats = [chat for chat in CHATS if f"median_{chat}" in tables["summary_fits"]]
    rows = [
        [*place(row), row["fit"], *(row[c] for c in counts), *(_with_error(row, f"median_{c}", 10) for c in chats)]
        for row in tables["summary_fits"].to_dict("records")
    ]
    heads = [*axes, "fit", *counts, *(f"{chat.removesuffix('_chat')} c-hat" for chat in chats)]
    return "\n".join(lines + _section(heads, len(axes) + 1, rows, "summary_fits"))


def study_warnings(study: Study, tables: Tables) -> Iterator[str]:
    for name, own in tables["fits"].groupby("fit", sort=False):
        fitting = study.recipe.fits[name]
        if len(causes := own["message"][own["outcome"] == "failed"]):
            yield f"Fit '{name}' failed in {len(causes)} of {len(own)} replicates, most often as: {causes.mode()[0]}."
        if count := (own["outcome"] == "unconverged").sum():
            fate = "are in the summaries all the same" if fitting.use_unconverged else "are left out of the summaries"
            yield f"Fit '{name}' did not converge in {count} of {len(own)} replicates, which {fate}. See fits.csv."
        if CHATS[0] in own and (count := own[CHATS[0]][own["outcome"] != "failed"].isna().sum()) and fitting.dispersion:
            yield (
                f"Fit '{name}' has no deviance c-hat in {count} of {len(own)} replicates: there is none without "
                "degrees of freedom, or with a numeric covariate or share(...)."
            )
    for name, own in tables["summary"].groupby("fit", sort=False) if len(tables["summary"]) else ():
        if counts := _counts(own, "confounded"):
            fate = "then depend on the priors" if study.recipe.fits[name].posterior else "are then left out"
            yield f"In fit '{name}', these were confounded, and {fate}: {counts}."
        own = own.assign(lacking=own["used"] - own["intervals"] - own["fixed"])
        if counts := _counts(own, "lacking"):
            by_wald = study.recipe.fits[name].ci == "wald" and study.recipe.pair_draws is None
            remedy = ' With ci = "auto" a parameter on a boundary has one.' if by_wald else ""
            yield f"In fit '{name}', these had no interval, and width and coverage are of the rest: {counts}.{remedy}"
    for name, own in tables["summary_tests"].groupby("test", sort=False) if study.tests else ():
        if count := own["undecided"].sum():
            yield (
                f"Test '{name}' could not be made in {count} of {own['replicates'].sum()} replicates, and its power is "
                "of the rest. A fit or an interval was lacking, or the null was no special case of the alternative."
            )


def _counts(summary: Any, column: str) -> str:
    totals = summary.groupby("quantity", sort=False)[[column, "replicates"]].sum()
    return listing(f"{label} ({count} of {of})" for label, count, of in totals.itertuples() if count > 0)
