"""poly, bs, ns and scale at one value, from their definitions and the knots and centres that a result reports."""

from collections.abc import Mapping, Sequence

import numpy as np

from mrdsl.language.ir.expressions import Basis


def columns(basis: Basis, given: Mapping[str, Sequence[float]], x: float) -> list[float]:
    if basis.raw:
        return [x ** (k + 1) for k in range(basis.size)]
    if basis.function == "scale":
        return [(x - given["centres"][0]) / given["norms"][0]]
    if basis.function == "poly":
        norms, values = [1.0, *given["norms"]], [0.0, 1.0]
        for k, centre in enumerate(given["centres"]):
            values.append((x - centre) * values[-1] - (norms[k + 1] / norms[k]) ** 2 * values[-2])
        return [value / norm for value, norm in zip(values[2:], norms[2:], strict=True)]
    (low, high), degree = given["ends"], basis.degree
    knots = [*[low] * (degree + 1), *given["knots"], *[high] * (degree + 1)]

    def splines(at: float, order: int = 0) -> np.ndarray:
        """All but the first; or their derivatives. Outside the ends, the nearest piece runs on."""
        piece = degree + sum(knot <= at for knot in given["knots"])
        return np.array([_spline(knots, i, degree, piece, at, order) for i in range(1, len(knots) - degree - 1)])

    if basis.function == "bs":
        return list(splines(x))
    inside = min(max(x, low), high)
    straight = np.linalg.qr(np.column_stack([splines(low, 2), splines(high, 2)]), mode="complete")[0][:, 2:]
    return list((splines(inside) + (x - inside) * splines(inside, 1)) @ straight)


def _spline(knots: list[float], i: int, degree: int, piece: int, x: float, order: int) -> float:
    """By Cox and de Boor's recursion."""
    if degree == 0:
        return float(i == piece)
    total = 0.0
    for j, sign in ((i, 1), (i + 1, -1)):
        if width := knots[j + degree] - knots[j]:
            factor = sign * degree if order else x - knots[j] if sign > 0 else knots[j + degree] - x
            total += factor / width * _spline(knots, j, degree - 1, piece, x, max(order - 1, 0))
    return total
