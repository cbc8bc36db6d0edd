"""The distributions that a prior can have."""

import math
from typing import NamedTuple

Range = tuple[float, float]
UNIT: Range = (0.0, 1.0)
POSITIVE: Range = (0.0, math.inf)
REAL: Range = (-math.inf, math.inf)
SIGNED = ("low", "high", "mean", "location")  # every other argument is above 0


class Distribution(NamedTuple):
    arguments: tuple[str, ...]
    support: Range  # a Uniform's is its arguments


DISTRIBUTIONS = {
    "Uniform": Distribution(("low", "high"), REAL),
    "Beta": Distribution(("a", "b"), UNIT),
    "Normal": Distribution(("mean", "sd"), REAL),
    "LogitNormal": Distribution(("mean", "sd"), UNIT),
    "LogNormal": Distribution(("mean", "sd"), POSITIVE),
    "HalfNormal": Distribution(("scale",), POSITIVE),
    "StudentT": Distribution(("df", "location", "scale"), REAL),
    "HalfStudentT": Distribution(("df", "scale"), POSITIVE),
    "Gamma": Distribution(("shape", "rate"), POSITIVE),
    "Exponential": Distribution(("rate",), POSITIVE),
    "Dirichlet": Distribution(("concentration",), UNIT),
    "Bernoulli": Distribution(("chance",), UNIT),
}


def in_words(limits: Range) -> str:
    if limits == REAL:
        return "any number"
    return "any number above 0" if limits == POSITIVE else f"from {limits[0]:g} to {limits[1]:g}"
