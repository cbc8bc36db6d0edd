"""Exact checks that hold the backends against the judge."""

from collections.abc import Iterable, Sequence

import numpy as np

from mrdsl.analyses.crosscheck.exact import random_points
from mrdsl.analyses.crosscheck.lines import AS_WRITTEN, BACKENDS, TOLERANCE, Line, relative_gaps
from mrdsl.arrays import Floats
from mrdsl.bind.derive.listing import list_rows
from mrdsl.bind.derive.rows import Row
from mrdsl.bind.pooling import distinct
from mrdsl.bind.problem import Problem
from mrdsl.inference.backend import SAMPLER, load_backend, load_sampler
from mrdsl.inference.checked import CheckedSpec
from mrdsl.judge import statements
from mrdsl.judge.derived import DerivedRows
from mrdsl.judge.fieldbook import Fieldbook
from mrdsl.judge.parameters import ReportedValues
from mrdsl.judge.population import AllAnimals
from mrdsl.judge.priors import priors, size_factor
from mrdsl.judge.statements import Finding

_POINTS = 2
_MOST_LOOKS = 30_000  # rows x occasions that the judge is given; a tenth of that if animals have numbers


def as_written(model: CheckedSpec, problem: Problem, rng: np.random.Generator) -> tuple[list[Line], list[str]]:
    """The lines, and notes on what the judge did not see."""
    if problem.flock_of_row is not None:
        return [], ["The judge takes animals one at a time, so it cannot check a model that uses share(...)."]
    whole, problem = problem, _sample(model, problem, rng)
    lines = judged(model, problem, random_points(problem, _POINTS, rng), BACKENDS) + _of_priors(model, problem, rng)
    if problem is whole:
        return lines, []
    sizes = f"{len(problem.data.counts):,} of the {len(whole.data.counts):,}"
    return lines, [f"The lines {AS_WRITTEN} are on a seeded sample, {sizes} rows of data."]


def _sample(model: CheckedSpec, problem: Problem, rng: np.random.Generator) -> Problem:
    """It has a row of each class, and of each occasion of first capture within it, so that the model's cells remain."""
    data, histories = problem.data, problem.histories
    most = _MOST_LOOKS // data.occasions // (10 if problem.profiles.numbers else 1)
    if len(data.counts) <= most:
        return problem
    classes = problem.profiles.class_of[histories.profile[problem.history_of_row]]
    each_kind = distinct(len(classes), [classes, (data.histories > 0).argmax(axis=1)])[0]
    return model.binder.unchecked(data.take(np.union1d(each_kind, rng.choice(len(classes), most, replace=False))))


def _judge(problem: Problem, rows: Sequence[Row], values: Floats) -> ReportedValues:
    """All that it is told: the spec, the data, what a result reports, and the nodes at which to integrate."""
    layout = problem.layout
    means = {name: own[0] for name, own in layout.classes.numbers.items()}
    deviates = dict(zip(layout.skeleton.needs.varying_by_animal, problem.nodes[0].T, strict=True))
    reported = [(row.name, row.index, value) for row, value in zip(rows, values, strict=True)]
    return ReportedValues(Fieldbook(layout.graph, problem.data, means), reported, deviates, layout.bases)


def judged(model: CheckedSpec, problem: Problem, points: Floats, backends: Sequence[str]) -> list[Line]:
    """The judge starts from the parameters that the first backend reports."""
    rows = list_rows(problem, model.derive)
    found = [load_backend(name).evaluate(model.module(name), problem, points) for name in backends]
    derived = [i for i, row in enumerate(rows) if row.kind == "derived"]
    log_likelihoods, quantities, formulas, constraints = [], [], list[Finding](), list[Finding]()
    with np.errstate(all="ignore"):
        for reported in found[0].rows:
            values = _judge(problem, rows, reported)
            animals = AllAnimals(values, np.exp(problem.nodes[1]))
            own = DerivedRows(animals)
            log_likelihoods.append(animals.log_likelihood())
            quantities.append([own.row(rows[i].name, tuple(map(str, rows[i].index.values()))) for i in derived])
            formulas += statements.formulas(values)
            constraints += statements.constraints(values)
    lines = [_line("log-likelihood", np.array(log_likelihoods), [own.log_likelihood for own in found])]
    if derived:
        labels = [rows[i].label for i in derived] * len(points)
        lines.append(_line("derived quantities", np.array(quantities), [own.rows[:, derived] for own in found], labels))
    return lines + _of_findings("formulas", formulas) + _of_findings("constraints", constraints)


def _of_priors(model: CheckedSpec, problem: Problem, rng: np.random.Generator) -> list[Line]:
    if not model.graph.priors and not model.graph.size_priors:
        return []
    sampler, module = load_sampler(SAMPLER), model.module(SAMPLER)
    point = sampler.prior_point(module, problem, rng)
    values = _judge(
        problem, list_rows(problem, model.derive), sampler.evaluate(module, problem, point.theta[None]).rows[0]
    )
    with np.errstate(all="ignore"):
        findings = list(priors(values, point.variables))
        if point.sizes:
            profile = problem.histories.profile[problem.history_of_row]
            bins = {int((profile == own.profile).argmax()): (own.middles, np.diff(own.edges)) for own in point.sizes}
            written = size_factor(AllAnimals(values, np.exp(problem.nodes[1])), bins)
            findings.append(Finding(str(point.sizes[0].prior), point.size_factor, written))
    return [line._replace(jax=np.nan) for line in _of_findings("priors", findings)]


def _line(what: str, written: Floats, reported: Sequence[Floats], labels: Sequence[str] = ()) -> Line:
    """For the value at which a backend is farthest from the judge. If it is too far, the line says which it is."""
    gaps = np.max(
        [relative_gaps(written, own, must_exist=what != "derived quantities") for own in reported], axis=0
    ).ravel()
    worst = int(gaps.argmax())
    agrees = bool(gaps[worst] <= TOLERANCE)
    check = f"{what} {AS_WRITTEN}" + (f": {labels[worst]}" if labels and not agrees else "")
    return Line(
        check, reported[0].flat[worst], reported[-1].flat[worst], gaps[worst], agrees, judge=written.flat[worst]
    )


def _of_findings(what: str, findings: Iterable[Finding]) -> list[Line]:
    if not (found := list(findings)):
        return []
    labels, reported, written = zip(*found, strict=True)
    return [_line(what, np.array(written, float), [np.array(reported, float)], labels)]
