"""A bare matrix of digits, read without making text of it. Simulations give thousands of these."""

from typing import Any

import numpy as np

from mrdsl.data.dataset import Data
from mrdsl.data.layouts.roles import WIDE
from mrdsl.data.limits import MOST
from mrdsl.data.records import Reading
from mrdsl.data.timeline import Timeline


def from_digits(source: Any) -> Data | None:
    """None wherever there is something to guess or to say: the general reader gives the same, or that."""
    if type(source) is not np.ndarray or source.ndim != 2 or source.dtype.kind not in "iu":
        return None
    rows, occasions = source.shape
    if not (0 < rows <= MOST["rows"] and 1 < occasions <= MOST["occasions"] and source.size <= MOST["cells"]):
        return None
    # A column without a 0 could be a count, and a row with nothing else is left out with a note.
    if source.max() > 9 or source.min(axis=0).any() or not source.any(axis=1).all():
        return None
    present = np.bincount(source.ravel().astype(np.intp, copy=False)) > 0
    columns = f"column 1{',' if occasions == 2 else ' to'} column {occasions}"
    return Data(
        tuple(map(str, present.nonzero()[0].tolist())),
        (present.cumsum(dtype=np.int16) - 1)[source],
        np.ones(rows),
        np.zeros(rows, dtype=bool),
        np.arange(1, rows + 1),
        Timeline(occasions),
        source="the array",
        reading=Reading(WIDE, checked=False, roles=f"history from {columns}; each row one animal; no id"),
    )
