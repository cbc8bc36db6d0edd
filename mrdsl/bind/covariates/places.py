"""Profiles, and the values that names take over (profile, occasion, edge)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mrdsl.arrays import Bools, Floats, Ints, Tensor
from mrdsl.bind.covariates.columns import Covariates
from mrdsl.bind.structure.states import Slot
from mrdsl.errors import Fault, Span, SpecError, listing, nearest
from mrdsl.language.ir.evaluate import evaluate
from mrdsl.language.ir.expressions import EDGE_AXES, SESSION, Binary, Expr, Label, Pick, Variable, show
from mrdsl.language.ir.sites import is_match


@dataclass(frozen=True, eq=False)
class Profiles:
    """Sets of animals that share every weight. Those that differ in numbers alone are of one class."""

    classes: Mapping[str, Ints]  # for each categorical column: (class, 1 or occasion)
    class_of: Ints
    numbers: Mapping[str, Floats]  # (profile, 1 or occasion)
    deviates: Mapping[str, Floats] = field(default_factory=dict)  # by Needs.varying_by_animal: (profile,)

    def __len__(self) -> int:
        return len(self.class_of)

    def take(self, which: Ints) -> "Profiles":
        numbers = {name: values[which] for name, values in self.numbers.items()}
        deviates = {name: values[which] for name, values in self.deviates.items()}
        return replace(self, class_of=self.class_of[which], numbers=numbers, deviates=deviates)

    def some(self, most: int = 500) -> "Profiles":
        """Evenly spaced among them, for a check that need not see all."""
        return self.take(np.arange(0, len(self), 1 + len(self) // most))


@dataclass(frozen=True, eq=False)
class Place:
    """Points at which names have values. `level` gives the level of an axis at each; the arrays broadcast."""

    covariates: Covariates
    level: Callable[[str], Ints]
    numbers: Mapping[str, Floats] = field(default_factory=dict)
    arriving: bool = False  # dt is the interval before the occasion, in which recruits arrive
    clock: str = "time"  # what `t` and `time` count: the occasions, or the sessions

    def value(self, expr: Expr) -> Floats:
        """The value of an expression that holds no parameter."""
        return evaluate(expr, self._leaf, self.covariates.time.opens * 1.0, is_match)

    def _leaf(self, leaf: Expr) -> Floats:
        if isinstance(leaf, Binary):
            if any(map(self._is_text, leaf.children)):
                left, right = (self._text(side, fold=self._from_data(leaf)) for side in leaf.children)
            else:
                left, right = map(self._leaf, leaf.children)
            return np.asarray((left == right) == (leaf.operator == "=="), dtype=float)
        name, known = show(leaf), self.covariates
        if name in self.numbers:
            return self.numbers[name]
        if name == "dt":
            return (known.time.preceding if self.arriving else known.time.following)[self.level("time")]
        if name in known.by_occasion and (numbers := known.by_occasion[name].numbers) is not None:
            return numbers[self.level("time")]
        try:
            return self._text(leaf).astype(float)
        except ValueError:
            raise SpecError(Fault(f"'{name}' is not a number", leaf.span, f'Compare it: {name} == "…".')) from None

    def _from_data(self, match: Expr) -> bool:
        return not any(show(side) in EDGE_AXES for side in match.children)

    def _is_text(self, side: Expr) -> bool:
        name, known = show(side), self.covariates
        if name in known.by_occasion:
            return known.by_occasion[name].numbers is None
        numbers = set(known.built_in) - {*EDGE_AXES, "id"}
        return isinstance(side, Label) or (name not in numbers and name not in known.numeric)

    def _text(self, side: Expr, fold: bool = False) -> Tensor:
        """Levels in data match whatever their letter case, if `fold`; states and codes never do."""
        known = self.covariates
        name = side.name if isinstance(side, Variable) else ""
        if isinstance(side, Label) or name in known.bare_levels:
            labels, index = [side.text if isinstance(side, Label) else name], np.zeros((), dtype=int)
        elif name in known.by_occasion:
            levels, of_time = known.by_occasion[name].factor()
            labels, index = list(levels), of_time[self.level("time")]
        else:
            axis = self.clock if name in ("t", "time") else name
            labels, index = list(known.levels[axis]), self.level(axis)
        return np.array([label.casefold() for label in labels] if fold else labels)[index]


def grid(
    covariates: Covariates,
    profiles: Profiles,
    times: Ints,
    slots: Sequence[Slot],
    youngest: int = 0,
    arriving: bool = False,
    clock: str = "time",
) -> Place:
    """The points (profile, occasion, slot). `times` is the occasion for which each position stands."""
    time = times[None, :, None]
    session = covariates.time.session[time]  # age and cohort count these

    def of_profile(values: Tensor) -> Tensor:
        return (values[:, times] if values.shape[1] > 1 else values)[:, :, None]

    def of_slot(name: str) -> Ints:
        return np.array([getattr(slot, name) for slot in slots])[None, None, :]

    def level(axis: str) -> Ints:
        if axis == "time":
            return time
        if axis == SESSION and covariates.time.has_sessions:
            return session
        if axis in profiles.classes:
            return of_profile(profiles.classes[axis][profiles.class_of])
        if axis == "age" and "cohort" in profiles.classes:
            return np.maximum(session - level("cohort"), youngest)
        if axis == "cohort":
            return np.clip(session - of_slot("marked"), 0, covariates.time.sessions - 1)
        return of_slot(axis)

    numbers = {name: of_profile(values) for name, values in profiles.numbers.items()}
    return Place(covariates, level, numbers, arriving, clock)


def picked(pick: Pick, covariates: Covariates, last: int, span: Span | None) -> list[int]:
    """The levels of an axis that one clause of a selector names. `last` is the level that the word stands for."""
    if pick.before_last is not None:
        if pick.before_last > last:
            raise SpecError(Fault(f"there is no {pick}", span, f"The data have {covariates.occasions} occasions."))
        return [last - pick.before_last]
    levels = covariates.levels[pick.axis]
    found = []
    for label in pick.labels:
        in_time = pick.axis in ("time", "cohort", SESSION) and pick.axis in covariates.built_in
        timeline = covariates.time.along(pick.axis)
        occasion = timeline.occasion(label) if in_time else None
        wanted = label if occasion is None else str(occasion + 1)
        alike = [i for i, level in enumerate(levels) if level == wanted]
        if not alike and pick.axis not in EDGE_AXES:
            alike = [i for i, level in enumerate(levels) if level.casefold() == label.casefold()]
        if len(alike) != 1:
            counted = in_time or pick.axis == "age"
            remedy = f"It runs from {levels[0]} to {levels[-1]}." if counted else nearest(label, levels)
            if in_time and timeline.names:
                remedy += f" The occasions are also called {listing(timeline.names)}."
            raise SpecError(Fault(f"there is no {pick.axis} = {label}", span, remedy))
        found += alike
    return found


def selects(
    pick: Pick, coordinates: Mapping[str, Ints], covariates: Covariates, last_time: int, span: Span | None
) -> Bools:
    """Which of some cells a clause names. A covariate of the occasions names them by time."""
    if pick.axis in covariates.by_occasion:
        levels, of_time = covariates.by_occasion[pick.axis].factor()
        chosen = picked(pick, replace(covariates, levels={pick.axis: levels}), len(levels) - 1, span)
        return np.isin(of_time[coordinates["time"]], chosen)
    own = coordinates[pick.axis]
    return np.isin(own, picked(pick, covariates, last_level(pick.axis, coordinates, covariates, last_time), span))


def last_level(axis: str, coordinates: Mapping[str, Ints], covariates: Covariates, last_time: int) -> int:
    """What `last` stands for."""
    if axis == SESSION and covariates.time.has_sessions:
        return int(covariates.time.session[last_time])
    return last_time if axis == "time" else int(coordinates[axis].max())
