"""Derived quantities, one row at a time. Counts are at their expectations."""

import contextlib
from functools import cache
from typing import Any

import numpy as np

from mrdsl.judge.fieldbook import Missing, Moment, Value
from mrdsl.judge.population import AllAnimals
from mrdsl.language.ir.expressions import (
    SESSION,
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
    def __init__(self, animals: AllAnimals) -> None:
        self.animals, self.values, self.book, self.graph = animals, animals.values, animals.book, animals.graph
        self.definitions = {derived.name: derived.expr for derived in self.graph.derived}
        self.flows, self.ever, self.axes = cache(animals.flows), cache(animals.ever), cache(self._axes)
        self.value = cache(self._value)

    def row(self, name: str, levels: tuple[str, ...]) -> float:
        try:
            point = self.book.moment(typical=True)
            for axis, level in zip(self.values.axes[name], levels, strict=True):
                point = point.at(axis, level)
            return float(self.value(self.definitions[name], point))
        except Missing:
            return np.nan

    def _value(self, expr: Expr, point: Moment) -> Value:
        for name in (node.name for node in [expr] if isinstance(node, Variable)):
            if np.isnan(self.book.number(name, point)):
                raise Missing
        # Where there are sessions, t and dt are theirs.
        return self.book.value(expr, point._replace(by_session=bool(self.book.sessions)), self._leaf)

    def _leaf(self, expr: Expr, point: Moment) -> Value:
        point = point._replace(by_session=False)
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
            case Reduce(_, operand, _, run) if run:
                return self._run(operand, run, point)
            case Reduce(function, operand, over):
                return self._reduced(function, operand, over, point)
            case Call("next" | "previous" as function, (operand,)) if (clock := self._clock(operand)) in self.axes(
                operand
            ):
                time = (getattr(point, clock) or 0) + (1 if function == "next" else -1)
                if not 1 <= time <= self.book.length(clock == SESSION):
                    raise Missing
                if function == "previous" and point.age and "age" in self.axes(operand):
                    point = point.at("age", min(point.age, max(map(int, self.axes(operand)["age"]))))
                return self.value(operand, point.at(clock, time))
            case Call("cumsum" | "cumprod" as function, (operand,)) if point.time and (
                clock := self._clock(expr)
            ) in self.axes(expr):
                so_far = [point.at(clock, t + 1) for t in range(getattr(point, clock))]
                return _REDUCTIONS[function](self._each(operand, so_far))
        return self.value(expr.children[0], point)

    def _run(self, operand: Expr, length: int, point: Moment) -> Value:
        clock, product = self._clock(operand), 1.0
        for ahead in range(length):
            own = (
                point.at(clock, getattr(point, clock) + ahead)
                if clock in self.axes(operand)
                else point.at("time", None)
            )
            product *= self.value(operand, own.at("age", None if point.age is None else point.age + ahead))
        return product

    def _clock(self, expr: Expr) -> str:
        """What it runs along: the sessions, if any part of it has one value a session and none has one an occasion."""
        if not self.book.sessions or "time" in self.axes(expr):
            return "time"
        return SESSION if SESSION in self.axes(expr) or self._is_once(expr) else "time"

    def _is_once(self, expr: Expr) -> bool:
        if any(pick.axis in ("time", SESSION) for pick in getattr(expr, "selector", ())):
            return False
        if isinstance(expr, Param | Quantity):
            return (
                self.values.is_once(expr.name)
                if isinstance(expr, Param)
                else self._is_once(self.definitions[expr.name])
            )
        if isinstance(expr, Reduce):
            return self._clock(expr.operand) == SESSION and self._applies(expr, SESSION) is not None
        return (SESSION in self.axes(expr) and not expr.children) or any(map(self._is_once, expr.children))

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
        axes, point = self.values.axes[name], self.values.own(name, point)
        if point.time is not None and point.clock not in self.values.window(name):
            raise Missing
        first = point.cohort if "cohort" in axes and point.cohort else 1
        if "age" in axes and {"time", SESSION} & {*axes} and (point.age or 0) > (point.session or 0) - first:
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
            if self.book.of_occasions(axis) and axis not in self.book.built_in:
                if self._clock(whole) in self.axes(whole) and not self.book.matches(pick, point, 0):
                    raise Missing
            elif axis == SESSION and self.book.sessions and "time" in self.axes(whole):
                if not self.book.matches(pick, point, self.book.sessions[self._last(whole, "time") - 1]):
                    raise Missing
            elif axis == "time" and self._clock(whole) == SESSION:
                by_session = self._is_once(whole)
                last = self._last(whole, SESSION) if by_session and SESSION in self.axes(whole) else self.book.occasions
                time = self.book.labels(pick, last, by_session)[0] if SESSION in self.axes(whole) else None
                point = point.at(SESSION if by_session else "time", time)
            elif axis in self.book.built_in and axis not in self.axes(whole):
                point = point.at(axis, None)
            elif pick.before_last is not None:
                point = point.at(axis, self._last(whole, axis) - pick.before_last)
            elif len(pick.labels) == 1:
                point = point.at(axis, (self.book.labels(pick, 0) if axis in self.book.built_in else pick.labels)[0])
            elif axis in self.axes(whole) and not self.book.matches(pick, point, 0):
                raise Missing
        if point.age and "age" in self.axes(whole) and any(pick.axis in ("time", SESSION) for pick in expr.selector):
            point = point.at(
                "age", min(point.age, max(map(int, self.axes(whole)["age"])))
            )  # which stands for all older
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
        sessions = times[: self.book.data.time.sessions]
        along = {SESSION: sessions} if self.book.sessions else {"time": times}
        match expr:
            case Param() | Part() | Quantity() if expr.selector:
                axes = dict(self.axes(_without_selector(expr)))
                for pick in expr.selector:
                    axis = self._spelt(pick.axis, _without_selector(expr))
                    if len(pick.labels) < 2:
                        axes.pop(SESSION if axis == "time" and self.book.sessions and SESSION in axes else axis, None)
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
            case Variable(name) if name in ("t", "dt") or (name == SESSION and self.book.sessions):
                return along
            case Variable(name) if name == "time" or self.book.of_occasions(name):
                column = self.book.of_occasions(name)
                values = set(zip(self.book.sessions, [*column.words(), ""], strict=False)) if column else times
                return along if len(values) == len(sessions) else {"time": times}
            case Variable("age"):
                return {"age": [str(age) for age in range(len(sessions))]}
            case Variable("cohort"):
                return {"cohort": sessions}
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
                kind = expr.kind if isinstance(expr, Tally) else "ever"
                return axes | ({} if kind == "ever" else {"time": times} if kind == "seen" else along)
            case Reduce(_, operand, _, run) if run:
                return self.axes(operand)
            case Reduce(function, operand, over):
                return {
                    axis: own
                    for axis, own in self.axes(operand).items()
                    if axis not in self._over(function, operand, over)
                }
            case Call("cumsum" | "cumprod" | "stick_breaking", (operand,)) if self._applies(operand, "time"):
                return self.axes(operand) | (along if self._clock(operand) == SESSION else {"time": times})
        axes = {}
        for axis, own in (item for child in expr.children for item in self.axes(child).items()):
            axes[axis] = list(dict.fromkeys([*axes.get(axis, ()), *own]))
        if self.book.sessions and SESSION in axes:
            axes = axes | along if "time" not in axes else {axis: own for axis, own in axes.items() if axis != SESSION}
        return axes | ({"time": times} if "time" in axes else {})

    def _applies(self, expr: Expr, axis: str) -> list[str] | None:
        """For what is made of parameters and is constant over an axis: the levels on which they are all used."""
        clocks = ("time", SESSION) if self.book.sessions else ("time",)
        alike = clocks if axis in clocks else (axis,)
        match expr:
            case Param() | Quantity() if any(pick.axis in alike for pick in expr.selector):
                return None
            case Param(name) if axis in clocks:
                points = [self.book.moment(time + 1) for time in range(self.book.occasions)]
                used = [own for own in points if self.values.own(name, own).clock in self.values.window(name)]
                return list(dict.fromkeys(str(getattr(own, axis)) for own in used))
            case Param(name):
                return self.values.levels_used(name, axis)
            case Quantity(name):
                return self._applies(self.definitions[name], axis)
            case Reduce(function, _, over, run) if axis in clocks and (run or (function, over) == ("mean", None)):
                return None
            case Reduce(function, operand, over, None) if {*alike} & self._over(function, operand, over).keys():
                return None
        found = [own for child in expr.children if (own := self._applies(child, axis)) is not None]
        return [level for level in found[0] if all(level in own for own in found)] if found else None

    def _over(self, function: str, operand: Expr, over: str | None) -> dict[str, list[str]]:
        axes, clock = self.axes(operand), self._clock(operand)
        over = clock if over == "time" else over
        names = [self._spelt(over, operand)] if over else [name for name in (clock, "state") if name in axes]
        if self._counts(operand):
            return {name: axes[name] for name in names if name in axes}
        names = names or [clock] * (function != "mean")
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
        time, timeline = int(self.book.level("time", point)) - 1, data.time
        if expr.kind == "seen":
            givers = [{own.source for own in self.graph.sightings if own.code == code} for code in data.codes]
            telling = [place for place, own in enumerate(givers) if place and own and own <= {*states}]
            return float(data.counts[rows] @ np.isin(data.histories[rows, time], telling))
        if not animals.enters:
            return sum(animals.present(group, point.session or 0, state) for state in states)
        now = np.isin(self.graph.states, states)
        before = {"count": now | True, "entered": now & False, "arrived": ~now}[expr.kind]
        # As the session opens. What arrived in the course of the one before, by `then`, has arrived by this one.
        opening = timeline.openings[timeline.session[time]]
        since = timeline.openings[timeline.session[time] - 1] + 1 if expr.kind == "arrived" and opening else opening
        return float(np.append(before, True) @ self.flows(group)[since : opening + 1].sum(axis=0) @ now)


def _without_selector(expr: Param | Part | Quantity) -> Expr:
    return Part(expr.parameter, expr.part) if isinstance(expr, Part) else type(expr)(expr.name)
