"""Nodes for integrating over (1 | id).

Equal spacing converges as fast as Gauss-Hermite on these smooth integrands, and faster when the standard deviation
is large, because it spends no nodes far out in the tails."""

import itertools
from dataclasses import replace

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind.covariates.places import Profiles

REACH = 6.5  # standard deviations
MOST_NODES = 6000
_SPACING = {1: 0.45, 2: 0.7, 3: 1.0}
MOST_DIMENSIONS = max(_SPACING)


def nodes(dimensions: int, refinement: int = 0) -> tuple[Floats, Floats]:
    """Standard normal deviates (node, dimension), and the log of each node's weight. A refinement halves the gaps."""
    if not dimensions:
        return np.zeros((1, 0)), np.zeros(1)
    spacing = _SPACING[dimensions] / 2**refinement
    line = spacing * np.arange(-int(REACH / spacing), int(REACH / spacing) + 1)
    points = np.array(list(itertools.product(line, repeat=dimensions)))
    points = points[np.linalg.norm(points, axis=1) <= REACH]
    density = np.exp(-(points**2).sum(axis=1) / 2)
    return points, np.log(density / density.sum())


def at_nodes(profiles: Profiles, names: tuple[str, ...], points: Floats) -> Profiles:
    """Each profile at each node in turn."""
    if not names:
        return profiles
    deviates = {name: np.tile(points[:, i], len(profiles)) for i, name in enumerate(names)}
    return replace(profiles.take(np.repeat(np.arange(len(profiles)), len(points))), deviates=deviates)
