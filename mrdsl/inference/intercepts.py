"""Baselines that lie far outside the data, as survival in the year 0 does.

On its natural scale such a baseline rounds to an end of its range, and looks as if nothing moved it. So it is judged on
its link scale.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Floats, Ints
from mrdsl.bind.derive.rows import Row
from mrdsl.bind.layout import Layout
from mrdsl.inference.intervals import Ranges, Z
from mrdsl.language.ir.links import LINKS


class FarIntercepts(NamedTuple):
    rows: Ints
    slopes: Floats  # (one of those rows, entry of theta): the intercept is linear in theta
    links: list[str]

    def intervals(self, ranges: Ranges, linked: Floats, errors: Floats) -> tuple[Floats, Floats, Floats]:
        """The limits and errors of these rows on their natural scales, from those on the link scale."""
        points = linked + np.array([-Z * errors, Z * errors, -1e-4 * errors, 1e-4 * errors])
        natural = ranges.inverse(points)
        for i, link in ((i, link) for i, link in enumerate(self.links) if link != "logit"):
            with np.errstate(over="ignore"):
                natural[:, i] = LINKS[link].natural(points[:, i])
        others = np.array(self.links) != "logit"
        errors = np.where(others, abs(natural[3] - natural[2]) / 2e-4, errors / ranges.slope(ranges.inverse(linked)))
        return natural[:2].min(axis=0), natural[:2].max(axis=0), errors

    def on_link_scale(self, theta: Floats, values: Floats, gradients: Floats) -> tuple[Floats, Floats]:
        """The values and gradients of all rows, with these rows' replaced."""
        if not self.rows.size:
            return values, gradients
        values, gradients = values.copy(), gradients.copy()
        values[self.rows], gradients[self.rows] = self.slopes @ theta, self.slopes
        return values, gradients


def far_intercepts(layout: Layout, rows: Sequence[Row]) -> FarIntercepts:
    far = {f"{name}.baseline": design for name, design in layout.designs.items() if design.far_terms}
    found = [i for i, row in enumerate(rows) if row.name in far] if far else []
    slopes = np.zeros((len(found), len(layout.roles)))
    for own, i in zip(slopes, found, strict=True):
        design = far[rows[i].name]
        own[design.places] = design.to_user[0]
    links = [layout.graph.parameter(rows[i].name.partition(".")[0]).link for i in found]
    return FarIntercepts(np.array(found, dtype=int), slopes, links)
