"""Where compiled code is kept between runs."""

import os
from pathlib import Path

from platformdirs import user_cache_path


def cache_folder(name: str) -> Path | None:
    """A writable folder under $MRDSL_CACHE or the user's cache; None where there can be none."""
    try:
        folder = Path(os.environ.get("MRDSL_CACHE") or user_cache_path("mrdsl")) / name
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None
