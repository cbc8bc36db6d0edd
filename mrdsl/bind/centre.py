"""An ordinary value of theta, from which searches start and near which checks are made."""

from collections.abc import Iterable

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind.layout import Layout
from mrdsl.bind.parameters.theta import Role
from mrdsl.bind.problem import Problem
from mrdsl.bind.weights import numeric
from mrdsl.language.ir.evaluate import logistic
from mrdsl.language.ir.expressions import Param, walk
from mrdsl.language.ir.links import LINKS

_LONG = 4  # an interval


def central(problem: Problem) -> Floats:
    layout = problem.layout
    theta = np.zeros(len(layout.roles))
    for random in (random for design in layout.designs.values() for random in design.random):
        theta[random.log_sd] = np.log(0.5 / random.size)
    theta = _with(layout, theta, [own.name for own in layout.graph.parameters if own.link != "logit"], 0.0)
    if layout.likelihood == "full":
        theta[layout.places(Role.UNSEEN)] = np.log(1 + problem.seen_by_group / 3)
    if layout.counting and layout.counting.unseen is not None:
        theta[layout.places(Role.UNSEEN)] = np.log(1 + problem.caught_by_group[layout.counting.possible] / 3)
    if layout.graph.entry.form in ("removal", "dirichlet"):
        # At even odds the pool would empty at once, and the later occasions would have no say.
        share = min(0.7, 1.3 * problem.seen_by_group.sum() / problem.pool.sum())
        weights = [node for site in layout.skeleton.needs.sites if site.kind == "entry" for node in walk(site.expr)]
        names = {node.name for node in weights if isinstance(node, Param)}
        theta = _with(
            layout, theta, names, np.log(share / layout.covariates.time.sessions / len(layout.graph.entry.arrivals))
        )
    if (longest := layout.covariates.time.following.max()) > _LONG:
        for name in sorted(layout.skeleton.needs.rates):
            trials = [_with(layout, theta, [name], sign * np.log(longest)) for sign in (0, 1, -1)]
            theta = max(trials, key=lambda trial: _evenness(layout, trial))
    return theta


def near_central(problem: Problem, step: Floats) -> Floats:
    """The centre plus `step`, which is shortened for each parameter whose link has too little room for it."""
    layout, step = problem.layout, step.copy()
    for parameter in (own for own in layout.graph.parameters if own.link != "logit"):
        name, frame = parameter.name, layout.frame(problem.profiles.some())
        eta = numeric.predictor(step, frame.linear[name]._replace(effects=()), frame.spreads[name].cell)
        step[layout.designs[name].places] /= max(1, abs(eta).max() / LINKS[parameter.link].room)
        for random in layout.designs[name].random:
            step[random.places] *= LINKS[parameter.link].room / 8
    return central(problem) + step


def _with(layout: Layout, theta: Floats, names: Iterable[str], eta: float) -> Floats:
    """With these parameters near `eta` on their link scales; or on the logit scale, if they have another link."""
    theta = theta.copy()
    for name in names:
        design, link = layout.designs[name], layout.graph.parameter(name).link
        own = eta if link == "logit" else LINKS[link].linked(logistic(eta))
        if layout.graph.parameter(name).type != "indicator" and design.places.size:
            theta[design.places] = np.linalg.lstsq(design.matrices[0], own * design.applies)[0]
    return theta


def _evenness(layout: Layout, theta: Floats) -> float:
    """Half a chance a day leaves none after a year, and the search must start where every history has some."""
    skeleton, frame = layout.skeleton, layout.report_frame
    table = numeric.table(skeleton, frame, numeric.at_theta(skeleton, frame, theta))
    return float(np.log(np.maximum(table[layout.reach.possible], 1e-300)).sum())
