"""How many threads may work at once."""

import contextlib
import os
from collections.abc import Iterator

MOST_WORKERS = 4096
_bounds: list[int] = []  # those in force, for the whole process


def thread_bound() -> int | None:
    return min(_bounds, default=None)


def most_threads() -> int:
    """One for each core that this process may use, unless the user asked for fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return thread_bound() or cores


@contextlib.contextmanager
def bounded(count: int | None, blas: bool = True) -> Iterator[None]:
    """Bound our own threads and, with `blas`, those of NumPy's linear algebra. None sets no bound."""
    with contextlib.ExitStack() as stack:
        if count is not None and count < (thread_bound() or count + 1):
            _bounds.append(count)
            stack.callback(_bounds.remove, count)
            if blas and count < (os.cpu_count() or 1):
                from threadpoolctl import threadpool_limits

                stack.enter_context(threadpool_limits(count))
        yield
