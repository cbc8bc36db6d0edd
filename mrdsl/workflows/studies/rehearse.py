"""Trying each point of a study without fitting, so that a mistake shows before the hours are spent."""

from collections.abc import Iterator, Sequence

from mrdsl.bind.derive.listing import list_rows
from mrdsl.bind.derive.rows import Row
from mrdsl.bind.problem import Problem
from mrdsl.errors import MrdslError, listing, nearest
from mrdsl.workflows.studies.paired import draw_log
from mrdsl.workflows.studies.replicate import Task, data_for, draw, is_kept, model_of, simulator_for
from mrdsl.workflows.studies.settings import IntervalTest, RatioTest
from mrdsl.workflows.studies.study import Point, Study, blaming
from mrdsl.workflows.studies.truth import Truths, picks, same_label

_TRIES = 10  # A small design may now and then give data that suit no model.


def rehearse(study: Study, points: Sequence[Point]) -> list[str]:
    """Raises if the study cannot be run as it is written; gives warnings."""
    if study.recipe.pair_draws is not None:
        for point in points:
            with blaming(study.file, ["pairs"], point):
                draw_log(Task(study.recipe, point, 1))
        return []
    notes: dict[str, None] = {}
    rows: dict[str, dict[str, Row]] = {name: {} for name in study.recipe.fits}
    likelihoods: dict[str, str] = {}
    # Where only some points are run, a name that they lack may belong to the others.
    for point in {p.number: p for p in (*points, study.points[0], study.points[-1])}.values():
        with blaming(study.file, ["generate"], point):
            simulator_for(Task(study.recipe, point, 1))
        for name, fitting in study.recipe.fits.items():
            with blaming(study.file, ["fit", name], point):
                problem, truths, said = _bound(study, point, name)
                found = list_rows(problem, model_of(study.recipe.sources[name]).derive)
            notes |= dict.fromkeys(said)
            rows[name] |= {row.label: row for row in found}
            likelihoods[name] = problem.layout.likelihood
            _check_against(study, name, found, truths)
            for row in (row for row in found if fitting.keep and is_kept(row, fitting)):
                if truths.find(row, fitting.against) is None and row.name not in fitting.against:
                    notes[f"In fit '{name}', {row.name} has no one true value. Give it one in `against`."] = None
    for name, own in rows.items():
        _check_names(study, name, list(own.values()))
    for name, test in study.tests.items():
        if isinstance(test, IntervalTest):
            _check_interval_test(study, name, test, list(rows[test.fit].values()))
        elif isinstance(test, RatioTest):
            _check_ratio_test(study, name, test, likelihoods)
    return list(notes)


def _bound(study: Study, point: Point, name: str) -> tuple[Problem, Truths, Sequence[str]]:
    errors = []
    for replicate in range(1, _TRIES + 1):
        try:
            simulation, truths = draw(Task(study.recipe, point, replicate))
            data = data_for(study.recipe, name, simulation.data)
            return model_of(study.recipe.sources[name]).bind(data), truths, simulation.notes
        except MrdslError as error:
            errors.append(error)
    raise errors[0]


def _check_against(study: Study, name: str, rows: Sequence[Row], truths: Truths) -> None:
    against = study.recipe.fits[name].against
    for selector, expression in against.items():
        own = [row for row in rows if picks(selector, row)]
        if expression and own and all(truths.find(row, against) is None for row in own):
            cause = f"'{expression}' does not give one value for {own[0].label}"
            remedy = "Make it vary over nothing that the estimate does not, as in sum(N, over = sex)."
            raise MrdslError(study.file.fault(["fit", name, "against", selector], cause, remedy))


def _unknown(selectors: Sequence[str], rows: Sequence[Row]) -> Iterator[tuple[str, str]]:
    for selector in (selector for selector in selectors if not any(picks(selector, row) for row in rows)):
        yield selector, nearest(selector, [row.label if "[" in selector else row.name for row in rows])


def _check_names(study: Study, name: str, rows: Sequence[Row]) -> None:
    fitting = study.recipe.fits[name]
    for key, selectors in (("keep", fitting.keep), ("against", list(fitting.against))):
        for selector, remedy in _unknown(selectors, rows):
            raise MrdslError(study.file.fault(["fit", name, key], f"this fit has no '{selector}'", remedy))


def _check_interval_test(study: Study, name: str, test: IntervalTest, rows: Sequence[Row]) -> None:
    kept = [row for row in rows if is_kept(row, study.recipe.fits[test.fit])]
    if not any(same_label(row.label, test.estimate) for row in kept):
        near = [row.label for row in kept if picks(test.estimate, row)]
        remedy = f"Name one of {listing(near)}." if near else nearest(test.estimate, [row.label for row in kept])
        cause = f"fit '{test.fit}' keeps no estimate called '{test.estimate}'"
        raise MrdslError(study.file.fault(["test", name, "estimate"], cause, remedy))


def _check_ratio_test(study: Study, name: str, test: RatioTest, likelihoods: dict[str, str]) -> None:
    if (null := likelihoods[test.null]) != (alternative := likelihoods[test.alternative]):
        cause = f"the fits have different likelihoods, {null} and {alternative}"
        raise MrdslError(study.file.fault(["test", name], cause, "Test a model against a special case of itself."))
