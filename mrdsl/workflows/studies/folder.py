"""The folder of a study: whose it is, and a journal with a line for each finished replicate."""

import contextlib
import json
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from filelock import FileLock, Timeout

from mrdsl.errors import Fault, MrdslError, Span
from mrdsl.workflows.studies.replicate import Record
from mrdsl.workflows.studies.study import Study

JOURNAL = "replicates.jsonl"
_LOCK = ".lock"
_SYNC_SECONDS = 5


class Journal:
    """Its first line names the study. Lines are only ever added, so a kill can spoil none but the last."""

    def __init__(self, file: BinaryIO, records: list[Record]) -> None:
        self._file, self.records, self._synced = file, records, time.monotonic()

    def add(self, record: Record) -> None:
        self._file.write(_line(record))
        self._file.flush()
        self.records.append(record)
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()


def _line(value: Record) -> bytes:
    return json.dumps(value, separators=(",", ":"), allow_nan=False).encode() + b"\n"


def _refuse(folder: Path, cause: str, remedy: str) -> MrdslError:
    return MrdslError(Fault(cause, Span(str(folder)), remedy))


@contextlib.contextmanager
def open_journal(folder: Path, study: Study) -> Iterator[Journal]:
    path = folder / JOURNAL
    folder.mkdir(parents=True, exist_ok=True)
    if not path.exists() and any(not entry.name.startswith(".") for entry in folder.iterdir()):
        raise _refuse(folder, "this folder holds files, and no study", "Give --out a new or empty folder.")
    lock = FileLock(folder / _LOCK)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise _refuse(folder, "a study is running in this folder", "Wait for it, or stop it and run again.") from None
    try:
        with open(path, "a+b") as file:
            yield Journal(file, _resume(file, path, study))
    finally:
        lock.release()


def _resume(file: BinaryIO, path: Path, study: Study) -> list[Record]:
    file.seek(0)
    lines = [line for line in file if line.endswith(b"\n")]
    if not lines:
        lines = [_line({"format": 1, "study": study.file.path.name, "fingerprint": study.recipe.fingerprint})]
        file.truncate(0)
        file.write(lines[0])
        file.flush()
    heading = _parse(path, 1, lines[0], {"format", "fingerprint"})
    if heading["format"] != 1 or heading["fingerprint"] not in (study.recipe.fingerprint, *study.earlier_fingerprints):
        cause = f"this folder holds a different study, begun from {heading.get('study')}"
        remedy = "Give --out a new folder. To go on here, only `replicates` may change: not the seed, nor any spec."
        raise _refuse(path.parent, cause, remedy)
    keys = {"point", "replicate", "cpu_seconds", "fits"}
    records = [_parse(path, number, line, keys) for number, line in enumerate(lines[1:], 2)]
    file.truncate(sum(map(len, lines)))
    return list({(record["point"], record["replicate"]): record for record in records}.values())


def _parse(path: Path, number: int, line: bytes, keys: set[str]) -> Record:
    with contextlib.suppress(ValueError):
        if isinstance(value := json.loads(line), dict) and value.keys() >= keys:
            return value
    remedy = "Delete the line, and its replicate will be run again." if number > 1 else "Give --out a new folder."
    raise MrdslError(Fault("this line is damaged", Span(str(path), number), remedy))
