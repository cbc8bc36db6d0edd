"""A fit as the true values, for its own animals or for others."""

from dataclasses import replace

import numpy as np

from mrdsl.bind.binder import Binder
from mrdsl.bind.elsewhere import grafted
from mrdsl.bind.parameters.theta import Role
from mrdsl.bind.problem import Problem
from mrdsl.data.dataset import Data
from mrdsl.errors import Fault, MrdslError
from mrdsl.inference.checked import CheckedSpec
from mrdsl.inference.result import Result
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
    """Data of the fit's length take its intervals and covariates of the occasions, unless they have their own."""
    own = fit.problem.data
    if data.occasions != own.occasions:
        return data
    time = own.time if data.time.lengths is None else data.time
    return replace(data, time=time, occasion_columns=data.occasion_columns or own.occasion_columns)


def truths_of(fit: Result, problem: Problem) -> tuple[Problem, list[Truth]]:
    """The maximum, or draws of the posterior; and the problem with the layout that they are for."""
    layout, thetas = grafted(fit.problem.layout, problem.layout), fit.thetas(_DRAWS)
    thetas = thetas[:, fit.problem.layout.roles != Role.UNSEEN]
    thetas = np.pad(thetas, ((0, 0), (0, len(layout.roles) - thetas.shape[1])))
    return replace(problem, layout=layout), [Truth(layout, theta) for theta in thetas]
