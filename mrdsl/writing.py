"""The one writer. It spares a command's inputs and saved fits, and replaces a file only once the new one is whole."""

import contextlib
import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path

from mrdsl.errors import Fault, MrdslError, Span

MANIFEST, SAVED_FIT = "manifest.json", "mrdsl fit"  # the file that marks the folder of a saved fit, and its `kind`
_inputs: ContextVar[list[str] | None] = ContextVar("inputs", default=None)


def refusal(path: Path, cause: str, remedy: str) -> MrdslError:
    return MrdslError(Fault(cause, Span(str(path)), remedy))


@contextlib.contextmanager
def one_command() -> Iterator[None]:
    """Within this, no file that was given to `spare` can be written."""
    token = _inputs.set([])
    try:
        yield
    finally:
        _inputs.reset(token)


def spare(*paths: str | os.PathLike[str]) -> None:
    """Mark files as inputs of the command that is running."""
    if (inputs := _inputs.get()) is not None:
        inputs += [os.fspath(path) for path in paths if os.path.isfile(path)]


def write_file(path: Path, content: bytes) -> None:
    """Afterwards the file is whole, or is as it was."""
    check_file(path)
    if path.exists() and not path.is_file():  # a pipe or a device
        path.write_bytes(content)
        return
    target = path.resolve()
    draft = target.with_name(f".mrdsl-{os.urandom(8).hex()}")
    try:
        write_to_disk(draft, content)
        with contextlib.suppress(OSError):  # a private file stays private
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise refusal(path, f"this was not written: {error.strerror}", "Check the disk and the permissions.") from None
    finally:
        draft.unlink(missing_ok=True)


def write_files(contents: Mapping[Path, bytes]) -> None:
    """Files that belong together: if one must be refused, none is written."""
    for path in contents:
        check_file(path)
    for path, content in contents.items():
        write_file(path, content)


def write_to_disk(path: Path, content: bytes) -> None:
    with open(path, "wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def check_file(path: Path) -> None:
    """Raises unless `write_file` may write here. A long command asks before it starts."""
    if path.is_dir():
        raise refusal(path, "this is a folder", "Name a file.")
    if not path.parent.is_dir():
        raise refusal(path, f"there is no folder {path.parent}", "Make it, or name another file.")
    check_replaceable(path)
    if _is_part_of_fit(path):
        raise refusal(path, "this is part of a saved fit, which writing it would damage", "Write somewhere else.")
    if path.is_file() and not os.access(path, os.W_OK):
        raise refusal(path, "this file is read-only", "Name another file.")


def check_replaceable(path: Path) -> None:
    """Raises if a file is an input of the command, or if another program holds it open."""
    if not path.is_file():
        return
    if any(os.path.isfile(read) and os.path.samefile(read, path) for read in _inputs.get() or ()):
        raise refusal(path, "this command reads this file, and would overwrite it", "Write somewhere else.")
    try:
        os.replace(path, path)  # changes nothing; Windows refuses it for a file that is open
    except OSError as error:
        remedy = "If Excel or another program has it open, close it there. Nothing was changed."
        raise refusal(path, f"this cannot be replaced: {error.strerror}", remedy) from None


def _is_part_of_fit(path: Path) -> bool:
    target = path.resolve()
    try:
        manifest = json.loads(target.with_name(MANIFEST).read_bytes())
        names = [MANIFEST, *manifest["files"]] if manifest["kind"] == SAVED_FIT else []
    except (OSError, ValueError, KeyError, TypeError):
        return False
    # Windows and macOS take Data.json for data.json.
    return target.name.casefold() in names
