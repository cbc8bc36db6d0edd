"""Progress bars, for where someone is watching. A log file or a pipe gets none."""

import sys
from typing import Any


def _watched() -> bool:
    stream = sys.stderr
    in_notebook = type(stream).__module__.startswith(("ipykernel", "marimo"))
    return in_notebook or (stream is not None and stream.isatty())


def progress_bar(label: str, total: int, wanted: bool, **style: Any) -> Any:
    from tqdm import tqdm

    return tqdm(desc=label, total=total, file=sys.stderr, disable=not (wanted and _watched()), **style)
