"""Arrays with named axes and missing cells, over NumPy or JAX."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from mrdsl.arrays import Bools, Floats, Tensor
from mrdsl.bind.parameters.design import Axis
from mrdsl.errors import Fault, SpecError, nearest
from mrdsl.language.ir.evaluate import OPERATORS

# What is known of a quantity's range, which decides the scale of its interval.
Scale = Literal["unit", "positive", "real"]
_ORDER = ("state", "to", "code", "cohort", "time", "age")


@dataclass(frozen=True, eq=False)
class NamedArray:
    xp: Any  # numpy or jax.numpy
    axes: tuple[Axis, ...]
    values: Tensor  # (draw or 1, *axes)
    valid: Bools
    scale: Scale = "real"
    # Where a parameter applies along axes that it is constant over, so that a product over them is still right.
    domain: Mapping[Axis, Bools] = field(default_factory=dict)
    counts_animals: bool = False
    floor: Floats | None = None  # the number known to have been present

    @property
    def names(self) -> list[str]:
        return [axis.name for axis in self.axes]

    def like(self, number: "NamedArray | float") -> "NamedArray":
        if isinstance(number, NamedArray):
            return number
        scale: Scale = "unit" if 0 <= number <= 1 else "positive" if number > 0 else "real"
        return NamedArray(self.xp, (), self.xp.full(1, float(number)), np.ones((), dtype=bool), scale)

    def _spread(self, axes: Sequence[Axis]) -> tuple[Tensor, Bools]:
        """Values and validity, ready to broadcast over `axes`."""
        order = [self.names.index(axis.name) for axis in axes if axis.name in self.names]
        shape = [len(axis.levels) if axis.name in self.names else 1 for axis in axes]
        values = self.values.transpose(0, *(i + 1 for i in order)).reshape(len(self.values), *shape)
        return values, self.valid.transpose(order).reshape(shape)

    def combine(
        self, function: Callable[..., Tensor], others: Sequence["NamedArray | float"], scale: Scale
    ) -> "NamedArray":
        """`function` of this and the others, cell by cell, where all have the cell."""
        tables = [self, *map(self.like, others)]
        axes = ordered({axis.name: axis for table in tables for axis in table.axes}.values())
        values, valid = zip(*(table._spread(axes) for table in tables), strict=True)
        domain: dict[Axis, Bools] = {}
        for axis, where in (item for table in tables for item in table.domain.items()):
            domain[axis] = domain.get(axis, where) & where
        mask = np.logical_and.reduce(np.broadcast_arrays(*valid))
        for axis, where in ((axis, where) for axis, where in domain.items() if axis in axes and axis.name == "time"):
            # A survival that is constant still has no value after the last occasion.
            mask = mask & where.reshape(-1, *[1] * (len(axes) - axes.index(axis) - 1))
        counts = any(table.counts_animals for table in tables)
        return NamedArray(self.xp, axes, function(*values), np.asarray(mask), scale, domain, counts)

    def _arithmetic(
        self, function: Callable[..., Tensor], other: "NamedArray | float", keeps_unit: bool = False
    ) -> "NamedArray":
        scales = {self.scale, self.like(other).scale}
        scale: Scale = "real" if "real" in scales else "unit" if keeps_unit and scales == {"unit"} else "positive"
        return self.combine(function, [other], scale)

    def __add__(self, other: "NamedArray | float") -> "NamedArray":
        return self._arithmetic(operator.add, other)

    def __mul__(self, other: "NamedArray | float") -> "NamedArray":
        return self._arithmetic(operator.mul, other, keeps_unit=True)

    def __truediv__(self, other: "NamedArray | float") -> "NamedArray":
        return self._arithmetic(operator.truediv, other)

    def __sub__(self, other: "NamedArray | float") -> "NamedArray":
        return self.combine(operator.sub, [other], "real")

    def __pow__(self, other: "NamedArray | float") -> "NamedArray":
        if not isinstance(other, NamedArray):
            scale = "positive" if (other < 0 and self.scale == "unit") else self.scale
            return self.combine(lambda x: x**other, [], scale)
        return self.combine(
            operator.pow, [other], "positive" if (self.scale, other.scale) == ("unit", "real") else self.scale
        )

    def __neg__(self) -> "NamedArray":
        return self.combine(operator.neg, [], "real")

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: float) -> "NamedArray":
        return self.like(other).combine(operator.sub, [self], "unit" if (other, self.scale) == (1, "unit") else "real")

    def __rtruediv__(self, other: float) -> "NamedArray":
        return self.like(other) / self

    def __rpow__(self, other: float) -> "NamedArray":
        return self.like(other) ** self

    def compare(self, symbol: str, other: "NamedArray | float") -> "NamedArray":
        return self.combine(lambda a, b: OPERATORS[symbol](a, b) * 1.0, [other], "unit")

    def _along(self, name: str) -> "NamedArray":
        """With this axis made explicit, if the table is a parameter that is constant over it."""
        for axis, where in self.domain.items():
            if axis.name == name and name not in self.names and not self.counts_animals:
                ones = NamedArray(self.xp, (axis,), self.xp.ones((1, len(where))), where, "unit")
                return self * ones
        return self

    def _without(self, name: str, values: Tensor, valid: Bools | np.bool_, scale: Scale) -> "NamedArray":
        axes = tuple(axis for axis in self.axes if axis.name != name)
        domain = {axis: where for axis, where in self.domain.items() if axis.name != name}
        return NamedArray(self.xp, axes, values, np.asarray(valid), scale, domain, self.counts_animals)

    def at(self, name: str, *labels: str, before_last: int | None = None) -> "NamedArray":
        """The cells at these levels of an axis. One level drops the axis."""
        if name not in self.names:
            if self.counts_animals:
                raise SpecError(Fault(f"these counts are not kept apart by {name}", None, _apart(name)))
            return replace(self, domain={axis: where for axis, where in self.domain.items() if axis.name != name})
        place = self.names.index(name)
        levels = self.axes[place].levels
        for label in (label for label in labels if label not in levels):
            raise SpecError(Fault(f"there is no {name} = {label}", None, nearest(label, levels)))
        chosen = [levels.index(label) for label in labels]
        if before_last is not None:
            present = np.flatnonzero(np.moveaxis(self.valid, place, 0).reshape(len(levels), -1).any(axis=1))
            if present.max(initial=-1) < before_last:
                raise SpecError(Fault(f"there is no {name} = last - {before_last}", None, "Use a later one."))
            chosen = [int(present.max()) - before_last]
        if len(chosen) > 1:
            kept = np.isin(np.arange(len(levels)), chosen).reshape(-1, *[1] * (len(self.axes) - place - 1))
            return replace(self, valid=self.valid & kept)
        values = self.xp.take(self.values, chosen[0], axis=place + 1)
        picked = self._without(name, values, self.valid.take(chosen[0], axis=place), self.scale)
        return replace(picked, floor=None if self.floor is None else self.floor.take(chosen[0], axis=place))

    def reduce(self, function: str, over: str | None = None) -> "NamedArray":
        """sum, prod or mean, over one axis or else over time and state."""
        names = [over] if over else [name for name in ("time", "state") if name in self.names]
        if not names and not self.counts_animals and function != "mean":
            if any(axis.name == "state" and where.sum() > 1 for axis, where in self.domain.items()):
                cause = f"{function} is asked of what is the same at every time and in every state"
                raise SpecError(Fault(cause, None, "Say which is meant: over = time, or over = state."))
            names = ["time"]
        if function == "mean":
            ones = replace(self, values=self.xp.ones((1, *self.valid.shape)))
            return replace(self._fold("sum", names) / ones._fold("sum", names), scale=self.scale)
        return self._fold(function, names)

    def _fold(self, function: str, names: Sequence[str]) -> "NamedArray":
        table = self
        for name in names:
            table = table._along(name)
            if name in table.names:
                place, floor = table.names.index(name), table.floor
                filled = self.xp.where(table.valid, table.values, float(function == "prod"))
                values = getattr(self.xp, function)(filled, axis=place + 1)
                scale = "positive" if (function, table.scale) == ("sum", "unit") else table.scale
                table = table._without(name, values, table.valid.any(axis=place), scale)
                table = replace(table, floor=floor.sum(axis=place) if function == "sum" and floor is not None else None)
        return table

    def along_time(self, function: str) -> "NamedArray":
        """next, previous, cumsum, cumprod or stick_breaking."""
        table = self if function in ("next", "previous") else self._along("time")
        if "time" not in table.names:
            return table
        xp, place = self.xp, table.names.index("time")
        values, valid, scale = (
            xp.moveaxis(table.values, place + 1, -1),
            np.moveaxis(table.valid, place, -1),
            table.scale,
        )
        last = np.arange(valid.shape[-1]) == valid.shape[-1] - 1
        if function in ("next", "previous"):
            shift = -1 if function == "next" else 1
            values, valid = xp.roll(values, shift, -1), np.roll(valid, shift, -1) & ~last[::-shift]
        elif function == "stick_breaking":
            taken = xp.where(last, 1.0, xp.where(valid, values, 0.0))
            values = taken * xp.where(last[::-1], 1.0, xp.roll(xp.cumprod(1 - taken, axis=-1), 1, -1))
            valid = valid | (last & valid.any(axis=-1, keepdims=True))
        else:
            values = getattr(xp, function)(xp.where(valid, values, float(function == "cumprod")), axis=-1)
            scale = "positive" if (function, scale) == ("cumsum", "unit") else scale
        values, valid = xp.moveaxis(values, -1, place + 1), np.moveaxis(valid, -1, place)
        domain = {axis: where for axis, where in table.domain.items() if axis.name != "time"}
        return replace(table, values=values, valid=valid, scale=scale, domain=domain, floor=None)

    def flat(self) -> Tensor:
        """(draw or 1, cell): the cells that exist, in order."""
        return self.values.reshape(len(self.values), -1)[:, np.flatnonzero(self.valid)]


def ordered(axes: Any) -> tuple[Axis, ...]:
    return tuple(sorted(axes, key=lambda axis: (_ORDER.index(axis.name) if axis.name in _ORDER else -1, axis.name)))


def _apart(name: str) -> str:
    if name == "state":
        return "Count them with by = state."
    return f"Add `by = {name}` to the entry." if name not in _ORDER else "Drop the selector."
