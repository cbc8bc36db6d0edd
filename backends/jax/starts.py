"""Where the search starts, and from how many places."""

from collections.abc import Iterator

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind.design import Role
from mrdsl.bind.problem import Problem
from mrdsl.ir.expressions import Param, walk

from .program import Program

_COSTLY = 2e7


def default_starts(program: Program) -> int:
    """One where the only hidden thing is when an animal entered and died: such likelihoods have one peak."""
    graph = program.layout.graph
    sources = {edge.source for step in graph.steps for edge in step.edges} | {edge.source for edge in graph.sightings}
    if len(sources) <= 1:
        return 1
    costly = program.work > _COSTLY or (program.layout.roles == Role.DEVIATE).any()
    return 3 if costly else 10


def central(problem: Problem) -> Floats:
    layout = problem.layout
    theta = np.where(layout.roles == Role.LOG_SD, np.log(0.5), 0.0)
    theta[layout.places(Role.UNSEEN)] = np.log(1 + problem.seen_by_group / 3)[: len(layout.places(Role.UNSEEN))]
    if layout.graph.entry.form in ("removal", "dirichlet"):
        # At even odds the pool would empty at once, and the later occasions would have no say.
        share = min(0.7, 1.3 * problem.seen_by_group.sum() / problem.pool.sum())
        eta = np.log(share / layout.occasions / len(layout.graph.entry.arrivals))
        weights = [node for site in layout.skeleton.needs.sites if site.kind == "entry" for node in walk(site.expr)]
        for name in {node.name for node in weights if isinstance(node, Param)}:
            design = layout.designs[name]
            if layout.graph.parameter(name).type in ("probability", "simplex") and design.places.size:
                theta[design.places] = np.linalg.lstsq(design.matrices[0], eta * design.applies)[0]
    return theta


def starting_points(problem: Problem, count: int, seed: int) -> Iterator[Floats]:
    """The centre, then points scattered around it."""
    centre = central(problem)
    yield centre
    rng = np.random.default_rng(seed) if count > 1 else None
    for _ in range(count - 1):
        assert rng is not None
        yield centre + rng.normal(0, 1.2, len(centre)) * (problem.layout.roles == Role.COEFFICIENT)
