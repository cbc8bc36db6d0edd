"""The fitted chance of each transition and each sighting, as numbers."""

import functools
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Bools, Floats, Ints
from mrdsl.bind.structure.chain import Edges
from mrdsl.bind.weights import numeric
from mrdsl.inference.result import Result

_DRAWS = 200
_NUDGE, _MOVED = 0.05, 1e-4  # along the directions that the data do not settle, and what that may do to a chance


class FittedChance(NamedTuple):
    """Over the groups, occasions and ages at which an animal can meet it. NaN if the data settle it at none."""

    mean: float
    least: float
    most: float

    def __str__(self) -> str:
        if np.isnan(self.mean):
            return "?"
        # Daily survival needs more places than yearly survival does.
        near_end = min(self.mean, 1 - self.mean)
        places = 2 if near_end > 0.05 or near_end < 5e-5 else 3 if near_end > 0.005 else 4
        mean, least, most = (f"{abs(x):.{places}f}" for x in self)
        return mean if least == most else f"{mean} ({least}\N{EN DASH}{most})"


FittedStep = dict[tuple[str, str], FittedChance]  # by the source, and the target or code


def fitted_steps(fit: Result) -> list[FittedStep]:
    """One for each step of transitions, and last the observations. Numbers of the animal are at their means."""
    layout, thetas = fit.problem.layout, fit.thetas(_DRAWS)
    graph, chain, time = layout.graph, layout.skeleton.structure.chain, layout.covariates.time

    def table(theta: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return numeric.table(
                layout.skeleton, layout.report_frame, numeric.at_theta(layout.skeleton, layout.report_frame, theta)
            )

    weights = functools.reduce(np.add, map(table, thetas)) / len(thetas)
    if fit.flat.size:
        nudged = table(thetas[0] + _NUDGE * fit.flat @ np.random.default_rng(0).uniform(0.5, 1, fit.flat.shape[1]))
        weights = np.where(abs(nudged - weights) > _MOVED, np.nan, weights)

    def summary(edges: Edges, ends: Ints, names: tuple[str, ...], when: Bools) -> FittedStep:
        found: dict[tuple[str, str], list[Floats]] = {}
        for source in np.unique(edges.source[chain.base[edges.source] >= 0]):
            own = (edges.source == source) & (ends >= 0)
            met = layout.reach.used[:, :, edges.column[own]].all(axis=2) & when
            for end in np.unique(ends[own]):
                chances = weights[:, :, edges.column[own & (ends == end)]].sum(axis=2)[met]
                found.setdefault((graph.states[chain.base[source]], names[end]), []).append(chances)
        return {key: _summary(np.concatenate(own)) for key, own in found.items() if sum(map(len, own))}

    moving = time.closes & (np.arange(time.count) < time.count - 1)
    steps = [summary(edges, chain.base[edges.target], graph.states, moving) for edges in chain.moves]
    codes = np.where(chain.outcomes, chain.look_code, -1)
    return [*steps[: len(graph.steps)], summary(chain.look, codes, graph.codes, layout.fieldwork.looked)]


def _summary(chances: Floats) -> FittedChance:
    known = chances[~np.isnan(chances)]
    return FittedChance(*(float(own(known)) if known.size else np.nan for own in (np.mean, np.min, np.max)))
