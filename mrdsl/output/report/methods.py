"""The methods paragraph: the model, the priors and the settings, in words."""

from collections.abc import Iterator

from mrdsl.bind.parameters.theta import Role
from mrdsl.data.records import M_ARRAY, NESTS
from mrdsl.inference.result import Result
from mrdsl.output.saving.record import installed_versions
from mrdsl.output.show.tables import formula_text, statement_lists
from mrdsl.output.text import remarks

_LINKS = {
    "probability": "logit link",
    "positive": "log link",
    "real": "identity link",
    "simplex": "multinomial logit link",
    "between": "logit link between its bounds",
    "indicator": "0 or 1",
}
_LIKELIHOODS = {
    "first_capture": "The likelihood was conditional on each animal's first capture.",
    "conditional": "The likelihood was conditional on an animal's being seen at least once.",
    "full": "The number of animals ever present was a parameter of the likelihood.",
    "pool": "The animals seen were taken to be part of a pool of {pool} potential animals, as in data augmentation.",
}
_INTERVALS = {"profile": "profile-likelihood", "bootstrap": "parametric bootstrap"}


def methods(fit: Result) -> str:
    versions = fit.versions or installed_versions(fit.traits.packages)
    estimation = _maximum_likelihood if fit.outcome.draws is None else _posterior
    sentences = [*_data(fit), *_model(fit, versions), *estimation(fit, versions)]
    return " ".join([*sentences, *remarks(fit)])


def _and(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _software(fit: Result, versions: dict[str, str]) -> str:
    cited = (f"{title} {versions.get(name, '')}" for name, title in fit.traits.packages.items())
    return ", ".join(cited) or fit.traits.title


def _data(fit: Result) -> Iterator[str]:
    data = fit.problem.data
    what = f"the capture histories of {data.animals:.10g} animals"
    what = f"an m-array of {data.animals:.10g} releases" if data.reading.layout == M_ARRAY else what
    what = f"the records of {data.animals:.10g} nests" if data.reading.layout == NESTS else what
    span = f" ({data.time.names[0]} to {data.time.names[-1]})" if data.time.names else ""
    yield f"We analysed {what} over {data.occasions} occasions{span}."
    if data.time.has_sessions:
        sizes = _and([*map(str, data.time.sizes)])
        yield f"They formed closed sessions of {sizes} occasions, with transitions only between sessions."
    if (data.time.between != 1).any():
        unit = "sessions" if data.time.has_sessions else "occasions"
        yield f"The intervals between {unit} were {_and([f'{x:g}' for x in data.time.between])}."
    if data.time.last not in (None, 1):
        yield f"The interval after the last occasion was {data.time.last:g}."
    if lost := data.counts[data.lost].sum():
        yield f"Of these animals, {lost:.10g} were not released after their last capture."


def _model(fit: Result, versions: dict[str, str]) -> Iterator[str]:
    graph, problem = fit.model.graph, fit.problem
    yield (
        f"We used mrdsl {versions.get('mrdsl', '')} to fit the hidden Markov model {graph.name}, with the states "
        f"{_and(list(graph.states))}."
    )
    links = {p.name: _LINKS[p.type].replace("logit", p.link) for p in graph.parameters}
    if formulas := [f"{p.name} ~ {formula_text(p.formula)} ({links[p.name]})" for p in graph.parameters]:
        yield f"Its parameters were {_and(formulas)}."
    if constraints := statement_lists(graph)["constraints"]:
        yield f"We imposed {'; '.join(constraints)}."
    labels = map(problem.layout.group_label, range(problem.layout.group_count))
    pools = [f"{size:.10g}" + f" ({label})" * bool(label) for size, label in zip(problem.pool, labels, strict=True)]
    if problem.layout.likelihood == "first_capture" and problem.data.time.has_sessions:
        yield "The likelihood was conditional on each animal's being caught in its first session."
    else:
        yield _LIKELIHOODS[problem.layout.likelihood].format(pool=_and(pools))
    if (counting := problem.layout.counting) and fit.outcome.draws is None:
        yield (
            "The number present in each session was a parameter of that session's closed likelihood."
            if counting.unseen is not None
            else "The number present in each session was estimated from those caught, by Horvitz and Thompson's method."
        )
    if "censoring" in fit.outcome.statistics:
        yield f"The likelihood and the count of parameters leave out the censoring, {graph.accounts.censoring}."
    if problem.layout.skeleton.needs.varying_by_animal:
        yield "Random effects of animals were integrated out by quadrature."


def _maximum_likelihood(fit: Result, versions: dict[str, str]) -> Iterator[str]:
    s, estimates = fit.outcome.statistics, fit.outcome.estimates
    starts = s.get("starts", 1)
    yield (
        f"We maximised the likelihood with {_software(fit, versions)} from {starts} starting "
        f"point{'s' * (starts != 1)} (seed {fit.options.seed})"
        + ("." if fit.converged else ", but the fit DID NOT CONVERGE.")
    )
    if fit.problem.layout.places(Role.DEVIATE).size:
        method = s.get("random_effects", "the Laplace approximation")
        yield f"Random effects of time and groups were integrated out by {method}."
    if "settings" in fit.outcome.details:
        yield "Each setting of the indicators was fitted, and the estimates were averaged with Akaike weights."
    others = sorted({e.more["interval"] for e in estimates if e.more.get("interval")})
    exceptions = _and([_INTERVALS.get(kind, kind) for kind in others])
    yield (
        "Standard errors come from the observed information by the delta method, and 95% confidence intervals were "
        "made on the link scale, or as log-normal for an abundance"
        + (f", except for those marked as {exceptions} intervals." if others else ".")
    )
    if fit.options.chat != 1:
        yield f"Variances were multiplied by ĉ = {fit.options.chat:g} for overdispersion."
    yield f"The model had {s['parameters']} estimable parameters, and the sample size for AICc was {s['sample_size']}."


def _posterior(fit: Result, versions: dict[str, str]) -> Iterator[str]:
    s, options = fit.outcome.statistics, fit.options
    if priors := [" ".join(prior.split()) for prior in fit.outcome.details.get("priors", ())]:
        yield f"The priors were {'; '.join(priors)}."
        if any("Normal(" in prior for prior in priors):
            yield "Normal distributions are given by their standard deviations."
    sampler = f"by {fit.traits.algorithm or 'a sampler'} ({_software(fit, versions)})"
    sampler += ", with the states summed out"
    if fit.problem.flock_of_row is not None and fit.problem.layout.likelihood == "pool":
        sampler = "by Gibbs steps on the hidden states and Hamiltonian steps on the parameters"
    yield (
        f"We sampled the posterior {sampler}: {s['chains']} chain{'s' * (s['chains'] != 1)} of {s['draws']} draws "
        f"after {options.tune} of warm-up (seed {options.seed})."
    )
    if "settings" in fit.outcome.details:
        yield "Each setting of the indicators was sampled alone, and weighed by bridge sampling and its prior."
    yield (
        f"R-hat was at most {s['max_rhat']:.3f}, the effective sample size was at least {s['min_ess']:.0f}, and "
        f"{s['divergences'] or 'no'} transitions diverged"
        + ("." if fit.converged else ": the chains DID NOT CONVERGE.")
    )
    yield "We report posterior means and standard deviations, with 95% equal-tailed credible intervals."
