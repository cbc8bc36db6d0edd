"""Finding equal rows."""

from collections.abc import Iterable

import numpy as np

from mrdsl.arrays import Ints, Tensor

_WIDEST_KEY = 2**62
_LISTED = 2**15  # up to this many possible keys, ticking them off is quicker than sorting


def distinct(size: int, keys: Iterable[Tensor]) -> tuple[Ints, Ints]:
    """Rows that agree on every key: the first of each kind, in the keys' order, and the kind of each row.

    A key is a column or a matrix of columns, of floats or of whole numbers from -1 up.
    """
    packed, span = np.zeros(size, dtype=np.int64), 1
    for key in keys:
        for part, base in _whole_parts(key):
            if span * base >= _WIDEST_KEY:
                packed = np.unique(packed, return_inverse=True)[1]
                span = size
            packed, span = packed * base + part, span * base
    if span == 1:
        return packed[:1], packed
    if span > _LISTED:
        return np.unique(packed, return_index=True, return_inverse=True)[1:]
    present, rank = np.zeros(span, dtype=bool), np.empty(span, dtype=int)
    present[packed] = True
    found = present.nonzero()[0]
    rank[found] = np.arange(len(found))
    kind, first = rank[packed], np.full(len(found), size)
    np.minimum.at(first, kind, np.arange(size))
    return first, kind


def _whole_parts(key: Tensor) -> Iterable[tuple[Ints, int]]:
    """A key as columns of numbers from 0, each with a bound that is small enough to pack beside a row number."""
    if key.dtype.kind == "f":
        for column in key.reshape(len(key), -1).T:
            values, index = np.unique(column, return_inverse=True)
            yield index, len(values)
        return
    base = int(key.max(initial=0)) + 2
    if key.ndim == 1:
        yield key.astype(np.int64) + 1, base
        return
    width = max(1, 30 // base.bit_length())
    for part in (key[:, start : start + width] for start in range(0, key.shape[1], width)):
        yield (part.astype(np.int64) + 1) @ base ** np.arange(part.shape[1] - 1, -1, -1), base ** part.shape[1]
