"""Whether one model is a special case of another."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mrdsl.arrays import Bools, Floats, Ints
from mrdsl.bind.centre import near_central
from mrdsl.bind.flocks.grid import with_shares
from mrdsl.bind.parameters.theta import Role
from mrdsl.bind.pooling import distinct
from mrdsl.bind.problem import Problem
from mrdsl.bind.weights import numeric
from mrdsl.language.ir.links import LINKS
from mrdsl.language.ir.sites import WEIGHTS

_PROFILES = 300
_LINKS: dict[str, Callable[[Floats], Floats]] = {"positive": np.log, "real": np.asarray}


def _shape(problem: Problem) -> Any:
    """What two models must share for one to be the other with its parameters restricted."""
    layout = problem.layout
    sites = [(site.kind, site.expr) for site in layout.skeleton.needs.sites if site.kind in (*WEIGHTS, "inclusion")]
    types = [(p.name, p.type, p.axis, p.bounds, p.shared, p.link) for p in layout.graph.parameters]
    random = [(name, r.term.kind, r.term.bond) for name, design in layout.designs.items() for r in design.random]
    chain = [[part.tolist() for part in edges] for edges in layout.skeleton.structure.chain.moves]
    return layout.graph.entry.form, sites, set(types), set(random), chain, layout.skeleton.structure.slots


class _Side:
    """One model's parameters on every edge that uses them, for the same animals as the other's."""

    def __init__(self, problem: Problem, rows: Ints) -> None:
        self.layout, profiles = (
            problem.layout,
            problem.profiles.take(problem.histories.profile[problem.history_of_row[rows]]),
        )
        dead = np.random.default_rng(0).random((len(rows), 1))
        self.frame, self.count = self.layout.frame(with_shares(self.layout, profiles, dead)), len(rows)

    def spread(self, name: str, array: Any) -> Any:
        return np.concatenate([np.zeros(0, dtype=array.dtype), *self._at_sites(name, array)])

    def _at_sites(self, name: str, array: Any) -> Iterator[Any]:
        skeleton = self.layout.skeleton
        for site, use, lookups in zip(skeleton.needs.sites, skeleton.uses, self.frame.lookups, strict=True):
            for key, lookup in lookups.items():
                if key.partition("[")[0] == name and not site.owner:
                    shape = (self.count, self.layout.occasions, len(use.slots))
                    yield np.broadcast_to(numeric.take(array, lookup), shape).ravel()

    def cells(self, name: str, flags: Bools) -> Bools:
        return self.spread(name, flags[self.frame.spreads[name].cell])

    def predictor(self, name: str, theta: Floats) -> Floats:
        return self.spread(name, numeric.predictor(theta, self.frame.linear[name], self.frame.spreads[name].cell))

    def values(self, theta: Floats) -> dict[str, Floats]:
        return {
            name: self.spread(name, x) for name, x in numeric.at_theta(self.layout.skeleton, self.frame, theta).items()
        }


def is_nested(small: Problem, large: Problem) -> bool:
    """Whether the large model can take the small one's parameter values, at a random point and off any boundary.

    Models that differ in their edges, or in which random effects they have, are never said to be nested."""
    if _shape(small) != _shape(large) or any((p.layout.roles == Role.SWITCH).any() for p in (small, large)):
        return False
    profiles = [p.histories.profile[p.history_of_row] for p in (small, large)]
    classes = [p.profiles.class_of[profile] for p, profile in zip((small, large), profiles, strict=True)]
    every = distinct(len(profiles[0]), profiles)[0]
    rows = np.union1d(distinct(len(classes[0]), classes)[0], every[:: 1 + len(every) // _PROFILES])
    inner, outer = _Side(small, rows), _Side(large, rows)
    step, fixed = (
        np.random.default_rng(0).uniform(-1, 1, len(small.layout.roles)),
        small.layout.roles == Role.COEFFICIENT,
    )
    point = near_central(small, step * fixed) * fixed
    wanted, theta, matters = inner.values(point), np.zeros(len(large.layout.roles)), {}
    for name, design in large.layout.designs.items():
        matters[name] = inner.cells(name, small.layout.reach.touched[name]) & outer.cells(
            name, large.layout.reach.touched[name]
        )
        parameter, free = large.layout.graph.parameter(name), matters[name] & outer.cells(name, design.applies)
        link = LINKS[parameter.link].linked if parameter.type == "probability" else _LINKS.get(parameter.type)
        with np.errstate(all="ignore"):
            target = (link(wanted[name]) if link else inner.predictor(name, point))[free]
        if not np.isfinite(target).all():
            return False
        if design.places.size:
            columns = [outer.predictor(name, 1.0 * (np.arange(len(theta)) == place))[free] for place in design.places]
            theta[design.places] = np.linalg.lstsq(np.array(columns).T, target)[0]
    reached = outer.values(theta)
    return all(
        np.allclose(reached[name][where], wanted[name][where], rtol=0, atol=1e-8) for name, where in matters.items()
    )
