"""A folder holds one whole fit, whatever stops a save."""

import errno
import itertools
import json
import os
import signal
import subprocess
import sys

import pytest

from mrdsl import MrdslError
from mrdsl.output.saving.folder import Stored, check_free, replace_fit
from mrdsl.writing import MANIFEST, write_file

OLD = {"fit.json": b"old fit", "data.json": b"old data", "chains.nc": b"old chains"}
NEW = {"fit.json": b"new fit", "data.json": b"new data", "extends-1.mr": b"new spec"}
LAST = {"fit.json": b"last fit"}

# Killed just before its nth call that touches the file system.
KILLED = f"""
import os, signal, sys
from pathlib import Path
from mrdsl.output.saving.folder import replace_fit
import fcntl

left = int(sys.argv[2])

def count(event, arguments):
    global left
    if event in ("open", "os.mkdir", "os.rename", "os.remove", "os.rmdir") and (left := left - 1) < 0:
        os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(count)
replace_fit(Path(sys.argv[1]), {NEW!r})
"""
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


def held(folder):
    stored = Stored(folder)
    return {name: stored.read(name) for name in (OLD if stored.read("fit.json") == OLD["fit.json"] else NEW)}


@posix
def test_a_kill_at_any_step_leaves_one_whole_fit_and_the_next_save_tidies_up(tmp_path):
    found = []
    for step in itertools.count():
        folder = tmp_path / str(step)
        replace_fit(folder, OLD)
        status = subprocess.run([sys.executable, "-c", KILLED, folder, str(step)]).returncode
        found.append(held(folder))
        replace_fit(folder, LAST)
        assert sorted(os.listdir(folder)) == ["fit.json", MANIFEST]
        if status == 0:
            break
        assert status == -signal.SIGKILL
    olds = found.count(OLD)
    assert olds > 5 and len(found) - olds > 5
    assert found == [OLD] * olds + [NEW] * (len(found) - olds)


@pytest.mark.parametrize("files_that_fit", range(len(NEW) + 1))
def test_a_full_disk_leaves_the_earlier_fit(tmp_path, monkeypatch, files_that_fit):
    replace_fit(tmp_path, OLD)
    calls = itertools.count()

    def fsync(_):
        if next(calls) >= files_that_fit:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(MrdslError, match="was not saved: No space"):
        replace_fit(tmp_path, NEW)
    assert held(tmp_path) == OLD
    assert set(os.listdir(tmp_path)) == {*OLD, MANIFEST}


@posix
def test_a_write_that_the_system_cuts_short_leaves_what_was_there(tmp_path):
    import resource

    replace_fit(tmp_path / "fit", OLD)
    write_file(tmp_path / "page.html", b"old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(MrdslError, match="was not saved"):
            replace_fit(tmp_path / "fit", NEW | {"data.json": bytes(5000)})
        with pytest.raises(MrdslError, match="was not written"):
            write_file(tmp_path / "page.html", bytes(5000))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert held(tmp_path / "fit") == OLD
    assert (tmp_path / "page.html").read_bytes() == b"old"
    assert sorted(os.listdir(tmp_path)) == ["fit", "page.html"]


@pytest.mark.parametrize("name", ["thesis.docx", "estimates.csv", MANIFEST])
def test_a_folder_with_other_things_is_refused_and_untouched(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(MrdslError, match=name):
        replace_fit(tmp_path, NEW)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "{}")]


def test_a_file_is_not_a_folder(tmp_path):
    (tmp_path / "file").touch()
    for path in (tmp_path / "file", tmp_path / "file" / "below"):
        with pytest.raises(MrdslError, match="not a folder"):
            check_free(path)


def rewrite_manifest(folder, **changes):
    (folder / MANIFEST).write_text(json.dumps(json.loads((folder / MANIFEST).read_text()) | changes))


def test_a_newer_format_is_neither_read_nor_replaced(tmp_path):
    replace_fit(tmp_path, OLD)
    rewrite_manifest(tmp_path, format=3)
    for use in (Stored, check_free):
        with pytest.raises(MrdslError, match=r"format 3(.|\n)*Upgrade mrdsl"):
            use(tmp_path)


def test_a_manifest_cannot_name_a_file_outside_its_folder(tmp_path):
    replace_fit(tmp_path / "fit", {"fit.json": b""})
    (tmp_path / "mine.txt").touch()
    rewrite_manifest(tmp_path / "fit", files={"fit.json": "", "../mine.txt": ""})
    with pytest.raises(MrdslError, match="damaged"):
        replace_fit(tmp_path / "fit", NEW)
    assert (tmp_path / "mine.txt").exists()


def test_other_line_ends_are_no_damage(tmp_path):
    replace_fit(tmp_path, {"spec.mr": b"a\nb\n"})
    (tmp_path / "spec.mr").write_bytes(b"a\r\nb\r\n")
    assert Stored(tmp_path).text("spec.mr").split() == ["a", "b"]
