"""A Bayesian fit."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind.derive.caught import estimated_from_sightings, with_animals_missed
from mrdsl.bind.derive.listing import list_rows
from mrdsl.bind.derive.rows import Row, needs_census
from mrdsl.bind.parameters.theta import Role
from mrdsl.bind.priors import resolve_priors
from mrdsl.bind.problem import Problem
from mrdsl.bind.sizes import prior_of_groups, size_priors_in_words
from mrdsl.errors import Fault, SpecError, listing
from mrdsl.inference.averaging import NEGLIGIBLE
from mrdsl.inference.confounding import explain
from mrdsl.inference.estimate import Draws, Estimate, Outcome
from mrdsl.inference.options import Options
from mrdsl.inference.rank import find_rank
from mrdsl.language.ir.expressions import Call, walk
from mrdsl.language.ir.sites import INCLUSION

from .graphs import Graphs
from .realised import draw_census
from .sampling import summary
from .sampling.convergence import convergence
from .sampling.evidence import log_evidence
from .sampling.nuts import Samples, sample
from .sampling.starts import near_centre
from .variables import indicator_settings

_ACCEPTANCE = (0.8, 0.95)  # the second is tried if steps diverge under the first
_FUNNEL_ACCEPTANCE = (0.9, 0.95)  # with random intercepts, shorter steps diverge less and give more effective draws
_DIVERGENT = 0.002
_QUADRATURE_ERROR = 0.02  # in ln L


class Chains(NamedTuple):
    theta: Floats  # (chain, draw, entry)
    stats: dict[str, Any]


def fit(module: ModuleType, problem: Problem, options: Options) -> Outcome:
    layout, rng = problem.layout, np.random.default_rng(options.seed)
    rows, graphs = list_rows(problem, module.derived), Graphs(module, problem)
    details: dict[str, Any] = {"priors": _priors_in_words(problem)}
    expectation = any(
        isinstance(n, Call) and n.function == "expected" for d in layout.graph.derived for n in walk(d.expr)
    )
    warnings: list[str] = []
    if graphs.coupled and layout.likelihood == "pool":
        chains, values, present = _by_gibbs(graphs, options, rng, expectation)
    else:
        graphs, chains, settings, warnings = _by_nuts(graphs, options, rng)
        details |= {"settings": settings} if settings else {}
        flat = chains.theta.reshape(options.chains * options.draws, graphs.size)
        values, present = _rows(graphs, flat, rng, expectation)
    if (caught := estimated_from_sightings(layout, rows)).any() and not graphs.coupled:
        for batch in graphs.batches(len(flat)):
            drawn = with_animals_missed(problem, module.derived, graphs.values(flat[batch]), flat[batch], rng)
            values[batch, caught] = drawn[:, caught]
    values = values.reshape(*chains.theta.shape[:2], len(rows))
    estimates = _with_exact_chances(summary.summarise(rows, values), details.get("settings", []))
    estimates, confounded = _marked(graphs, rows, estimates, details.get("settings", []))
    checked = [e.more for e in estimates if e.status != "fixed"] + details.get("settings", [])
    rhat = float(np.nanmax([1.0, *(more["rhat"] for more in checked)]))
    ess = float(np.nanmin([options.chains * options.draws * 10.0, *(more["ess"] for more in checked)]))
    diverging, deviance = chains.stats["diverging"], -2 * chains.stats["log_likelihood"]
    statistics = {
        "divergences": int(diverging.sum()),
        "max_rhat": rhat,
        "min_ess": ess,
        "converged": rhat <= summary.WORST_RHAT
        and ess >= summary.LEAST_ESS
        and diverging.mean() <= summary.MOST_DIVERGENT,
        "chains": options.chains,
        "draws": options.draws,
        "seed": options.seed,
        "likelihood": layout.likelihood,
        "dic": deviance.mean() + deviance.var() / 2,
    }
    warnings += [*summary.health(estimates, rhat, ess, diverging), *confounded, *summary.gaps(rows, values)]
    draws = Draws(values, chains.stats)
    return Outcome(estimates, statistics, warnings, chains.theta, details, draws=draws, present=present)


def _priors_in_words(problem: Problem) -> list[str]:
    layout = problem.layout
    replaced = len(prior_of_groups(layout)) == layout.group_count
    variates = [own for own in resolve_priors(layout).variates if not (replaced and own.parameter == INCLUSION)]
    lines = [*map(str, variates), *size_priors_in_words(layout)]
    unbounded = layout.likelihood in ("full", "conditional") or layout.counting is not None
    if unbounded and not replaced:
        lines.append("N ~ 1/N  (default; for the other groups)" if layout.graph.size_priors else "N ~ 1/N  (default)")
    return lines


def _by_gibbs(
    graphs: Graphs, options: Options, rng: np.random.Generator, expectation: bool
) -> tuple[Chains, Floats, Floats]:
    from .flocks.sampler import sample_flocks

    if graphs.layout.places(Role.SWITCH).size:
        cause = "indicators cannot be weighed in a model that has both share(...) and a pool"
        raise SpecError(Fault(cause, graphs.layout.graph.entry.span, "Fix each indicator with --set, and fit each."))
    theta, stats, census = sample_flocks(graphs, options, rng)
    flat = np.concatenate(theta)
    values = graphs.rows(flat, census, graphs.expected_flocks(flat) if expectation else None)
    return Chains(theta, stats), values, census.ever[:, :, 0]


def _sample(graphs: Graphs, setting: Floats, options: Options, rng: np.random.Generator) -> tuple[Samples, Chains]:
    model, theta = graphs.module.build(graphs.block, graphs.layout, setting)
    settings = {name: getattr(options, name) for name in ("draws", "tune", "chains", "cores", "progress")}
    near = near_centre(theta, graphs.problem)
    for acceptance in _FUNNEL_ACCEPTANCE if graphs.layout.places(Role.DEVIATE).size else _ACCEPTANCE:
        samples = sample(model, seed=int(rng.integers(2**31)), target_accept=acceptance, near=near, **settings)
        if samples.stats["diverging"].mean() <= _DIVERGENT:
            break
    shape = samples.stats["lp"].shape
    thetas, log_likelihood = samples.evaluate([theta, model["histories"]])
    stats = samples.stats | {"log_likelihood": log_likelihood.reshape(shape)}
    stats["log_prior"] = stats["lp"] - stats["log_likelihood"]
    return samples, Chains(thetas.reshape(*shape, graphs.size), stats)


def _by_nuts(
    graphs: Graphs, options: Options, rng: np.random.Generator
) -> tuple[Graphs, Chains, list[dict], list[str]]:
    """Again with finer quadrature, until a finer one still would change nothing."""
    while True:
        chains, settings = _over_settings(graphs, options, rng)
        if len(graphs.problem.nodes[1]) == 1:
            return graphs, chains, settings, []
        if (finer := graphs.problem.refined()) is None:
            warning = "The integral over animals may be inexact: it needed more nodes than can be afforded."
            return graphs, chains, settings, [warning]
        closer, some = Graphs(graphs.module, finer), slice(None, None, max(1, options.draws // 50))
        exact = closer.marginal.evaluate(np.concatenate(chains.theta[:, some]))[0]
        if np.std(exact - chains.stats["log_likelihood"][:, some].ravel()) < _QUADRATURE_ERROR:
            return graphs, chains, settings, []
        graphs = closer


def _over_settings(graphs: Graphs, options: Options, rng: np.random.Generator) -> tuple[Chains, list[dict]]:
    """Each setting of the indicators is sampled alone and weighed by its marginal likelihood, from bridge sampling.

    One chain over their mixture would seldom cross between them, since what is switched off wanders in its prior."""
    layout = graphs.layout
    settings = indicator_settings(layout)
    runs = [_sample(graphs, setting, options, rng) for setting, _ in settings]
    if not layout.places(Role.SWITCH).size:
        return runs[0][1], []
    evidence, errors = np.array([log_evidence(samples, rng) for samples, _ in runs]).T
    odds = np.exp(evidence - evidence.max()) * [prior for _, prior in settings]
    chances, names = odds / odds.sum(), np.array(layout.theta_names())[layout.places(Role.SWITCH)].tolist()
    which = rng.choice(len(runs), size=(options.chains, options.draws), p=chances)
    chain, draw = np.indices(which.shape)
    stats = {key: np.array([chains.stats[key] for _, chains in runs])[which, chain, draw] for key in runs[0][1].stats}
    table = []
    for i, (samples, _) in enumerate(runs):
        own = convergence(samples.points)
        table.append(
            {
                "indicators": dict(zip(names, settings[i][0].astype(int).tolist(), strict=True)),
                "probability": chances[i],
            }
            | {"log_evidence": evidence[i], "log_evidence_se": errors[i]}
            | {"rhat": np.max(own.rhat, initial=1), "ess": np.min(own.ess_bulk, initial=which.size)}
        )
    return Chains(np.array([chains.theta for _, chains in runs])[which, chain, draw], stats), table


def _with_exact_chances(estimates: list[Estimate], settings: Sequence[dict]) -> list[Estimate]:
    """An indicator's probability is known better than the share of draws that have it."""
    for i, estimate in enumerate(estimates if settings else ()):
        if estimate.row.label in settings[0]["indicators"] and len(settings) > 1:
            chance = sum(setting["probability"] * setting["indicators"][estimate.row.label] for setting in settings)
            se = np.sqrt(max(chance * (1 - chance), 0)) or np.nan
            lower, upper = float(chance > 0.975), float(chance >= 0.025)
            estimates[i] = estimate._replace(estimate=chance, se=se, lower=lower, upper=upper, status="ok")
    return estimates


def _rows(graphs: Graphs, thetas: Floats, rng: np.random.Generator, expectation: bool) -> tuple[Floats, Floats]:
    """The value of each row in each draw, and by group the animals that could ever have been seen."""
    values, present = [], [np.zeros((0, graphs.layout.group_count))]
    for batch in graphs.batches(len(thetas)):
        census = expected = None
        if needs_census(graphs.layout) or graphs.layout.likelihood == "full":
            census, expected = draw_census(graphs, thetas[batch], rng, expectation)
            present.append(census.ever[:, :, 0])
        values.append(graphs.rows(thetas[batch], census, expected))
    return np.concatenate(values), np.concatenate(present)


def _marked(
    graphs: Graphs, rows: Sequence[Row], estimates: list[Estimate], settings: Sequence[dict]
) -> tuple[list[Estimate], list[str]]:
    """A posterior always gives an interval, so the user must be told where only the prior made it."""
    layout, confounded, sentences = graphs.layout, np.zeros(len(rows), dtype=bool), []
    for i in graphs.intercepts.rows:
        estimates[i] = estimates[i]._replace(status="ok")
    for setting in settings or [{"indicators": {}, "probability": 1.0}]:
        if setting["probability"] < NEGLIGIBLE:
            continue
        theta = np.zeros(graphs.size)
        theta[layout.places(Role.SWITCH)] = list(setting["indicators"].values())
        rank = find_rank(graphs, theta, layout.estimated, rows_if_full=False)
        if rank.rank == len(layout.estimated):
            continue
        if settings:
            # What one setting switches off, another uses.
            rank = rank._replace(confounded=rank.confounded & ~rank.idle)
        where = listing(f"{label} = {value}" for label, value in setting["indicators"].items())
        sentences += [f"With {where}: {own}" if where else own for own in explain(rows, rank, None, posterior=True)]
        confounded |= rank.confounded
    return [
        e._replace(status="confounded") if bad else e for e, bad in zip(estimates, confounded, strict=True)
    ], sentences
