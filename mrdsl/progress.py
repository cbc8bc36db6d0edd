"""Progress bars and Ctrl-C, for where someone is watching. A log file or a pipe gets no bar."""

import contextlib
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

PATIENCE = 2.0  # seconds
_in_batch = ContextVar("in_batch", default=False)


@contextlib.contextmanager
def one_of_many() -> Iterator[None]:
    token = _in_batch.set(True)
    try:
        yield
    finally:
        _in_batch.reset(token)


def skippable() -> contextlib.AbstractContextManager[None]:
    """Ctrl-C skips the rest of this work. But in one task of many, it is meant to stop them all."""
    return contextlib.nullcontext() if _in_batch.get() else contextlib.suppress(KeyboardInterrupt)


def _watched() -> bool:
    stream = sys.stderr
    in_notebook = type(stream).__module__.startswith(("ipykernel", "marimo"))
    return in_notebook or (stream is not None and stream.isatty())


def progress_bar(label: str, total: int, wanted: bool, **style: Any) -> Any:
    from tqdm import tqdm

    return tqdm(desc=label, total=total, file=sys.stderr, disable=not (wanted and _watched()), **style)


@contextlib.contextmanager
def stages(title: str, wanted: bool) -> Iterator[Callable[[str], None]]:
    """Gives a function that names the stage in hand. Once the work has been long, one line shows it, and the time."""
    stage, done, began, stream = [""], threading.Event(), time.monotonic(), sys.stderr

    def show() -> None:
        width = 0
        while not done.wait(0.25 if width else PATIENCE):
            line = f"{title}: {stage[0]} ({time.monotonic() - began:.0f} s)"[: shutil.get_terminal_size().columns - 1]
            print(f"\r{line:{width}}", end="", file=stream, flush=True)
            width = len(line)
        print(f"\r{'':{width}}\r" if width else "", end="", file=stream, flush=True)

    # A thread of its own, since compiled code and the compiler give no chance to print.
    watcher = threading.Thread(target=show, daemon=True) if wanted and _watched() else None
    if watcher:
        watcher.start()
    try:
        yield lambda words: stage.__setitem__(0, words)
    finally:
        if watcher:
            done.set()
            watcher.join()
