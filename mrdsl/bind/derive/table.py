"""Arrays with named axes and missing cells, over NumPy or JAX."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from mrdsl.arrays import Bools, Floats, Ints, Tensor
from mrdsl.bind.covariates.places import picked
from mrdsl.bind.derive.naming import PINNED, Context, not_kept_apart
from mrdsl.bind.parameters.terms import Axis
from mrdsl.errors import Fault, SpecError, listing
from mrdsl.language.ir.evaluate import OPERATORS
from mrdsl.language.ir.expressions import SESSION, Pick

# What is known of a quantity's range, which decides the scale of its interval.
Scale = Literal["unit", "positive", "real"]


@dataclass(frozen=True, eq=False)
class NamedArray:
    context: Context
    axes: tuple[Axis, ...]
    values: Tensor  # (draw or 1, *axes)
    valid: Bools
    scale: Scale = "real"
    # Where a parameter applies along axes that it is constant over, so that a product over them is still right.
    domain: Mapping[Axis, Bools] = field(default_factory=dict)
    counts_animals: bool = False
    floor: Floats | None = None  # the number known to have been present
    unreached: Bools | None = None  # cells that the model has, and that are not valid since no history can reach them
    oldest: int | None = None  # the last age, which stands for all that follow
    is_part: bool = False  # a coefficient, which unlike a parameter does not apply along the axes that it lacks

    @property
    def xp(self) -> Any:
        return self.context.xp

    @property
    def _exists(self) -> Bools:
        return self.valid if self.unreached is None else self.valid | self.unreached

    @property
    def names(self) -> list[str]:
        return [axis.name for axis in self.axes]

    def like(self, number: "NamedArray | float") -> "NamedArray":
        if isinstance(number, NamedArray):
            return number
        scale: Scale = "unit" if 0 <= number <= 1 else "positive" if number > 0 else "real"
        return NamedArray(self.context, (), self.xp.full(1, float(number)), np.ones((), dtype=bool), scale)

    def _spread(self, axes: Sequence[Axis]) -> tuple[Tensor, Bools, Bools]:
        """Its values, its valid cells and all its cells, ready to broadcast over `axes`."""
        order = [self.names.index(axis.name) for axis in axes if axis.name in self.names]
        shape = [len(axis.levels) if axis.name in self.names else 1 for axis in axes]
        values = self.values.transpose(0, *(i + 1 for i in order)).reshape(len(self.values), *shape)
        return values, self.valid.transpose(order).reshape(shape), self._exists.transpose(order).reshape(shape)

    def _levels(self, name: str) -> Ints:
        """The numbers of an axis's levels, shaped to broadcast over the cells."""
        return np.indices(self.valid.shape, sparse=True)[self.names.index(name)]

    # Where the data have sessions, a table runs along them or along the occasions, and never along both.

    def _has(self, name: str) -> bool:
        """As an axis, or as something along which it applies."""
        return name in self.names or any(axis.name == name for axis in self.domain)

    @property
    def clock(self) -> str:
        return SESSION if self.context.time.has_sessions and self._has(SESSION) else "time"

    @property
    def _once_a_session(self) -> bool:
        """Unlike a detection that differs by session, and applies on each occasion."""
        return self.clock == SESSION and not self._has("time")

    def _on_occasions(self) -> "NamedArray":
        if self.clock == "time":
            return self
        session, time = self.context.time.session, self.context.axis("time")
        domain = {
            time if axis.name == SESSION else axis: where[session] if axis.name == SESSION else where
            for axis, where in self.domain.items()
        }
        if SESSION not in self.names:
            return replace(self, domain=domain)
        place = self.names.index(SESSION)
        valid, exists = (flags.take(session, axis=place) for flags in (self.valid, self._exists))
        axes, values = (
            (*self.axes[:place], time, *self.axes[place + 1 :]),
            self.xp.take(self.values, session, place + 1),
        )
        return replace(
            self, axes=axes, values=values, valid=valid, unreached=exists & ~valid, domain=domain, floor=None
        )

    def _on_sessions(self) -> "NamedArray":
        """For a table with no axis of time."""
        domain = dict(self.domain)
        if (where := domain.pop(self.context.axis("time"), None)) is not None:
            domain[self.context.axis(SESSION)] = self.context.time.membership @ where
        return replace(self, domain=domain)

    def _check_one_clock(self, function: str) -> None:
        if self.clock == SESSION and not self._once_a_session:
            cause = f"this differs by session and applies on each occasion, so its {function} could be over either"
            raise SpecError(Fault(cause, None, "Write sum or prod with over = session, or select a session."))

    def _up_to_age(self, oldest: int) -> "NamedArray":
        """With its last age repeated as far as `oldest`."""
        if self.oldest is None or oldest <= self.oldest:
            return self
        place, age = self.names.index("age"), self._levels("age")
        possible = age <= oldest
        if self.clock in self.names:
            now = self._levels(self.clock)
            now = self.context.time.session[now] if self.clock == "time" else now
            possible = possible & (age <= now - (self._levels("cohort") if "cohort" in self.names else 0))
        source = np.minimum(age.ravel(), self.oldest)
        valid, exists = (flags.take(source, axis=place) & possible for flags in (self.valid, self._exists))
        values = self.xp.take(self.values, source, axis=place + 1)
        return replace(self, values=values, valid=valid, unreached=exists & ~valid, oldest=oldest)

    def combine(
        self, function: Callable[..., Tensor], others: Sequence["NamedArray | float"], scale: Scale
    ) -> "NamedArray":
        """`function` of this and the others, cell by cell, where all have the cell."""
        tables = [self, *map(self.like, others)]
        oldest = max((table.oldest for table in tables if table.oldest is not None), default=None)
        tables = [table._up_to_age(oldest or 0) for table in tables]
        if any("time" in table.names for table in tables):
            tables = [table._on_occasions() for table in tables]
        elif any(table._once_a_session for table in tables):
            tables = [table._on_sessions() for table in tables]
        axes = self.context.ordered({axis.name: axis for table in tables for axis in table.axes}.values())
        values, each_valid, each_exists = zip(*(table._spread(axes) for table in tables), strict=True)
        valid, exists = (np.logical_and.reduce(np.broadcast_arrays(*own)) for own in (each_valid, each_exists))
        domain: dict[Axis, Bools] = {}
        for axis, where in (item for table in tables for item in table.domain.items()):
            domain[axis] = domain.get(axis, where) & where
        for axis, where in (
            (axis, where) for axis, where in domain.items() if axis in axes and axis.name in ("time", SESSION)
        ):
            # A survival that is constant still has no value after the last occasion.
            applies = where.reshape(-1, *[1] * (len(axes) - axes.index(axis) - 1))
            valid, exists = valid & applies, exists & applies
        counts = any(table.counts_animals for table in tables)
        found = NamedArray(self.context, axes, function(*values), np.asarray(valid), scale, domain, counts)
        return replace(found, unreached=np.asarray(exists & ~valid), oldest=oldest)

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

    def along(self, name: str) -> "NamedArray":
        """With this axis made explicit, if the table is a parameter that is constant over it."""
        for axis, where in self.domain.items():
            if axis.name == name and name not in self.names and not self.counts_animals:
                ones = NamedArray(self.context, (axis,), self.xp.ones((1, len(where))), where, "unit")
                return self * ones
        return self

    def _without(self, name: str, values: Tensor, valid: Tensor, exists: Tensor, scale: Scale) -> "NamedArray":
        axes = tuple(axis for axis in self.axes if axis.name != name)
        gone = (name, "time") if name == self.clock else (name,)
        domain = {axis: where for axis, where in self.domain.items() if axis.name not in gone}
        found = NamedArray(self.context, axes, values, np.asarray(valid), scale, domain, self.counts_animals)
        oldest = None if name == "age" else self.oldest
        return replace(found, unreached=np.asarray(exists & ~valid), oldest=oldest, is_part=self.is_part)

    def _only(self, kept: Bools) -> "NamedArray":
        return replace(self, valid=self.valid & kept, unreached=self._exists & ~self.valid & kept)

    def _take(self, name: str, level: int) -> "NamedArray":
        place = self.names.index(name)
        valid, exists = (flags.take(level, axis=place) for flags in (self.valid, self._exists))
        taken = self._without(name, self.xp.take(self.values, level, axis=place + 1), valid, exists, self.scale)
        return replace(taken, floor=None if self.floor is None else self.floor.take(level, axis=place))

    def at(self, name: str, *labels: str, before_last: int | None = None) -> "NamedArray":
        """The cells at these levels of an axis, or at these values of a column. One level drops the axis."""
        name = self.context.resolve(name, self.names)
        if name == "time" and self.clock == SESSION:
            table, name = (self, SESSION) if self._once_a_session else (self._on_occasions(), name)
            return table.at(name, *labels, before_last=before_last)
        if name == SESSION and self.context.time.has_sessions and "time" in self.names:
            return self._in_sessions(labels, before_last)
        own = [axis for axis in self.axes if axis.name in (name, name + PINNED)]
        if not own and name in self.context.covariates.by_occasion and self.clock in self.names:
            chosen_times = self.context.occasions if self.clock == "time" else self.context.sessions
            return self._only(chosen_times(name, labels)[self._levels(self.clock)])
        if not own:
            return self._same_at(name, labels)
        table = self
        for axis in own:
            chosen = self.context.levels(axis, labels) if before_last is None else [self._last(name, before_last)]
            table = table._up_to_age(max(chosen)) if name == "age" else table
            if len(chosen) == 1:
                table = table._take(axis.name, chosen[0])
            else:
                table = table._only(np.isin(table._levels(axis.name), chosen))
        return table

    def _in_sessions(self, labels: tuple[str, ...], before_last: int | None) -> "NamedArray":
        context, session = self.context, self.context.time.session
        last = int(session[self._last("time", 0)])
        chosen = picked(Pick(SESSION, labels, before_last), context.covariates, last, None)
        return self._only(np.isin(session[self._levels("time")], chosen))

    def _last(self, name: str, before_last: int) -> int:
        last = int(np.where(self.valid, self._levels(name), -1).max(initial=-1))
        if last < before_last:
            raise SpecError(Fault(f"there is no {name} = last - {before_last}", None, "Use a later one."))
        return last - before_last

    def _same_at(self, name: str, labels: tuple[str, ...]) -> "NamedArray":
        """A selector on what the table does not vary over."""
        context, selector = self.context, f"[{name} = {', '.join(labels) or 'last'}]"
        if self.counts_animals:
            raise not_kept_apart(name)
        if self.is_part:
            cause = f"this coefficient is not one for each {name}, so it has no {selector}"
            raise SpecError(Fault(cause, None, f"Select from the parameter itself, as in phi{selector}."))
        if (factor := context.covariates.grouped.get(name)) in self.names:
            cause = f"{name} is in the formula only through {factor}, so its values cannot be selected"
            raise SpecError(Fault(cause, None, "Leave the selector out: the result has a row for each level."))
        if name in context.covariates.by_occasion:
            context.occasions(name, labels)
        else:
            context.check_values(name, labels)
        if not context.is_built_in(name):
            context.remarks.append(f"selects {selector} from what does not vary by {name}, which changes nothing")
        for axis, applies in ((axis, where) for axis, where in self.domain.items() if axis.name == name != self.clock):
            if not applies[context.levels(axis, labels)].all():
                context.remarks.append(f"selects {selector} from a parameter that the model does not use there")
        return replace(self, domain={axis: where for axis, where in self.domain.items() if axis.name != name})

    def reported(self) -> "NamedArray":
        """Numbers of the animal are at their means, unless a selector has taken several values."""
        table = self
        for axis in (axis for axis in self.axes if axis.name.endswith(PINNED)):
            if not table._is_selected(axis.name):
                table = table._take(axis.name, 0)
        return replace(table, axes=tuple(axis._replace(name=axis.name.removesuffix(PINNED)) for axis in table.axes))

    def _is_selected(self, pinned: str) -> bool:
        return bool(self.valid.any() and not (self.valid & (self._levels(pinned) == 0)).any())

    def reduce(self, function: str, over: str | None = None) -> "NamedArray":
        """sum, prod or mean, over one axis or else over time and state."""
        if over in (None, "time") and function != "mean":
            self._check_one_clock(function)
        if over == SESSION and self.context.time.has_sessions:
            if "time" in self.names:
                cause = f"this has a value for each occasion, so it has no {function} over the sessions"
                raise SpecError(Fault(cause, None, f"For one session, write {function}(x[session = 1])."))
            return self._on_sessions()._reduced(function, [SESSION])
        if over:
            return self._reduced(function, [self.clock if over == "time" else self._axis_to_fold(over, function)])
        return self._reduced(function, [name for name in (self.clock, "state") if name in self.names])

    def _reduced(self, function: str, names: list[str]) -> "NamedArray":
        if not names and not self.counts_animals and function != "mean":
            if any(axis.name == "state" and where.sum() > 1 for axis, where in self.domain.items()):
                cause = f"{function} is asked of what is the same at every time and in every state"
                raise SpecError(Fault(cause, None, "Say which is meant: over = time, or over = state."))
            names = [self.clock]
        if function == "mean" and not names:
            return replace(self, domain={axis: own for axis, own in self.domain.items() if axis.name != self.clock})
        if function == "mean":
            ones = replace(self, values=self.xp.ones((1, *self.valid.shape)))
            total, count = (table._fold("mean", names) for table in (self, ones))
            return replace(total / count, scale=self.scale)
        return self._fold(function, names)

    def _axis_to_fold(self, over: str, function: str) -> str:
        name, covariates = self.context.resolve(over, self.names), self.context.covariates
        if name + PINNED in self.names and self._is_selected(name + PINNED):
            return name + PINNED
        if name in self.names or name in ("time", "state", "to", "code"):
            return name
        if name in covariates.numeric or name in covariates.by_occasion or name in covariates.grouped:
            remedy = f"Select the values that are meant, as in {function}(x[{name} = 1, 2], over = {name})."
            remedy = "Use over = time." if name in covariates.by_occasion else remedy
            raise SpecError(Fault(f"{name} is not an axis of this, so there is no {function} over it", None, remedy))
        if self.counts_animals and function != "sum":
            raise not_kept_apart(name)
        # Counts that are not kept apart are already the sum, and what does not vary is its own mean.
        if not self.counts_animals and function != "mean":
            remedy = f"Put {name} in the formula, or take the {function} out."
            raise SpecError(Fault(f"this does not vary by {name}, so it has no {function} over {name}", None, remedy))
        return name

    def _fold(self, function: str, names: Sequence[str]) -> "NamedArray":
        """For "mean", the sum that it starts from."""
        table = self
        for name in names:
            table = table.along(name)
        names = [name for name in names if name in table.names]
        spoiled = table._gaps(names, function) if names else ~table.valid
        for name in names:
            place, floor = table.names.index(name), table.floor
            filled = self.xp.where(table.valid, table.values, float(function == "prod"))
            values = getattr(self.xp, "prod" if function == "prod" else "sum")(filled, axis=place + 1)
            scale = "positive" if function != "prod" and table.scale == "unit" else table.scale
            spoiled = np.asarray(spoiled.any(axis=place))
            valid = table.valid.any(axis=place) & ~spoiled
            table = table._without(name, values, valid, table._exists.any(axis=place), scale)
            table = replace(table, floor=floor.sum(axis=place) if function == "sum" and floor is not None else None)
        return table

    def _gaps(self, names: Sequence[str], function: str) -> Bools:
        """The cells whose lack spoils a sum or a product along axes: no history reaches them, though one does reach
        the same level in another group. A later cohort, or an older age, has fewer occasions by nature."""
        places, unreached = tuple(map(self.names.index, names)), self._exists & ~self.valid
        natural = {*names, "cohort", "age", *[self.clock] * bool({"cohort", "age"} & {*names})}
        groups = tuple(i for i, other in enumerate(self.names) if other not in natural)
        # A total over groups is never whole without one of them.
        over_groups = any(not self.context.is_built_in(name) and not name.endswith(PINNED) for name in names)
        gaps = unreached & self.valid.any(axis=(*groups, *places) if over_groups else groups, keepdims=True)
        spoils = function != "mean" or over_groups
        if gaps.any():
            result = "so it has no value there" if spoils else "so the groups' means are over different cells"
            self.context.remarks.append(f"needs cells that no history reaches ({self._named(gaps)}), {result}")
        for place in () if over_groups or {"cohort", "age"} & {*self.names} else places:
            axis, others = self.axes[place], tuple(i for i in range(len(self.axes)) if i != place)
            if (lacking := unreached.any(axis=others) & ~self.valid.any(axis=others)).any():
                levels = listing(np.array(axis.levels)[lacking])
                self.context.remarks.append(f"leaves out {axis.name} = {levels}, which no history reaches")
        return gaps & spoils

    def _named(self, cells: Bools) -> str:
        def label(point: Ints) -> str:
            pairs = zip(self.axes, point, strict=True)
            return ", ".join(f"{axis.name}={axis.levels[i]}" for axis, i in pairs if not axis.name.endswith(PINNED))

        return listing(dict.fromkeys(f"[{label(point)}]" for point in np.argwhere(cells)[:50]), 4)

    def along_time(self, function: str) -> "NamedArray":
        """next, previous, cumsum, cumprod or stick_breaking."""
        shifts = function in ("next", "previous")
        if not shifts:
            self._check_one_clock(function)
        clock = self.clock
        table = self if shifts else self.along(clock)
        if clock not in table.names:
            return table
        xp, place = self.xp, table.names.index(clock)
        values, scale = xp.moveaxis(table.values, place + 1, -1), table.scale
        valid, exists = (np.moveaxis(flags, place, -1) for flags in (table.valid, table._exists))
        time = np.arange(valid.shape[-1])
        first, last = time == 0, time == time[-1]
        if shifts:
            shift, wrapped = (-1, last) if function == "next" else (1, first)
            values = xp.roll(values, shift, -1)
            valid, exists = (np.roll(flags, shift, -1) & ~wrapped for flags in (valid, exists))
        elif function == "stick_breaking":
            taken = xp.where(last, 1.0, xp.where(valid, values, 0.0))
            values = taken * xp.where(first, 1.0, xp.roll(xp.cumprod(1 - taken, axis=-1), 1, -1))
            valid = valid | (last & valid.any(axis=-1, keepdims=True))
        else:
            values = getattr(xp, function)(xp.where(valid, values, float(function == "cumprod")), axis=-1)
            scale = "positive" if (function, scale) == ("cumsum", "unit") else scale
            valid = valid & ~np.logical_or.accumulate(np.moveaxis(table._gaps([clock], function), place, -1), axis=-1)
        valid, unreached = np.moveaxis(valid, -1, place), np.moveaxis(exists & ~valid, -1, place)
        domain = {axis: where for axis, where in table.domain.items() if axis.name not in ("time", clock)}
        values = xp.moveaxis(values, -1, place + 1)
        return replace(table, values=values, valid=valid, unreached=unreached, scale=scale, domain=domain, floor=None)

    def run_product(self, length: int) -> "NamedArray":
        """From each cell, the product over it and those that follow as time passes and age grows."""
        self._check_one_clock("product")
        if not {self.clock, "age"} & {*self.names}:
            domain = {axis: where for axis, where in self.domain.items() if axis.name != self.clock}
            return replace(self**length, domain=domain)
        ahead, *points = np.indices((length, *self.valid.shape))
        inside = np.ones(self.valid.shape, dtype=bool)
        for place, axis in enumerate(self.axes):
            if axis.name == self.clock:
                inside &= points[place][0] + length <= len(axis.levels)
            if axis.name in (self.clock, "age"):
                last = self.oldest if axis.name == "age" and self.oldest is not None else len(axis.levels) - 1
                points[place] = np.minimum(points[place] + ahead, last)
        valid = self.valid & inside & self.valid[tuple(points)].all(axis=0)
        if not valid.any():
            self.context.remarks.append(f"has no value: its run of {length} is longer than the data cover")
        values = self.values[(slice(None), *points)].prod(axis=1)
        return replace(self, values=values, valid=valid, unreached=None, floor=None, domain={})

    def flat(self) -> Tensor:
        """(draw or 1, cell): the cells that exist, in order."""
        return self.values.reshape(len(self.values), -1)[:, np.flatnonzero(self.valid)]
