"""The parameters and coefficients at given values of theta, with no backend."""

import itertools

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind.derive.rows import numpy_scope, quantities, rows_of
from mrdsl.bind.layout import UNSEEN
from mrdsl.bind.problem import Problem
from mrdsl.bind.weights import numeric


def parameter_values(problem: Problem, thetas: Floats) -> dict[str, Floats]:
    """By the label of each row, its value at each theta."""
    layout = problem.layout
    with np.errstate(all="ignore"):
        values = numeric.at_thetas(layout.skeleton, layout.rows_frame, thetas)
        scope = numpy_scope(problem, values, thetas, None)
        # Derived quantities would need a census, and are not wanted.
        found = quantities(scope, lambda _: itertools.repeat(("", scope.number(0))))
        return {
            row.label: np.broadcast_to(column, len(thetas))
            for quantity in found
            if quantity.kind != "derived" and quantity.name != UNSEEN
            for row, column in zip(rows_of(quantity), quantity.table.flat().T, strict=True)
        }
