"""The models of a comparison, made comparable where that can be done, and refused where it cannot."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mrdsl.bind.covariates.columns import spelt_as
from mrdsl.bind.layout import digest
from mrdsl.bind.problem import Problem
from mrdsl.data.coding import codes_used
from mrdsl.data.dataset import Data
from mrdsl.errors import Fault, MrdslError, listing
from mrdsl.language.syntax.source import SpecFile
from mrdsl.model import Model
from mrdsl.output.show.tables import entry_text

MOST_MODELS = 500
_DEFAULT_ACCOUNTS = "likelihood { sample_size = default; constants = default; censoring = default }"
_CONDITIONING = {
    "first_capture": "conditions on each animal's first capture",
    "mix": "conditions on the time of first capture, and models its code",
    "conditional": "conditions on being seen at all",
    "full": "models the number of animals seen",
    "sessions": "models the number caught in each session",
    "pool": "models the number seen out of a pool",
}


class Candidate(NamedTuple):
    label: str
    model: Model
    problem: Problem


def _variants(model: Model, vary: Sequence[str]) -> list[Model]:
    choices = []
    for text in vary:
        name, tilde, formulas = (part.strip() for part in text.partition("~"))
        options = [formula.strip() for formula in formulas.split(";")]
        if not (name and tilde and all(options)):
            raise MrdslError(Fault(f"'{text}' is not a list of formulas", None, 'Write it as "phi ~ 1 ; time ; sex".'))
        choices.append([f"{name} ~ {formula}" for formula in dict.fromkeys(options)])
    if np.prod([len(own) for own in choices], dtype=float) > MOST_MODELS:
        raise MrdslError(Fault(f"that is more than {MOST_MODELS} models", None, "Vary fewer parameters at a time."))
    return [model.set(*changes) if changes else model for changes in itertools.product(*choices)]


def find_candidates(
    models: Sequence[Model], vary: Sequence[str], data: Data, drop_impossible: bool, posterior: bool
) -> tuple[list[Candidate], list[str]]:
    """The candidates, and notes on what was changed so that they can be compared."""
    every = [variant.suited(data) for model in models for variant in _variants(model, vary)]
    if not every:
        raise MrdslError(Fault("there are no models to compare", None, "Give at least one."))
    # Codes that one model cannot tell apart are one for all, or the models would not be of the same data.
    as_one = {code for model in every for code in model.graph.stand_ins if code in codes_used(data)}
    as_one |= {code for model in every for code in model.source.merged or ()}
    every = [model.with_merged(as_one.intersection(model.graph.codes)) for model in every]
    shared = set.intersection(*(set(model.source.changes + model.source.priors) for model in every))
    named = len({model.name for model in every}) > 1
    labels: list[str] = []
    for model in every:
        own = "; ".join(change for change in model.source.changes + model.source.priors if change not in shared)
        label = f"{model.name}: {own}" if named and own else own or model.name
        labels.append(label if label not in labels else f"{label} ({len(labels) + 1})")
    found = [Candidate(label, m, m.bind(data, drop_impossible)) for label, m in zip(labels, every, strict=True)]
    found, notes = _with_one_entry(found, data, drop_impossible)
    if not posterior and len({(own.problem.sample_size, _constants(own.problem)) for own in found}) > 1:
        found = [_extended(own, _DEFAULT_ACCOUNTS, data, drop_impossible) for own in found]
        notes.append("The specs differ in their sample sizes or constants, so every model has the default ones.")
    for other in found[1:]:
        _check_comparable(found[0], other, posterior)
    return found, notes


def _with_one_entry(found: list[Candidate], data: Data, drop: bool) -> tuple[list[Candidate], list[str]]:
    """Where a spec leaves its groups or its likelihood to the compiler, choose them alike for every model."""
    layouts = [candidate.problem.layout for candidate in found]
    columns = {spelt_as(name, data.columns): name for layout in layouts for name in layout.covariates.by}
    by = tuple(sorted(name for column, name in columns.items() if column in data.columns))
    conditional = any(layout.likelihood == "conditional" for layout in layouts)
    changed, notes = [], {}
    for candidate, layout in zip(found, layouts, strict=True):
        entry = layout.graph.entry
        options: dict[str, Any] = {}
        has_groups = entry.form != "first_capture" or layout.counting
        if has_groups and entry.by is None and _folded(by) - _folded(layout.covariates.by):
            options["by"] = tuple(by)
            notes[f"Every model keeps abundance apart by {listing(by)}, so that their likelihoods can be compared."] = 1
        if conditional and layout.likelihood == "full" and entry.likelihood is None:
            options["likelihood"] = "conditional"
            notes["Every model is conditional on being seen, since one of them is."] = 1
        if options:
            candidate = _extended(candidate, f"entry {entry_text(entry.model_copy(update=options))}", data, drop)
        changed.append(candidate)
    return changed, list(notes)


def _extended(candidate: Candidate, text: str, data: Data, drop: bool) -> Candidate:
    name, source = candidate.model.name, candidate.model.source
    model = Model(
        replace(source, files=(SpecFile("compared.mr", f"model {name} extends {name}\n{text}\n"), *source.files))
    )
    return Candidate(candidate.label, model, model.bind(data, drop))


def _constants(problem: Problem) -> tuple[bool, bool]:
    """Whether its likelihood leaves out the constant of a superpopulation, and whether it leaves out the censoring."""
    accounts = problem.layout.graph.accounts
    return accounts.constants == "none" and problem.layout.likelihood == "full", accounts.censoring is not None


def _folded(names: Sequence[str]) -> set[str]:
    """A spec may name a column in any letter case."""
    return {name.casefold() for name in names}


def _observed(problem: Problem) -> str:
    """The data as a model saw them, whatever the order of its codes."""
    data = problem.data
    rank = np.append(np.unique(data.codes, return_inverse=True)[1], -1)[data.histories]
    return digest([np.unique(rank, return_inverse=True)[1], data.counts, data.lost])


def _conditioning(problem: Problem, posterior: bool) -> str:
    likelihood, counting = problem.layout.likelihood, problem.layout.counting
    if counting and counting.unseen is not None and not posterior:
        return "sessions"
    if likelihood == "first_capture" and problem.layout.graph.entry.arrivals[0].code is None:
        # With one code, to model the first adds nothing.
        return "mix" if len(problem.layout.graph.codes) > 2 else likelihood
    return "conditional" if posterior and likelihood == "full" else likelihood


def _check_comparable(first: Candidate, other: Candidate, posterior: bool) -> None:
    def refuse(why: str, remedy: str) -> MrdslError:
        return MrdslError(Fault(f"'{first.label}' and '{other.label}' cannot be compared: {why}", None, remedy))

    def groups(problem: Problem) -> Any:
        return _folded(problem.layout.covariates.by), problem.pool.tolist()

    if _observed(first.problem) != _observed(other.problem):
        why = "they are not fitted to the same data, since they read or leave out different histories"
        raise refuse(why, "Remove from the file the histories that either cannot produce.")
    ours, theirs = (_conditioning(candidate.problem, posterior) for candidate in (first, other))
    if ours != theirs:
        why = f"their likelihoods are conditioned differently. The first {_CONDITIONING[ours]}; "
        raise refuse(f"{why}the second {_CONDITIONING[theirs]}", "Compare models that have one form of entry.")
    if ours in ("full", "pool", "sessions") and groups(first.problem) != groups(other.problem):
        raise refuse("their groups or pools differ", "Give their entries the same `by` and the same `pool`.")
    if posterior and (first.problem.flock_of_row is None) != (other.problem.flock_of_row is None):
        why = "one is judged by whole social groups, and the other by single animals"
        raise refuse(why, "In place of the second model, fix the first one's coefficient of share(...) at 0.")
