"""What the names in a spec stand for, once there are data."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from mrdsl.arrays import Bools, Floats, Ints
from mrdsl.data.records import Column
from mrdsl.data.timeline import Timeline
from mrdsl.errors import Fault, SpecError
from mrdsl.language.ir.bases import Constants
from mrdsl.language.ir.expressions import (
    BUILT_IN,
    SESSION,
    Cut,
    Expr,
    show,
    variables,
)
from mrdsl.language.ir.graph import Formula

NOT_YET = "not yet"
_BUILT_IN_ORDER = ("state", "to", "code", "cohort", SESSION, "time", "age")


@dataclass(eq=False)
class Covariates:
    """Everything that a name in a spec can stand for, apart from the values of single animals."""

    time: Timeline
    levels: dict[str, tuple[str, ...]]  # of each axis: the built-in ones, and the categorical columns
    by_occasion: dict[str, Column] = field(default_factory=dict)
    numeric: set[str] = field(default_factory=set)  # columns of the animal that are read as numbers
    varying: set[str] = field(default_factory=set)  # columns of both the animal and the occasion
    bare_levels: set[str] = field(default_factory=set)  # the M of `sex == M`
    formulas: dict[str, Formula] = field(default_factory=dict)
    by: tuple[str, ...] = ()
    gaps: dict[str, Bools] = field(default_factory=dict)  # of each in by_occasion: where it has no value of its own
    grouped: dict[str, str] = field(default_factory=dict)  # the factor(...) that a column of numbers was cut into
    # Columns of the animal that `derived` selects or sums by: their levels, or None for numbers.
    selected: dict[str, tuple[str, ...] | None] = field(default_factory=dict)
    pins: dict[str, tuple[str, ...]] = field(default_factory=dict)  # the 15 of phi[weight = 15], by numeric column
    samples: dict[Expr, tuple[Floats, Floats]] = field(default_factory=dict)  # of a basis: x, and the animals with each
    bases: dict[str, Constants] = field(default_factory=dict)  # those that are given, as "phi.bs(weight,df=4)"
    notes: list[str] = field(default_factory=list)  # how columns were matched to the occasions
    faults: list[Fault] = field(default_factory=list)  # where they could not be; a saved fit must still open

    @property
    def occasions(self) -> int:
        return self.time.count

    @property
    def built_in(self) -> tuple[str, ...]:
        return (*BUILT_IN, SESSION) if self.time.has_sessions else BUILT_IN

    def axes(self, expr: Expr) -> set[str]:
        """The axes over which the data make an expression vary, numeric columns of the animal aside."""
        found = set()
        for name in variables(expr):
            if name in ("t", "dt") or name in self.by_occasion or (name in self.varying and name in self.numeric):
                found.add("time")
            elif name in self.levels and name not in self.numeric:
                found.add(name)
        return found

    def ordered(self, axes: Iterable[str]) -> tuple[str, ...]:
        """Columns first, then the built-in axes."""
        return tuple(sorted(set(axes), key=self.rank))

    def rank(self, axis: str) -> tuple[int, str]:
        return _BUILT_IN_ORDER.index(axis) if axis in self.built_in and axis in _BUILT_IN_ORDER else -1, axis


@dataclass(eq=False)
class Animals:
    """The values of each row of data. Each array is (row, 1), or (row, occasion) where it changes."""

    levels: dict[str, Ints] = field(default_factory=dict)
    numbers: dict[str, Floats] = field(default_factory=dict)
    flock: Ints | None = None  # (row,): the social group, where the model uses share(...)


def classes_of(expr: Expr, values: Floats) -> tuple[tuple[str, ...], Ints]:
    """The levels that the values of an expression make, and the level of each."""
    levels, index = Column(None, values).factor()
    if not isinstance(expr, Cut):
        return levels, index
    if (index < 0).any():
        low, high = expr.breaks[0], expr.breaks[-1]
        cause = f"some values of {show(expr.operand)} are in no class: they are not between {low:g} and {high:g}"
        raise SpecError(Fault(cause, expr.span, "Start the breaks with -Inf and end them with Inf."))
    return tuple(expr.classes[int(level)] for level in levels), index


def spelt_as(name: str, known: Iterable[str]) -> str:
    """The one known name that differs from this in letter case alone; or else the name itself."""
    alike = {other for other in known if other.casefold() == name.casefold()}
    return alike.pop() if len(alike) == 1 else name
