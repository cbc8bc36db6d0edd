"""A study's records as tidy tables, and their summaries."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from mrdsl.workflows.studies import measures
from mrdsl.workflows.studies.replicate import CHATS, ESTIMATE_FIELDS, Record
from mrdsl.workflows.studies.settings import IntervalTest, RatioTest, ZeroTest
from mrdsl.workflows.studies.study import Study
from mrdsl.workflows.studies.truth import same_label

Tables = dict[str, pd.DataFrame]
_NUMBERS = list(ESTIMATE_FIELDS[1:-1])
_ROUNDING = 1e-3  # in -2 ln L


def make_tables(study: Study, records: Sequence[Record]) -> Tables:
    """By file name. Each starts with the point and its place in the grid."""
    records = sorted(records, key=lambda record: (record["point"], record["replicate"]))
    fits = [(record["point"], record["replicate"], *item) for record in records for item in record["fits"].items()]
    estimates = pd.DataFrame(
        [(*key, fit["outcome"], *row) for *key, fit in fits for row in fit["estimates"]],
        columns=["point", "replicate", "fit", "outcome", *ESTIMATE_FIELDS],
    ).astype(dict.fromkeys(_NUMBERS, float))
    outcomes = pd.DataFrame([{"point": p, "replicate": r, "fit": name, **fit} for p, r, name, fit in fits])
    outcomes = outcomes[[*outcomes.columns.drop(["estimates", "message"]), "message"]]
    tables = {
        "estimates": estimates,
        "fits": outcomes,
        "summary": pd.DataFrame(_summarise_estimates(study, estimates, outcomes)),
        "summary_fits": pd.DataFrame(_summarise_fits(study, outcomes)),
    }
    if study.tests:
        tables["tests"] = pd.DataFrame(_decisions(study, records))
        tables["summary_tests"] = pd.DataFrame(_summarise_tests(tables["tests"]))
    grid = pd.DataFrame([{"point": point.number, **point.where} for point in study.points])
    return {name: grid.merge(table, on="point", how="right") if len(table) else table for name, table in tables.items()}


def _usable(study: Study, name: str) -> tuple[str, ...]:
    return ("ok", "unconverged") if study.recipe.fits[name].use_unconverged else ("ok",)


def _summarise_estimates(study: Study, estimates: pd.DataFrame, fits: pd.DataFrame) -> Iterator[dict[str, Any]]:
    replicates = fits.groupby(["point", "fit"]).size()
    order = list(study.recipe.fits)
    groups = estimates.groupby(["point", "fit", "quantity"], sort=False)
    for (point, name, quantity), own in sorted(groups, key=lambda item: (item[0][0], order.index(item[0][1]))):
        status = own["status"][own["outcome"].isin(_usable(study, name))]
        # Where a confounded maximum comes to rest is an accident of the search. A posterior has its prior to go by.
        arbitrary = (status == "confounded") & (not study.recipe.fits[name].posterior)
        used = own.loc[status.index[~arbitrary]].dropna(subset="estimate")
        counts = {kind: int((status == kind).sum()) for kind in ("boundary", "confounded", "fixed")}
        found = measures.performance(*used[_NUMBERS].to_numpy().T)
        yield (
            {"point": point, "fit": name, "quantity": quantity, "replicates": replicates[point, name]} | found | counts
        )


def _summarise_fits(study: Study, fits: pd.DataFrame) -> Iterator[dict[str, Any]]:
    for (point, name), own in fits.groupby(["point", "fit"], sort=False):
        row = {"point": point, "fit": name, "replicates": len(own)}
        row |= {outcome: int((own["outcome"] == outcome).sum()) for outcome in ("ok", "unconverged", "failed")}
        used = own[own["outcome"].isin(_usable(study, name))]
        for chat in (chat for chat in CHATS if chat in own):
            row |= measures.median(f"median_{chat}", used[chat].to_numpy(dtype=float))
        yield row


def _decisions(study: Study, records: Sequence[Record]) -> Iterator[dict[str, Any]]:
    for record in records:
        fits = {name: fit for name, fit in record["fits"].items() if fit["outcome"] in _usable(study, name)}
        for name, test in study.tests.items():
            row = {"point": record["point"], "replicate": record["replicate"], "test": name}
            row |= dict.fromkeys(("rejected", "statistic", "df", "p"), math.nan)
            if isinstance(test, IntervalTest):
                row |= _by_interval(test, fits[test.fit]) if test.fit in fits else {}
            elif isinstance(test, ZeroTest):
                p = fits.get(test.fit, {}).get("p_value")
                row |= {} if p is None else {"rejected": float(p <= test.alpha), "p": p}
            elif fits.keys() >= {test.null, test.alternative}:
                row |= _by_ratio(test, fits[test.null], fits[test.alternative])
            yield row


def _by_interval(test: IntervalTest, fit: Record) -> dict[str, float]:
    for label, _, _, _, lower, upper, _ in fit["estimates"]:
        if same_label(label, test.estimate) and None not in (lower, upper):
            return {"rejected": float(not lower <= test.excludes <= upper)}
    return {}


def _by_ratio(test: RatioTest, null: Record, alternative: Record) -> dict[str, float]:
    statistic, df = null["neg2lnl"] - alternative["neg2lnl"], alternative["parameters"] - null["parameters"]
    if df < 1 or statistic < -_ROUNDING:
        return {"statistic": statistic, "df": df}
    p = float(chdtrc(df, max(statistic, 0)))
    return {"rejected": float(p < test.alpha), "statistic": statistic, "df": df, "p": p}


def _summarise_tests(decisions: pd.DataFrame) -> Iterator[dict[str, Any]]:
    for (point, name), own in decisions.groupby(["point", "test"], sort=False):
        rejected = own["rejected"].to_numpy(dtype=float)
        decided = rejected[~np.isnan(rejected)]
        row = {"point": point, "test": name, "replicates": len(own), "undecided": len(own) - len(decided)}
        yield row | measures.share("power", decided)
