"""What the chance of being followed adds to -2lnL and to the count of parameters. A spec can leave both out."""

from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind.problem import Problem
from mrdsl.data.records import NOT_LOOKED_FOR
from mrdsl.inference.simulation.chances import log_probabilities
from mrdsl.inference.simulation.truth import Truth

INSEPARABLE = "cannot be parted from the other parameters"


class Censoring(NamedTuple):
    neg2lnl: float = 0.0
    parameters: int = 0


def censoring_part(problem: Problem, theta: Floats) -> tuple[Censoring, list[str]]:
    """And a warning where it cannot be parted from the rest of the likelihood, and so stays in."""
    layout, name = problem.layout, problem.layout.graph.accounts.censoring
    if name is None or problem.flock_of_row is not None:
        return Censoring(), []
    own = np.array([owner == name for owner in layout.owners], dtype=bool)
    elsewhere = np.where(own, theta, np.random.default_rng(0).uniform(-1, 1, len(theta)))
    here, there = (_log_chance_of_censoring(problem, name, point) for point in (theta, elsewhere))
    if not layout.designs[name].random and abs(here - there) <= 1e-7 * (1 + abs(here)):
        return Censoring(-2 * here, int(own.sum())), []
    return Censoring(), [
        f"In this model {name} {INSEPARABLE}, so -2lnL and the count of parameters "
        "include the censoring. Its AICc cannot be compared with that of a model in which they do not."
    ]


def _log_chance_of_censoring(problem: Problem, name: str, theta: Floats) -> float:
    """The log-likelihood, less what it would be had each animal been looked for only when it was followed."""
    layout, histories = problem.layout, problem.histories
    always = Truth(layout, theta, {name: np.ones(len(layout.skeleton.cells[name]))})
    dotted = histories._replace(codes=np.where(histories.codes == 0, NOT_LOOKED_FOR, histories.codes))
    logs = log_probabilities(problem, Truth(layout, theta), histories) - log_probabilities(problem, always, dotted)
    return float(histories.counts @ logs)
