"""Where the search starts, and from how many places."""

from collections.abc import Iterator

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind.centre import central, near_central
from mrdsl.bind.parameters.theta import Role
from mrdsl.bind.problem import Problem

from .program import Program

_COSTLY = 2e7


def default_starts(program: Program) -> int:
    """One will do where the only hidden thing is when an animal entered and died, unless two parameters have slopes:
    an animal that is not seen again may have died or been missed, and each account can have a peak of its own."""
    graph = program.layout.graph
    sources = {edge.source for step in graph.steps for edge in step.edges} | {edge.source for edge in graph.sightings}
    with_slopes = sum(design.has_slopes for design in program.layout.designs.values())
    if len(sources) <= 1 and with_slopes <= 1:
        return 1
    costly = program.work > _COSTLY or (program.layout.roles == Role.DEVIATE).any()
    return 3 if costly else 10


def starting_points(problem: Problem, count: int, seed: int) -> Iterator[Floats]:
    """The centre, then points scattered around it."""
    centre = central(problem)
    yield centre
    rng = np.random.default_rng(seed) if count > 1 else None
    for _ in range(count - 1):
        assert rng is not None
        yield near_central(problem, rng.normal(0, 1.2, len(centre)) * (problem.layout.roles == Role.COEFFICIENT))
