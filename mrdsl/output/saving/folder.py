"""The folder of a saved fit, which holds one whole fit at every moment.

A new fit is written to WRITING, and becomes the folder's fit when that is renamed to ARRIVING. Its files then move up,
the manifest last. A reader looks in ARRIVING first, and the next writer finishes a move that was cut short.
"""

import contextlib
import hashlib
import json
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path

from mrdsl.errors import MrdslError, listing
from mrdsl.writing import MANIFEST, SAVED_FIT, check_replaceable, refusal, write_to_disk

FORMAT = 2
WRITING, ARRIVING = ".mrdsl-writing", ".mrdsl-arriving"
_OF_A_FIT = re.compile(r"(spec|extends-\d+)\.mr|(fit|data|estimates)\.json|estimates\.csv|(chains|draws)\.nc", re.I)
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}  # what file managers leave


def damaged(path: Path, how: str) -> MrdslError:
    return refusal(path, f"this saved fit is damaged: {how}", "Restore the folder from a copy, or fit the model again.")


def _checksum(name: str, content: bytes) -> str:
    """Version control may change the line ends of text, which does no harm."""
    return hashlib.sha256(content if name.endswith(".nc") else content.replace(b"\r\n", b"\n")).hexdigest()


def _listed(folder: Path) -> dict[str, str]:
    """The checksum of each file that the manifest here lists; none if there is no manifest."""
    path = folder / MANIFEST
    if not path.exists():
        return {}
    try:
        manifest = json.loads(path.read_bytes())
    except ValueError:
        raise damaged(path, "this file is not JSON") from None
    if not isinstance(manifest, dict) or manifest.get("kind") != SAVED_FIT:
        raise refusal(path, "this is not the manifest of a fit that mrdsl saved", "Name another folder.")
    version, files = manifest.get("format"), manifest.get("files")
    if isinstance(version, int) and version > FORMAT:
        cause = f"this fit was saved in format {version}, and this mrdsl knows formats up to {FORMAT}"
        raise refusal(folder, cause, "Upgrade mrdsl.")
    if (
        version not in range(1, FORMAT + 1)
        or not isinstance(files, dict)
        or not all(re.fullmatch(r"[\w-]+\.\w+", n) for n in files)
    ):
        raise damaged(path, "its format or its list of files makes no sense")
    return files


class Stored:
    """The files of the fit in a folder."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._checksums = folder, _listed(folder / ARRIVING) or _listed(folder)
        if not self._checksums:
            cause = f"there is no saved fit here: no {MANIFEST}" if folder.is_dir() else "there is no such folder"
            cause = "this is a file, not the folder of a saved fit" if folder.is_file() else cause
            raise refusal(folder, cause, "Name a folder written by `mrdsl fit ... --out DIR` or by fit.save(DIR).")

    def read(self, name: str) -> bytes:
        """Raises unless the file is as it was saved."""
        path = self.folder / ARRIVING / name
        path = path if path.exists() else self.folder / name
        if name not in self._checksums or not path.is_file():
            raise damaged(path, "this file is missing")
        if _checksum(name, content := path.read_bytes()) != self._checksums[name]:
            raise damaged(path, "this file has changed since it was saved")
        return content

    def text(self, name: str) -> str:
        return self.read(name).decode(errors="surrogateescape")


def check_free(folder: Path) -> None:
    """Raises unless a fit can be saved here: the folder is new, or empty but for reports, or holds a saved fit."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise refusal(existing, "this is not a folder, so a fit cannot be saved in it", "Name a new or empty folder.")
    if existing == folder:
        _check_contents(folder)
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise refusal(existing, f"nothing can be written here: {error.strerror}", "Name another folder.") from None


def _check_contents(folder: Path) -> None:
    fit = {*_listed(folder), *_listed(folder / ARRIVING)}
    others = sorted(set(os.listdir(folder)) - {MANIFEST, WRITING, ARRIVING, *_LITTER, *fit})
    if fit:
        # What the user keeps beside a fit is left alone, unless a new fit could need its name.
        others = [name for name in others if _OF_A_FIT.fullmatch(name)]
    else:
        others = [name for name in others if name not in reports_in(folder)]
    if others:
        cause = f"this folder holds what is not part of a saved fit: {listing(others, 5)}"
        raise refusal(folder, cause, "Name a new or empty folder, or move those out of it.")
    # Every file is tried before any is replaced, so that one which Excel holds open leaves the old fit whole.
    for name in sorted({MANIFEST, *fit}):
        check_replaceable(folder / name)


def reports_in(folder: Path) -> list[str]:
    return sorted(path.name for path in folder.iterdir() if path.suffix.lower() in (".html", ".htm"))


def replace_fit(folder: Path, files: Mapping[str, bytes]) -> None:
    checksums = {name: _checksum(name, content) for name, content in files.items()}
    manifest = json.dumps({"format": FORMAT, "kind": SAVED_FIT, "files": checksums}, indent=1) + "\n"
    check_free(folder)
    folder.mkdir(parents=True, exist_ok=True)
    writing = folder / WRITING
    with _alone_in(folder):
        _move_up(folder)
        shutil.rmtree(writing, ignore_errors=True)
        try:
            writing.mkdir()
            for name, content in {**files, MANIFEST: manifest.encode()}.items():
                write_to_disk(writing / name, content)
            _flush(writing)
            os.replace(writing, folder / ARRIVING)
        except OSError as error:
            remedy = "Any fit that was there before is as it was. Make room on the disk, or name another folder."
            raise refusal(folder, f"the fit was not saved: {error.strerror or error}", remedy) from None
        finally:
            shutil.rmtree(writing, ignore_errors=True)
        _move_up(folder)


def _move_up(folder: Path) -> None:
    try:
        _move_files_up(folder)
    except OSError as error:
        cause = f"the new fit is saved, but not all its files could be moved out of {ARRIVING}: {error.strerror}"
        remedy = "mrdsl opens it as it is. To put the files in place, close any that is open, and save again."
        raise refusal(folder, cause, remedy) from None


def _move_files_up(folder: Path) -> None:
    arriving = folder / ARRIVING
    if new := _listed(arriving):
        _flush(folder)
        for name in _listed(folder).keys() - new.keys():
            (folder / name).unlink(missing_ok=True)
        for name in (name for name in new if (arriving / name).exists()):
            os.replace(arriving / name, folder / name)
        _flush(folder)
        os.replace(arriving / MANIFEST, folder / MANIFEST)
    shutil.rmtree(arriving, ignore_errors=True)


def _flush(folder: Path) -> None:
    with contextlib.suppress(OSError), _opened(folder) as handle:  # not every system can flush a folder
        os.fsync(handle)


@contextlib.contextmanager
def _opened(folder: Path) -> Iterator[int]:
    handle = os.open(folder, os.O_RDONLY)
    try:
        yield handle
    finally:
        os.close(handle)


@contextlib.contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Writers to one folder take turns, where the system can lock one."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    with _opened(folder) as handle:
        with contextlib.suppress(OSError):
            fcntl.flock(handle, fcntl.LOCK_EX)
        yield
