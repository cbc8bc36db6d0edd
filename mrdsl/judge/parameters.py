"""A parameter's value for one animal at one moment, from the rows of a result.

A row gives a cell at the means of the numeric columns. The reported coefficients move it to the animal's own numbers.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np

from mrdsl.judge import curves
from mrdsl.judge.fieldbook import FUNCTIONS, Fieldbook, Missing, Moment, Value
from mrdsl.language.ir.expressions import (
    ALONG_TIME,
    OVER_INTERVALS,
    SESSION,
    Basis,
    Call,
    Expr,
    Number,
    Param,
    Selector,
    Variable,
    walk,
)
from mrdsl.language.ir.graph import Arrival, Constraint, Edge, Factor, Parameter, RandomTerm, Sighting

ReportedRow = tuple[str, Mapping[str, Any], float]  # name, index, value
NOT_YET = "not yet"
_LINKS: dict[str, tuple[Any, Any]] = {  # and their inverses
    "logit": (FUNCTIONS["logit"], FUNCTIONS["logistic"]),
    "cloglog": (lambda p: np.log(-np.log(1 - p)), lambda eta: 1 - np.exp(-np.exp(eta))),
    "loglog": (lambda p: np.log(-np.log(p)), lambda eta: np.exp(-np.exp(eta))),
    "log": (lambda p: np.log(p / (1 - p**1000) ** 0.001), lambda eta: np.exp(eta - np.logaddexp(0, 1000 * eta) / 1000)),
}
_ARBITRARY = 0.137  # for a cell that the result leaves out: no history may depend on it


class ReportedValues:
    """`deviates` has the animal's standard normal deviates at each node, by names such as phi.z_id. `bases` has the
    knots and centres that the result reports."""

    def __init__(
        self, book: Fieldbook, rows: Iterable[ReportedRow], deviates: Mapping[str, Any], bases: Mapping[str, Any]
    ) -> None:
        self.book, self.graph, self.deviates, self.bases = book, book.graph, deviates, bases
        self.axes: dict[str, tuple[str, ...]] = defaultdict(tuple)
        # By name, then by the levels of its axes.
        self.rows: dict[str, dict[tuple[str, ...], float]] = defaultdict(dict)
        self.roles = cache(self._roles)
        for name, index, value in rows:
            self.axes[name] = tuple(index)
            self.rows[name][tuple(map(str, index.values()))] = np.float64(value)

    # The rows

    def point_of(self, name: str, levels: tuple[str, ...]) -> Moment:
        parameter = name.partition(".")[0]
        arriving = self.graph.entry.form != "first_capture" and self.roles(parameter) == {"entry"}
        point = self.own(parameter, self.book.moment(typical=True, arriving=arriving))
        for axis, level in zip(self.axes[name], levels, strict=True):
            point = point.at(axis, level)
        return point

    def levels_at(self, name: str, point: Moment) -> tuple[str, ...]:
        """Those of the row that stands for a point. The last age stands for all that the spec does not tell from it."""
        if "age" in self.axes[name] and point.age is not None and point.age > (oldest := self.oldest(name)):
            younger = point._replace(age=oldest)
            point = younger if self._description(name, point) == self._description(name, younger) else point
        levels = [self.book.level(axis, point) for axis in self.axes[name]]
        if tuple(levels) in self.rows[name]:
            return tuple(levels)
        folded = [level.casefold() for level in levels]
        return next((own for own in self.rows[name] if [level.casefold() for level in own] == folded), tuple(levels))

    def oldest(self, name: str) -> int:
        return max(int(levels[self.axes[name].index("age")]) for levels in self.rows[name])

    def _description(self, name: str, point: Moment) -> Any:
        factors = self.graph.parameter(name).formula.factors
        by_age = [self.factor(name, factor, point) for factor in factors if Variable("age") in walk(factor.expr)]
        return by_age, self.ruling(name, point)

    def cell(self, name: str, point: Moment) -> float | None:
        return self.rows[name].get(self.levels_at(name, point))

    # Where a parameter is used, and what the constraints say of it

    def uses(self, name: str) -> Iterator[tuple[Arrival | Edge | Sighting, Selector]]:
        """The edges that read it, also through the bounds and ties of others, each with the selector that it has."""
        for edge in self.graph.edges():
            yield from ((edge, own.selector) for own in _parameters(edge.weight) if own.name == name)
        for other in (other for other in self.graph.parameters if other.name != name):
            ties = [constraint.value for constraint in self.graph.constraints if constraint.target.name == other.name]
            for own in (
                own for expr in (*(other.bounds or ()), *ties) for own in _parameters(expr) if own.name == name
            ):
                yield from ((edge, (*outer, *own.selector)) for edge, outer in self.uses(other.name))

    def _roles(self, name: str) -> set[str]:
        """The kinds of weight that read it. What entry reads of the intervals before it, it reads as a move does."""
        roles = set()
        for edge, _ in self.uses(name):
            role = "entry" if isinstance(edge, Arrival) else "move" if isinstance(edge, Edge) else "look"
            roles.add("move" if self._inside(name, edge, OVER_INTERVALS) else role)
        return roles

    def _inside(self, name: str, edge: Arrival | Edge | Sighting, functions: tuple[str, ...]) -> bool:
        calls = [
            node for node in walk(edge.weight or Number(0)) if isinstance(node, Call) and node.function in functions
        ]
        return any(own.name == name for call in calls for own in _parameters(call))

    def is_once(self, name: str) -> bool:
        """It is used once a session, and so its time counts the sessions."""
        return bool(self.book.sessions and self.roles(name)) and "look" not in self.roles(name)

    def own(self, name: str, point: Moment) -> Moment:
        """The moment as a parameter has it."""
        if self.is_once(name):
            return self.book.once(point, opening="move" not in self.roles(name))
        return point._replace(by_session=False)

    def window(self, name: str) -> range:
        """The occasions, or the sessions, on which it is used. `last` is the last of them."""
        once, mix = self.is_once(name), all(arrival.code is None for arrival in self.graph.entry.arrivals)
        count, mix = self.book.length(once), mix or bool(self.book.sessions)
        before_last = count - 1 if once else int(self.book.data.time.openings[-1])
        used = []
        for edge, selector in self.uses(name):
            stops_early = isinstance(edge, Edge) or self._inside(name, edge, ALONG_TIME)
            times = [pick for pick in selector if pick.axis == "time" and pick.labels]
            named = [int(label) for pick in times for label in self.book.labels(pick, 0, once)]
            used += named or [
                1 + (isinstance(edge, Sighting) and not mix),
                max(before_last if stops_early else count, 1),
            ]
        return range(min(used, default=1), max(used, default=1) + 1)

    def along(self, parameter: Parameter) -> str | None:
        """The axis of a simplex, as its rows have it."""
        return SESSION if parameter.axis == "time" and self.is_once(parameter.name) else parameter.axis

    def levels_used(self, name: str, axis: str) -> list[str]:
        """The states, targets or codes for which some edge reads it."""
        levels = []
        for edge, selector in self.uses(name):
            picked = {pick.axis: pick.labels[0] for pick in selector if pick.labels}
            if level := picked.get(axis, _end(edge, axis)):
                levels.append(level)
        return list(dict.fromkeys(levels))

    def last(self, name: str, axis: str) -> int:
        if axis == "cohort" and self.graph.entry.form == "first_capture":
            return int(self.book.data.time.session[(self.book.data.histories > 0).argmax(axis=1).max()]) + 1
        if axis == SESSION and not self.is_once(name):
            return self.book.sessions[self.window(name)[-1] - 1]
        return self.window(name)[-1] if axis in ("time", SESSION) else self.book.data.time.sessions

    def selected(self, leaf: Param, point: Moment, besides: Selector = ()) -> Moment:
        point = self.own(leaf.name, point)
        for pick in (pick for pick in leaf.selector if pick not in besides):
            labels = self.book.labels(pick, 0, point.by_session) if pick.axis in self.book.built_in else pick.labels
            point = point.at(
                pick.axis, labels[0] if pick.labels else self.last(leaf.name, pick.axis) - (pick.before_last or 0)
            )
        return point

    def ruling(self, name: str, point: Moment) -> Constraint | None:
        """The last constraint that names the cell, and does not tie it to itself."""
        for constraint in reversed(self.graph.constraints):
            target, value = constraint.target, constraint.value
            if target.name != name or not self.names(target.selector, name, point):
                continue
            if not (isinstance(value, Param) and value.name == name and self.names(value.selector, name, point)):
                return constraint
        return None

    def names(self, selector: Selector, name: str, point: Moment) -> bool:
        return all(
            self.book.matches(pick, point, 0 if pick.labels else self.last(name, pick.axis)) for pick in selector
        )

    def source(self, name: str, point: Moment) -> tuple[Constraint | None, Moment]:
        """Follow ties within a parameter to the cell that is free, fixed, or tied to another parameter."""
        path: list[tuple[int, Moment]] = []
        while (ruling := self.ruling(name, point)) and isinstance(tie := ruling.value, Param) and tie.name == name:
            path.append((self.graph.constraints.index(ruling), point))
            # Only the axes that the tie names change, and not a column that varies with them.
            for axis in (axis for axis in self.axes[name] if axis not in Moment._fields):
                point = point.at(axis, self.book.level(axis, point))
            point = self.selected(tie, point, ruling.target.selector)
            met = [self.levels_at(name, own) for _, own in path]
            if self.levels_at(name, point) in met:
                # In a circle of ties, the earliest gives way.
                return None, min(path[met.index(self.levels_at(name, point)) :], key=lambda step: step[0])[1]
        return ruling, point

    # Formulas

    def factor(self, name: str, factor: Factor, point: Moment) -> str | list[float]:
        """A level, or its number in each of its columns."""
        categorical = factor.categorical or (factor.expr == Variable(SESSION) and bool(self.book.sessions))
        if isinstance(factor.expr, Variable) and (categorical or self.book.is_text(factor.expr.name)):
            return self.book.level(factor.expr.name, point)
        if factor.categorical and factor.label.casefold() in dict(point.columns):
            return self.book.level(factor.label, point)
        if factor.categorical:
            return self.book.class_of(factor.expr, point)
        if isinstance(factor.expr, Basis):
            x = float(self.book.value(factor.expr.operand, point))
            return curves.columns(factor.expr, self.bases.get(f"{name}.{factor.label}", {}), x)
        return [float(self.book.value(factor.expr, point))]

    def terms(self, name: str, point: Moment) -> Iterator[tuple[str, tuple[str, ...], float]]:
        """For each term of its formula: the name of its coefficients, the levels of the one that applies, and the
        number that this multiplies."""
        for term in self.graph.parameter(name).formula.terms:
            values = [self.factor(name, factor, point) for factor in term]
            levels, numbers = (
                [own for own in values if isinstance(own, str)],
                [o for o in values if isinstance(o, list)],
            )
            for chosen in itertools.product(*map(enumerate, numbers)):
                columns = [str(i + 1) for (i, _), own in zip(chosen, numbers, strict=True) if len(own) > 1]
                size = math.prod(number for _, number in chosen)
                yield f"{name}.{':'.join(factor.label for factor in term)}", (*levels, *columns), size

    def effects(self, name: str, point: Moment) -> float:
        """The linear predictor without its intercept and unreported effects. A level with no coefficient has 0."""
        found = [(self.rows[part].get(levels), size) for part, levels, size in self.terms(name, point)]
        for term in self.graph.parameter(name).formula.random:
            if effects := self.rows[f"{name}.effect_{term.name}"]:
                levels = tuple(self.book.level(group, point) for group in term.groups)
                found.append((effects.get(levels), self._slope(name, term, point)))
        return sum(coefficient * size for coefficient, size in found if coefficient is not None)

    def _typical(self, name: str, point: Moment) -> Moment:
        """As the cell's row has it: at the means, but for the columns that are its axes."""
        levels = [(axis, self.book.level(axis, point)) for axis in self.axes[name] if axis not in Moment._fields]
        numbers = {column.casefold() for column in self.book.means}
        point = point._replace(typical=True, columns=tuple(own for own in point.columns if own[0] not in numbers))
        for axis, level in levels:
            point = point.at(axis, level)
        return point

    def _shift(self, name: str, point: Moment) -> Value:
        """How far the animal is from its cell's row, on the link scale."""
        shift = self.effects(name, point) - self.effects(name, self._typical(name, point)) if self.book.means else 0
        for term in self.graph.parameter(name).formula.random if not point.typical else ():
            if term.of_animal and (sd := self.rows[f"{name}.sd_{term.name}"].get(())):
                shift = shift + sd * self._deviate(name, term) * self._slope(name, term, point)
        return shift

    def holders(self, name: str, term: RandomTerm) -> list[tuple[str, RandomTerm]]:
        """The effects that are bound up with this one, and it among them, in order."""
        if term.bond in ("", "intercept"):
            return [(name, RandomTerm(groups=term.groups))] * bool(term.bond) + [(name, term)]
        every = [(parameter.name, own) for parameter in self.graph.parameters for own in parameter.formula.random]
        alike = [(owner, own) for owner, own in every if (own.bond, own.kind) == (term.bond, term.kind)]
        return [
            (owner, own)
            for owner, own in alike
            if f"{owner}.z_{own.name}" in self.deviates or self.rows[f"{owner}.sd_{own.name}"]
        ]

    def _deviate(self, name: str, term: RandomTerm) -> Value:
        owner, first = self.holders(name, term)[0]
        lead = self.deviates[f"{owner}.z_{first.name}"]
        if term.bond == "shared" or (owner, first) == (name, term):
            return lead
        r = self.rows[f"{name}.cor_{term.name}"].get((), 0)
        return r * lead + np.sqrt(1 - r**2) * self.deviates[f"{name}.z_{term.name}"]

    def _slope(self, name: str, term: RandomTerm, point: Moment) -> Any:
        return self.factor(name, term.slope, point)[0] if term.slope else 1.0

    def link(self, parameter: Parameter, value: Value, point: Moment) -> Value:
        low, high = self._bounds(parameter, point)
        if parameter.type in ("probability", "between"):
            return _LINKS[parameter.link][0]((value - low) / (high - low))
        return np.log(value) if parameter.type == "positive" else value

    def _natural(self, parameter: Parameter, linked: Value, point: Moment) -> Value:
        low, high = self._bounds(parameter, point)
        if parameter.type in ("probability", "between"):
            return low + (high - low) * _LINKS[parameter.link][1](linked)
        return np.exp(linked) if parameter.type == "positive" else linked

    def _bounds(self, parameter: Parameter, point: Moment) -> list[Value]:
        return [self.weight(bound, point) for bound in parameter.bounds or (Number(0), Number(1))]

    # Simplexes

    def members(self, name: str, point: Moment) -> list[Moment]:
        """The free cells of the simplex that holds a point, the reference first."""
        axis, own = str(self.along(self.graph.parameter(name))), self.levels_at(name, point)
        place = self.axes[name].index(axis)
        levels = [
            row[place] for row in self.rows[name] if row[:place] + row[place + 1 :] == own[:place] + own[place + 1 :]
        ]
        listed = [NOT_YET, *[point.state] * (axis == "to")]
        for edge, _ in self.uses(name):
            if axis == "state" or getattr(edge, "source", point.state) == point.state or point.state is None:
                listed.append(_end(edge, axis))
        levels.sort(key=lambda level: int(level) if axis in ("time", SESSION) else [*listed, level].index(level))
        return [other for other in (point.at(axis, level) for level in levels) if not self.source(name, other)[0]]

    def is_reference(self, name: str, point: Moment) -> bool:
        """It is the first free cell of its simplex, or is held equal to such a cell."""
        root = self.levels_at(name, self.source(name, point)[1])
        tied = any(c.target.name == name == getattr(c.value, "name", "") for c in self.graph.constraints)
        for other in [self.point_of(name, levels) for levels in self.rows[name]] if tied else [point]:
            if any(
                self.levels_at(name, self.source(name, first)[1]) == root for first in self.members(name, other)[:1]
            ):
                return True
        return False

    def _share(self, name: str, point: Moment) -> Value:
        def odds(member: Moment) -> Value:
            shift = 0 if self.is_reference(name, member) else self._shift(name, self.source(name, member)[1])
            return self.cell(name, member) * np.exp(shift)

        members = self.members(name, point)
        return odds(point) / sum(map(odds, members)) * sum(self.cell(name, member) or 0 for member in members)

    # Values

    def value(self, name: str, point: Moment) -> Value:
        """Raises Missing if the result has no such cell."""
        parameter, (ruling, root) = self.graph.parameter(name), self.source(name, point)
        if ruling and isinstance(ruling.value, Param):
            return self.value(ruling.value.name, self.selected(ruling.value, root, ruling.target.selector))
        if ruling and isinstance(ruling.value, Number):
            return np.float64(ruling.value.value)
        if (cell := self.cell(name, point)) is None:
            raise Missing
        if parameter.shared or (not self.book.means and not self.deviates):
            return cell
        if parameter.type == "simplex":
            return self._share(name, point)
        linked = self.link(parameter, cell, self._typical(name, point)) + self._shift(name, root)
        return self._natural(parameter, linked, point)

    def weight(self, expr: Expr, point: Moment) -> Value:
        def parameter(leaf: Expr, point: Moment) -> Value:
            assert isinstance(leaf, Param)
            chosen = self.selected(leaf, point)
            moved = chosen.session != point.session and chosen.session
            if self.graph.entry.form == "first_capture" and moved and point.cohort:
                youngest = self.window(leaf.name)[0] > 1 and not self.book.sessions
                chosen = chosen._replace(age=max(moved - point.cohort, youngest))
            try:
                return self.value(leaf.name, chosen)
            except Missing:
                return np.float64(_ARBITRARY)

        return self.book.value(expr, point, parameter)


def _parameters(expr: Expr | None) -> list[Param]:
    return [node for node in walk(expr) if isinstance(node, Param)] if expr else []


def _end(edge: Arrival | Edge | Sighting, axis: str) -> str | None:
    """What `state`, `to` or `code` is on an edge."""
    attribute = {"state": "state" if isinstance(edge, Arrival) else "source", "to": "target", "code": "code"}
    return getattr(edge, attribute.get(axis, ""), None)
