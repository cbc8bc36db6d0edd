"""The rows of a result: which there are, and their values."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from mrdsl.arrays import Floats, Tensor
from mrdsl.bind.derive.scope import EFFECT, Census, Estimands, SightingCounts, ever_sets, telling_codes
from mrdsl.bind.derive.table import NamedArray, Scale
from mrdsl.bind.layout import Layout
from mrdsl.bind.parameters.terms import BASELINE
from mrdsl.bind.problem import Problem
from mrdsl.bind.weights import numeric
from mrdsl.errors import SpecError
from mrdsl.language.ir.derived import tallies
from mrdsl.language.ir.evaluate import FUNCTIONS
from mrdsl.language.ir.expressions import Chance, walk

Derive = Callable[[Estimands], Iterator[tuple[str, NamedArray]]]
Kind = Literal["parameter", "coefficient", "derived"]
Level = str | int


class Reported(NamedTuple):
    name: str
    kind: Kind
    table: NamedArray
    minor: bool  # it says again what other rows say, so a printed table leaves it out
    remarks: tuple[str, ...] = ()


@dataclass(frozen=True)
class Row:
    name: str
    index: Mapping[str, Level]
    kind: Kind
    scale: Scale
    minor: bool = False
    floor: float = 0.0
    counts_animals: bool = False  # or is made from such counts, so that it is no group's unless it names one

    @property
    def label(self) -> str:
        index = ", ".join(f"{axis}={level}" for axis, level in self.index.items())
        return f"{self.name}[{index}]" if index else self.name


def quantities(scope: Estimands, derive: Derive) -> list[Reported]:
    layout = scope.layout
    found = [Reported(name, "parameter", scope.parameter(name).reported(), False) for name in layout.designs]
    found += [Reported(name, "parameter", table, bool(tallies(layout.graph))) for name, table in scope.unseen().items()]
    for name, design in layout.designs.items():
        parts, own = scope.parts(name), design.own_cells is not None and not design.random
        one_number = list(parts) == [BASELINE] and not layout.covariates.formulas[name].terms
        if not one_number and not (own and layout.graph.parameter(name).type in ("simplex", "indicator")):
            found += [
                Reported(f"{name}.{part}", "coefficient", table, own or part.startswith(EFFECT))
                for part, table in parts.items()
            ]
    derived = derive(scope)
    for definition in layout.graph.derived:
        try:
            name, table = next(derived)
        except SpecError as error:
            raise SpecError(*(replace(fault, span=fault.span or definition.span) for fault in error.faults)) from None
        remarks = [
            *scope.remarks,
            *["has no value: it selects a cell that no history reaches"]
            * (not table.valid.any() and not any(own.startswith("has no value") for own in scope.remarks)),
        ]
        found.append(Reported(name, "derived", table.reported(), False, tuple(dict.fromkeys(remarks))))
        scope.remarks.clear()
    return found


def row_values(scope: Estimands, derive: Derive) -> Tensor:
    """(draw, row)."""
    xp, draws = scope.xp, len(scope.theta)
    with np.errstate(all="ignore"):
        flats = [quantity.table.flat() for quantity in quantities(scope, derive)]
    return xp.concatenate([xp.zeros((draws, 0)), *(xp.broadcast_to(f, (draws, f.shape[1])) for f in flats)], axis=1)


def needs_census(layout: Layout) -> bool:
    chances = any(isinstance(node, Chance) for derived in layout.graph.derived for node in walk(derived.expr))
    counts = any(tally.kind != "seen" for tally in tallies(layout.graph))
    if layout.likelihood == "first_capture":
        return layout.counting is not None
    return layout.likelihood == "pool" or (chances or counts)


def count_sightings(problem: Problem) -> SightingCounts:
    layout, histories = problem.layout, problem.histories
    graph, groups, occasions = layout.graph, layout.group_count, layout.occasions
    sets, codes = ever_sets(graph), len(graph.codes)
    if not tallies(graph):
        return SightingCounts(np.zeros((groups, occasions, codes)), np.zeros((groups, len(sets))))
    group = problem.group[histories.profile]
    row, time = np.nonzero(histories.codes > 0)
    place = (group[row] * occasions + time) * codes + histories.codes[row, time]
    by_code = np.bincount(place, histories.counts[row], groups * occasions * codes).reshape(groups, occasions, codes)
    telling = [np.append(telling_codes(graph, states), False)[histories.codes].any(axis=1) for states in sets]
    known_ever = np.stack([np.bincount(group, histories.counts * own, groups) for own in telling], axis=1)
    return SightingCounts(by_code, known_ever, problem.caught_by_group if layout.counting else None)


def numpy_scope(
    problem: Problem,
    values: Mapping[str, Floats],
    theta: Floats,
    census: Census | None,
    expectation: Census | None = None,
) -> Estimands:
    to_user = {name: design.to_user for name, design in problem.layout.designs.items()}
    return Estimands(
        problem.layout, np, FUNCTIONS, values, theta, to_user, count_sightings(problem), census, expectation
    )


def even_census(layout: Layout) -> Census:
    """Numbers that stand in where only the shape of a result matters, or where no count does."""
    states, ones = len(layout.graph.states), np.ones((1, layout.group_count))
    flows = np.ones((*ones.shape, layout.occasions, states + 1, states))
    return Census(flows, np.ones((*ones.shape, len(ever_sets(layout.graph)))), ones, ones)


def numpy_quantities(problem: Problem, derive: Derive) -> list[Reported]:
    """At an arbitrary theta."""
    layout, theta = problem.layout, np.zeros(len(problem.layout.roles))
    with np.errstate(all="ignore"):
        values = {name: x[None] for name, x in numeric.at_theta(layout.skeleton, layout.rows_frame, theta).items()}
        return quantities(numpy_scope(problem, values, theta[None], even_census(layout)), derive)


def rows_of(quantity: Reported) -> Iterator[Row]:
    table = quantity.table
    for point in map(tuple, np.argwhere(table.valid)):
        index = {axis.name: level_of(axis.name, axis.levels[i]) for axis, i in zip(table.axes, point, strict=True)}
        floor = 0.0 if table.floor is None else float(table.floor[point])
        yield Row(quantity.name, index, quantity.kind, table.scale, quantity.minor, floor, table.counts_animals)


def level_of(axis: str, label: str) -> Level:
    """A whole number as a number, where that loses nothing. Codes are always text."""
    return int(label) if axis != "code" and re.fullmatch(r"0|-?[1-9][0-9]{0,14}", label) else label
