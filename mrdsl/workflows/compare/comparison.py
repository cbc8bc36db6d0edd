"""Fits several models, and ranks them."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mrdsl.data.dataset import Data
from mrdsl.errors import Fault, MrdslError
from mrdsl.executor import run_tasks
from mrdsl.fit import Fit
from mrdsl.inference.averaging import akaike_weights
from mrdsl.inference.backend import MAXIMISER, load_sampler, traits_of
from mrdsl.inference.censoring import INSEPARABLE
from mrdsl.inference.checked import as_data
from mrdsl.inference.estimate import Outcome
from mrdsl.inference.options import Options
from mrdsl.model import Model, load
from mrdsl.workflows.compare.candidates import find_candidates
from mrdsl.workflows.compare.nesting import is_nested
from mrdsl.workflows.compare.pooled import averaged
from mrdsl.workflows.compare.result import Comparison

_FEW = 3  # models: so few that starting other processes would cost more than it saves
_MOST_TESTED = 40  # models


def _fit(task: tuple[Model, Data, str, Options]) -> Outcome:
    model, data, backend, options = task
    return model.fit(data, backend, **vars(options)).outcome


def compare(
    data: Any,
    models: "Sequence[Model | str] | Model | str",
    *,
    vary: Sequence[str] | str = (),
    backend: str = MAXIMISER,
    drop_impossible: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    seed: int | None = None,
    starts: int | None = None,
    ci: str = Options.ci,
    replicates: int = Options.replicates,
    chat: float = Options.chat,
    draws: int = Options.draws,
    tune: int = Options.tune,
    chains: int = Options.chains,
    cores: int | None = None,
    progress: bool = False,
) -> Comparison:
    """Fit several models, and rank them. The result has `table`, `tests`, `averaged`, `fits` and `warnings`.

    Args:
        data: The histories.
        models: Models, or the names of specs.
        vary: Lists of formulas, as ["phi ~ 1 ; time", "p ~ 1 ; sex"]. Each model is fitted with every combination.
        workers: Processes that fit the models. By default, one for each core.
        scheduler: The address of a Dask cluster, to use in place of those.
        backend, drop_impossible, seed, starts, ci, replicates, chat, draws, tune, chains, cores, progress: As for
            `Model.fit`.

    >>> sorted(mrdsl.compare(data, "cjs", vary="phi ~ 1 ; sex").table.index)
    ['phi ~ 1', 'phi ~ sex']
    """
    given = [m if isinstance(m, Model) else load(m) for m in ([models] if isinstance(models, Model | str) else models)]
    posterior = traits_of(backend).posterior
    settings = Options(seed, starts, ci, replicates, chat, draws, tune, chains, cores or workers, progress)
    vary = [vary] if isinstance(vary, str) else vary
    candidates, notes = find_candidates(given, vary, as_data(data), drop_impossible, posterior)
    if workers is None and (posterior or len(candidates) <= _FEW):
        workers = 1
    quiet = replace(settings, seed=settings.seed or 0, progress=False)
    tasks = [(candidate.model, candidate.problem.data, backend, quiet) for candidate in candidates]
    done = dict(
        run_tasks(_fit, tasks, workers=workers, scheduler=scheduler, progress="fitting" if settings.progress else None)
    )
    fits = {c.label: Fit(c.model, backend, c.problem, quiet, done[i]) for i, c in enumerate(candidates)}
    _check_censoring(fits)
    notes += dict.fromkeys(note for fit in fits.values() for note in fit.problem.notes)
    shared = [
        own for own in done[0].warnings if len(fits) > 1 and all(own in other.warnings for other in done.values())
    ]
    notes += shared
    notes += [f"{label}: {own}" for label, fit in fits.items() for own in fit.outcome.warnings if own not in shared]
    return _by_prediction(fits, notes) if posterior else _by_likelihood(fits, settings.chat, notes)


def _check_censoring(fits: dict[str, Fit]) -> None:
    """Only a fit shows whether its censoring could be left out."""
    kept_in = {label: any(INSEPARABLE in own for own in fit.outcome.warnings) for label, fit in fits.items()}
    if len(set(kept_in.values())) > 1:
        cause = f"'{max(kept_in, key=kept_in.__getitem__)}' has the censoring in its -2lnL, and other models have not"
        raise MrdslError(Fault(cause, None, "Give every spec `likelihood { censoring = default }`."))


def _by_likelihood(fits: dict[str, Fit], chat: float, notes: list[str]) -> Comparison:
    key = "aicc" if chat == 1 else "qaicc"
    score = {label: fit.outcome.statistics[key] if fit.converged else math.nan for label, fit in fits.items()}
    fits = dict(sorted(fits.items(), key=lambda item: (math.isnan(score[item[0]]), score[item[0]])))
    scores = [score[label] for label in fits]
    weights, models = akaike_weights(scores), []
    for (label, fit), weight in zip(fits.items(), weights, strict=True):
        own = fit.outcome.statistics
        sizes = {"parameters": own["parameters"], "neg2lnl": own["neg2lnl"], key: own[key]}
        models.append(
            {"model": label, **sizes, "delta": score[label] - scores[0], "weight": weight, "converged": fit.converged}
        )
    ranked = {label: fit for label, fit in fits.items() if not math.isnan(score[label])}
    if unranked := fits.keys() - ranked.keys():
        notes.append(
            f"Given no weight, for not converging or having too many parameters: {'; '.join(sorted(unranked))}."
        )
    estimates = list(averaged(list(ranked.values()), weights[: len(ranked)], notes)) if ranked else []
    return Comparison(
        fits, models, list(_tests(dict(list(ranked.items())[:_MOST_TESTED]), chat, notes)), estimates, notes
    )


def _tests(fits: dict[str, Fit], chat: float, notes: list[str]) -> Iterator[dict[str, Any]]:
    from scipy.special import chdtrc

    for (smaller, inner), (larger, outer) in itertools.permutations(fits.items(), 2):
        df = outer.statistics["parameters"] - inner.statistics["parameters"]
        if df > 0 and is_nested(inner.problem, outer.problem):
            statistic = (inner.statistics["neg2lnl"] - outer.statistics["neg2lnl"]) / chat
            if statistic < -1e-3:
                notes.append(
                    f"{larger} fits worse than {smaller}, which it contains, so it missed its peak: raise --starts."
                )
            p_value = float(chdtrc(df, max(statistic, 0)))
            yield {"smaller": smaller, "larger": larger, "statistic": statistic, "df": df, "p_value": p_value}


def _by_prediction(fits: dict[str, Fit], notes: list[str]) -> Comparison:
    """By leaving out one animal at a time (Vehtari, Gelman & Gabry 2017)."""
    points, models = {}, {}
    for label, fit in fits.items():
        backend = load_sampler(fit.backend)
        problem = fit.problem
        left_out, within, shapes = backend.loo(fit.model.module(fit.backend), problem, fit.outcome)
        # By row of the data, which all the models share, as their pooled histories need not.
        unit = problem.history_of_row if problem.flock_of_row is None else np.arange(len(left_out))
        counts = problem.data.counts if problem.flock_of_row is None else np.ones(len(unit))
        points[label] = left_out[unit]
        models[label] = {"elpd_loo": counts @ left_out[unit], "p_loo": counts @ (within - left_out)[unit]}
        if doubtful := counts @ (shapes[unit] > 0.7):
            notes.append(
                f"{label}: LOO is unreliable for {doubtful:g} of {counts.sum():g} observations (Pareto k over 0.7)."
            )
    order = sorted(fits, key=lambda label: -models[label]["elpd_loo"])
    table = []
    for label in order:
        gap = points[order[0]] - points[label]
        error = math.sqrt(counts @ (gap - np.average(gap, weights=counts)) ** 2)
        rest = {"dic": fits[label].outcome.statistics["dic"], "converged": fits[label].converged}
        table.append({"model": label, **models[label], "delta": counts @ gap, "delta_se": error, **rest})
    return Comparison({label: fits[label] for label in order}, table, [], [], notes)
