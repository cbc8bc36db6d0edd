"""Runs that are read once each."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mrdsl.arrays import Ints
from mrdsl.bind.structure.chain import Runs
from mrdsl.bind.work.blocks import Block

MANY = 256  # runs; with fewer, a pass costs what its steps cost to start


class WholeRuns(NamedTuple):
    """Runs that are read once each: at `end`, for the code that they have there."""

    profile: Ints | None  # None where each run has the profile at its own place
    start: Ints
    state: Ints
    codes: Ints
    end: Ints
    read_run: Ints


AnyRuns = Runs | WholeRuns


def read_once(blocks: Sequence[Block]) -> Sequence[Block]:
    """With a run for each read, where few share one: the pass then keeps nothing by code or by occasion."""
    runs = max(len(block.runs.start) for block in blocks)
    if runs < MANY or max(len(block.runs.read_run) for block in blocks) > 2 * runs:
        return blocks
    return [block._replace(runs=_whole(block.runs)) for block in blocks]


def _whole(runs: Runs) -> Any:
    profile, start, state, codes = (field[runs.read_run] for field in runs[:4])
    each = np.arange(len(codes))
    codes[each, runs.read_time] = runs.read_code
    return WholeRuns(profile, start, state, codes, runs.read_time, each)
