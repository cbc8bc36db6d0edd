"""A chain's edges, sorted into the groups that kernels step through."""

from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Ints
from mrdsl.bind.structure.chain import Chain


class Steps(NamedTuple):
    """An occasion is `stages` steps. Step s takes edge group s, but the look takes the group of its code."""

    states: int
    stages: int
    look: int  # which stage it is
    codes: Ints  # those that some edge has, sorted
    first: Ints  # at group * states + state: the first edge of that group that leaves that state
    edges: Ints  # rows of (source, target, column)

    def groups(self, codes: Ints) -> Ints:
        """The group of each code. One that no edge has gets the look's own group, which is empty."""
        return np.where(np.isin(codes, self.codes), self.stages + np.searchsorted(self.codes, codes), self.look)


def steps_of(chain: Chain, columns: int) -> Steps:
    """Sort the edges, and check them against a table with so many columns."""
    stages = [*([] if chain.entry is None else [chain.entry]), chain.look, *chain.moves]
    look, states = int(chain.entry is not None), len(chain.base)
    codes, code_index = np.unique(chain.look_code, return_inverse=True)
    edges = np.concatenate([np.column_stack(stage) for stage in stages]).astype(np.int64)
    check_range("an edge's state", edges[:, :2], states)
    check_range("an edge's column", edges[:, 2], columns)
    groups = [len(stages) + code_index if s == look else np.full(len(e.source), s) for s, e in enumerate(stages)]
    key = np.concatenate(groups) * states + edges[:, 0]
    order = np.argsort(key, kind="stable")
    first = np.searchsorted(key[order], np.arange((len(stages) + len(codes)) * states + 1))
    return Steps(states, len(stages), look, codes, first, edges[order])


def check_range(what: str, indices: Ints, size: float) -> None:
    """Kernels check no bounds, so every index is checked before it reaches one."""
    if np.size(indices) and not 0 <= np.min(indices) <= np.max(indices) < size:
        raise ValueError(f"{what} is out of range: it must be at least 0 and below {size}")
