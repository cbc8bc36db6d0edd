"""A fit of a bound problem, by whichever backend is named, and what is said of it whatever the backend."""

import secrets
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from mrdsl.bind.checks.priors import prior_notes
from mrdsl.bind.layout import Layout
from mrdsl.bind.problem import Problem
from mrdsl.bind.weights import numeric
from mrdsl.errors import Fault, MrdslError, listing
from mrdsl.inference.backend import load_backend, traits_of
from mrdsl.inference.caps import Caps
from mrdsl.inference.checked import CheckedSpec
from mrdsl.inference.estimate import Estimate
from mrdsl.inference.options import Options
from mrdsl.inference.pools import pool_warnings
from mrdsl.inference.result import Result
from mrdsl.language.ir.derived import behind
from mrdsl.language.ir.expressions import Part

_OF_A_MAXIMUM, _OF_A_POSTERIOR = ("starts", "start", "peak", "ci", "replicates"), ("draws", "tune", "chains")


def fit_problem(
    model: CheckedSpec,
    backend: str,
    problem: Problem,
    options: Options,
    one_of_two: bool = False,
    replicate: bool = False,
) -> Result:
    """With `one_of_two`, the options that do not apply are meant for a fit of the other kind. A `replicate` is one of
    many, so no other pool is tried for it."""
    posterior = traits_of(backend).posterior
    if options.seed is None:
        # A fit always has a seed, so that it can be run again. Maximum likelihood gives one answer by default.
        options = replace(options, seed=secrets.randbelow(2**31) if posterior else 0)
    if posterior and options.chat != 1 and not one_of_two:
        raise MrdslError(Fault("c-hat does not apply to a posterior", None, "Leave it out, or use maximum likelihood."))
    notes = [] if one_of_two else list(_idle_options(model, options, posterior))
    notes += prior_notes(problem.layout) if posterior else ()
    fit = partial(load_backend(backend).fit, model.module(backend))
    outcome = fit(problem, options)
    of_pool = pool_warnings(problem, outcome, options, None if replicate or one_of_two else fit)
    estimates = _with_aliased_marked(outcome.estimates, problem.layout, posterior)
    far = _baselines_at_an_end(estimates, problem.layout)
    outcome = replace(outcome, estimates=estimates, warnings=[*notes, *of_pool, *outcome.warnings, *far])
    if problem.layout.bases:
        outcome = replace(outcome, details=outcome.details | {"bases": problem.layout.bases})
    result = Result(model, backend, problem, options, outcome)
    if (caps := Caps(problem)).caps:
        outcome.warnings.extend(dict.fromkeys(caps.warnings(result.thetas(200))))
    outcome.warnings.extend(_log_links_at_one(result))
    return result


def _log_links_at_one(fit: Result) -> Iterator[str]:
    """A cell with a value of its own is then on a boundary, which its status says."""
    layout = fit.problem.layout
    for name in (own.name for own in layout.graph.parameters if own.link == "log"):
        frame, design = layout.frame(fit.problem.profiles.some()), layout.designs[name]
        counted = (layout.reach.touched[name] & design.applies)[frame.spreads[name].cell]
        at_one = (numeric.at_thetas(layout.skeleton, frame, fit.thetas(50))[name] > 0.995) & counted
        if design.own_cells is None and at_one.any(axis=(1, 2, 3)).mean() > 0.1:
            yield (
                f"With the log link, {name} reaches 1 for some animals or cells and levels off there, so its "
                "coefficients are not those of a straight line. Use another link."
            )


def _idle_options(model: CheckedSpec, options: Options, posterior: bool) -> Iterator[str]:
    def given(*names: str) -> list[str]:
        return [f"--{name}" for name in names if getattr(options, name) != getattr(Options, name)]

    if posterior:
        if idle := given(*_OF_A_MAXIMUM):
            yield f"A posterior has no use for {listing(idle)}, which maximum likelihood has."
        return
    if idle := given(*_OF_A_POSTERIOR) + ["--prior"] * bool(model.source.priors):
        yield f"Maximum likelihood has no use for {listing(idle)}. For a posterior, add --backend pymc."
    if given("replicates") and options.ci != "bootstrap":
        yield "--replicates has no effect without --ci bootstrap."


def _with_aliased_marked(estimates: list[Estimate], layout: Layout, posterior: bool) -> list[Estimate]:
    """A coefficient that also stands in for an aliased column has a value and an error, and neither means anything."""
    labels = {f"{name}.{own}" for name, design in layout.designs.items() for own in design.aliasing.coefficients}
    if not labels:
        return estimates
    labels |= {label.replace(".baseline", ".intercept") for label in labels}
    parts = {label.partition("[")[0] for label in labels}
    derived = {
        own.name
        for own in layout.graph.derived
        if any(isinstance(n, Part) and f"{n.parameter}.{n.part}" in parts for n in behind(own.expr, layout.graph))
    }
    unsure = {} if posterior else {"se": float("nan"), "lower": float("nan"), "upper": float("nan"), "more": {}}
    return [
        own._replace(status="confounded", **unsure) if own.row.label in labels or own.row.name in derived else own  # type: ignore[arg-type]
        for own in estimates
    ]


def _baselines_at_an_end(estimates: list[Estimate], layout: Layout) -> Iterator[str]:
    """They print as 0 or 1, with no error, and look like a fault."""
    far = {f"{name}.baseline": own.far_terms for name, own in layout.designs.items() if own.far_terms}
    for own in (own for own in estimates if own.row.name in far and own.row.scale == "unit") if far else ():
        if own.status == "ok" and min(own.estimate, 1 - own.estimate) < 5e-5:
            term, mean = next(iter(far[own.row.name].items()))
            yield (
                f"{own.row.name} is the value where {term} is 0, far outside the data. The other rows are sound. For a "
                f"baseline that can be read, centre the covariate, as in I({term} - {mean:.4g})."
            )
