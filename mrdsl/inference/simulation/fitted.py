"""A fit as the true values, for its own animals or for others."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from mrdsl.bind.binder import Binder
from mrdsl.bind.elsewhere import grafted
from mrdsl.bind.parameters.theta import Role
from mrdsl.bind.problem import Problem
from mrdsl.data.dataset import Data
from mrdsl.errors import Fault, MrdslError, SpecError
from mrdsl.inference.checked import CheckedSpec
from mrdsl.inference.result import Result
from mrdsl.inference.simulation.design import Plan
from mrdsl.inference.simulation.truth import Truth

_DRAWS = 200  # of a posterior


def binder_of(fit: Result, model: CheckedSpec) -> Binder:
    """With the fit's formulas, knots and centres. Raises unless it is a fit of this model, or of a variant by `set`."""
    ours, theirs = model.source, fit.model.source
    files = [file.text for file in theirs.files][-len(ours.files) :]
    added = [file.name for file in theirs.files[: -len(ours.files)]]  # by `compare`
    if files != [file.text for file in ours.files] or {*added} - {"compared.mr"} or {*ours.changes} - {*theirs.changes}:
        cause = f"this fit is of {fit.heading()[0].rpartition(': ')[0]}, which is another model"
        raise MrdslError(Fault(cause, None, "Call the model that was fitted, or give the values as numbers."))
    return Binder(fit.model.binder.needs, fit.problem.layout.bases)


def on_its_occasions(fit: Result, data: Data) -> Data:
    """Data of the fit's occasions take its intervals, names and covariates for them, unless they have their own."""
    own, time = fit.problem.data, data.time
    if time.count == own.occasions and (not time.labels or not own.time.labels or time.labels == own.time.labels):
        lengths = own.time.lengths if time.lengths is None else time.lengths
        time = replace(own.time, lengths=lengths, labels=time.labels or own.time.labels)
        return replace(data, time=time, occasion_columns={**own.occasion_columns, **data.occasion_columns})
    if time.lengths is None and (own.time.following != 1).any():
        raise _needs_intervals("Read them with mrdsl.read(..., intervals=[...]).")
    return data


def plan_on_its_occasions(fit: Result, plan: Plan) -> Plan:
    """Likewise. A plan that gives no length has the fit's."""
    own = fit.problem.data.time
    if plan.sessions is None:
        same = plan.occasions in (None, own.count)
    else:
        same = list(plan.sessions) == np.bincount(own.session).tolist()
    if same and plan.intervals is None:
        return replace(plan, occasions=plan.occasions or own.count, intervals=own.lengths, sessions=None)
    if plan.intervals is None and ((own.between != 1).any() or (own.has_sessions and plan.sessions is None)):
        raise _needs_intervals("Give `intervals`" + " and `sessions`" * own.has_sessions + ", or the fit's occasions.")
    return replace(plan, occasions=own.count) if same and plan.sessions is None else plan


def _needs_intervals(remedy: str) -> MrdslError:
    cause = "the fit has intervals that are not all 1, and these are other occasions, with no intervals of their own"
    return MrdslError(Fault(cause, None, remedy))


@contextmanager
def with_its_levels(fit: Result) -> Iterator[None]:
    """Says what to do where the fit's constraints name a level that the new animals lack."""
    try:
        yield
    except SpecError as error:
        levels = fit.problem.layout.covariates.levels.items()
        for named in (f"{axis} = {level}" for axis, own in levels for level in own):
            if error.faults[0].cause == f"there is no {named}":
                remedy = f"The fit's spec names it, so add an animal or a group with {named}."
                raise SpecError(replace(error.faults[0], cause=f"these data have no {named}", remedy=remedy)) from None
        raise


def truths_of(fit: Result, problem: Problem) -> tuple[Problem, list[Truth]]:
    """The maximum, or draws of the posterior; and the problem with the layout that they are for."""
    layout, thetas = grafted(fit.problem.layout, problem.layout), fit.thetas(_DRAWS)
    thetas = thetas[:, fit.problem.layout.roles != Role.UNSEEN]
    thetas = np.pad(thetas, ((0, 0), (0, len(layout.roles) - thetas.shape[1])))
    return replace(problem, layout=layout), [Truth(layout, theta) for theta in thetas]
