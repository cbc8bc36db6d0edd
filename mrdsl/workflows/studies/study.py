"""A study file, checked and spread out into the points of its grid."""

import contextlib
import hashlib
import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mrdsl.errors import Fault, MrdslError, listing, nearest
from mrdsl.inference.backend import MAXIMISER, SAMPLER, backend_names
from mrdsl.inference.options import Options
from mrdsl.language.syntax.library import earlier_texts, load_source
from mrdsl.language.syntax.source import Source
from mrdsl.model import Model
from mrdsl.workflows.studies.settings import (
    Fitting,
    Generate,
    IntervalTest,
    Named,
    PairsSettings,
    RatioTest,
    Settings,
    StudyDesign,
    StudyFile,
    ZeroTest,
)
from mrdsl.workflows.studies.truth import expression_names, with_expressions

MOST_POINTS = 10_000
_OF_A_MAXIMUM, _OF_A_POSTERIOR = {"ci", "starts", "dispersion"}, {"prior", "point", "draws", "tune", "chains"}


@dataclass(frozen=True)
class Point:
    """One set of true values and one design."""

    number: int  # from 1
    where: Mapping[str, float | str]  # "scenario", and the keys of the grid
    true: Mapping[str, list[float]]
    design: StudyDesign

    @property
    def label(self) -> str:
        return ", ".join(f"{axis}={value}" for axis, value in self.where.items())


@dataclass(frozen=True)
class Recipe:
    """All that a worker needs beside a point. It holds the specs' text, so workers need not share our files."""

    fingerprint: str
    seed: int
    generator: Source
    fits: Mapping[str, Fitting]
    sources: Mapping[str, Source]
    pair_draws: int | None = None  # in a study of `mrdsl pairs`, which has no generator and no sources of its own


@dataclass(frozen=True)
class Study:
    file: StudyFile
    replicates: int
    recipe: Recipe
    points: Sequence[Point]
    tests: Mapping[str, RatioTest | IntervalTest | ZeroTest]
    earlier_fingerprints: Sequence[str]  # of the same study, with the library of each earlier release

    def select(self, conditions: Sequence[str]) -> list[Point]:
        """The points that meet every condition, each as "true.rho=0" or "scenario=2,7"."""
        points, axes = list(self.points), self.points[0].where
        for condition in conditions:
            axis, _, wanted = (word.strip() for word in condition.rpartition("="))
            if axis not in axes:
                remedy = nearest(axis or wanted, axes) or "This study has no grid and no scenarios."
                raise MrdslError(Fault(f"--only '{condition}' is not a key of the grid, '=' and values", None, remedy))
            known, words = dict.fromkeys(point.where[axis] for point in self.points), wanted.split(",")
            for word in (word for word in words if not any(_reads_as(word, value) for value in known)):
                raise MrdslError(Fault(f"{axis} is never '{word}'", None, f"It is one of {listing(known, 20)}."))
            points = [point for point in points if any(_reads_as(word, point.where[axis]) for word in words)]
        return points


def _reads_as(word: str, value: float | str) -> bool:
    try:
        return word.strip() == value if isinstance(value, str) else float(word) == value
    except ValueError:
        return False


@contextlib.contextmanager
def blaming(file: StudyFile, keys: Sequence[str], point: Point | None = None) -> Iterator[None]:
    """Say which part of the study file an error comes from."""
    try:
        yield
    except MrdslError as error:
        where = f" at {point.label}" if point and point.label else ""
        raise MrdslError(file.fault(keys, f"this cannot be used{where}", "The cause follows."), *error.faults) from None


def load_study(path: Path, seed: int | None = None) -> Study:
    file = StudyFile.read(path)
    settings = file.settings()
    settings = settings if seed is None else settings.model_copy(update={"seed": seed})
    if isinstance(settings, PairsSettings):
        return _of_pairs(file, settings)
    generator = _model(file, settings.generate, "generate")
    fits = {name: _fitting(file, settings, name) for name in settings.fit}
    sources = {name: _model(file, fit, "fit", name).source for name, fit in fits.items()}
    source = _with_truths(file, generator, fits)
    specs = [[spec.text for spec in own.files] for own in (source, *sources.values())]
    fingerprint, *earlier = (_fingerprint(settings, specs, texts) for texts in ({}, *earlier_texts()))
    tests = {name: _test(file, name, table, fits) for name, table in settings.test.items()}
    recipe = Recipe(fingerprint, settings.seed, source, fits, sources)
    return Study(file, settings.replicates, recipe, list(_points(file, settings)), tests, earlier)


def _of_pairs(file: StudyFile, settings: PairsSettings) -> Study:
    """Each correlation is recorded as a fit, and so is the model that pools the sexes, with and without c-hat."""
    fits = {name: Fitting(spec="cjs") for name in ("rho", "gamma", "cjs_corrected", "cjs")}
    tests = {f"{name}_is_0": ZeroTest(name) for name in ("rho", "gamma") if settings.pairs.draws}
    recipe = Recipe(_fingerprint(settings, [], {}), settings.seed, Source(()), fits, {}, settings.pairs.draws)
    return Study(file, settings.replicates, recipe, list(_points(file, settings)), tests, ())


def _fingerprint(settings: Settings | PairsSettings, specs: list[list[str]], instead: Mapping[str, str]) -> str:
    texts = [[instead.get(text, text) for text in own] for own in specs]
    said = [settings.model_dump(exclude={"replicates"}, exclude_defaults=True), texts]
    return hashlib.sha256(json.dumps(said, default=str).encode()).hexdigest()


def _model(file: StudyFile, table: Generate, *keys: str) -> Model:
    beside = file.path.parent / table.spec
    with blaming(file, keys):
        source = load_source(beside if beside.suffix == ".mr" or beside.is_file() else table.spec)
        return Model(replace(source, changes=tuple(table.set), priors=tuple(getattr(table, "prior", ()))))


def _with_truths(file: StudyFile, generator: Model, fits: Mapping[str, Fitting]) -> Source:
    places = {text: (name, key) for name, fit in fits.items() for key, text in fit.against.items() if text}
    for text, (name, key) in places.items():
        try:
            Model(with_expressions(generator, {text: "against"}))
        except MrdslError as error:
            keys = ["fit", name, "against", key]
            raise MrdslError(*(file.fault(keys, fault.cause, fault.remedy) for fault in error.faults)) from None
    return with_expressions(generator, expression_names(fits.values()))


def _fitting(file: StudyFile, settings: Settings, name: str) -> Fitting:
    shared, own = {"spec": settings.generate.spec} | settings.every_fit, settings.fit[name]
    file.checked(Fitting, shared, "every_fit")
    # With no spec of its own a fit is the generator, changes and all.
    inherited = [] if "spec" in settings.every_fit | own else settings.generate.set
    fit = file.checked(Fitting, shared | own, "fit", name)
    if fit.backend not in backend_names():
        remedy = nearest(fit.backend, backend_names())
        raise MrdslError(file.fault(["fit", name, "backend"], f"there is no backend '{fit.backend}'", remedy))
    foreign, other = (_OF_A_MAXIMUM, MAXIMISER) if fit.posterior else (_OF_A_POSTERIOR, SAMPLER)
    for key in (key for key in own if key in foreign and own[key]):
        remedy = f'Leave it out, or add backend = "{other}".'
        raise MrdslError(file.fault(["fit", name, key], f"this has no meaning under {fit.backend}", remedy))
    with blaming(file, ["fit", name]):
        Options(**fit.options)
    return fit.model_copy(update={"set": [*inherited, *fit.set], "dispersion": fit.dispersion and not fit.posterior})


def _test(
    file: StudyFile, name: str, table: Mapping[str, Any], fits: Mapping[str, Fitting]
) -> RatioTest | IntervalTest:
    kind = RatioTest if table.keys() & {"null", "alternative"} else IntervalTest
    test: RatioTest | IntervalTest = file.checked(kind, table, "test", name)  # type: ignore[assignment]
    for key in (key for key in ("null", "alternative", "fit") if key in table and table[key] not in fits):
        raise MrdslError(file.fault(["test", name, key], "there is no such fit", nearest(table[key], fits)))
    if isinstance(test, RatioTest):
        null, alternative = fits[test.null], fits[test.alternative]
        if null.posterior or alternative.posterior or null.recode != alternative.recode:
            cause = "a likelihood-ratio test needs two maximum-likelihood fits to the same data"
            raise MrdslError(file.fault(["test", name], cause, 'Give both backend = "jax" and the same `recode`.'))
    return test


def _points(file: StudyFile, settings: Settings | PairsSettings) -> Iterator[Point]:
    axes = {(part, key): values for part, table in settings.grid for key, values in table.items()}
    scenarios = settings.scenario or {"": Named()}
    if (count := len(scenarios) * math.prod(map(len, axes.values()))) > MOST_POINTS:
        raise MrdslError(file.fault(["grid"], f"it has {count} points", f"Give at most {MOST_POINTS}."))
    for (part, key), values in axes.items():
        if len({_shown(value) for value in values}) < len(values):
            raise MrdslError(file.fault(["grid", part, key], "a value comes twice", "Give each once."))
    for number, (name, *values) in enumerate(itertools.product(scenarios, *axes.values()), 1):
        where: dict[str, float | str] = {"scenario": name} if settings.scenario else {}
        chosen: dict[str, dict[str, Any]] = {"true": {}, "design": {}}
        for (part, key), value in zip(axes, values, strict=True):
            chosen[part][key], where[f"{part}.{key}"] = value, _shown(value)
        true = settings.true | scenarios[name].true | file.checked(Named, chosen, "grid").true
        design = file.checked(StudyDesign, settings.design | scenarios[name].design | chosen["design"], "design")
        # A value for some cells outranks one for the whole parameter, wherever each was written.
        yield Point(number, where, dict(sorted(true.items(), key=lambda item: "[" in item[0])), design)


def _shown(value: Any) -> float | str:
    if isinstance(value, dict):
        return " ".join(f"{key}:{_shown(item)}" for key, item in value.items())
    if isinstance(value, list):
        return " ".join(str(_shown(item)) for item in value)
    return value if isinstance(value, int | float) else str(value)
