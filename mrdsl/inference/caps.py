"""Parameters that act only through min or max, as lambda does in max(lambda, phi). Past the cap they do nothing."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Bools, Floats, Ints
from mrdsl.bind.problem import Problem
from mrdsl.bind.structure.needs import Needs
from mrdsl.bind.weights import numeric
from mrdsl.errors import listing
from mrdsl.language.ir.expressions import Call, Expr, Param, show, walk

_OFTEN = 0.025  # of a posterior's draws
_JUST = 2e-4
_HALVINGS = 16
_FAR = 4.0  # on a link scale


def capped(needs: Needs) -> dict[str, list[tuple[int, Call]]]:
    """For each such parameter, the calls in which it stands, each with its site."""
    found: dict[str, list[tuple[int, Call]]] = {}
    free = set()

    def visit(expr: Expr, site: int, call: Call | None) -> None:
        if isinstance(expr, Param) and call:
            found.setdefault(expr.name, []).append((site, call))
        elif isinstance(expr, Param):
            free.add(expr.name)
        for child in expr.children:
            visit(child, site, expr if isinstance(expr, Call) and expr.function in ("min", "max") else call)

    for i, site in enumerate(needs.sites):
        visit(site.expr, i, None)
    return {name: calls for name, calls in found.items() if name not in free}


class Cap(NamedTuple):
    name: str
    site: int
    call: Call
    own: Expr  # the side that holds the parameter
    limit: Expr
    cell: Ints  # the parameter's, by (profile, occasion, slot)
    matters: Bools  # likewise


class Caps:
    def __init__(self, problem: Problem) -> None:
        self.layout = problem.layout
        names = capped(self.layout.skeleton.needs) if problem.flock_of_row is None else {}
        if names:
            self.frame = self.layout.frame(problem.profiles.some())
        self.caps = [
            cap for name, calls in names.items() for site, call in calls for cap in self._cap(name, site, call)
        ]

    def _cap(self, name: str, site: int, call: Call) -> Iterator[Cap]:
        leaves = [[n for n in walk(side) if isinstance(n, Param) and n.name == name] for side in call.arguments]
        if not all(leaves):
            own, limit = call.arguments if leaves[0] else call.arguments[::-1]
            lookup = self.frame.lookups[site][show((leaves[0] or leaves[1])[0])]
            cell = numeric.take(self.frame.spreads[name].cell, lookup)
            applies = self.layout.skeleton.cells[name].use.applies(self.layout.covariates.time)[:, None]
            yield Cap(name, site, call, own, limit, cell, self.layout.reach.touched[name][cell] & applies)

    def _excess(self, theta: Floats) -> Iterator[Floats]:
        """For each cap, how far each element is past it; -1 where that is of no account."""
        values = numeric.at_theta(self.layout.skeleton, self.frame, theta)
        for cap in self.caps:
            own, limit = (numeric.part_value(side, self.frame, values, cap.site) for side in (cap.own, cap.limit))
            yield np.where(cap.matters, own - limit if cap.call.function == "min" else limit - own, -1.0)

    def inside(self, theta: Floats, margin: float = 0.0) -> Floats | None:
        """A near point at which all is inside its cap, by `margin` or else only just; None if theta is one. Past a cap
        the likelihood is flat, so neither a search nor a test of rank can learn anything there."""
        if not self.caps or not any((excess > -margin).any() for excess in self._excess(theta)):
            return None
        from scipy.optimize import least_squares

        places = np.unique(np.concatenate([self.layout.designs[cap.name].places for cap in self.caps]))
        moved, start = theta.copy(), theta[places].clip(-_FAR, _FAR)

        def misses(own: Floats) -> Floats:
            moved[places] = own
            return np.concatenate([np.maximum(past + max(margin, _JUST), 0).ravel() for past in self._excess(moved)])

        found = least_squares(misses, start).x if places.size else start
        # That may have gone further than it needed. Bring each entry back, by bisection.
        worst = misses(found).max() + _JUST / 2
        for i in range(len(places)):
            past = start[i]
            for _ in range(_HALVINGS):
                trial = np.where(np.arange(len(places)) == i, (found[i] + past) / 2, found)
                found, past = (trial, past) if misses(trial).max() <= worst else (found, trial[i])
        moved[places] = found
        return moved

    def warnings(self, thetas: Floats) -> Iterator[str]:
        """`thetas` is (draw, entry): the maximum, or some draws of a posterior."""
        draws = [list(self._excess(theta)) for theta in np.nan_to_num(thetas, neginf=-30)]
        for cap, excess in zip(self.caps, zip(*draws, strict=True), strict=True):
            cell, cut = np.broadcast_arrays(cap.cell, np.mean(np.array(excess) > -1e-6, axis=0) > _OFTEN)
            cells = self.layout.skeleton.cells[cap.name]
            if labels := [cells.label(own, self.layout.covariates) for own in np.unique(cell[cut])]:
                yield (
                    f"{listing(labels)} {'is' if len(thetas) == 1 else 'is often'} at or past the limit in "
                    f"{show(cap.call)}, where {show(cap.limit)} takes its place. Do not report it or its interval: use "
                    "a form of the model that has no such limit, or a simpler formula."
                )
