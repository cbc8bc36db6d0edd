"""What the name and the values in a selector or an `over` stand for, in a derived quantity."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mrdsl.arrays import Bools
from mrdsl.bind.covariates.columns import Covariates, spelt_as
from mrdsl.bind.covariates.places import picked, selects
from mrdsl.bind.parameters.terms import Axis
from mrdsl.data.timeline import Timeline
from mrdsl.errors import Fault, SpecError, nearest
from mrdsl.language.ir.expressions import Pick, is_number

BUILT_IN_AXES = ("state", "to", "code", "cohort", "time", "age")
# A table that depends on a number of the animal has an axis "weight=" if the spec selects values of that number.
# Its first level is the mean, and unless a selector takes others, only that is reported.
PINNED, MEAN = "=", "its mean"


@dataclass(frozen=True, eq=False)
class Context:
    """What all the tables of one evaluation share."""

    xp: Any  # numpy or jax.numpy
    covariates: Covariates
    remarks: list[str] = field(default_factory=list)  # on the quantity in hand; each follows its name

    @property
    def time(self) -> Timeline:
        return self.covariates.time

    def is_built_in(self, name: str) -> bool:
        return name in self.covariates.built_in and name in self.covariates.levels

    def axis(self, name: str) -> Axis:
        return Axis(name, self.covariates.levels[name])

    def ordered(self, axes: Iterable[Axis]) -> tuple[Axis, ...]:
        return tuple(sorted(axes, key=lambda axis: self.covariates.rank(axis.name)))

    def lasts_sessions(self, name: str) -> bool:
        """Whether a covariate of the occasions has one value throughout each session."""
        level = np.where(self.covariates.gaps[name], -1, self.covariates.by_occasion[name].factor()[1])
        return bool((level == level[self.time.openings][self.time.session]).all())

    def resolve(self, name: str, axes: Sequence[str]) -> str:
        """The name as the model spells it. Raises unless it is an axis or a column."""
        own = self.covariates
        known = [*(axis.removesuffix(PINNED) for axis in axes), *own.levels, *own.numeric, *own.by_occasion]
        known += own.selected
        if (found := name if name in known else spelt_as(name, known)) not in known:
            raise SpecError(Fault(f"'{name}' is neither an axis nor a column of the data", None, nearest(name, known)))
        return found

    def levels(self, axis: Axis, labels: tuple[str, ...]) -> list[int]:
        name = axis.name.removesuffix(PINNED)
        if axis.name != name:
            self._check_numbers(name, labels)
        return picked(Pick(name, labels), replace(self.covariates, levels={name: axis.levels}), 0, None)

    def occasions(self, name: str, labels: tuple[str, ...]) -> Bools:
        """Those on which a covariate of the occasions has one of these values."""
        time = {"time": np.arange(self.covariates.occasions)}
        return selects(Pick(name, labels), time, self.covariates, 0, None) & ~self.covariates.gaps[name]

    def sessions(self, name: str, labels: tuple[str, ...]) -> Bools:
        """As `occasions`."""
        if not self.lasts_sessions(name):
            cause = f"this has one value for each session, and {name} changes within them"
            raise SpecError(Fault(cause, None, f"Give {name} one value for each session."))
        return self.occasions(name, labels)[self.time.openings]

    def check_values(self, name: str, labels: tuple[str, ...]) -> None:
        """Of an axis or a column that the table in hand does not vary over."""
        levels = self.covariates.levels.get(name) or self.covariates.selected.get(name)
        if levels and name not in self.covariates.numeric:
            self.levels(Axis(name, levels), labels)
        else:
            self._check_numbers(name, labels)

    def _check_numbers(self, name: str, labels: tuple[str, ...]) -> None:
        for label in (label for label in labels if not is_number(label)):
            raise SpecError(Fault(f"{name} is a number, and '{label}' is not", None, f"Write [{name} = 1.5]."))


def not_kept_apart(name: str) -> SpecError:
    remedy = f"Add `by = {name}` to the entry." if name not in BUILT_IN_AXES else "Drop the selector."
    remedy = "Count them with by = state." if name == "state" else remedy
    return SpecError(Fault(f"these counts are not kept apart by {name}", None, remedy))
