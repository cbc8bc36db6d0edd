"""The random effects of a formula, over the cells of its parameter."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Bools, Floats, Ints
from mrdsl.bind.covariates.places import Place, Profiles
from mrdsl.bind.parameters.frame import Effect
from mrdsl.bind.parameters.terms import Axis, TermColumns
from mrdsl.bind.parameters.theta import Deviates, Role, Theta
from mrdsl.errors import Fault, SpecError
from mrdsl.language.ir.effects import Origin
from mrdsl.language.ir.expressions import Variable
from mrdsl.language.ir.graph import Factor, RandomTerm


class Random(NamedTuple):
    """sd * z, times the covariate of a slope. The second of a correlated pair has sd * (r lead + sqrt(1 - r ^ 2) z)."""

    term: RandomTerm
    origin: Origin
    log_sd: int
    correlation: int | None  # with its lead
    axes: tuple[Axis, ...]  # none for an effect of the animal
    levels: Ints  # (effect, axis)
    places: Ints  # by effect: of its deviate,
    lead_places: Ints  # and of its lead's
    effect_of_cell: Ints
    multiplier: Floats  # by cell: 1, or the covariate of a slope; 0 where the formula does not apply
    of_animals: bool = False  # the covariate is a number of the animal, and so not in `multiplier`
    moments: tuple[float, float] = (1.0, 0.0)  # of the covariate: its mean and standard deviation

    @property
    def name(self) -> str:
        return self.term.name

    @property
    def size(self) -> float:
        """Of a typical covariate, to which the default prior and the start of the standard deviation are scaled."""
        return float(f"{np.hypot(*self.moments):.2g}") or 1.0

    def effects(self, profiles: Profiles, place: Place) -> Iterator[Effect]:
        covariate = np.asarray(place.value(self.term.slope.expr)) if self.term.slope and self.of_animals else None
        for source, places in ((self.origin.own, self.places), (self.origin.lead, self.lead_places)):
            if source is None:
                continue
            deviate, of_animal = None, covariate
            if self.axes:
                deviate = places[self.effect_of_cell]
            else:
                of_animal = profiles.deviates.get(source, np.zeros(1))[:, None, None]
                of_animal = of_animal if covariate is None else of_animal * covariate
            pair = None if self.origin.lead is None else np.array(self.correlation)
            along, across = (pair, None) if source == self.origin.lead else (None, pair)
            yield Effect(np.array(self.log_sd), self.multiplier, deviate, of_animal, along, across)


def make_random(
    term: RandomTerm, origin: Origin, builder: TermColumns, row: Ints, applies: Bools, theta: Theta
) -> Random:
    """`row` is each cell's place among the builder's active cells."""
    name = builder.cells.name
    groups = () if term.of_animal else term.groups
    found = [builder.levels(Factor(label=group, expr=Variable(group), categorical=True)) for group in groups]
    axes = tuple(axis for axis, _ in found)
    points = np.stack([level for _, level in found] or [np.zeros(len(builder.active), dtype=int)], axis=1)
    levels, effect = np.unique(points, axis=0, return_inverse=True)
    by_name = sorted(range(len(axes)), key=lambda i: axes[i].name)
    labels = [tuple(axes[i].levels[own[i]] for i in by_name) for own in levels] if axes else []

    def places(deviates: Deviates) -> Ints:
        if deviates.axes != {axis.name for axis in axes}:
            cause = f"{term} joins a parameter of the sessions with one of their occasions"
            raise SpecError(Fault(cause, builder.cells.parameter.span, "Write `session` in place of `time` in both."))
        new = [label for label in labels if label not in deviates.places]
        deviates.places |= dict(zip(new, theta.add(Role.DEVIATE, name, len(new)).tolist(), strict=True))
        return np.array([deviates.places[label] for label in labels], dtype=int)

    if origin.own not in theta.deviates:
        log_sd = int(theta.add(Role.LOG_SD, name, 1)[0])
        theta.deviates[origin.own] = Deviates(log_sd, frozenset(axis.name for axis in axes))
    own, lead = theta.deviates[origin.own], theta.deviates.get(origin.lead or "")
    if lead is None:  # Constraints may have left it no cell.
        origin = origin._replace(lead=None)
    else:
        own.correlation = lead.correlation = int(theta.add(Role.CORRELATION, name, 1)[0])
    of_animals = term.slope is not None and builder.of_animals(term.slope)
    multiplier = applies * (builder.at_active(term.slope)[row] if term.slope and not of_animals else 1.0)
    moments = builder.moments(term.slope) if term.slope else (1.0, 0.0)
    where = axes, levels, places(own), places(lead or own), effect.ravel()[row]
    return Random(term, origin, own.log_sd, own.correlation, *where, multiplier, of_animals, moments)
