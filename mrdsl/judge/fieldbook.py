"""What a name or an expression means for one animal at one moment."""

import math
import operator
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mrdsl.data.records import Column, Records
from mrdsl.language.ir.expressions import (
    BUILT_IN,
    SESSION,
    Binary,
    Call,
    Cut,
    Expr,
    Label,
    Negate,
    Number,
    Pick,
    Variable,
    walk,
)
from mrdsl.language.ir.graph import Graph

Value = Any  # a number, or an array with one for each node of the integral over (1 | id)

_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_TESTS: dict[str, Any] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
FUNCTIONS: dict[str, Callable[..., Value]] = {
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "logit": lambda p: np.log(p / (1 - np.float64(1) * p)),
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
    "binomial": lambda k, n, p: math.comb(int(n), int(k)) * p**k * (1 - p) ** (n - k) if 0 <= k <= n else 0 * p,
}


class Missing(Exception):
    """There is no such value."""


class Moment(NamedTuple):
    """One edge, for one animal on one occasion; or the index of a row of a result. Occasions count from 1."""

    time: int | None = None
    state: str | None = None
    to: str | None = None
    code: str | None = None
    age: int | None = None
    cohort: int | None = None
    animal: int | None = None  # its row in the data
    columns: tuple[tuple[str, str], ...] = ()  # levels and numbers that stand in place of the animal's
    typical: bool = False  # other numbers are at their means, and (1 | id) is 0, as in the rows of a result
    arriving: bool = False  # dt is the interval before the occasion
    sessions: tuple[int, ...] = ()  # of each occasion, where the data have any
    by_session: bool = False  # `time` and `t` count the sessions
    opening: bool = False  # a session stands for its first occasion, and otherwise for its last

    @property
    def session(self) -> int | None:
        return self.sessions[self.time - 1] if self.sessions and self.time else self.time

    @property
    def clock(self) -> int | None:
        return self.session if self.by_session else self.time

    def at(self, axis: str, level: Any) -> "Moment":
        """With a level of None, the axis is no longer given."""
        if self.sessions and level is not None and (axis == SESSION or (axis == "time" and self.by_session)):
            occasions = [time for time, own in enumerate(self.sessions, 1) if own == int(level)]
            return self._replace(time=_given(occasions or None)[0 if self.opening else -1])
        if self.sessions and axis == SESSION:
            return self._replace(time=None)
        if axis in ("time", "age", "cohort"):
            return self._replace(**{axis: None if level is None else int(level)})  # type: ignore[arg-type]
        if axis in ("state", "to", "code"):
            return self._replace(**{axis: level})
        columns = dict(self.columns) | {axis.casefold(): level}
        return self._replace(columns=tuple((name, str(own)) for name, own in columns.items() if own is not None))


class Fieldbook:
    """`data` is in the spec's codes. `means` are those at which the result gives parameters, by occasion or as one."""

    def __init__(self, graph: Graph, data: Records, means: dict[str, Any]) -> None:
        self.graph, self.data, self.means, self.occasions = graph, data, means, data.occasions
        self.factors = {f.label: f for parameter in graph.parameters for f in parameter.formula.factors}
        self.names = {*self._mentioned(), *(graph.entry.by or ())}
        self.sessions = tuple(data.time.session + 1) if data.time.has_sessions else ()
        self.built_in = (*BUILT_IN, SESSION) if self.sessions else BUILT_IN
        self._found: dict[str, list[Column | None]] = {}

    def moment(self, time: int | None = None, **fields: Any) -> Moment:
        return Moment(time, sessions=self.sessions, **fields)

    def once(self, point: Moment, opening: bool) -> Moment:
        """For what happens once a session, as it opens or as it closes."""
        point = point._replace(by_session=True, opening=opening) if self.sessions else point
        return point.at("time", point.clock)

    def length(self, by_session: bool) -> int:
        return self.data.time.sessions if by_session else self.occasions

    def weights(self) -> list[Expr]:
        """Every expression of the model that is not in a formula."""
        written = [edge.weight for edge in self.graph.edges()] + [self.graph.entry.inclusion]
        bounds = [bound for parameter in self.graph.parameters for bound in parameter.bounds or ()]
        return [expr for expr in (*written, *bounds) if expr is not None]

    def _mentioned(self) -> Iterator[str]:
        sides = [side for constraint in self.graph.constraints for side in (constraint.target, constraint.value)]
        for expr in (*self.weights(), *sides, *(factor.expr for factor in self.factors.values())):
            for node in walk(expr):
                yield from (
                    [node.name] if isinstance(node, Variable) else (p.axis for p in getattr(node, "selector", ()))
                )
        yield from (group for parameter in self.graph.parameters for group in parameter.formula.groups)

    def of_occasions(self, name: str) -> Column | None:
        return _named(name, dict(self.data.occasion_columns))

    def of_animals(self, name: str) -> list[Column | None]:
        """A column; or one for each occasion, as name1, name2, ... give them; or none."""
        if name not in self._found:
            numbered = {
                key: re.fullmatch(re.escape(name) + r"_?(\d+)", key, re.IGNORECASE) for key in self.data.columns
            }
            series = sorted((int(found[1]), key) for key, found in numbered.items() if found)
            columns = [self.data.columns[key] for _, key in series]
            if column := _named(name, dict(self.data.columns)):
                self._found[name] = [column]
            elif series:
                match = self.data.time.match([number for number, _ in series], len(columns[0].factor()[0]) < 2)
                self._found[name] = [[*columns, None][place] for place in match.places]
            else:
                self._found[name] = []
        return self._found[name]

    def _entry(self, name: str, point: Moment) -> tuple[Column | None, int]:
        """Where the data hold a column's value for a point."""
        if column := self.of_occasions(name):
            place = _given(point.time) - 1
            return column if place < len(column.words()) else None, place
        columns = self.of_animals(name)
        return columns[_given(point.time) - 1 if len(columns) > 1 else 0], _given(point.animal)

    def level(self, name: str, point: Moment) -> str:
        """Of an axis or a column, as text."""
        if name in self.built_in:
            return str(_given(getattr(point, "clock" if name == "time" else name)))
        if name.casefold() in dict(point.columns):
            return dict(point.columns)[name.casefold()]
        if name in self.factors and not isinstance(self.factors[name].expr, Variable):
            return self.class_of(self.factors[name].expr, point)
        column, place = self._entry(name, point)
        if column is None or column.text is None:
            return "" if column is None or column.numbers is None else f"{column.numbers[place]:.15g}"
        return str(column.text[place])

    def class_of(self, expr: Expr, point: Moment) -> str:
        """Of factor(...) or cut(...)."""
        x = float(self.value(expr.operand if isinstance(expr, Cut) else expr, point._replace(typical=False)))
        if not isinstance(expr, Cut):
            return f"{x:.15g}"
        return expr.classes[sum(x > own if expr.right else x >= own for own in expr.breaks[1:-1])]

    def is_text(self, name: str) -> bool:
        columns = [self.of_occasions(name), *self.of_animals(name)]
        return name in ("state", "to", "code") or any(column.numbers is None for column in columns if column)

    def number(self, name: str, point: Moment) -> float:
        if name == "dt":
            intervals = self.data.time.preceding if point.arriving else self.data.time.following
            return float(intervals[_given(point.time) - 1])
        if name in self.built_in or name.casefold() in dict(point.columns) or self.is_text(name):
            return float(self.level("time" if name == "t" else name, point))
        if point.typical and name in self.means:
            return float(self.means[name][_given(point.time) - 1 if len(self.means[name]) > 1 else 0])
        column, place = self._entry(name, point)
        return math.nan if column is None or column.numbers is None else float(column.numbers[place])

    def labels(self, pick: Pick, last: int, by_session: bool = False) -> list[str]:
        """What one clause of a selector names, in lower case unless it is a state or a code."""
        if pick.before_last is not None:
            return [str(last - pick.before_last)]
        if pick.axis in ("time", "cohort", *[SESSION] * bool(self.sessions)):  # it may be given by its name
            timeline = self.data.time.along(SESSION if by_session else pick.axis)
            found = {label: timeline.occasion(label) for label in pick.labels}
            return [label if place is None else str(place + 1) for label, place in found.items()]
        return list(pick.labels) if pick.axis in self.built_in else [label.casefold() for label in pick.labels]

    def matches(self, pick: Pick, point: Moment, last: int) -> bool:
        level = self.level(pick.axis, point)
        return (level if pick.axis in self.built_in else level.casefold()) in self.labels(pick, last, point.by_session)

    def value(self, expr: Expr, point: Moment, other: Callable[[Expr, Moment], Value] | None = None) -> Value:
        """`other` gives the value of a parameter, and of all else that is not arithmetic on the data."""
        match expr:
            case Number(value):
                return np.float64(value)
            case Variable(name):
                return np.float64(self.number(name, point))
            case Negate(operand):
                return -self.value(operand, point, other)
            case Binary("==" | "!=" as test, left, right) if self.compares_text(left, right):
                return np.float64(_TESTS[test](self._text(left, right, point), self._text(right, left, point)))
            case Binary(symbol, left, right):
                function: Any = _OPERATORS.get(symbol) or _TESTS[symbol]
                return 1.0 * function(self.value(left, point, other), self.value(right, point, other))
            case Call("stick_breaking", (share,)):
                time = _given(point.clock)
                left_over = math.prod(1 - self.value(share, point.at("time", t), other) for t in range(1, time))
                return left_over * (1 if time == self.length(point.by_session) else self.value(share, point, other))
            case Call("previous" | "product_before" as name, (operand,)) if point.arriving:
                leaving = point._replace(arriving=False, opening=False)
                earlier = [self.value(operand, leaving.at("time", t), other) for t in range(1, _given(point.clock))]
                return [0.0, *earlier][-1] if name == "previous" else math.prod(earlier)
            case Call(function_name, arguments) if function_name in FUNCTIONS:
                return FUNCTIONS[function_name](*(self.value(argument, point, other) for argument in arguments))
        assert other is not None, expr
        return other(expr, point)

    def is_column(self, name: str) -> bool:
        return name not in self.built_in and bool(self.of_occasions(name) or self.of_animals(name))

    def _is_level(self, side: Expr) -> bool:
        """The "M" or the M of sex == M."""
        return isinstance(side, Label) or (
            isinstance(side, Variable) and side.name not in self.built_in and not self.is_column(side.name)
        )

    def compares_text(self, left: Expr, right: Expr) -> bool:
        if not all(isinstance(side, Variable | Label) for side in (left, right)):
            return False
        return any(self._is_level(side) or self.is_text(getattr(side, "name", "")) for side in (left, right))

    def _text(self, side: Expr, opposite: Expr, point: Moment) -> str:
        name = side.text if isinstance(side, Label) else getattr(side, "name", "")
        text = name if self._is_level(side) else self.level(name, point)
        exact = any(getattr(own, "name", "") in ("state", "to", "code") for own in (side, opposite))
        return text if exact else text.casefold()


def _given(value: Any) -> Any:
    if value is None:
        raise Missing
    return value


def _named(name: str, columns: dict[str, Column]) -> Column | None:
    return columns.get(name) or next((own for key, own in columns.items() if key.casefold() == name.casefold()), None)
