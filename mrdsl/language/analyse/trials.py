"""Seeded trial values of the parameters, all of them ones that a fit could reach."""

import zlib
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from mrdsl.arrays import Bools, Floats, Tensor
from mrdsl.language.ir.evaluate import evaluate, logistic
from mrdsl.language.ir.expressions import (
    ALONG_TIME,
    Call,
    Expr,
    Label,
    Number,
    Param,
    Selector,
    Variable,
    is_number,
    variables,
    walk,
)
from mrdsl.language.ir.graph import Arrival, Constraint, Edge, Graph, Parameter, Sighting
from mrdsl.language.ir.sites import is_match

TRIALS = 400
_SPREAD = np.geomspace(0.5, 8, TRIALS)  # mild values come first, and make the better examples
_WIDEST = {"positive": 4.0, "real": 8.0}  # on the link scale; else 12
_MOST_WORK = 150_000  # parts of expressions evaluated, after which the search leaves the rest to the fit
_LONGEST_CHAIN = 3  # of bounds and ties, in full expressions


class Unknowable(Exception):
    """The value depends on data, so it is checked when they are bound."""


class TrialPoint(NamedTuple):
    """An edge, at one occasion and age."""

    state: str
    to: str | None
    code: str | None
    time: int
    age: int
    dt: float

    def on(self, edge: Arrival | Edge | Sighting) -> "TrialPoint":
        if isinstance(edge, Edge):
            return self._replace(state=edge.source, to=edge.target, code=None)
        return self._replace(state=edge.state if isinstance(edge, Arrival) else edge.source, to=None, code=edge.code)

    def moved(self, selector: Selector) -> "TrialPoint":
        point = self
        for pick in selector:
            if pick.axis not in self._fields or len(pick.labels) != 1:
                raise Unknowable
            if pick.axis == "time" and not pick.labels[0].isdecimal():
                raise Unknowable  # an occasion's name, which only the data know
            value = int(pick.labels[0]) if pick.axis in ("time", "age") else pick.labels[0]
            change: dict[str, Any] = {pick.axis: value}
            point = point._replace(**change)
        return point

    def within(self, selector: Selector) -> bool:
        """A trial's occasion is never among the last."""
        if any(pick.axis in self._fields and str(getattr(self, pick.axis)) not in pick.labels for pick in selector):
            return False
        if any(pick.axis not in self._fields for pick in selector):
            raise Unknowable
        return True


class Trials:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.parameters = {parameter.name: parameter for parameter in graph.parameters}
        self.constraints: dict[str, list[Constraint]] = defaultdict(list)
        for constraint in graph.constraints:
            self.constraints[constraint.target.name].append(constraint)
        self.admissible: Bools = np.ones(TRIALS, dtype=bool)  # false where bounds cross, or a value lies outside them
        self.work = self.depth = 0
        self._draws: dict[object, Floats] = {}
        self._families: dict[tuple[str, TrialPoint], dict[str, Floats]] = {}
        self._uses: dict[str, list[tuple[Selector, Arrival | Edge | Sighting]]] = defaultdict(list)
        found: dict[int, set[Param]] = {}
        for edge in graph.edges():
            if edge.weight is not None:
                if id(edge.weight) not in found:
                    found[id(edge.weight)] = {node for node in walk(edge.weight) if isinstance(node, Param)}
                for node in found[id(edge.weight)]:
                    if node.name in self.parameters and self.parameters[node.name].axis:
                        self._uses[node.name].append((node.selector, edge))

    def value(self, expr: Expr, point: TrialPoint) -> Floats:
        if self.work > _MOST_WORK or self.depth > _LONGEST_CHAIN:
            raise Unknowable
        self.depth += 1
        try:
            return evaluate(expr, lambda leaf: self._leaf(leaf, point), whole=self._is_whole) + np.zeros(TRIALS)
        finally:
            self.depth -= 1

    def _is_whole(self, node: Expr) -> bool:
        self.work += 1
        return is_match(node) or (isinstance(node, Call) and node.function in ALONG_TIME)

    def _leaf(self, node: Expr, point: TrialPoint) -> Tensor:
        if isinstance(node, Param):
            return self._cell(node.name, point.moved(node.selector))
        if is_match(node):
            left, right = (self._level(side, point) for side in node.children)
            return np.float64((left == right) == (getattr(node, "operator", "") == "=="))
        if not is_number(level := self._level(node, point)):
            raise Unknowable
        return np.float64(level)

    def _level(self, node: Expr, point: TrialPoint) -> str:
        if isinstance(node, Label):
            return node.text
        name = {"t": "time"}.get(node.name, node.name) if isinstance(node, Variable) else ""
        if name not in point._fields or getattr(point, name) is None:
            raise Unknowable
        return str(getattr(point, name))

    def _draw(self, *key: object) -> Floats:
        if key not in self._draws:
            seed = zlib.crc32(ascii(key).encode())
            self._draws[key] = np.random.default_rng(seed).standard_normal(TRIALS) * _SPREAD
        return self._draws[key]

    def _predictor(self, parameter: Parameter, point: TrialPoint) -> Floats:
        """A coefficient is drawn for each level of each term, so cells differ only as the formula lets them."""
        formula = parameter.formula
        total = self._draw(parameter.name) * formula.intercept
        for position, term in enumerate(formula.terms):
            levels, size = [], 1.0
            for factor in term:
                self.work += 1
                try:
                    if factor.categorical and isinstance(factor.expr, Variable):
                        levels.append(self._level(factor.expr, point))
                    elif factor.categorical:
                        levels.append(str(self.value(factor.expr, point)[0]))
                    else:
                        size *= self.value(factor.expr, point)[0]
                except Unknowable:
                    levels.append("as the data have it")
            if not np.isfinite(size):
                raise Unknowable
            total = total + size * self._draw(parameter.name, position, *levels)
        for random in formula.random:
            names = [*random.groups, *(variables(random.slope.expr) if random.slope else ())]
            axes = ["time" if name == "t" else name for name in names]
            where = [getattr(point, axis) if axis in point._fields else "" for axis in axes]
            total = total + self._draw(parameter.name, random.name, *where)
        widest = _WIDEST.get(parameter.type, 12.0)
        return np.clip(total, -widest, widest)

    def _ruling(self, name: str, point: TrialPoint) -> Number | Param | None:
        """What the last constraint on this cell gives it."""
        own = self.constraints[name]
        self.work += len(own)
        return next((c.value for c in reversed(own) if point.within(c.target.selector)), None)

    def _cell(self, name: str, point: TrialPoint, hops: int = 0) -> Floats:
        if name not in self.parameters or hops > 20:
            raise Unknowable
        parameter = self.parameters[name]
        ties = [c.target for c in self.constraints[name] if isinstance(c.value, Param)]
        if len(set(ties)) < len(ties) or (ties and parameter.axis and ties[-1].selector):
            raise Unknowable
        ruling = self._ruling(name, point)
        if isinstance(ruling, Param) and (ruling.name, point.moved(ruling.selector)) != (name, point):
            value = self._cell(ruling.name, point.moved(ruling.selector), hops + 1)
        elif isinstance(ruling, Number):
            value = np.full(TRIALS, ruling.value)
        elif parameter.axis:
            return self._share(parameter, parameter.axis, point)
        else:
            ruling, value = None, self._predictor(parameter, point)
            if parameter.type == "indicator":
                return (value > 0).astype(float)
            value = (
                value
                if parameter.type == "real"
                else np.exp(value)
                if parameter.type == "positive"
                else logistic(value)
            )
        if parameter.bounds:
            low, high = (self.value(bound, point) for bound in parameter.bounds)
            value = low + (high - low) * value if ruling is None else value
            self.admissible &= (low <= value) & (value <= high)
        return value

    def _share(self, parameter: Parameter, axis: str, point: TrialPoint) -> Floats:
        """One cell of a simplex, which spans the edges on which it is used."""
        if axis == "time":
            raise Unknowable
        key = parameter.name, point._replace(**{axis: None})  # type: ignore[arg-type]
        if key not in self._families:
            self._families[key] = self._family(parameter, axis, point)
        if getattr(point, axis) not in self._families[key]:
            raise Unknowable
        return self._families[key][getattr(point, axis)]

    def _family(self, parameter: Parameter, axis: str, point: TrialPoint) -> dict[str, Floats]:
        uses = self._uses[parameter.name]
        self.work += len(uses) // 20
        if any(selector for selector, _ in uses) or any(
            isinstance(c.value, Param) and c.value.name == parameter.name for c in self.graph.constraints
        ):
            raise Unknowable
        if axis == "state":
            edges = [edge for _, edge in uses if not isinstance(edge, Arrival) or edge.code == point.code]
        else:
            edges = [edge for _, edge in uses if getattr(edge, "source", None) == point.state]
        members = {getattr(other, axis): other for other in map(point.on, edges)}
        members = {label: point._replace(**{axis: label}) for label in members}
        rulings = {label: self._ruling(parameter.name, member) for label, member in members.items()}
        fixed = {label: ruling.value for label, ruling in rulings.items() if isinstance(ruling, Number)}
        odds = {label: np.exp(self._predictor(parameter, members[label])) for label in members if label not in fixed}
        total = np.zeros(TRIALS)
        if self.graph.entry.form == "dirichlet" and axis == "state" and any(isinstance(e, Arrival) for e in edges):
            total += 1  # "not yet" is the reference
        elif odds:
            odds[point.state if axis == "to" and point.state in odds else next(iter(odds))] = np.ones(TRIALS)
        total = sum(odds.values(), total)
        left = max(0.0, 1 - sum(fixed.values()))
        return {
            label: np.full(TRIALS, fixed[label]) if label in fixed else left * odds[label] / total for label in members
        }
