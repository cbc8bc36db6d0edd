"""Derived quantities, one row at a time. Counts are at their expectations."""

import contextlib
from functools import cache
from typing import Any

import numpy as np

from mrdsl.judge.animals import EachAnimal
from mrdsl.judge.fieldbook import Missing, Moment, Value
from mrdsl.language.ir.expressions import (
    BUILT_IN,
    Call,
    Chance,
    Expr,
    Param,
    Part,
    Quantity,
    Reduce,
    Tally,
    Variable,
    walk,
)

_REDUCTIONS: dict[str, Any] = {"sum": np.sum, "prod": np.prod, "mean": np.mean, "cumsum": np.sum, "cumprod": np.prod}


class DerivedRows:
    def __init__(self, animals: EachAnimal) -> None:
        self.animals, self.values, self.book, self.graph = animals, animals.values, animals.book, animals.graph
        self.definitions = {derived.name: derived.expr for derived in self.graph.derived}
        self.flows, self.ever, self.axes = cache(animals.flows), cache(animals.ever), cache(self._axes)
        self.value = cache(self._value)

    def row(self, name: str, levels: tuple[str, ...]) -> float:
        try:
            return float(
                self.value(self.definitions[name], self.values.point_of(name, levels)._replace(arriving=False))
            )
        except Missing:
            return np.nan

    def _value(self, expr: Expr, point: Moment) -> Value:
        for name in (node.name for node in [expr] if isinstance(node, Variable)):
            if np.isnan(self.book.number(name, point)):
                raise Missing
        return self.book.value(expr, point, self._leaf)

    def _leaf(self, expr: Expr, point: Moment) -> Value:
        match expr:
            case Param() | Part() | Quantity() if expr.selector:
                return self._selected(expr, point)
            case Quantity(name):
                return self.value(self.definitions[name], point)
            case Param(name):
                return self._parameter(name, point)
            case Part(parameter, part):
                if (value := self.values.cell(f"{parameter}.{part}", point)) is None and part == "baseline":
                    value = self.values.rows[parameter].get(())  # one number has no rows for its parts
                if value is None:
                    raise Missing
                return value
            case Tally() | Chance():
                return self._counted(expr, point)
            case Reduce(function, operand, over):
                return self._reduced(function, operand, over, point)
            case Call("next" | "previous" as function, (operand,)) if "time" in self.axes(operand):
                time = (point.time or 0) + (1 if function == "next" else -1)
                if not 1 <= time <= self.book.occasions:
                    raise Missing
                if function == "previous" and point.age and "age" in self.axes(operand):
                    point = point.at("age", min(point.age, max(map(int, self.axes(operand)["age"]))))
                return self.value(operand, point.at("time", time))
            case Call("cumsum" | "cumprod" as function, (operand,)) if point.time and "time" in self.axes(expr):
                return _REDUCTIONS[function](self._each(operand, [point.at("time", t + 1) for t in range(point.time)]))
        return self.value(expr.children[0], point)

    def _each(self, expr: Expr, points: list[Moment]) -> list[Value]:
        """At those of the points where it has a value."""
        found = []
        for point in points:
            with contextlib.suppress(Missing):
                found.append(self.value(expr, point))
        if not found:
            raise Missing
        return found

    def _parameter(self, name: str, point: Moment) -> Value:
        axes = self.values.axes[name]
        if point.time is not None and point.time not in self.values.window(name):
            raise Missing
        if {"age", "time"} <= {*axes} and (point.age or 0) > (point.time or 0) - (
            point.cohort if "cohort" in axes and point.cohort else 1
        ):
            raise Missing
        if (cell := self.values.cell(name, point)) is None:
            raise Missing
        numbers = {column.casefold() for column in self.book.means} - {axis.casefold() for axis in axes}
        if not numbers & dict(point.columns).keys():
            return cell
        return self.values.value(
            name, point._replace(arriving=self.values.point_of(name, next(iter(self.values.rows[name]))).arriving)
        )

    def _selected(self, expr: Param | Part | Quantity, point: Moment) -> Value:
        whole = _without_selector(expr)
        for pick in expr.selector:
            axis = self._spelt(pick.axis, whole)
            if self.book.of_occasions(axis):
                if "time" in self.axes(whole) and not self.book.matches(pick, point, 0):
                    raise Missing
            elif axis in BUILT_IN and axis not in self.axes(whole):
                point = point.at(axis, None)
            elif pick.before_last is not None:
                point = point.at(axis, self._last(whole, axis) - pick.before_last)
            elif len(pick.labels) == 1:
                point = point.at(axis, (self.book.labels(pick, 0) if axis in BUILT_IN else pick.labels)[0])
            elif axis in self.axes(whole) and not self.book.matches(pick, point, 0):
                raise Missing
        return self.value(whole, point)

    def _last(self, expr: Expr, axis: str) -> int:
        """The last level at which any row of it has a value."""
        name = f"{expr.parameter}.{expr.part}" if isinstance(expr, Part) else getattr(expr, "name", "")
        return max(int(levels[self.values.axes[name].index(axis)]) for levels in self.values.rows[name])

    def _spelt(self, axis: str, expr: Expr) -> str:
        return next((own for own in self.axes(expr) if own.casefold() == axis.casefold()), axis)

    def _axes(self, expr: Expr) -> dict[str, list[str]]:
        """What an expression varies over, and the levels of each."""
        times = [str(time + 1) for time in range(self.book.occasions)]
        match expr:
            case Param() | Part() | Quantity() if expr.selector:
                axes = dict(self.axes(_without_selector(expr)))
                for pick in expr.selector:
                    axis = self._spelt(pick.axis, _without_selector(expr))
                    if len(pick.labels) < 2:
                        axes.pop(axis, None)
                    elif axis not in axes and axis.casefold() in map(str.casefold, self.book.means):
                        axes[axis] = list(pick.labels)
                return axes
            case Quantity(name):
                return self.axes(self.definitions[name])
            case Param() | Part():
                name = expr.name if isinstance(expr, Param) else f"{expr.parameter}.{expr.part}"
                levels = zip(*self.values.rows[name], strict=True)
                return {
                    axis: list(dict.fromkeys(own)) for axis, own in zip(self.values.axes[name], levels, strict=True)
                }
            case Variable(name) if name in ("t", "dt", "time") or self.book.of_occasions(name):
                return {"time": times}
            case Variable("age"):
                return {"age": [str(age) for age in range(self.book.occasions)]}
            case Variable("cohort"):
                return {"cohort": times}
            case Variable("state" | "to" | "code" as name):
                return {name: list(self.graph.codes if name == "code" else self.graph.states)}
            case Variable(name) if self.book.of_animals(name):
                return {
                    name: [level for column in self.book.of_animals(name) if column for level in column.factor()[0]]
                }
            case Tally() | Chance():
                levels = zip(*self.animals.groups, strict=True)
                axes = {axis: list(dict.fromkeys(own)) for axis, own in zip(self.animals.by, levels, strict=True)}
                axes |= {"state": list(expr.states)} if isinstance(expr, Tally) and expr.by_state else {}
                return axes | ({"time": times} if isinstance(expr, Tally) and expr.kind != "ever" else {})
            case Reduce(function, operand, over):
                return {
                    axis: own
                    for axis, own in self.axes(operand).items()
                    if axis not in self._over(function, operand, over)
                }
            case Call("cumsum" | "cumprod" | "stick_breaking", (operand,)) if self._applies(operand, "time"):
                return self.axes(operand) | {"time": times}
        axes = {}
        for axis, own in (item for child in expr.children for item in self.axes(child).items()):
            axes[axis] = list(dict.fromkeys([*axes.get(axis, ()), *own]))
        return axes | ({"time": times} if "time" in axes else {})

    def _applies(self, expr: Expr, axis: str) -> list[str] | None:
        """For what is made of parameters and is constant over an axis: the levels on which they are all used."""
        match expr:
            case Param() | Quantity() if any(pick.axis == axis for pick in expr.selector):
                return None
            case Param(name) if axis == "time":
                return [*map(str, self.values.window(name))]
            case Param(name):
                return self.values.levels_used(name, axis)
            case Quantity(name):
                return self._applies(self.definitions[name], axis)
            case Reduce("mean", _, None) if axis == "time":
                return None
            case Reduce(function, operand, over) if axis in self._over(function, operand, over):
                return None
        found = [own for child in expr.children if (own := self._applies(child, axis)) is not None]
        return [level for level in found[0] if all(level in own for own in found)] if found else None

    def _over(self, function: str, operand: Expr, over: str | None) -> dict[str, list[str]]:
        axes = self.axes(operand)
        names = [self._spelt(over, operand)] if over else [name for name in ("time", "state") if name in axes]
        if self._counts(operand):
            return {name: axes[name] for name in names if name in axes}
        names = names or ["time"] * (function != "mean")
        return {name: levels for name in names if (levels := axes.get(name) or self._applies(operand, name))}

    def _counts(self, expr: Expr) -> bool:
        return any(
            isinstance(node, Tally) or (isinstance(node, Quantity) and self._counts(self.definitions[node.name]))
            for node in walk(expr)
        )

    def _reduced(self, function: str, operand: Expr, over: str | None, point: Moment) -> Value:
        points = [point.at("time", None) if (function, over) == ("mean", None) else point]
        for axis, levels in self._over(function, operand, over).items():
            points = [own.at(axis, level) for own in points for level in levels]
        return _REDUCTIONS[function](self._each(operand, points))

    def _counted(self, expr: Tally | Chance, point: Moment) -> float:
        animals, data = self.animals, self.book.data
        wanted = [self.book.level(name, point).casefold() for name in animals.by]
        group = next((own for own in animals.groups if [level.casefold() for level in own] == wanted), None)
        if group is None:
            raise Missing
        rows = animals.groups[group]
        if isinstance(expr, Chance) and expr.name == "inclusion":
            return float(np.average([animals.real(row) for row in rows], weights=data.counts[rows]))
        if isinstance(expr, Chance):
            return float(
                1 / np.average([animals.real(row) / animals.detected(row) for row in rows], weights=data.counts[rows])
            )
        states = (str(point.state),) if expr.by_state else expr.states
        if not {*states} <= {*expr.states}:
            raise Missing
        if expr.kind == "ever":
            return self.ever(group, states)
        time = int(self.book.level("time", point)) - 1
        if expr.kind == "seen":
            givers = [{own.source for own in self.graph.sightings if own.code == code} for code in data.codes]
            telling = [place for place, own in enumerate(givers) if place and own and own <= {*states}]
            return float(data.counts[rows] @ np.isin(data.histories[rows, time], telling))
        now = np.isin(self.graph.states, states)
        before = {"count": now | True, "entered": now & False, "arrived": ~now}[expr.kind]
        return float(np.append(before, True) @ self.flows(group)[time] @ now)


def _without_selector(expr: Param | Part | Quantity) -> Expr:
    return Part(expr.parameter, expr.part) if isinstance(expr, Part) else type(expr)(expr.name)
