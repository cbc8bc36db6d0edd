"""The m-array as a block, for small studies in which every sighting tells the state.

It is what cutting gives, with the empty cells kept: so the data sets of a layout differ in its counts alone."""

import numpy as np

from mrdsl.arrays import Ints
from mrdsl.bind.layout import Layout
from mrdsl.bind.problem import Problem
from mrdsl.bind.structure.chain import Runs
from mrdsl.bind.work.blocks import Block
from mrdsl.bind.work.pieces import revealed
from mrdsl.data.records import NOT_LOOKED_FOR

_MOST_RUNS = 64


def m_array(problem: Problem) -> Block | None:
    layout, histories = problem.layout, problem.histories
    if "m-array" not in layout.memo:
        layout.memo["m-array"] = _empty(layout)
    if layout.memo["m-array"] is None:
        return None
    block, states, state_of = layout.memo["m-array"]
    occasions, codes = layout.occasions, state_of.shape[1]
    ends = histories.codes > 0
    ends[np.arange(len(ends)), histories.end] = True
    row, time = ends.nonzero()
    code, onward = histories.codes[row, time], row[1:] == row[:-1]
    state = state_of[1 * (time == histories.start[row]), code]
    run = (histories.profile[row] * (occasions - 1) + time) * states + state
    read = (run[:-1] * occasions + time[1:]) * codes + code[1:]
    return block._replace(counts=np.bincount(read[onward], histories.counts[row[1:][onward]], len(block.counts)) * 1.0)


def _empty(layout: Layout) -> tuple[Block, int, Ints] | None:
    """The block; the number of states that animals are released in; and, as `revealed`, the place among them."""
    structure, codes, occasions = layout.skeleton.structure, len(layout.graph.codes), layout.occasions
    by_animal = layout.classes.numbers or layout.skeleton.needs.varying_by_animal
    if layout.likelihood != "first_capture" or by_animal or layout.fieldwork.skipped.any() or layout.graph.lost:
        return None
    reveals = revealed(structure)[:, :codes]
    later = np.unique(structure.chain.look_code[structure.chain.look.source < len(structure.chain.base) - 1])
    first = np.flatnonzero(layout.fieldwork.first_seen.any(axis=(0, 1)))
    states = np.union1d(reveals[0, later[later > 0]], reveals[1, first])
    shape = (len(layout.classes), occasions - 1, len(states))
    if states[0] < 0 or not set(first) <= set(structure.certain) or not 0 < np.prod(shape) <= _MOST_RUNS:
        return None
    profile, start, state = np.indices(shape).reshape(3, -1)
    unseen = np.where(np.arange(occasions) == start[:, None], NOT_LOOKED_FOR, 0)
    runs = Runs(profile, start, states[state], unseen, *np.indices((len(start), occasions, codes)).reshape(3, -1))
    block = Block(layout.report_frame, runs, None, None, np.zeros(len(runs.read_run)), np.zeros(1), None, None)
    return block, len(states), np.searchsorted(states, reveals)
