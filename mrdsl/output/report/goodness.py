"""What a report says of goodness of fit: every test that takes no further fit, or why there is none."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mrdsl.analyses.gof import shown
from mrdsl.analyses.gof.advice import TOTAL, advice
from mrdsl.analyses.gof.chat import dispersion, why_undefined
from mrdsl.analyses.gof.components import applicable_tests
from mrdsl.analyses.gof.groups import group_columns
from mrdsl.analyses.posterior.checks import Checks, Section, predictive_table, why_no_replicates
from mrdsl.analyses.posterior.predictive import FEATURES, Predictive, predictive_checks
from mrdsl.errors import DataError, listing
from mrdsl.inference.result import Result

_REPLICATES = 200
_MOST_LOOKS = 500_000  # animals x occasions, for which those are drawn


class FitChecks(NamedTuple):
    summary: str
    sections: list[Section]
    warnings: list[str]


def fit_checks(fit: Result, checks: Checks | None) -> FitChecks:
    """`checks` are those of a posterior, which bring their own warnings."""
    predictive, why_not = (checks.predictive, why_no_replicates(fit.problem)) if checks else _at_the_estimates(fit)
    misfits = [own for own in predictive if own.suggests]
    if misfits:
        said = [f"the model does not reproduce the {listing(FEATURES[own.name].words for own in misfits)}."]
    elif predictive:
        said = [f"none of {len(predictive)} checks against data simulated from the fit finds a fault."]
    else:
        said = [f"it was NOT TESTED for this model. There are no checks for {why_not or 'so few usable draws'}."]
    sections = list(_simulated(predictive, checks)) + list(_overdispersion(fit))
    tests, rejected = _assumptions(fit)
    said += [
        "The tests of the standard assumptions reject those, which this model may or may not allow for."
    ] * rejected
    warnings = [
        f"The model does not reproduce the {FEATURES[own.name].words} (p = {own.p:.3f}). "
        f"Possible causes: {own.suggests}."
        for own in ([] if checks else misfits)
    ]
    return FitChecks(" ".join(said), [*sections, tests], warnings)


def _at_the_estimates(fit: Result) -> tuple[list[Predictive], str]:
    data = fit.problem.data
    if fit.outcome.theta is None:
        return [], "a fit that another release saved"
    if data.animals * data.occasions > _MOST_LOOKS:
        return [], "data so large; run `mrdsl gof`"
    if why := why_no_replicates(fit.problem):
        return [], why
    thetas = np.repeat(fit.thetas(1), _REPLICATES, axis=0)
    return predictive_checks(fit.problem, thetas, np.random.default_rng([fit.options.seed or 0, 3])), ""


def _simulated(predictive: list[Predictive], checks: Checks | None) -> Iterator[Section]:
    if checks:
        yield checks.sections()[-1]
    elif predictive:
        words = (
            f"p is the share of {len(predictive[0].replicated)} data sets, drawn at the estimates, that exceed the "
            "data. The first three are distances from the expected table. An extreme p shows misfit, but a middling "
            "one does not show that the model is right."
        )
        yield Section("Checks against simulated data", words, predictive_table(predictive))


def _overdispersion(fit: Result) -> Iterator[Section]:
    if fit.outcome.draws is not None or fit.outcome.theta is None or why_no_replicates(fit.problem):
        return
    if not why_undefined(fit) and math.isfinite(chat := dispersion(fit)["fletcher_chat"]):
        yield Section("Overdispersion", f"Fletcher's ĉ is {chat:.2f}. `mrdsl gof` adds a bootstrap.", [])


def _assumptions(fit: Result) -> tuple[Section, bool]:
    title, data = "Tests of the assumptions", fit.problem.data
    try:
        data.require_histories("a test of fit")
        groups = group_columns(fit.problem, None)
    except DataError as refused:
        return Section(title, " ".join(f"There are none: {fault.cause}." for fault in refused.faults), []), False
    rows, notes = applicable_tests(fit.model.graph, data, groups)
    if not rows:
        return Section(title, " ".join(notes), []), False
    rejected = any(row["test"] == TOTAL and not row["group"] and row["suggests"] for row in rows)
    return Section(title, " ".join([f"{shown.title(rows)}.", *advice(rows), *notes]), shown.cells(rows)), rejected
