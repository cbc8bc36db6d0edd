"""A prediction, as a plain value."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mrdsl.analyses.prediction.choices import At, Choices, names_in, read_choices
from mrdsl.analyses.prediction.rows import Predictor
from mrdsl.arrays import Floats
from mrdsl.errors import Fault, MrdslError, Span, listing, nearest
from mrdsl.inference.estimate import Estimate
from mrdsl.inference.result import Result


@dataclass(frozen=True, eq=False, repr=False)
class Predicted:
    fit: Result  # the best, of several that are averaged
    heading: list[str]
    choices: Choices
    rows: list[Estimate]
    observed: dict[str, Floats]  # of each chosen number: its values in the data
    remarks: list[str]
    warnings: list[str]


def predict_each(fits: Sequence[Result], at: At, names: Sequence[str]) -> list[Predicted]:
    """The same rows of each model. One that does not read a chosen column has the same values all along it."""
    known = [names_in(fit) for fit in fits]
    choices = read_choices(at, known)
    predictors = [Predictor(fit, choices) for fit in fits]
    observed = {name: own.numbers[name] for own in known for name in choices if name in own.numbers}
    for name in (name for name in names if not any(name in own.reported for own in predictors)):
        cause = f"there is no parameter or derived quantity called '{name}'"
        raise MrdslError(Fault(cause, None, nearest(name, predictors[0].reported)))
    wanted = list(dict.fromkeys(names or [name for own in predictors for name in own.dependent(observed)]))
    if not wanted:
        cause = f"no parameter or derived quantity depends on {listing(observed or choices)}"
        raise MrdslError(Fault(cause, Span("--at"), "Put it in a formula, and fit again."))
    reads = {read for own in predictors for name in wanted if name in own.reported for read in own.reads(name)}
    idle = [name for name in choices if name not in reads]
    found = []
    for own in predictors:
        its = [name for name in wanted if name in own.reported]
        rows = own.estimates(its)
        if not rows and len(fits) == 1:
            raise MrdslError(Fault(f"{listing(its)} has no cell at these values", Span("--at"), "See the fit's rows."))
        warnings = [*own.warnings(), *[f"Nothing here depends on {listing(idle)}."] * bool(idle)]
        found.append(
            Predicted(own.fit, own.fit.heading()[:2], choices, rows, observed, [*_remarks(own, its)], warnings)
        )
    return found


def _remarks(predictor: Predictor, names: Sequence[str]) -> Iterator[str]:
    reads = {read for name in names for read in predictor.reads(name)}
    means = {name: mean for name, mean in predictor.fit.covariate_means().items() if name in reads}
    if others := [f"{name} ({mean})" for name, mean in means.items() if name not in predictor.choices]:
        yield f"Other numbers are at their means: {listing(others)}."
    if effects := dict.fromkeys(effect for name in names for effect in predictor.zeroed(name)):
        yield f"Random effects are at 0: {listing(effects)}."


def status_warnings(rows: Sequence[Estimate]) -> Iterator[str]:
    if lacking := [own.row.label for own in rows if np.isnan(own.estimate)]:
        yield (
            f"These have no value: {listing(lacking, 4)}. The formula is not a number there, or the level was never "
            "seen, or the column cannot be told apart from another term."
        )
    if unsure := [own.row.label for own in rows if own.status == "confounded" and not np.isnan(own.estimate)]:
        yield f"The data do not settle these: {listing(unsure, 4)}."
    if ends := [own.row.label for own in rows if own.status == "boundary" and np.isnan(own.lower)]:
        yield f"These are on a boundary, and have no interval: {listing(ends, 4)}."
