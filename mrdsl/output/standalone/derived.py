"""The rows of a result as array code. Each value has the levels at which it exists, and slices line them up."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Bools
from mrdsl.bind.derive.rows import even_census, level_of, numpy_scope
from mrdsl.bind.derive.scope import telling_codes
from mrdsl.bind.derive.table import NamedArray
from mrdsl.bind.parameters.design import by_part
from mrdsl.bind.parameters.terms import BASELINE
from mrdsl.bind.weights import numeric
from mrdsl.emit.module import load_module
from mrdsl.emit.python import DerivedPrinter, text
from mrdsl.language.ir.evaluate import constant_bounds
from mrdsl.language.ir.expressions import (
    COMPARISONS,
    SESSION,
    Binary,
    Call,
    Chance,
    Expr,
    Negate,
    Number,
    Param,
    Part,
    Quantity,
    Reduce,
    Tally,
)
from mrdsl.language.ir.sites import is_leaf
from mrdsl.output.standalone.blocks import natural_code, safe
from mrdsl.output.standalone.expressions import by_animal, call, grid_cells, grid_shape
from mrdsl.output.standalone.plan import Script, nested, number

Levels = dict[str, list[int]]  # by axis, in order
_TALLIES = {"count": "present", "entered": "entering", "arrived": "arriving", "ever": "first_arriving"}


class Unwritten(Exception):
    """This quantity has no plain form, and is left out."""


class Value(NamedTuple):
    code: str
    levels: Levels
    binding: int = 5  # as in emit/python.py: 1 for a sum, 2 for a product, 5 for what needs no brackets

    def within(self, binding: int = 5) -> str:
        return f"({self.code})" if self.binding < binding else self.code


def levels_of(table: NamedArray) -> Levels:
    points = np.nonzero(table.valid) if table.axes else ()
    return {axis.name: np.unique(own).tolist() for axis, own in zip(table.axes, points, strict=True)}


def valid_among(table: NamedArray, levels: Levels) -> Bools:
    return np.asarray(table.valid[np.ix_(*levels.values())] if levels else table.valid)


def labels_code(table: NamedArray) -> str:
    levels = levels_of(table)
    if not levels:
        return '[""]'
    named = {axis.name: [level_of(axis.name, axis.levels[i]) for i in levels[axis.name]] for axis in table.axes}
    plain = all(
        name.isidentifier() and name.isascii() and name not in ("class", "lambda", "in", "for") for name in named
    )
    codes = {name: _levels_code(own) for name, own in named.items()}
    listed = ", ".join(f"{name}={code}" if plain else f"{text(name)}: {code}" for name, code in codes.items())
    code, valid = f"labels({listed})" if plain else f"labels(**{{{listed}}})", valid_among(table, levels)
    return code if valid.all() else f"[{code}[i] for i in {nested(np.flatnonzero(valid))}]"


def _levels_code(levels: list) -> str:
    if len(levels) > 2 and isinstance(levels[0], int) and levels == list(range(levels[0], levels[0] + len(levels))):
        return f"range({levels[0]}, {levels[-1] + 1})"
    return f"[{', '.join(text(own) if isinstance(own, str) else str(own) for own in levels)}]"


class Writer:
    """The shape of every part of an expression is taken from the table that mrdsl itself makes of it."""

    def __init__(self, plan: Script) -> None:
        layout, theta = plan.layout, np.zeros(len(plan.layout.roles))
        self.plan, self.xp, self.graph = plan, plan.xp, layout.graph
        with np.errstate(all="ignore"):
            values = {name: x[None] for name, x in numeric.at_theta(layout.skeleton, layout.rows_frame, theta).items()}
        self.scope = numpy_scope(plan.problem, values, theta[None], even_census(layout))
        self.printer = DerivedPrinter({own.name: own.expr for own in self.graph.derived}, "q.expected")
        self.written: dict[str, Value] = {}

    def table(self, expr: Expr) -> NamedArray:
        with np.errstate(all="ignore"):
            return load_module(f"def table(q):\n    return {self.printer.table(expr)}\n").table(self.scope)

    def flat(self, value: Value, table: NamedArray) -> str:
        """Code for its rows, in order."""
        valid = valid_among(table, levels := levels_of(table))
        own = self.aligned(value, levels, whole=True)
        return own.code if valid.all() else f"{own.within()}.ravel()[np.array({nested(np.flatnonzero(valid))})]"

    def aligned(self, value: Value, target: Levels, whole: bool = False) -> Value:
        """At the target's levels, and ready to broadcast over its axes; with `whole`, spread over them."""
        code, names, indices = value.within(), list(value.levels), []
        for place, (name, own) in enumerate(value.levels.items()):
            if name not in target and not (name == SESSION and "time" in target):
                raise Unwritten
            wanted = target.get(name) or self.plan.time.session[target["time"]].tolist()
            names[place] = name if name in target else "time"
            positions = [own.index(min(level, own[-1]) if name == "age" else level) for level in wanted]
            start, stop = positions[0], positions[-1] + 1
            if positions == list(range(start, stop)):
                indices.append(f"{start or ''}:{'' if stop == len(own) else stop}")
            else:
                code = f"{code}[{':, ' * place}np.array({nested(positions)})]"
                indices.append(":")
        order = [names.index(name) for name in target if name in names]
        if order != sorted(order):
            code, indices = f"{code}[{', '.join(indices)}].transpose({tuple(order)})", [":"] * len(order)
        given = iter(indices)
        spread = [next(given) if name in names else "None" for name in target] if names else []
        spread = spread[next((i for i, own in enumerate(spread) if own != "None"), 0) :]
        while spread[-1:] == [":"]:
            spread.pop()
        code += f"[{', '.join(spread)}]" if spread else ""
        if whole and len(names) < len(target):
            return Value(f"{code} * np.ones({tuple(map(len, target.values()))})", target, 2)
        return Value(value.code, target, value.binding) if code == value.within() else Value(code, target)

    def value(self, expr: Expr) -> Value:
        table = self.table(expr)
        if not table.valid.any() or any(axis.name.endswith("=") for axis in table.axes) and not isinstance(expr, Param):
            raise Unwritten
        target = levels_of(table)
        match expr:
            case Number(value):
                return Value(number(value), {}, 5 if value >= 0 else 1)
            case Param() | Part() | Quantity():
                return self._selected(expr)
            case Tally():
                return self._tally(expr)
            case Chance(name):
                return self._chance(name)
            case Reduce():
                return self._run(expr, table) if expr.run else self._reduced(expr, target)
            case Call("expected", (argument,)):
                return self.value(argument)
            case Call("next" | "previous" | "cumsum" | "cumprod" | "stick_breaking" as function, (argument,)):
                return self._along_time(function, argument, table)
            case Call(function, arguments) if function != "binomial":
                return Value(
                    call(self.plan, function, [self.aligned(self.value(a), target).code for a in arguments]), target
                )
            case _ if is_leaf(expr):
                return Value(
                    f"np.array({nested(table.values[0][np.ix_(*target.values())] if target else table.values[0])})",
                    target,
                )
            case Negate(operand):
                return Value(f"-{self.aligned(self.value(operand), target).within(3)}", target, 1)
            case Binary(operator, left, right):
                return self._arithmetic(operator, *(self.aligned(self.value(side), target) for side in (left, right)))
        raise Unwritten

    def _arithmetic(self, operator: str, left: Value, right: Value) -> Value:
        if operator in COMPARISONS:
            return Value(f"1.0 * ({left.code} {operator} {right.code})", left.levels, 2)
        binding = {"+": 1, "-": 1, "*": 2, "/": 2, "^": 4}[operator]
        code = f"{left.within(binding + (operator == '^'))} {operator.replace('^', '**')} {right.within(binding + 1)}"
        return Value(code, left.levels, binding)

    def parameter(self, name: str) -> Value:
        plan, cells = self.plan, self.plan.layout.skeleton.cells[name]
        levels = {axis: list(range(size)) for axis, size in zip(cells.axes, grid_shape(plan, cells), strict=True)}
        value = Value(f"{plan.v}[{text(name)}]" + ("[0]" if by_animal(plan, name) else ""), levels)
        if hidden := [axis for axis in cells.axes if axis not in cells.shown]:
            # A shared parameter has one value along them, wherever it is used.
            cell, axes = grid_cells(plan, cells), tuple(map(cells.axes.index, hidden))
            used = f"np.array({nested((cell >= 0) & plan.layout.reach.touched[name][cell])})"
            code = f"{self.xp}.where({used}, {value.code}, -np.inf).max(axis={axes})"
            return Value(code, {axis: levels[axis] for axis in cells.shown})
        return value

    def part(self, name: str, part: str) -> Value:
        design, parameter = self.plan.layout.designs[name], self.graph.parameter(name)
        if part.startswith("sd_") and part[3:] in [own.name for own in design.random]:
            return Value(f"free[{text(safe(f'{name}.{part}'))}]", {})
        if design.own_cells is not None and not design.random:
            if design.coefficients[0].part != BASELINE or len(design.places) > 1:
                raise Unwritten
            return self.parameter(name)
        places = by_part(design.coefficients)[BASELINE if part == "intercept" else part]
        code, table = f"v[{text(f'{name}.beta')}]", self.scope.part(name, part)
        if table.axes:
            valid = valid_among(table, levels := levels_of(table))
            index = np.zeros(valid.shape, dtype=int)
            index[valid] = places
            whole = valid.ndim == 1 and valid.all()
            return Value(
                f"{code}[{places[0]}:{places[-1] + 1}]" if whole else f"{code}[np.array({nested(index)})]", levels
            )
        code += f"[{places[0]}]"
        if part == BASELINE and parameter.type != "real":
            low, high = constant_bounds(parameter) or (0, 1)
            code = (
                f"{self.xp}.exp({code})"
                if parameter.type == "positive"
                else natural_code(self.xp, parameter.link, code)
            )
            code = code if (low, high) == (0, 1) else f"({number(low)} + {number(high - low)} * {code})"
        return Value(code, {})

    def _selected(self, expr: Param | Part | Quantity) -> Value:
        if isinstance(expr, Quantity) and expr.name not in self.written:
            raise Unwritten
        if isinstance(expr, Part):
            value = self.part(expr.parameter, expr.part)
        else:
            value = self.parameter(expr.name) if isinstance(expr, Param) else self.written[expr.name]
        table = self.table(replace(expr, selector=()))
        for pick in expr.selector:
            name = SESSION if pick.axis == "time" and "time" not in value.levels else pick.axis
            if name in self.plan.layout.covariates.pins:
                raise Unwritten
            if name in value.levels and len(pick.labels) < 2:
                axis, own = table.axes[table.names.index(name)], value.levels[name]
                last = levels_of(table)[name][-1]
                level = table.context.levels(axis, pick.labels)[0] if pick.labels else last - (pick.before_last or 0)
                position = own.index(min(level, own[-1]) if name == "age" else level)
                index = self.plan.edge_index(name, position) if position == level else position
                code = f"{value.within()}[{':, ' * list(value.levels).index(name)}{index}]"
                value = Value(code, {other: levels for other, levels in value.levels.items() if other != name})
        return value

    def _groups(self, code: str, inner: Levels) -> Value:
        """From code whose first axis is the group, if there are any."""
        groups = self.plan.layout.groups
        levels = {name: np.unique(own).tolist() for name, own in groups.items()}
        if len(groups) > 1:
            if np.prod([*map(len, levels.values())]) != self.plan.layout.group_count:
                raise Unwritten
            code += f".reshape({tuple(map(len, [*levels.values(), *inner.values()]))})"
        return Value(code, levels | inner)

    def _chance(self, name: str) -> Value:
        if name == "inclusion":
            return self._groups("in_groups(share * inclusion(free))", {})
        return self._groups("(n / in_groups(count / chance_of_detection(*model)))", {})

    def _tally(self, tally: Tally) -> Value:
        time = self.plan.time
        clock = SESSION if time.has_sessions and tally.kind != "seen" else "time"
        inner = {} if tally.kind == "ever" else {clock: list(range(time.sessions if clock == SESSION else time.count))}
        if not tally.by_state:
            return self._groups(self._count(tally.kind, tally.states), inner)
        states = [state for state in self.graph.states if state in tally.states]
        each = ", ".join(self._count(tally.kind, (state,)) for state in states)
        code = f"{self.xp}.stack([{each}], axis={int(bool(self.plan.layout.groups))})"
        return self._groups(code, {"state": [*map(self.graph.states.index, states)]} | inner)

    def _count(self, kind: str, states: tuple[str, ...]) -> str:
        plan = self.plan
        listed = ", ".join(
            own for own, state in zip(plan.states, plan.structure.states, strict=True) if state.name in states
        )
        if kind == "seen":
            codes = ", ".join(map(plan.code_index, np.flatnonzero(telling_codes(self.graph, states)).tolist()))
            return f"in_groups(count[:, None] * np.isin(histories, [{codes}]))"
        if not plan.enters:
            return f"in_groups((size * np.isin(np.arange(S), [{listed}])).sum(axis=2))"
        if kind == "ever" and all(arrival.state in states for arrival in self.graph.entry.arrivals):
            return "in_groups(size)"
        code = f"expected({_TALLIES[kind]}, [{listed}], size, *model)"
        if kind == "ever":
            return f"{code}.sum(axis=-1)"
        if kind == "arrived" and plan.time.has_sessions:  # What `then` moves within a session has arrived by the next.
            return f"{self.xp}.dot({code}, 1.0 * ((session_of + ~np.isin(occasion, opening))[:, None] == sessions))"
        return f"{code}[..., opening]" if plan.time.has_sessions else code

    def _filled(self, expr: Expr, table: NamedArray, levels: Levels, blank: int) -> Value:
        """Over all of these levels, with `blank` where it has no cell."""
        value, valid = self.aligned(self.value(expr), levels, whole=True), valid_among(table, levels)
        return (
            value
            if valid.all()
            else Value(f"{self.xp}.where(np.array({nested(valid)}), {value.code}, {blank})", levels)
        )

    def _reduced(self, expr: Reduce, target: Levels) -> Value:
        inner = self.table(expr.operand)
        clock = SESSION if expr.over == SESSION else inner.clock
        names = (
            [clock if expr.over == "time" else expr.over]
            if expr.over
            else [n for n in (clock, "state") if n in inner.names]
        )
        for name in names or [clock] * (expr.function != "mean"):
            inner = inner.along(name)
        levels = levels_of(inner)
        if not (axes := tuple(i for i, name in enumerate(levels) if name not in target)):
            return self.value(expr.operand)
        filled = self._filled(expr.operand, inner, levels, int(expr.function == "prod")).within()
        code = f"{filled}.{'prod' if expr.function == 'prod' else 'sum'}({'' if not target else f'axis={axes}'})"
        left = {name: own for name, own in levels.items() if name in target}
        if expr.function != "mean":
            return Value(code, left)
        counts = valid_among(inner, levels).sum(axis=axes)
        return Value(f"{code} / {f'np.array({nested(counts)})' if np.ptp(counts) else counts.flat[0]}", left, 2)

    def _run(self, expr: Reduce, table: NamedArray) -> Value:
        inner, target = self.value(expr.operand), levels_of(table)
        if not {table.clock, "age"} & inner.levels.keys():
            return Value(f"{inner.within()} ** {expr.run}", inner.levels, 4)
        indices = []
        for place, (name, own) in enumerate(inner.levels.items()):
            positions = [own.index(min(level, own[-1])) for level in target[name]]
            index = f"np.array({nested(positions)})[:{', None' * (len(target) - place)}]"
            runs = name in (table.clock, "age")
            indices.append(f"np.minimum({index} + np.arange({expr.run}), {len(own) - 1})" if runs else index)
        return Value(f"{inner.within()}[{', '.join(indices)}].prod(axis=-1)", target)

    def _along_time(self, function: str, argument: Expr, table: NamedArray) -> Value:
        inner = self.table(argument)
        clock = inner.clock
        if function in ("next", "previous"):
            value = self.aligned(self.value(argument), levels_of(inner), whole=True)
            shift = -1 if function == "next" else 1
            return value._replace(
                levels={n: [i + shift * (n == clock) for i in own] for n, own in value.levels.items()}
            )
        inner = inner.along(clock)
        if clock not in (levels := levels_of(inner)):
            return self.value(argument)
        axis = list(levels).index(clock)
        filled = self._filled(argument, inner, levels, int(function == "cumprod"))
        if function != "stick_breaking":
            return Value(f"{self.xp}.{function}({filled.code}, axis={axis})", levels)
        if len(levels) > 1:
            raise Unwritten
        shares = self.aligned(self.value(argument), {clock: list(range(self.plan.time.sessions - 1))}, whole=True)
        return Value(f"stick_breaking({shares.code})[0]", {clock: list(range(self.plan.time.sessions))})


def parts_reported(plan: Script, writer: Writer) -> Iterator[tuple[str, str, NamedArray]]:
    """The coefficients and standard deviations of each formula that does not give every cell its own value."""
    for name, design in plan.layout.designs.items():
        one_number = not plan.layout.covariates.formulas[name].terms
        if design.random or (design.own_cells is None and not one_number):
            yield from ((name, part, table) for part, table in writer.scope.parts(name).items())
