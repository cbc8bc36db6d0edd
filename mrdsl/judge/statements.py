"""Whether the rows of a result obey each formula and each constraint."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mrdsl.judge.fieldbook import Missing, Moment
from mrdsl.judge.parameters import ReportedValues
from mrdsl.language.ir.expressions import show, variables
from mrdsl.language.ir.graph import Factor, Parameter

_NEAR_END = 12  # on a link scale: beyond it, a baseline has too few digits to give its intercept

Sizes = dict[tuple[str, tuple[str, ...]], float]  # by coefficient: the number that it multiplies


class Finding(NamedTuple):
    what: str
    reported: float
    written: float  # what the spec makes of the other rows


def constraints(values: ReportedValues) -> Iterator[Finding]:
    """For each cell that a constraint has the last word on; and for each simplex, that it sums to 1."""
    for parameter in values.graph.parameters:
        name, totals = parameter.name, dict[tuple[str, ...], float]()
        for levels, reported in values.rows[name].items():
            point = values.point_of(name, levels)
            others = tuple(
                level for axis, level in zip(values.axes[name], levels, strict=True) if axis != values.along(parameter)
            )
            totals[others] = totals.get(others, 0) + reported
            if ruling := values.ruling(name, point):
                end, root = values.source(name, point)
                written = values.value(name, point) if end else values.cell(name, root)
                # Cells that are tied to one that is not reported are held to the formula there.
                yield Finding(
                    f"{show(ruling.target)} = {show(ruling.value)}", reported, reported if written is None else written
                )
        yield from (Finding(f"{name} sums to 1", total, 1) for total in totals.values() if parameter.axis)


def formulas(values: ReportedValues) -> Iterator[Finding]:
    for parameter in values.graph.parameters:
        # A pool's own inclusion has a value for each group, unless it is given a formula.
        if parameter.shared:
            yield from _shared(values, parameter)
        elif "formula" in parameter.model_fields_set:
            try:
                yield from _formula(values, parameter)
                yield from _shared_effects(values, parameter)
            except Missing:
                yield Finding(f"the rows of {parameter.name} have every axis of its formula", 0, 1)


def _shared(values: ReportedValues, parameter: Parameter) -> Iterator[Finding]:
    """It has no axis but those that the spec gives it. A value outside any animal's bounds shows in the likelihood."""
    name, formula = parameter.name, parameter.formula
    own = [constraint for constraint in values.graph.constraints if constraint.target.name == name]
    if not (formula.terms or formula.random or own):
        yield Finding(
            f"the number of rows of the shared {name}", len(values.rows[name]), min(len(values.rows[name]), 1)
        )


def _shared_effects(values: ReportedValues, parameter: Parameter) -> Iterator[Finding]:
    """Their standard deviation, and their value at each level, are the same in every parameter that has them."""

    def rows(name: str) -> dict[frozenset[tuple[str, str]], float]:
        return {frozenset(zip(values.axes[name], row, strict=True)): x for row, x in values.rows[name].items()}

    for term in (term for term in parameter.formula.random if term.bond == "shared"):
        for (owner, other), kind in itertools.product(values.holders(parameter.name, term), ("sd", "effect")):
            ours, theirs = rows(f"{parameter.name}.{kind}_{term.name}"), rows(f"{owner}.{kind}_{other.name}")
            yield from (Finding(str(term), ours[key], theirs[key]) for key in ours.keys() & theirs.keys())


def _linked_cells(values: ReportedValues, parameter: Parameter) -> Iterator[tuple[Moment, float]]:
    """For each cell that the formula sets: where the formula is evaluated for it, and its value on the link scale."""
    name = parameter.name
    for levels, cell in values.rows[name].items():
        point = values.point_of(name, levels)
        ruling, root = values.source(name, point)
        # An axis that a formula reads and never tells apart, as age in factor(age >= 0), is not among a row's.
        root = root._replace(age=root.age or 0)
        if ruling is None and not parameter.axis:
            yield root, values.link(parameter, cell, point)
        elif ruling is None and not values.is_reference(name, point):
            yield root, np.log(cell / (values.cell(name, values.members(name, point)[0]) or np.nan))


def _formula(values: ReportedValues, parameter: Parameter) -> Iterator[Finding]:
    """What the reported coefficients leave of each cell must be what the unreported ones can give."""
    name, formula, what = parameter.name, parameter.formula, f"the formula of {parameter.name}"
    cells = list(_linked_cells(values, parameter))
    if not cells:
        return
    fixed = [{(part, levels): size for part, levels, size in values.terms(name, point)} for point, _ in cells]
    fixed = [own | ({("intercept", ()): 1.0} if formula.intercept else {}) for own in fixed]
    of_effects = tuple(f"{name}.{kind}_" for kind in ("sd", "cor", "effect"))
    parts = [own for own, rows in values.rows.items() if own.startswith(f"{name}.") and rows]
    parts = [own for own in parts if not own.startswith(of_effects)]
    intercept = values.rows[f"{name}.intercept"].get((), 0)
    if baseline := values.rows[f"{name}.baseline"]:
        intercept = values.link(parameter, baseline[()], cells[0][0])
    hidden = [own for own in formula.random if not own.of_animal and not values.rows[f"{name}.effect_{own.name}"]]
    unreported: list[Sizes] = [
        {(own.name, tuple(values.book.level(group, point) for group in own.groups)): 1.0 for own in hidden}
        for point, _ in cells
    ]
    if not parts:
        unreported = [own | more for own, more in zip(unreported, fixed, strict=True)]
    elif parameter.type != "real" and not (
        abs(intercept) <= _NEAR_END and (parameter.link == "logit" or 1e-5 < baseline.get((), 0.5) < 1 - 1e-5)
    ):
        intercept, unreported = 0, [own | {("intercept", ()): 1.0} for own in unreported]
    explained = np.array([intercept + values.effects(name, point) for point, _ in cells])
    linked, matrix = np.array([value for _, value in cells]), _matrix(unreported)
    explained = explained + matrix @ np.linalg.lstsq(matrix, linked - explained)[0]
    yield from (Finding(what, *pair) for pair in zip(linked, explained, strict=True))
    if parts and not any(_has_slope(values, term) for term in formula.terms):
        count = sum(len(values.rows[part]) for part in parts)
        yield Finding(
            f"the number of coefficients of {name}", count, float(np.linalg.matrix_rank(_matrix(fixed), rtol=1e-10))
        )


def _has_slope(values: ReportedValues, term: tuple[Factor, ...]) -> bool:
    """On a number of the animal, which the cells alone do not show."""
    return any({*variables(factor.expr)} & values.book.means.keys() for factor in term)


def _matrix(rows: list[Sizes]) -> np.ndarray:
    keys = list(dict.fromkeys(key for row in rows for key in row))
    return np.array([[row.get(key, 0.0) for key in keys] + [0.0] for row in rows])
