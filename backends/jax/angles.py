"""Coordinates in which a boundary is an ordinary place: each probability is the square of the sine of half an angle.

On the logit scale a boundary is infinitely far, and the curvature falls away toward it, so only a new Hessian at each
step can follow it. In angles the curvature hardly changes, so gradients and one Hessian are enough.
"""

from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Bools, Floats, Ints
from mrdsl.bind.derive.rows import Row
from mrdsl.bind.layout import Layout

_LEAST = 1e-6  # the root of the odds: nearer to 0, the gradient would lose its digits
END = 30.0  # on the logit scale: where an estimate on a boundary is put


class CellShare(NamedTuple):
    """A cell, as a share of the odds in its simplex. A lone probability is a simplex of two."""

    places: Ints  # in theta: the log odds of the simplex's cells against its reference
    member: int  # which of those it is; or -1, for the reference
    whole: float  # what the fixed cells leave


class Cellwise:
    """The entries of theta that are the log odds of one cell each."""

    def __init__(self, layout: Layout) -> None:
        self.family = np.full(len(layout.roles), -1)  # by entry: its simplex, or -1
        self._shares: dict[str, tuple[int, int, float]] = {}
        for name, design in layout.designs.items():
            cells, rules, own = layout.skeleton.cells[name], layout.skeleton.rules[name], design.own_cells
            parameter, tied = cells.parameter, (rules.root != np.arange(len(cells))).any()
            lone = parameter.type == "probability" and parameter.link == "logit"
            if own is None or design.random or not (lone or (parameter.type == "simplex" and not tied)):
                continue
            family = rules.family[rules.root] + self.family.max() + 1
            self.family[design.places] = family[own]
            place = dict(zip(own.tolist(), design.places.tolist(), strict=True))
            fixed = np.bincount(rules.family, np.nan_to_num(rules.fixed))[rules.family]
            for cell in np.flatnonzero(layout.reach.touched[name] & rules.free & np.isin(family, family[own])):
                self._shares[cells.label(cell, layout.covariates)] = (
                    family[cell],
                    place.get(rules.root[cell], -1),
                    1 - fixed[cell],
                )
        self.curved: Bools = self.family >= 0
        self._count = self.family.max(initial=0) + 1

    def share(self, row: Row) -> CellShare | None:
        if row.kind != "parameter" or row.label not in self._shares:
            return None
        family, place, whole = self._shares[row.label]
        places = np.flatnonzero(self.family == family)
        return CellShare(places, int(np.argmax(places == place)) if place >= 0 else -1, whole)

    def totals(self, values: Floats) -> Floats:
        """For each entry, the sum over its simplex."""
        return np.bincount(self.family + 1, values, self._count + 1)[self.family + 1]

    def leaders(self, theta: Floats) -> Ints:
        """For each entry, the one that has the largest odds in its simplex; -1 if the reference has."""
        order, leader = np.argsort(theta), np.full(self._count + 1, -1)
        order = order[theta[order] > 0]
        leader[self.family[order]] = order
        return np.where(self.curved, leader[self.family], -1)

    def at_ends(self, theta: Floats) -> Bools:
        """The entries that have no effect within rounding, since their cell is at 0 or 1."""
        leader = self.leaders(theta)
        odds = np.exp(np.minimum(theta - np.where(leader < 0, 0, theta[leader]), 0))
        others = self.totals(odds) - odds + np.exp(-np.where(leader < 0, 0, theta[leader]))
        return self.curved & (np.minimum(odds, others) < 1e-11)


class Angles:
    """For the region around one theta. Each simplex takes its largest cell there as its reference. Entries that are not
    cells stay as they are."""

    def __init__(self, cellwise: Cellwise, theta: Floats) -> None:
        self.cellwise, self.curved, self.leader = cellwise, cellwise.curved, cellwise.leaders(theta)
        self._led = self.leader >= 0
        self._leads = np.flatnonzero(self.leader == np.arange(len(theta)))

    def turned(self, odds: Floats) -> Floats:
        """From log odds against one reference to those against the other, either way. The two swap places."""
        turned = odds - self._led * odds[self.leader]
        turned[self._leads] = -odds[self._leads]
        return turned

    def turn_slopes(self, slopes: Floats) -> Floats:
        """Likewise, for a gradient."""
        turned = slopes.copy()
        turned[self._leads] = -self.cellwise.totals(slopes)[self._leads]
        return turned

    def turn_hessian(self, hessian: Floats) -> Floats:
        turned = hessian.copy()
        for side in (turned, turned.T):
            for lead in self._leads:
                side[lead] = -side[self.leader == lead].sum(axis=0)
        return turned

    def of(self, theta: Floats) -> Floats:
        return np.where(self.curved, 2 * np.arctan(np.exp(np.minimum(self.turned(theta), 80) / 2)), theta)

    def theta(self, point: Floats, ends: Bools | None = None) -> tuple[Floats, Floats]:
        """And the slope of each log odds on its angle. The entries `ends` are put on their boundaries."""
        tangent = np.tan(point / 2)
        size = abs(tangent).clip(_LEAST**2, _LEAST**-2)
        root = size.clip(_LEAST, 1 / _LEAST)
        odds = np.where(self.curved, 2 * np.log(root), point)
        odds = odds if ends is None else np.where(ends, np.copysign(END, odds), odds)
        # Inside the clip the gradient goes on falling to 0, or there would be a kink as large as the study.
        stretch = (root + 1 / root) * np.minimum(size / root, root / size)
        return self.turned(odds), np.where(self.curved, np.copysign(stretch, tangent), 1.0)

    def from_ends(self, point: Floats) -> Floats:
        """How far each angle is from the nearest boundary, with its sign; infinite where there is none."""
        tangent = np.tan(point / 2)
        size = abs(tangent).clip(_LEAST**2, _LEAST**-2)
        offset = np.copysign(2, tangent) * np.where(size < 1, np.arctan(size), -np.arctan(1 / size))
        return np.where(self.curved, offset, np.inf)

    def slot(self, share: CellShare) -> int:
        """Which of its simplex's angles is this cell's; -1 if it is the reference here."""
        leader = self.leader[share.places[0]]
        lead = -1 if leader < 0 else int(np.argmax(share.places == leader))
        return -1 if share.member == lead else lead if share.member < 0 else share.member


def angle_of_share(angles: Floats, slot: int) -> tuple[float, Floats]:
    """From the angles of a simplex: that of one cell against all the others, and its gradient."""
    tangent = np.tan(angles / 2)
    odds = np.append(tangent**2, 1).clip(_LEAST**2, _LEAST**-2)
    own, others = odds[slot], np.delete(odds, slot).sum()
    by_odds = (
        np.where(np.arange(len(odds)) == slot % len(odds), 1, -odds / others)[:-1]
        * np.sqrt(own * others)
        / (own + others)
    )
    root = np.sqrt(odds[:-1])
    return float(2 * np.arctan(np.sqrt(own / others))), by_odds * np.copysign(root + 1 / root, tangent)
