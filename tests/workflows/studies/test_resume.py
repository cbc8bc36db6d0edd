"""Stopping and going on, here and on a real cluster."""

import contextlib
import json
import subprocess
import sys
import time

import pytest
from filelock import FileLock


def done(folder):
    path = folder / "replicates.jsonl"
    return [line for line in path.read_bytes().splitlines(True)[1:] if line.endswith(b"\n")] if path.exists() else []


def estimates(folder):
    return (folder / "estimates.csv").read_text()


def test_results_do_not_depend_on_workers_or_on_the_order_of_work(study, small, tmp_path):
    study(small, out="whole")
    study(small, "--only", "true.phi=0.8", "--replicates", 2, out="parts")
    first = done(tmp_path / "parts")
    assert len(first) == 2
    status, _, errors = study(small, out="parts", workers=2)
    assert status == 0 and "2 replicates are done, and 10 to do" in errors
    assert done(tmp_path / "parts")[:2] == first
    assert estimates(tmp_path / "parts") == estimates(tmp_path / "whole")
    study(small, "--seed", 8, out="other")
    assert estimates(tmp_path / "other") != estimates(tmp_path / "whole")


def test_a_line_cut_short_is_run_again(study, small, tmp_path):
    study(small)
    whole, journal = estimates(tmp_path / "out"), tmp_path / "out" / "replicates.jsonl"
    journal.write_bytes(journal.read_bytes()[:-20])
    assert "11 replicates are done, and 1 to do" in study(small)[2]
    assert estimates(tmp_path / "out") == whole and len(done(tmp_path / "out")) == 12


def test_a_damaged_line_is_named(study, small, tmp_path):
    study(small)
    journal = tmp_path / "out" / "replicates.jsonl"
    journal.write_bytes(journal.read_bytes().replace(b'"fits"', b"fits", 1))
    status, _, errors = study(small)
    assert status == 2 and "replicates.jsonl:2: error" in errors


def test_comments_and_more_replicates_are_the_same_study(study, small):
    study(small)
    status, result, _ = study("# More.\n" + small.replace("replicates = 6", "replicates = 7"))
    assert (status, result["data_sets"]) == (0, 14)


@pytest.mark.parametrize(("old", "new"), [("seed = 7", "seed = 8"), ("150", "151"), ("0.6, 0.8", "0.8, 0.6")])
def test_a_folder_of_another_study_is_refused(study, small, tmp_path, old, new):
    study(small)
    before = {path: path.read_bytes() for path in (tmp_path / "out").glob("[!.]*")}
    status, _, errors = study(small.replace(old, new))
    assert status == 2 and "holds a different study" in errors
    assert {path: path.read_bytes() for path in before} == before


def test_a_changed_spec_is_another_study(study, small, tmp_path):
    (tmp_path / "own.mr").write_text("model own extends cjs\n")
    assert study(small + 'spec = "own.mr"')[0] == 0
    (tmp_path / "own.mr").write_text("model own extends cjs\nconstraints { p = 0.5 }\n")
    assert "holds a different study" in study(small + 'spec = "own.mr"')[2]


def test_a_folder_of_other_files_or_in_use_is_refused(study, small, tmp_path):
    assert "holds files, and no study" in study(small, out=".")[2]
    (tmp_path / "out").mkdir()
    with FileLock(tmp_path / "out" / ".lock"):
        assert "is running in this folder" in study(small)[2]


@contextlib.contextmanager
def started(log, *words):
    with open(log, "ab") as file, subprocess.Popen([sys.executable, *map(str, words)], stdout=file, stderr=file) as p:
        try:
            yield p
        finally:
            p.kill()


def wait_for(condition, *processes):
    for _ in range(30_000):
        if condition():
            return
        assert all(process.poll() is None for process in processes)
        time.sleep(0.01)
    raise TimeoutError


def test_a_cluster_that_loses_a_worker_and_then_the_command(study, small, tmp_path):
    distributed = pytest.importorskip("distributed")
    text = small.replace("replicates = 6", "replicates = 150")
    study(text, out="here")
    out, log, contact = tmp_path / "there", tmp_path / "log", tmp_path / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with contextlib.ExitStack() as stack:

        def start(*words):
            return stack.enter_context(started(log, *words))

        scheduler = start("-m", "dask", "scheduler", "--port", 0, "--scheduler-file", contact, *local)
        wait_for(lambda: contact.exists() and contact.read_text().endswith("}"), scheduler)
        address = json.loads(contact.read_text())["address"]
        own = ["--nthreads", 1, "--no-nanny", "--local-directory", tmp_path / "scratch"]
        workers = [start("-m", "dask", "worker", address, *own, *local) for _ in range(2)]
        with distributed.Client(address) as client:
            client.wait_for_workers(2, timeout=300)
        command = ["-c", "from mrdsl.cli.main import main; raise SystemExit(main())", "study", tmp_path / "study.toml"]
        command += ["--out", out, "--scheduler", address]

        first = start(*command)
        wait_for(lambda: len(done(out)) >= 10, first)
        workers[0].kill()
        so_far = len(done(out))
        wait_for(lambda: len(done(out)) >= so_far + 60, first)
        first.kill()
        first.wait()
        kept = done(out)
        assert len(kept) < 300
        assert start(*command).wait(timeout=600) == 0, log.read_text()

    assert f"{len(kept)} replicates are done, and {300 - len(kept)} to do" in log.read_text()
    assert done(out)[: len(kept)] == kept and len(done(out)) == 300
    assert estimates(out) == estimates(tmp_path / "here")
