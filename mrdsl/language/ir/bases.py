"""poly, bs, ns and scale, as R defines them. Once the data have settled one, each column is a piecewise polynomial."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from mrdsl.arrays import Floats
from mrdsl.errors import Fault, SpecError
from mrdsl.language.ir.expressions import Basis, show

_SETTLED_BY = {"poly": ("centres", "norms"), "scale": ("centres", "norms"), "bs": ("knots", "ends")}
_SETTLED_BY["ns"] = _SETTLED_BY["bs"]
Constants = dict[str, list[float]]


def constants(basis: Basis) -> Constants:
    """What the data gave it."""
    return {name: list(getattr(basis, name)) for name in _SETTLED_BY[basis.function]}


def with_constants(basis: Basis, found: Constants) -> Basis:
    return replace(basis, **{name: tuple(map(float, values)) for name, values in found.items()})  # type: ignore[arg-type]


def settled(basis: Basis, values: Floats, counts: Floats) -> Basis:
    """For a variable that takes each of `values` as often as `counts` says."""
    name, distinct = show(basis.operand), len(np.unique(values))
    if distinct <= basis.size:
        cause = f"{name} has {distinct} distinct value{'s' * (distinct != 1)}, too few for this {basis.function}(...)"
        remedy = f"It needs {basis.size + 1}. Ask for fewer degrees of freedom, or use factor({name})."
        raise SpecError(Fault(cause, basis.span, remedy))
    if basis.function == "scale":
        centre = np.average(values, weights=counts)
        spread = np.sqrt(counts @ (values - centre) ** 2 / max(counts.sum() - 1, 1))
        return with_constants(basis, {"centres": [centre], "norms": [spread]})
    if basis.function == "poly":
        return basis if basis.raw else with_constants(basis, _orthogonal(values, counts, basis.size))
    low, high = basis.ends or (values.min(), values.max())
    inner, inside = basis.inner_knots, (low <= values) & (values <= high)
    shares = np.linspace(0, 1, inner + 2)[1:-1]
    knots = basis.knots or (_quantiles(values[inside], counts[inside], shares) if inside.any() else [low] * inner)
    if (np.diff([low, *knots, high]) <= 0).any():
        places = ", ".join(f"{knot:g}" for knot in knots)
        cause = f"the knots of {name} are at {places}, but they must differ, and lie between {low:g} and {high:g}"
        raise SpecError(Fault(cause, basis.span, "Give others, as in knots = c(18, 22); or a smaller df."))
    return with_constants(basis, {"knots": list(knots), "ends": [low, high]})


def _quantiles(values: Floats, counts: Floats, shares: Floats) -> list[float]:
    """R's default kind, with each value repeated by its count."""
    order = np.argsort(values)
    position = shares * (counts.sum() - 1)
    places = np.searchsorted(np.cumsum(counts[order]), [np.floor(position), np.ceil(position)], side="right")
    below, above = values[order][np.minimum(places, len(order) - 1)]
    return list(below + position % 1 * (above - below))


def _orthogonal(values: Floats, counts: Floats, degree: int) -> Constants:
    """The three-term recurrence: next = (x - centre) * this - (norm of this / norm of the last) ^ 2 * last."""
    last, this, centres, norms = np.zeros_like(values), np.ones_like(values), [], [np.sqrt(counts.sum())]
    for _ in range(degree):
        centres.append(np.average(values, weights=counts * this**2))
        ratio = norms[-1] / norms[max(len(norms) - 2, 0)]
        last, this = this, (values - centres[-1]) * this - ratio**2 * last
        norms.append(np.sqrt(counts @ this**2))
    return {"centres": centres, "norms": norms}


@lru_cache(maxsize=256)
def pieces(basis: Basis) -> tuple[Floats, Floats]:
    """Of its column, as scipy's PPoly takes them: the coefficients by (power, piece), and where each piece starts."""
    if basis.function == "scale":
        return np.array([[1 / basis.norms[0]], [0]]), basis.centres[0] + np.arange(2.0)
    if basis.function != "poly":
        return _spline(basis)
    if basis.raw:
        return np.eye(basis.column + 2, 1), np.arange(2.0)
    origin, last, this = basis.centres[0], Polynomial([0]), Polynomial([1])
    for k in range(basis.column + 1):
        ratio = basis.norms[k] / basis.norms[max(k - 1, 0)]
        last, this = this, Polynomial([origin - basis.centres[k], 1]) * this - ratio**2 * last
    return this.coef.astype(float)[::-1, None] / basis.norms[basis.column + 1], origin + np.arange(2.0)


def _spline(basis: Basis) -> tuple[Floats, Floats]:
    from scipy.interpolate import BSpline
    from scipy.special import factorial

    (low, high), degree = basis.ends, basis.degree
    knots = np.r_[[low] * (degree + 1), basis.knots, [high] * (degree + 1)]
    # Each column is a sum of B-splines. The first of them is left to the intercept.
    sums = np.eye(len(knots) - degree - 1)[:, 1:]
    if basis.function == "ns":  # those sums that have no curvature at the ends
        sums = sums @ np.linalg.qr(BSpline(knots, sums, degree)([low, high], 2).T, mode="complete")[0][:, 2:]
    spline, starts = BSpline(knots, sums[:, basis.column], degree), np.r_[low, basis.knots]
    if basis.function == "ns":
        starts = np.r_[low, starts, high]
    powers = np.array([spline(starts, power) / factorial(power) for power in range(degree, -1, -1)])
    if basis.function == "bs":
        return powers, np.r_[starts, high]
    powers[:2, [0, -1]] = 0  # Beyond its ends it runs straight.
    powers[3, 0] -= powers[2, 0]
    return powers, np.r_[low - 1, starts[1:], high + 1]


def column(basis: Basis, x: Any) -> Floats:
    powers, starts = pieces(basis)
    piece = np.searchsorted(starts[1:-1], x, side="right")
    return np.polyval(powers[:, piece], x - starts[piece])
