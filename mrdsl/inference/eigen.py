"""Linear algebra that takes the parts of a large matrix one at a time."""

import numpy as np

from mrdsl.arrays import Bools, Floats
from mrdsl.bind.parts import connected

_SMALL = 100  # rows; with fewer, to look for parts costs more than it saves


def eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """As NumPy's."""
    if len(matrix) <= _SMALL:
        return np.linalg.eigh(matrix)
    parts = [(rows, *np.linalg.eigh(matrix[np.ix_(rows, rows)])) for rows in connected(matrix != 0)]
    values = np.concatenate([own for _, own, _ in parts])
    column, axes, done = np.argsort(np.argsort(values)), np.zeros(matrix.shape), 0
    for rows, _, own in parts:
        axes[np.ix_(rows, column[done : done + len(rows)])] = own
        done += len(rows)
    return np.sort(values), axes


def lengths(matrix: Floats, columns: Bools | None = None) -> Floats:
    """Of each row, in these columns. NumPy's norm would copy the matrix."""
    own = matrix if columns is None or columns.all() else matrix[:, columns]
    return np.sqrt(np.einsum("rc,rc->r", own, own))


def times(sparse: Floats, other: Floats) -> Floats:
    """The product, where the first has few entries that are not 0."""
    if sparse.size * other.shape[1] < 2e9 or np.count_nonzero(sparse) > sparse.size / 30:
        return sparse @ other
    from scipy.sparse import csr_array

    return csr_array(sparse) @ other


def null_directions(matrix: Floats, tolerance: float) -> Floats:
    """As columns: where the singular value is under `tolerance` times the largest. No column is longer than 1."""
    size = matrix.shape[1]
    if size <= 6 * _SMALL:
        candidates, largest = np.eye(size), 1.0
    else:
        from scipy.linalg import lapack, solve_triangular

        # Cholesky's method with pivots is quick, and too coarse to settle it. It finds the few directions in doubt.
        triangle, order, rank, _ = lapack.dpstrf((matrix.T @ matrix).T, tol=1e-7, overwrite_a=True)
        if rank == size:
            return np.zeros((size, 0))
        candidates = np.zeros((size, size - rank))
        candidates[order - 1] = np.vstack(
            [-solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:]), np.eye(size - rank)]
        )
        candidates = np.linalg.qr(candidates)[0]
        matrix, largest = matrix @ candidates, np.sqrt(size)
    _, singular, directions = np.linalg.svd(matrix, full_matrices=False)
    return candidates @ directions[singular <= tolerance * max(singular[0], largest)].T
