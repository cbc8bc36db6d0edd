"""The numbers present in each session under first_capture, as a census. See bind/counting.py."""

from typing import Any

import numpy as np

from mrdsl.arrays import Floats, Tensor
from mrdsl.bind.counting import chance_caught
from mrdsl.bind.derive.expected import by_group
from mrdsl.bind.derive.scope import Census
from mrdsl.bind.layout import Layout
from mrdsl.bind.parameters.frame import Frame
from mrdsl.bind.problem import Problem

_MOST_MISSED = 1e15


def as_census(layout: Layout, xp: Any, numbers: Tensor) -> Census:
    """From (draw, group, session, kind). All are put down as having entered when their session opens."""
    assert layout.counting is not None
    time, states = layout.covariates.time, np.arange(len(layout.graph.states) + 1)
    opening = 1.0 * (time.membership & time.opens)
    entering = (states == states[-1])[:, None] * (layout.counting.states[:, None, None] == states[:-1])
    nothing = xp.zeros((*numbers.shape[:2], 1))
    by_time = (numbers.transpose(0, 1, 3, 2) @ opening).transpose(0, 1, 3, 2)
    flows = (by_time @ (1.0 * entering).reshape(len(entering), -1)).reshape(*by_time.shape[:3], *entering.shape[1:])
    return Census(flows, nothing, nothing, nothing)


def expected_in_sessions(problem: Problem, table: Floats, frame: Frame, thetas: Floats | None) -> Census:
    """`table` is (draw, profile, occasion, column). With `thetas`, those missed are its parameters where it has any."""
    counting = problem.layout.counting
    assert counting is not None
    if counting.unseen is not None and thetas is not None:
        numbers = problem.caught_by_group + np.exp(thetas[:, counting.unseen]) * counting.possible
    else:
        caught = problem.caught()
        numbers = by_group(problem, caught / np.where(caught > 0, chance_caught(table, frame, counting), 1))
    return as_census(problem.layout, np, numbers)


def drawn_in_sessions(
    problem: Problem, table: Floats, frame: Frame, thetas: Floats, rng: np.random.Generator
) -> Census:
    """Those missed are drawn, with the prior 1/N. Fills them in where `thetas` has places for them."""
    counting, caught = problem.layout.counting, problem.caught()
    assert counting is not None
    chance = chance_caught(table, frame, counting).clip(np.maximum(caught, 1) / _MOST_MISSED, 1)
    missed = by_group(problem, rng.negative_binomial(np.maximum(caught, 1e-300), chance) * (caught > 0))
    counting.put_missed(thetas, missed)
    return as_census(problem.layout, np, problem.caught_by_group + missed)
