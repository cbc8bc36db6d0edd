"""The deviance, and the three estimates of overdispersion that come from the table of histories."""

import math

import numpy as np

from mrdsl.analyses.gof.groups import By, group_columns
from mrdsl.analyses.gof.table import HistoryTable, tabulate
from mrdsl.bind.parameters.theta import Role
from mrdsl.data.records import NESTS
from mrdsl.errors import Fault, MrdslError, listing
from mrdsl.inference.result import Result

KEYS = ("deviance", "df", "deviance_chat", "pearson", "pearson_df", "pearson_chat", "fletcher_chat")


def dispersion(fit: Result, by: By = None) -> dict[str, float]:
    """Of a maximum-likelihood fit: each of KEYS, or NaN where it is not defined (see `why_undefined`).

    `df` counts the histories that were observed, as Program MARK does; `pearson_df`, those that could have been.

    Args:
        fit: A maximum-likelihood fit.
        by: Columns to keep apart, beside the classes that the model reads. By default, the groups that the data
            declare; `by=()` pools those.

    >>> from mrdsl.gof import dispersion
    >>> 0.5 < dispersion(fit)["fletcher_chat"] < 2
    True
    """
    table = fitted_table(fit, by)
    if why_undefined(fit):
        return dict.fromkeys(KEYS, math.nan)
    layout, observed = fit.problem.layout, table.cells.counts
    # The cohorts have fixed the number seen, which is what N or a pool adds to the likelihood.
    fitted = fit.outcome.statistics["parameters"] - layout.group_count * (layout.likelihood in ("full", "pool"))
    fitted += fit.outcome.statistics.get("censoring", {}).get("parameters", 0)
    fitted -= len(layout.places(Role.UNSEEN)) if layout.counting else 0
    spent = len(table.sizes) + table.splits + fitted
    df, pearson_df = len(observed) - spent, float(table.possible.sum()) - spent
    with np.errstate(over="ignore"):
        ratios = np.exp(np.log(observed) - table.log_expected)
    in_pool, expected = table.pool_counts()
    pearson = max(0.0, float(observed @ (ratios - 1) + ((in_pool - expected) ** 2 / expected).sum()))
    pearson_chat = _over(pearson, pearson_df)
    # Fletcher (2012): the mean of observed over expected. A cohort with one possible history says nothing.
    varied = table.possible > 1
    mean_ratio = _over(float(ratios[varied[table.cohort]].sum()), float(table.possible[varied].sum()))
    shown_df = int(pearson_df) if pearson_df < 2**53 else pearson_df
    found = (table.deviance, df, _over(table.deviance, df), pearson, shown_df, pearson_chat)
    return dict(zip(KEYS, (*found, _over(pearson_chat, mean_ratio)), strict=True))


def _over(total: float, count: float) -> float:
    return total / count if count > 0 else math.nan


def fitted_table(fit: Result, by: By) -> HistoryTable:
    if fit.outcome.draws is not None:
        remedy = 'Fit the same model with backend="jax", and check that.'
        raise MrdslError(Fault("goodness of fit needs a maximum-likelihood fit", None, remedy))
    problem = fit.problem
    while len(problem.nodes[1]) < fit.outcome.statistics.get("nodes", 0) and (finer := problem.refined()):
        problem = finer
    return tabulate(problem, fit.outcome.theta, group_columns(problem, by))


def fates_depend(fit: Result) -> bool:
    return bool(fit.problem.layout.skeleton.needs.shares)


def why_undefined(fit: Result) -> str:
    """Why the histories are not multinomial counts; "" if they are."""
    if fit.problem.data.reading.layout == NESTS:
        return "nest records do not say on which days a nest was visited, so their expected numbers are not known"
    if fates_depend(fit):
        return "with share(...) the animals of a group are not independent, so their histories are not multinomial"
    if numbers := fit.problem.profiles.numbers:
        return f"the model reads {listing(numbers)} as a number, which gives each animal expected counts of its own"
    return ""
