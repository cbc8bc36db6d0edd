"""Finding equal rows."""

from collections.abc import Iterable

import numpy as np

from mrdsl.arrays import Ints, Tensor

_WIDEST_KEY = 2**62


def distinct(size: int, keys: Iterable[Tensor]) -> tuple[Ints, Ints]:
    """Rows that agree on every key: the first of each kind, in the keys' order, and the kind of each row.

    A key is a column or a matrix of columns, of floats or of whole numbers from -1 up.
    """
    packed, span = np.zeros(size, dtype=np.int64), 1
    for key in keys:
        matrix = key[:, None] if key.ndim == 1 else key
        for part in _whole_parts(matrix):
            base = int(part.max(initial=0)) + 2
            if span * base ** part.shape[1] >= _WIDEST_KEY:
                packed = np.unique(packed, return_inverse=True)[1]
                span = size
            packed = packed * base ** part.shape[1] + (part + 1) @ base ** np.arange(part.shape[1] - 1, -1, -1)
            span *= base ** part.shape[1]
    _, first, kind = np.unique(packed, return_index=True, return_inverse=True)
    return first, kind


def _whole_parts(matrix: Tensor) -> Iterable[Ints]:
    """A matrix as whole numbers, in slices narrow enough to pack beside a row number."""
    if matrix.dtype.kind == "f":
        for column in matrix.T:
            yield np.unique(column, return_inverse=True)[1][:, None]
        return
    width = max(1, 30 // (int(matrix.max(initial=0)) + 2).bit_length())
    for start in range(0, matrix.shape[1], width):
        yield matrix[:, start : start + width].astype(np.int64)
