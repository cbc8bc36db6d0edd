"""All the checks, in order."""

from dataclasses import replace

import numpy as np

from mrdsl.analyses.crosscheck.estimates import between_fits
from mrdsl.analyses.crosscheck.exact import between_backends, random_points, total_probability
from mrdsl.analyses.crosscheck.lines import BACKENDS, Crosscheck
from mrdsl.analyses.crosscheck.written import as_written
from mrdsl.bind.problem import Problem
from mrdsl.inference.checked import CheckedSpec
from mrdsl.inference.fitting import fit_problem
from mrdsl.inference.options import Options

_POINTS = 5


def crosscheck(model: CheckedSpec, problem: Problem, options: Options, quick: bool) -> Crosscheck:
    options = replace(options, seed=options.seed or 0)
    rng = np.random.default_rng(options.seed)
    points = random_points(problem, _POINTS, rng)
    exact = [*between_backends(model, problem, points), total_probability(model, problem, points[0])]
    written, notes = as_written(model, problem, rng)
    warnings = [*problem.notes, *notes]
    if quick:
        return Crosscheck(model.name, exact + written, [], warnings)
    best, posterior = (fit_problem(model, name, problem, options, one_of_two=True) for name in BACKENDS)
    warnings += [f"{fit.traits.title}: {warning}" for fit in (best, posterior) for warning in fit.outcome.warnings]
    estimates = list(between_fits(model, problem, best.outcome, posterior.outcome))
    if not (best.converged and posterior.converged):
        estimates = [line._replace(inconclusive=True) for line in estimates]
    return Crosscheck(model.name, exact + written, estimates, warnings)
