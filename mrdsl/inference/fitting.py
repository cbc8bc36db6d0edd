"""A fit of a bound problem, by whichever backend is named."""

import secrets
from dataclasses import replace

from mrdsl.bind.problem import Problem
from mrdsl.errors import Fault, MrdslError
from mrdsl.inference.backend import load_backend, traits_of
from mrdsl.inference.checked import CheckedSpec
from mrdsl.inference.options import Options
from mrdsl.inference.result import Result


def fit_problem(model: CheckedSpec, backend: str, problem: Problem, options: Options) -> Result:
    posterior = traits_of(backend).posterior
    if options.seed is None:
        # A fit always has a seed, so that it can be run again. Maximum likelihood gives one answer by default.
        options = replace(options, seed=secrets.randbelow(2**31) if posterior else 0)
    if posterior and options.chat != 1:
        raise MrdslError(Fault("c-hat does not apply to a posterior", None, "Leave it out, or use maximum likelihood."))
    return Result(model, backend, problem, options, load_backend(backend).fit(model.module(backend), problem, options))
