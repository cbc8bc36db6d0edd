"""The spec's expressions as array code: on an edge, over (row, occasion); or over the cells of a parameter."""

import math
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Ints
from mrdsl.bind.covariates.places import Place, picked
from mrdsl.bind.parameters.cells import Cells, look_up
from mrdsl.bind.parameters.uses import Use
from mrdsl.bind.structure.states import Slot
from mrdsl.emit.python import Printer
from mrdsl.language.analyse.expressions import constant
from mrdsl.language.ir.bases import pieces
from mrdsl.language.ir.expressions import (
    ALONG_TIME,
    COMPARISONS,
    EDGE_AXES,
    SESSION,
    Basis,
    Binary,
    Call,
    Expr,
    Number,
    Param,
    Variable,
    show,
    variables,
    walk,
)
from mrdsl.language.ir.sites import Site, is_match
from mrdsl.output.standalone.plan import Script, nested, number, unwritable
from mrdsl.output.standalone.sheet import column_name

_FUNCTIONS = {"min": "minimum", "max": "maximum"}


class When(NamedTuple):
    """Code for the occasions in hand, and for their sessions."""

    time: str
    session: str


def occasions(plan: Script) -> When:
    return When("occasion", "session_of" if plan.time.has_sessions else "occasion")


def intervals(plan: Script) -> When:
    return When("closing" if plan.time.has_sessions else "interval", "interval")


def openings(plan: Script) -> When:
    return When("opening", "sessions") if plan.time.has_sessions else occasions(plan)


def grid_shape(plan: Script, cells: Cells) -> tuple[int, ...]:
    """A parameter is an array with its axes, each as far as the last level that it has."""
    inside = _inside(cells)
    return tuple(int(cells.coordinates[axis][inside].max()) + 1 for axis in cells.axes)


def _inside(cells: Cells) -> Ints:
    return np.flatnonzero(cells.coordinates.get("time", np.zeros(len(cells))) <= cells.use.last)


def grid_cells(plan: Script, cells: Cells) -> Ints:
    """The cell at each point of that array; -1 where there is none."""
    inside, found = _inside(cells), np.full(grid_shape(plan, cells), -1)
    found[tuple(cells.coordinates[axis][inside] for axis in cells.axes)] = inside if cells.axes else 0
    return found


def by_animal(plan: Script, name: str) -> bool:
    """Whether a parameter's array has a first axis more, for the rows of data."""
    needs, numbers = plan.layout.skeleton.needs, {*plan.problem.profiles.numbers} - {*plan.problem.profiles.classes}
    return bool(needs.reads(Param(name)) & {*numbers, "id"})


def spread(rank: int) -> str:
    """What makes a vector over the rows broadcast against the cells of a parameter."""
    return f"[:{', None' * rank}]" if rank else ""


def call(plan: Script, function: str, arguments: list[str]) -> str:
    name = {"logistic": "expit", "logit": "logit"}.get(function) or f"{plan.xp}.{_FUNCTIONS.get(function, function)}"
    return f"{name}({', '.join(arguments)})"


class Weights(Printer):
    """On one edge."""

    def __init__(self, plan: Script, site: Site, use: Use, slot: Slot, when: When) -> None:
        self.plan, self.site, self.use, self.slot, self.when = plan, site, use, slot, when
        self.covariates = plan.layout.covariates

    def special(self, expr: Expr) -> str | None:
        if isinstance(expr, Number):
            return number(expr.value)
        if isinstance(expr, Call) and not variables(expr) and (value := constant(expr)) is not None:
            return number(value)
        if isinstance(expr, Variable) or is_match(expr):
            return self._known(expr)
        match expr:
            case Param():
                return self._parameter(expr)
            case Binary(operator, left, right) if operator in COMPARISONS:
                if operator in ("==", "!=") and any(isinstance(node, Param) for node in walk(expr)):
                    raise unwritable(f"a test of whether parameters are equal, as {show(expr)} is", self.site.span)
                return f"(1.0 * ({self(left)} {operator} {self(right)}))"
            case Basis("scale", operand):
                return f"(({self(operand)} - {number(expr.centres[0])}) / {number(expr.norms[0])})"
            case Basis(_, operand):
                powers, starts = pieces(expr)
                return f"PPoly({powers.tolist()}, {starts.tolist()})({self(operand)})"
            case Call("binomial", (k, size, chance)):
                return self._binomial(self(k), self(size), chance)
            case Call(function, (argument,)) if function in ALONG_TIME:
                return self._along_time(function, argument)
            case Call(function, arguments):
                return call(self.plan, function, [*map(self, arguments)])
        return None

    def _binomial(self, k: str, size: str, chance: Expr) -> str:
        if not (k.isdecimal() and size.isdecimal()):
            raise unwritable("a binomial whose count or size differs between animals", self.site.span)
        hits, misses, p = int(k), max(int(size) - int(k), 0), self(chance, 5)
        return f"({math.comb(int(size), hits)} * {p} ** {hits} * (1 - {p}) ** {misses})"

    def _along_time(self, function: str, argument: Expr) -> str:
        if not self.plan.enters or any(isinstance(n, Call) and n.function in ALONG_TIME for n in walk(argument)):
            raise unwritable(f"this use of {function}", self.site.span)
        when = intervals(self.plan)
        if function == "stick_breaking" and self.plan.time.has_sessions:
            when = When("opening[:-1]", "interval")
        inner = Weights(self.plan, self.site, self.use, self.slot, when)(argument)
        return f"after(0.0, {inner})" if function == "previous" else f"{function}({inner})"

    def level(self, axis: str, slot: Slot) -> str:
        """Code for the level of an axis."""
        plan, classes = self.plan, self.plan.problem.profiles.classes
        if axis in ("time", SESSION) and axis in self.covariates.built_in:
            return self.when.time if axis == "time" else self.when.session
        if axis in classes:
            return column_name(plan, axis) + (f"[row, {self.when.time}]" if classes[axis].shape[1] > 1 else "")
        if axis == "age" and "cohort" in classes:
            return f"np.maximum({self.when.session} - cohort, {self.use.youngest(plan.time)})"
        if axis == "cohort":
            return f"np.maximum({self.when.session} - {slot.marked}, 0)"
        return plan.edge_index(axis, getattr(slot, axis))

    def _parameter(self, leaf: Param) -> str:
        plan, cells = self.plan, self.plan.layout.skeleton.cells[leaf.name]
        edge = [pick for pick in leaf.selector if pick.axis in EDGE_AXES and len(pick.labels) == 1]
        chosen = {pick.axis: picked(pick, self.covariates, 0, self.site.span)[0] for pick in edge}
        times = look_up(leaf, self.site, self.use, cells, self.covariates).times
        indices = []
        for axis, size in zip(cells.axes, grid_shape(plan, cells), strict=True):
            index = plan.edge_index(axis, chosen[axis]) if axis in chosen else self.level(axis, self.slot)
            if times is not None and axis in ("time", SESSION):
                index = str(times[0] if axis == "time" else plan.time.session[times[0]])
            elif axis in ("age", "cohort") and index != "cohort":
                index = str(min(int(index), size - 1)) if index.isdecimal() else f"np.minimum({index}, {size - 1})"
            indices.append(index)
        return self._indexed(plan.name("parameter", leaf.name), indices, by_animal(plan, leaf.name))

    def _indexed(self, name: str, indices: list[str], by_row: bool) -> str:
        indices = ["row"] * by_row + indices
        return f"{name}[{', '.join(indices)}]" if indices else name

    def _known(self, leaf: Expr) -> str:
        known, profiles = self.covariates, self.plan.problem.profiles
        names = [name for name in dict.fromkeys(variables(leaf)) if name not in known.bare_levels]
        if self._on_edge_alone(names):
            return number(self._values(leaf, {}))
        if isinstance(leaf, Variable):
            if code := self._number(leaf.name):
                return code
        elif isinstance(leaf, Binary) and all(isinstance(s, Variable) and self._number(s.name) for s in leaf.children):
            return f"(1.0 * ({self(leaf.left)} {leaf.operator} {self(leaf.right)}))"
        axes = {"time" if name in known.by_occasion else name for name in names}
        if not axes & {*profiles.numbers} - {*profiles.classes} and len(axes) == 1 and axes <= known.levels.keys():
            (axis,) = axes
            values = self._values(leaf, {axis: np.arange(len(known.levels[axis]))})
            return f"np.array({nested(values)})[{self.level(axis, self.slot)}]"
        raise unwritable(f"{show(leaf)} in a weight", self.site.span, "Put it in the formula of a parameter.")

    def _on_edge_alone(self, names: list[str]) -> bool:
        return {*names} <= {*EDGE_AXES, *["age"] * self.plan.enters}

    def _values(self, leaf: Expr, levels: dict[str, Ints]) -> np.ndarray:
        place = Place(self.covariates, lambda axis: levels[axis] if axis in levels else getattr(self.slot, axis))
        return np.squeeze(place.value(leaf))

    def _number(self, name: str) -> str:
        """Code for a name that is a number; "" if it is not one."""
        known, profiles = self.covariates, self.plan.problem.profiles
        if name == "dt":
            return f"{'dt_before' if self.use.arriving else 'dt'}[{self.when.time}]"
        if name in ("t", "time", SESSION, "cohort") and name in known.built_in:
            return f"({self.level(self.use.clock if name in ('t', 'time') else name, self.slot)} + 1)"
        if name == "age":
            return self.level("age", self.slot)
        if name in profiles.numbers and name not in profiles.classes:
            return self._of_animal(name)
        if name in known.by_occasion and known.by_occasion[name].numbers is not None:
            return f"{column_name(self.plan, name)}[{self.when.time}]"
        return ""

    def _of_animal(self, name: str) -> str:
        changes = self.plan.problem.profiles.numbers[name].shape[1] > 1
        return column_name(self.plan, name) + (f"[row, {self.when.time}]" if changes else "")


class OverCells(Weights):
    """Over the array of a parameter: its bounds, its ties, and the numbers of the animal that have slopes."""

    def __init__(self, plan: Script, site: Site, cells: Cells) -> None:
        when = When("time", "session_of[time]" if plan.time.has_sessions else "time")
        if SESSION in cells.axes and plan.time.has_sessions:
            used = cells.use.snapped(plan.time)[plan.time.openings]
            when = When(f"np.array({nested(used)})[session]", "session")
        super().__init__(plan, site, cells.use, cells.use.slots[0], when)
        self.rank = len(cells.axes)

    def level(self, axis: str, slot: Slot) -> str:
        if axis in ("time", SESSION) and axis in self.covariates.built_in:
            return super().level(axis, slot)
        return axis_name(self.plan, axis)

    def _on_edge_alone(self, names: list[str]) -> bool:
        return not names

    def _indexed(self, name: str, indices: list[str], by_row: bool) -> str:
        if not by_row:
            return f"{name}[{', '.join(indices)}]" if indices else name
        return f"{name}[np.arange({name}.shape[0]){spread(self.rank)}{''.join(f', {index}' for index in indices)}]"

    def _of_animal(self, name: str) -> str:
        if self.plan.problem.profiles.numbers[name].shape[1] > 1:
            return f"{column_name(self.plan, name)}[:, {self.when.time}]"
        return f"{column_name(self.plan, name)}[:, 0{', None' * self.rank}]"


def axis_name(plan: Script, axis: str) -> str:
    """Of the variable that holds an axis's levels, over the cells of a parameter."""
    return axis if axis in plan.layout.covariates.built_in else plan.name("axis", axis, f"{axis}_level")
