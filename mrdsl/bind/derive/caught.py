"""Numbers seen are random too. That matters where one is divided by its detection, as in seen(alive) / p.

Of N animals, each seen with chance d, the number seen has variance N d (1 - d), which n (1 - d) estimates.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mrdsl.arrays import Bools, Floats
from mrdsl.bind.derive.rows import Derive, Row, count_sightings, even_census, numpy_scope, row_values
from mrdsl.bind.layout import Layout
from mrdsl.bind.problem import Problem
from mrdsl.bind.weights import numeric
from mrdsl.language.ir.derived import behind
from mrdsl.language.ir.expressions import Chance, Param, Part, Tally

_STEP = 1e-5  # relative, of a central difference
_AT_ONCE = 200


def estimated_from_sightings(layout: Layout, rows: Sequence[Row]) -> Bools:
    """By row: it is made of numbers seen and of a parameter of the observations, with no other count."""
    if "from sightings" not in layout.memo:
        needs = layout.skeleton.needs
        looks = [site.expr for site in needs.sites if site.kind == "look"]
        detection = {node.name for expr in looks for node in behind(expr, layout.graph) if isinstance(node, Param)}
        detection.update(*map(needs.parameters_behind, looks))
        names = set()
        for derived in layout.graph.derived:
            parts = list(behind(derived.expr, layout.graph))
            counts = {
                part.kind if isinstance(part, Tally) else "" for part in parts if isinstance(part, Tally | Chance)
            }
            uses = {
                part.name if isinstance(part, Param) else part.parameter
                for part in parts
                if isinstance(part, Param | Part)
            }
            names |= {derived.name} if counts == {"seen"} and uses & detection else set()
        layout.memo["from sightings"] = np.array([row.kind == "derived" and row.name in names for row in rows], bool)
    return layout.memo["from sightings"]


def _detection(layout: Layout, values: Mapping[str, Floats]) -> Floats:
    """(draw, group, occasion, code): the chance that an animal in the states that give a code is seen to be in them.
    Where those states, or the classes of a group, differ in it, it is their mean."""
    chain, count, draws = layout.skeleton.structure.chain, len(layout.classes), len(next(iter(values.values())))
    frame = layout.report_frame.take(np.tile(np.arange(count), draws))
    own = {name: np.broadcast_to(x[:, :count], (draws, count, *x.shape[2:])) for name, x in values.items()}
    table = numeric.table(layout.skeleton, frame, {name: x.reshape(-1, *x.shape[2:]) for name, x in own.items()})
    seen = chain.outcomes & (chain.look_code > 0) & (chain.base[chain.look.source] >= 0)
    codes = range(len(layout.graph.codes))
    givers = [frozenset(chain.look.source[seen & (chain.look_code == code)].tolist()) for code in codes]
    chances = np.ones((*table.shape[:2], len(codes)))
    for code in (code for code in codes if givers[code]):
        alike = seen & np.isin(chain.look_code, [other for other in codes if givers[other] == givers[code]])
        chances[:, :, code] = table[:, :, chain.look.column[alike]].sum(axis=2) / len(givers[code])
    in_group = layout.group_of_class == np.arange(layout.group_count)[:, None]
    shares = in_group / in_group.sum(axis=1, keepdims=True)
    return np.einsum("gk,dktc->dgtc", shares, chances.reshape(draws, count, *chances.shape[1:])).clip(1e-12, 1)


def _rows_with(
    problem: Problem, derive: Derive, values: Mapping[str, Floats], theta: Floats, by_code: Floats
) -> Floats:
    """(draw, row), with other numbers seen."""
    scope = numpy_scope(problem, values, theta, even_census(problem.layout))
    return row_values(replace(scope, sightings=scope.sightings._replace(by_code=by_code)), derive)


def sighting_variance(problem: Problem, derive: Derive, rows: Sequence[Row], theta: Floats) -> Floats:
    """By row, by the delta method."""
    layout, variance = problem.layout, np.zeros(len(rows))
    if not (affected := estimated_from_sightings(layout, rows)).any():
        return variance
    values = {name: x[None] for name, x in numeric.at_theta(layout.skeleton, layout.rows_frame, theta).items()}
    seen = count_sightings(problem).by_code
    relative = ((1 - _detection(layout, values)[0]) / np.where(seen > 0, seen, np.inf)).ravel()
    random = np.flatnonzero(relative)
    for places in np.array_split(random, 1 + len(random) // _AT_ONCE):
        steps = _STEP * (np.arange(seen.size) == places[:, None]).reshape(-1, *seen.shape)
        thetas = np.tile(theta, (len(places), 1))
        if len(places):
            above, below = (_rows_with(problem, derive, values, thetas, seen * (1 + own)) for own in (steps, -steps))
            variance[affected] += relative[places] @ ((above - below)[:, affected] / (2 * _STEP)) ** 2
    return np.nan_to_num(variance, posinf=0)


def with_animals_missed(
    problem: Problem, derive: Derive, values: Mapping[str, Floats], thetas: Floats, rng: np.random.Generator
) -> Floats:
    """(draw, row) of a posterior. The animals missed are drawn, with the prior 1/N, so that seen / p is a draw of N."""
    seen, chance = count_sightings(problem).by_code, _detection(problem.layout, values)
    missed = rng.negative_binomial(np.maximum(seen, 1e-300), chance) * (seen > 0)
    return _rows_with(problem, derive, values, thetas, (seen + missed) * chance)
