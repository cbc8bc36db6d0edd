"""Limits on the size of a job, its threads and its progress bars."""

import io
import sys
import threading

import pytest

import mrdsl
from mrdsl import executor
from mrdsl.progress import progress_bar
from mrdsl.threads import bounded, most_threads

SIMULATE = "simulate cjs --occasions 5 --fill -o never.csv"


@pytest.mark.parametrize(
    ("command", "limit"),
    [
        ("fit cjs none.csv --backend pymc --draws 1000000000", "1,000,000"),
        ("fit cjs none.csv --starts 1000000000", "10,000"),
        ("gof cjs none.csv --replicates 1000000000", "100,000"),
        ("pairs none.csv --draws 1000000000", "100,000"),
        (f"{SIMULATE} --animals 1e12", "10,000,000"),
        (f"{SIMULATE} --animals 1e6 --groups flock=1..50", "10,000,000"),
        (f"{SIMULATE} --animals 1 --groups flock=1..1000000000", "100,000"),
        (f"{SIMULATE} --animals 1 --groups flock=9..1", "upwards"),
        (f"{SIMULATE} --animals 1 --groups a=1..9999 --groups b=1..9999", "100,000"),
    ],
)
def test_too_much_is_refused_with_the_limit(cli, tmp_path, monkeypatch, command, limit):
    monkeypatch.chdir(tmp_path)
    status, _, error = cli(*command.split())
    assert status == 2 and limit in error


@pytest.mark.parametrize("options", [{"draws": 10**9}, {"draws": 10**6, "chains": 100}, {"workers": 10**6}])
def test_python_has_the_same_limits(options):
    with pytest.raises(mrdsl.MrdslError, match="at most"):
        mrdsl.load("cjs").fit(["101", "110"], "pymc", **options)


@pytest.mark.parametrize(
    ("traits", "shown"),
    [({}, False), ({"isatty": lambda _: True}, True), ({"__module__": "ipykernel.iostream"}, True)],
)
def test_a_bar_is_for_a_terminal_or_a_notebook(monkeypatch, traits, shown):
    monkeypatch.setattr(sys, "stderr", type("Stream", (io.StringIO,), traits)())
    progress_bar("sampling", 3, True).close()
    assert ("sampling" in sys.stderr.getvalue()) == shown


def test_workers_do_not_multiply_their_threads():
    assert {threads for _, threads in executor.run_tasks(lambda _: most_threads(), range(4), workers=2)} == {1}


def test_a_bound_holds_for_linear_algebra_and_then_ends():
    from threadpoolctl import threadpool_info

    before = most_threads()
    with bounded(1), bounded(8):
        assert most_threads() == 1 and all(pool["num_threads"] == 1 for pool in threadpool_info())
    assert most_threads() == before


def test_one_core_works_through_the_blocks_on_one_thread(monkeypatch):
    from mrdsl.backends.jax import compiling
    from mrdsl.backends.jax.slopes import Compiled

    model = mrdsl.load("cjs").set("phi ~ w")
    plan = {"occasions": 4, "animals": 20_000, "covariates": {"w": "Normal(0, 1)"}, "seed": 1}
    data = model.simulate({"phi": 0.7, "p": 0.6, "phi.w": 0.3}, **plan).data
    used, call = set(), compiling.Compiled.__call__
    monkeypatch.setattr(Compiled, "__call__", lambda *given: used.add(threading.current_thread()) or call(*given))
    assert model.fit(data, cores=1, ci="wald").converged
    assert len(used - {threading.current_thread()}) == 1


def test_a_dask_worker_with_another_version_is_refused(monkeypatch):
    distributed = pytest.importorskip("distributed")
    with pytest.raises(mrdsl.MrdslError, match="this is mrdsl 0.0.1"):  # one that joins late
        executor._as_dask_worker(abs, -1, "0.0.1")
    monkeypatch.setattr(executor, "_version", lambda: "0.0.1")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local) as cluster,
        pytest.raises(mrdsl.MrdslError, match=r"worker has mrdsl \d.*this is mrdsl 0.0.1"),
    ):
        list(executor.run_tasks(abs, [-1], scheduler=cluster.scheduler_address))
