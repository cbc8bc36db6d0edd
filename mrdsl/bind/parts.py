"""Groups of animals that share no parameter are separate problems."""

import numpy as np

from mrdsl.arrays import Bools, Ints
from mrdsl.bind.layout import Layout
from mrdsl.bind.parameters.theta import Role


def connected(linked: Bools) -> list[Ints]:
    """The sets of rows of a symmetric matrix that no chain of links joins."""
    left, parts = np.ones(len(linked), dtype=bool), []
    for row in range(len(linked)):
        found = [np.array([row] if left[row] else [], dtype=int)]
        while found[-1].size:
            left[found[-1]] = False
            found.append(np.flatnonzero(linked[found[-1]].any(axis=0) & left))
        parts += [np.sort(np.concatenate(found))] * bool(found[0].size)
    return parts


def separate_parts(layout: Layout) -> Ints:
    """For each entry of theta, a number. No animal's likelihood depends on two entries that differ in it."""
    if "parts" not in layout.memo:
        layout.memo["parts"] = np.zeros(len(layout.roles), dtype=int)
        if len(layout.classes) > 1 and not (layout.deviates or layout.profiles or layout.skeleton.needs.shares):
            reads = _read_by_class(layout)
            for number, classes in enumerate(connected(reads @ reads.T > 0)):
                layout.memo["parts"][reads[classes].any(axis=0)] = number
    return layout.memo["parts"]


def _read_by_class(layout: Layout) -> np.ndarray:
    """(class, entry of theta): 1 where the entry bears on the class."""
    reads = np.zeros((len(layout.classes), len(layout.roles)), dtype=np.float32)
    for name, design in layout.designs.items():
        filled = np.asarray(design.matrices.any(axis=0))
        reads[:, design.places] = [filled[np.unique(cells)].any(axis=0) for cells in layout.skeleton.cells[name].index]
    unseen = layout.places(Role.UNSEEN)
    group = np.nonzero(layout.counting.possible)[0] if layout.counting else np.arange(layout.group_count)
    reads[:, unseen] = layout.group_of_class[:, None] == group[: len(unseen)]
    return reads
