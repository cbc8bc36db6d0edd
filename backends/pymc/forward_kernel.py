"""The scaled forward pass and its adjoint, driven by a plan that is one array of integers."""

import math
from typing import Any

import numpy as np
from numba import types

from mrdsl.arrays import Ints
from mrdsl.bind.structure.chain import Chain, Runs

from .jit import FLOATS, INTS, advance, c_kernel
from .steps import check_range, steps_of

# A plan's header: sizes, then where in the plan each array begins.
READS, WORK, KEPT, PROFILES, OCCASIONS, COLUMNS, _STATES, _STAGES, _LOOK, _RUNS = range(10)
_FIRST_EDGE, _EDGES, _RUN_ROWS, _GROUPS, _READ_ROWS, _HEADER = range(10, 16)
# Up to this many floats, every run's masses are kept for the adjoint. Beyond it, they are worked out again.
_MOST_KEPT = 1 << 18
_SMALL, _LARGE = 1e-20, 1e20


def make_plan(chain: Chain, runs: Runs) -> Ints:
    """Pack a chain and its runs. The header's PROFILES and COLUMNS are the least that a table must have."""
    steps = steps_of(chain, np.iinfo(np.int64).max)
    count, occasions = runs.codes.shape
    read_run, read_time = np.asarray(runs.read_run, np.int64), np.asarray(runs.read_time, np.int64)
    check_range("a run's profile", runs.profile, math.inf)
    check_range("a run's state", runs.state, steps.states)
    check_range("a read's run", read_run, count)
    check_range("a read's time", read_time, occasions)
    check_range("a run's start", runs.start[read_run], occasions)
    check_range("the time from a run's start to its read", read_time - runs.start[read_run], occasions)
    if np.any(np.diff(read_run * occasions + read_time) < 0):
        raise ValueError("reads must be sorted by run, then by time")

    used, first_read, reads = np.unique(read_run, return_index=True, return_counts=True)
    length = read_time[first_read + reads - 1] - runs.start[used] + 1
    room = (length * steps.stages + 1) * (steps.states + 1)
    kept = room.sum() <= _MOST_KEPT
    trail = 2 * steps.states + (np.cumsum(room) - room) * kept
    parts = [
        steps.first[:: steps.states],
        steps.edges,
        np.column_stack([runs.profile[used], runs.start[used], runs.state[used], first_read, reads, trail]),
        steps.groups(runs.codes[used]),
        np.column_stack([read_time, steps.groups(runs.read_code)]),
    ]
    work = (trail + room).max(initial=0)
    needs = [np.max(runs.profile[used], initial=0) + 1, occasions, steps.edges[:, 2].max(initial=0) + 1]
    header = [len(read_run), work, kept, *needs, steps.states, steps.stages, steps.look, len(used)]
    offsets = _HEADER + np.cumsum([0, *(part.size for part in parts[:-1])])
    return np.concatenate([header, offsets, *(part.ravel() for part in parts)]).astype(np.int64)


def check_table(plan: Ints, shape: tuple[int, ...]) -> None:
    """Refuse a table that the plan would read beyond."""
    if shape[0] < plan[PROFILES] or shape[1] != plan[OCCASIONS] or shape[2] < plan[COLUMNS]:
        raise ValueError("the table of weights does not have the shape that the chain and its runs need")


@c_kernel(INTS, types.int64, FLOATS, FLOATS, FLOATS, FLOATS, FLOATS, types.int64, types.int64)
def sweep_runs(
    plan: Any, columns: int, table: Any, reads: Any, upstream: Any, gradient: Any, work: Any, ahead: int, back: int
) -> int:
    """If `ahead`, fill `reads`. If `back`, add to `gradient`; that needs `ahead` too, unless the masses were KEPT.

    A run's trail in `work` has a row for each step: the masses before it, then what its result was divided by. No read
    depends on those divisors, so the adjoint takes them as constants, and they are needed only near under- or overflow.
    """
    states, stages, look, occasions = plan[_STATES], plan[_STAGES], plan[_LOOK], plan[OCCASIONS]
    first_edge, edges = advance(plan, plan[_FIRST_EDGE]), advance(plan, plan[_EDGES])
    read_rows = advance(plan, plan[_READ_ROWS])
    width = states + 1
    for run in range(plan[_RUNS]):
        row = advance(plan, plan[_RUN_ROWS] + 6 * run)
        groups = advance(plan, plan[_GROUPS] + occasions * run)
        origin, start, first_read, end_read = row[0] * occasions * columns, row[1], row[3], row[3] + row[4]
        trail = advance(work, row[5])

        if ahead:
            mass = trail
            for i in range(states):
                mass[i] = 0.0
            mass[row[2]] = 1.0
            log_scale, read, time, stage = 0.0, first_read, start, 0
            while True:
                weight = advance(table, origin + time * columns)
                group = stage
                if stage == look:
                    while read < end_read and read_rows[2 * read] == time:
                        group = read_rows[2 * read + 1]
                        total = 0.0
                        for e in range(first_edge[group], first_edge[group + 1]):
                            total += mass[edges[3 * e]] * weight[edges[3 * e + 2]]
                        reads[read] = math.log(total) + log_scale
                        read += 1
                    if read == end_read:
                        break
                    group = groups[time]
                after = advance(mass, width)
                for i in range(states):
                    after[i] = 0.0
                total = 0.0
                for e in range(first_edge[group], first_edge[group + 1]):
                    flow = mass[edges[3 * e]] * weight[edges[3 * e + 2]]
                    after[edges[3 * e + 1]] += flow
                    total += flow
                mass[states] = 1.0
                if 0.0 < total < _SMALL or total > _LARGE:
                    for i in range(states):
                        after[i] /= total
                    mass[states] = total
                    log_scale += math.log(total)
                mass = after
                stage += 1
                if stage == stages:
                    time, stage = time + 1, 0

        if back:
            read = end_read - 1
            while read >= first_read and upstream[read] == 0.0:
                read -= 1
            if read < first_read:
                continue
            pull, earlier = work, advance(work, states)
            for i in range(states):
                pull[i] = 0.0
            time, stage = read_rows[2 * read], look
            mass = advance(trail, ((time - start) * stages + look) * width)
            while True:
                weight, slope = advance(table, origin + time * columns), advance(gradient, origin + time * columns)
                while stage == look and read >= first_read and read_rows[2 * read] == time:
                    group = read_rows[2 * read + 1]
                    total = 0.0
                    for e in range(first_edge[group], first_edge[group + 1]):
                        total += mass[edges[3 * e]] * weight[edges[3 * e + 2]]
                    if upstream[read] != 0.0 and total != 0.0:
                        share = upstream[read] / total
                        for e in range(first_edge[group], first_edge[group + 1]):
                            pull[edges[3 * e]] += share * weight[edges[3 * e + 2]]
                            slope[edges[3 * e + 2]] += share * mass[edges[3 * e]]
                    read -= 1
                if stage == 0:
                    if time == start:
                        break
                    time, stage = time - 1, stages
                    weight, slope = advance(weight, -columns), advance(slope, -columns)
                stage -= 1
                mass = advance(mass, -width)
                group = groups[time] if stage == look else stage
                if mass[states] != 1.0:
                    for i in range(states):
                        pull[i] /= mass[states]
                for i in range(states):
                    earlier[i] = 0.0
                for e in range(first_edge[group], first_edge[group + 1]):
                    source, column, share = edges[3 * e], edges[3 * e + 2], pull[edges[3 * e + 1]]
                    # The pull on a state that has no mass can overflow in a long run.
                    earlier[source] += share * weight[column] if weight[column] != 0.0 else 0.0
                    slope[column] += share * mass[source] if mass[source] != 0.0 else 0.0
                pull, earlier = earlier, pull
    return 0
