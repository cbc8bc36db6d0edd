"""Where compiled code is kept between runs."""

import contextlib
import hashlib
import os
import re
import uuid
from pathlib import Path

from platformdirs import user_cache_path

_CHECKSUM = 32  # bytes


def cache_folder(name: str) -> Path | None:
    """A writable folder under $MRDSL_CACHE or the user's cache; None where there can be none."""
    try:
        folder = Path(os.environ.get("MRDSL_CACHE") or user_cache_path("mrdsl")) / name
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None


def cache_file(folder: str, key: str) -> Path | None:
    """`key` holds all that the content depends on."""
    found = cache_folder(folder)
    return found and found / hashlib.sha256(key.encode(errors="backslashreplace")).hexdigest()


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


def read_cached(path: Path | None) -> bytes | None:
    """None if the file is missing or damaged."""
    with contextlib.suppress(OSError):
        if path and (stored := path.read_bytes())[:_CHECKSUM] == _checksum(path, stored[_CHECKSUM:]):
            return stored[_CHECKSUM:]
    return None


def prune(folder: Path, most_bytes: int) -> None:
    """Delete the oldest of our files until they fit. A file is ours only if its name and its checksum both say so."""
    named = [path for path in folder.iterdir() if re.fullmatch("[0-9a-f]{64}", path.name) and path.is_file()]
    excess = sum(path.stat().st_size for path in named) - most_bytes
    for path in sorted(named, key=os.path.getmtime):
        if excess <= 0:
            break
        excess -= path.stat().st_size
        if read_cached(path) is not None:
            path.unlink()


def write_cached(path: Path, payload: bytes) -> None:
    """By a rename, so that a reader never meets half a file. A failure only costs time."""
    draft = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        draft.write_bytes(_checksum(path, payload) + payload)
        os.replace(draft, path)
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()
