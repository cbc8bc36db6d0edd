"""An ordinary value of theta, from which searches start and near which checks are made."""

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind.design import Role
from mrdsl.bind.problem import Problem
from mrdsl.ir.expressions import Param, walk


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
