"""Running many independent tasks: in this process, on this machine's cores, or on a Dask cluster."""

import contextlib
import functools
import itertools
import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, TypeVar

from mrdsl.errors import Fault, MrdslError
from mrdsl.progress import one_of_many, progress_bar
from mrdsl.threads import MOST_WORKERS, bounded, thread_bound

Task = TypeVar("Task")
Result = TypeVar("Result")

# XLA sizes its pool by the last two. XLA_FLAGS would do it too, but is part of the key of compiled code on disk.
_THREAD_COUNTS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "RAYON_NUM_THREADS",
    "NPROC",
    "PJRT_NPROC",
)
_SAME_VERSION = "Start the scheduler and the workers from an environment with this version of mrdsl."
_AHEAD = 4  # tasks handed out for each worker
_MOST_DEATHS = 3  # of local workers, with no task finished in between
_CONNECT_SECONDS = 15
_one_at_a_time = threading.Lock()
_inside = threading.local()


def run_tasks(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: str | None = None,
) -> Iterator[tuple[int, Result]]:
    """Yields (place in `tasks`, result) as each finishes, once for each task, even if a worker dies.

    `function` must be importable by name. What it raises is raised here, and the remaining tasks are dropped.
    `progress` labels a bar, which a terminal or a notebook shows."""
    check_workers(workers)
    if not len(tasks):
        return
    if scheduler is not None:
        results = _on_cluster(function, tasks, scheduler)
    elif (count := min(workers or _cores(), len(tasks))) > 1:
        results = _on_processes(function, tasks, count, threads=(workers or _cores()) // count)
    else:
        results = ((place, _here(function, task)) for place, task in enumerate(tasks))
    with contextlib.closing(results):
        yield from results if progress is None else _with_bar(results, progress, len(tasks))


def check_workers(workers: int | None) -> None:
    if workers is not None and not (hasattr(workers, "__index__") and 1 <= workers <= MOST_WORKERS):
        remedy = f"Give a whole number of at least 1, and at most {MOST_WORKERS}."
        raise MrdslError(Fault(f"workers is {workers!r}", None, remedy))


def _with_bar(results: Iterator[Result], label: str, total: int) -> Iterator[Result]:
    with progress_bar(label, total, True, unit="", mininterval=0.2, miniters=1, smoothing=0.05) as bar:
        for result in results:
            yield result
            bar.update()


def _cores() -> int:
    from loky import cpu_count

    return 1 if getattr(_inside, "worker", False) else thread_bound() or cpu_count()


def _here(function: Callable[[Task], Result], task: Task) -> Result:
    with one_of_many():
        return function(task)


def _as_worker(function: Callable[[Task], Result], task: Task, threads: int) -> Result:
    # Models keep caches that are not made for threads, which a Dask worker may have.
    with _one_at_a_time, bounded(threads, blas=False):
        _inside.worker = True
        return function(task)


@functools.cache
def _version() -> str:
    from importlib.metadata import version

    return version("mrdsl")


def _check_version(ours: str, theirs: str) -> None:
    if ours != theirs:
        cause = f"a Dask worker has mrdsl {theirs}, and this is mrdsl {ours}: their numbers could differ"
        raise MrdslError(Fault(cause, None, _SAME_VERSION))


def _as_dask_worker(function: Callable[[Task], Result], task: Task, wanted: str) -> Result:
    """A worker may join at any time, so each task asks."""
    _check_version(wanted, _version())
    return _as_worker(function, task, 1)


def _end_with(parent: int) -> None:
    """A worker must not outlive a command that was killed. Ctrl-C is the command's to handle."""
    import signal

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def _on_processes(
    function: Callable[[Task], Result], tasks: Sequence[Task], count: int, threads: int
) -> Generator[tuple[int, Result], None, None]:
    from concurrent.futures import FIRST_COMPLETED, wait

    from loky import BrokenProcessPool, ProcessPoolExecutor

    left, deaths = dict.fromkeys(range(len(tasks))), 0
    while left:
        environment = dict.fromkeys(_THREAD_COUNTS, "1")
        pool = ProcessPoolExecutor(count, initializer=_end_with, initargs=(os.getpid(),), env=environment)
        waiting, running = iter(list(left)), dict[Any, int]()
        try:
            while left:
                for place in itertools.islice(waiting, _AHEAD * count - len(running)):
                    running[pool.submit(_as_worker, function, tasks[place], threads)] = place
                finished = wait(running, return_when=FIRST_COMPLETED).done
                for future in sorted(finished, key=lambda future: future.exception() is not None):
                    place, result = running.pop(future), future.result()
                    del left[place]
                    deaths = 0
                    yield place, result
        except BrokenProcessPool as error:
            if (deaths := deaths + 1) == _MOST_DEATHS:
                remedy = "They may be out of memory: use fewer --workers. With --workers 1 any other cause will show."
                raise MrdslError(Fault("the worker processes keep dying", None, remedy)) from error
        finally:
            pool.shutdown(kill_workers=bool(left))


@contextlib.contextmanager
def _connect(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise MrdslError(Fault("--scheduler needs Dask", None, 'Install it: pip install "mrdsl[cluster]".')) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError):
        remedy = "Give the address that `dask scheduler` printed, as tcp://HOST:8786."
        raise MrdslError(Fault(f"no Dask scheduler answers at '{address}'", None, remedy)) from None
    # Dask logs tracebacks as it loses a scheduler, of which we tell in a line.
    levels = {logger: logger.level for logger in map(logging.getLogger, ("distributed", "distributed.client"))}
    for logger in levels:
        logger.setLevel(logging.CRITICAL)
    try:
        with client:
            yield client
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def _on_cluster(
    function: Callable[[Task], Result], tasks: Sequence[Task], address: str
) -> Generator[tuple[int, Result], None, None]:
    with _connect(address) as client:
        from concurrent.futures import CancelledError
        from importlib.metadata import version

        from distributed import KilledWorker, as_completed
        from distributed.comm import CommClosedError

        threads = client.nthreads()
        if not threads:
            print(f"Waiting for workers to join {address}.", file=sys.stderr)
        elif max(threads.values()) > 1:
            print("warning: a worker runs one task at a time: use `dask worker --nthreads 1`.", file=sys.stderr)
        waiting, running = iter(range(len(tasks))), dict[Any, int]()
        finished, counted = as_completed(loop=client.loop), time.monotonic()
        try:
            # By a function of Python's own, which a worker with any release can run.
            for theirs in client.run(version, "mrdsl").values():
                _check_version(_version(), theirs)
            while True:
                if time.monotonic() - counted > 5:
                    threads, counted = client.nthreads(), time.monotonic()
                # More than there are workers for, so that a cluster that adapts sees a reason to grow.
                for place in itertools.islice(waiting, max(0, 4 * _AHEAD * (len(threads) + 1) - len(running))):
                    future = client.submit(_as_dask_worker, function, tasks[place], _version(), pure=False)
                    running[future] = place
                    finished.add(future)
                if not running:
                    return
                future = next(finished)
                yield running.pop(future), future.result()
        except KilledWorker:
            remedy = "They may be out of memory: see their logs, and give them more."
            raise MrdslError(Fault("one task has killed several Dask workers", None, remedy)) from None
        except (CancelledError, CommClosedError, ConnectionError, TimeoutError):
            remedy = "See that it is running, and run this again."
            raise MrdslError(Fault(f"the scheduler at '{address}' was lost", None, remedy)) from None
        except (ImportError, RuntimeError) as error:
            if not isinstance(error, ImportError) and "deserializ" not in str(error):
                raise
            raise MrdslError(Fault(f"the cluster cannot load the work: {error}", None, _SAME_VERSION)) from None
