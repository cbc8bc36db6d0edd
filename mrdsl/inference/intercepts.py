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


class FarIntercepts(NamedTuple):
    rows: Ints
    slopes: Floats  # (one of those rows, entry of theta): the intercept is linear in theta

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
    return FarIntercepts(np.array(found, dtype=int), slopes)
