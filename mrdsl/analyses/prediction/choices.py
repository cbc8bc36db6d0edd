"""What the names and values of `at` stand for in one model."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind.covariates.columns import classes_of, spelt_as
from mrdsl.bind.derive.rows import Level, level_of
from mrdsl.errors import Fault, MrdslError, Span, nearest
from mrdsl.inference.result import Result
from mrdsl.language.ir.evaluate import evaluate
from mrdsl.language.ir.expressions import Variable, is_number, show, variables, walk
from mrdsl.language.ir.graph import Factor

POINTS = 41  # along a range
MOST_SETTINGS = 2000
At = Mapping[str, Any]
Choices = dict[str, list[str]]
_RANGE = re.compile(r"(\S+?)\s*\.\.\s*([^\s:]+)(?:\s*:\s*(\S+))?")
_FORMS = "Write weight=15,25 for values, weight=10..30 for a range, weight=10..30:5 for steps, or weight alone."


class Names(NamedTuple):
    """Those that `at` can have in one model."""

    numbers: dict[str, Floats]  # columns that can take any value, each with the values that the data have
    levels: dict[str, Sequence[str]]  # axes and columns by which rows are selected
    classes: list[Factor]  # made from numbers of the animal, as cut(weight, 18, 22) is

    def __contains__(self, name: object) -> bool:
        return name in self.numbers or name in self.levels


def names_in(fit: Result) -> Names:
    layout, graph = fit.problem.layout, fit.model.graph
    known, exprs = layout.covariates, [side for own in graph.constraints for side in (own.target, own.value)]
    nodes = [node for expr in (*exprs, *(own.expr for own in graph.derived)) for node in walk(expr)]
    factors = [factor for formula in known.formulas.values() for factor in formula.factors]
    # What is selected by, grouped by or a factor has only the values that it had.
    as_levels = {pick.axis for node in nodes for pick in getattr(node, "selector", ())}
    as_levels |= {group for formula in known.formulas.values() for group in formula.groups}
    as_levels |= {own.expr.name for own in factors if own.categorical and isinstance(own.expr, Variable)}
    numbers, levels = dict(fit.problem.profiles.numbers), dict[str, Sequence[str]](known.levels)
    for name, column in known.by_occasion.items():
        if column.numbers is None or name in as_levels:
            levels[name] = column.factor()[0]
        else:
            numbers[name] = column.numbers[~known.gaps[name]]
    written = [own for parameter in graph.parameters for own in parameter.formula.factors]
    classes = [own for own in written if own.label in known.levels and not isinstance(own.expr, Variable)]
    for name in (name for own in classes for name in variables(own.expr) if name not in numbers):
        found = fit.problem.data.columns.get(spelt_as(name, fit.problem.data.columns))
        numbers[name] = np.zeros(0) if found is None or found.numbers is None else found.numbers
    return Names(numbers, levels, classes)


def read_choices(at: At, models: Sequence[Names]) -> Choices:
    """The values of each name, as text."""
    if not isinstance(at, Mapping) or not at:
        raise MrdslError(Fault("there are no values to predict at", None, 'Give some, as in {"weight": [15, 25]}.'))
    known = [name for own in models for name in (*own.numbers, *own.levels)]
    choices: Choices = {}
    for written, given in at.items():
        name = "time" if written == "t" else written if written in known else spelt_as(written, known)
        if name not in known or name in choices:
            cause = f"{name} is given twice" if name in choices else f"the model does not depend on '{written}'"
            remedy = "List its values together, with commas." if name in choices else nearest(written, known)
            raise MrdslError(Fault(cause, Span("--at"), remedy))
        numbers = next((own.numbers[name] for own in models if name in own.numbers), None)
        levels = next((own.levels[name] for own in models if name in own.levels), None)
        choices[name] = list(dict.fromkeys(_values(name, given, numbers, levels)))
    if (count := np.prod([*map(len, choices.values())], dtype=float)) > MOST_SETTINGS:
        cause = f"these make {count:,.0f} combinations, and the most is {MOST_SETTINGS:,}"
        raise MrdslError(Fault(cause, Span("--at"), "Take longer steps, as in weight=10..30:5."))
    return choices


def _values(name: str, given: Any, numbers: Floats | None, levels: Sequence[str] | None) -> list[str]:
    if given is None and levels is not None:
        return list(levels)
    if given is None and numbers is not None and numbers.size:
        return _texts(np.linspace(np.nanmin(numbers), np.nanmax(numbers), POINTS))
    if isinstance(given, str):
        words = [given] if given in (levels or ()) else [word.strip() for word in given.split(",")]
    else:
        words = [own if isinstance(own, str) else f"{own:.15g}" for own in np.ravel(given).tolist() if own is not None]
    found = []
    for word in words:
        ends = None if word in (levels or ()) else _RANGE.fullmatch(word)
        parts = [part for part in ends.groups() if part] if ends else [word]
        if not word or ((ends or numbers is not None) and not all(map(is_number, parts))):
            raise MrdslError(Fault(f"'{word}' is not a value of {name}", Span("--at"), _FORMS))
        found += _along(name, *map(float, parts), whole=numbers is None) if ends else [word]
    if not found:
        raise MrdslError(Fault(f"{name} has no values", Span("--at"), _FORMS))
    return found if numbers is None else _texts(map(float, found))


def _along(name: str, low: float, high: float, step: float | None = None, *, whole: bool) -> list[str]:
    step = (1 if whole else (high - low) / (POINTS - 1)) if step is None else step
    if not (low < high and step > 0 and (high - low) / step < MOST_SETTINGS):
        cause = f"the range of {name} must rise, in at most {MOST_SETTINGS:,} steps"
        raise MrdslError(Fault(cause, Span("--at"), _FORMS))
    return _texts(low + step * np.arange(int((high - low) / step + 1e-9) + 1))


def _texts(values: Iterable[float]) -> list[str]:
    return [f"{value + 0.0:.12g}" for value in values]


def as_level(name: str, text: str) -> Level | float:
    """As it stands in the index of a row."""
    level = level_of(name, text)
    return float(text) if isinstance(level, str) and name != "code" and is_number(text) and "." in text else level


def classes_at(names: Names, numbers: Mapping[str, float]) -> dict[str, str]:
    """For each factor that is made from these numbers, its level."""
    found = {}
    for factor in (own for own in names.classes if numbers.keys() & variables(own.expr)):
        if lacking := [name for name in variables(factor.expr) if name not in numbers]:
            raise MrdslError(Fault(f"{factor.label} needs a value of {lacking[0]} too", Span("--at"), "Give one."))
        value = evaluate(factor.expr, lambda leaf: np.array([numbers[show(leaf)]]))
        found[factor.label] = "".join(classes_of(factor.expr, value)[0])
        if found[factor.label] not in names.levels[factor.label]:
            cause = f"no animal of the data is in this class of {factor.label}: {found[factor.label]}"
            raise MrdslError(Fault(cause, Span("--at"), "Choose values in the classes that were fitted."))
    return found
