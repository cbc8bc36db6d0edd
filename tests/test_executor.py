import math
import os
import subprocess
import sys

import pytest

from mrdsl.errors import MrdslError
from mrdsl.executor import run_tasks


@pytest.mark.parametrize("workers", [1, 2])
def test_each_result_comes_once_with_its_place(workers):
    found = sorted(run_tasks(math.isqrt, [n * n for n in range(40)], workers=workers))
    assert found == [(n, n) for n in range(40)]


def test_one_worker_is_this_process():
    assert list(run_tasks(lambda _: os.getpid(), [0], workers=1)) == [(0, os.getpid())]


def test_workers_have_one_thread():
    assert {value for _, value in run_tasks(os.getenv, ["OMP_NUM_THREADS", "PJRT_NPROC"], workers=2)} == {"1"}


def test_an_error_in_a_task_is_raised():
    with pytest.raises(ValueError, match="nonnegative"):
        list(run_tasks(math.isqrt, [4, -1, 9], workers=2))


def test_a_worker_that_dies_is_replaced(tmp_path):
    def die_once(n):
        if n == 5 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return n

    assert sorted(run_tasks(die_once, range(20), workers=2)) == [(n, n) for n in range(20)]
    assert (tmp_path / "died").exists()


def test_workers_that_always_die_are_an_error():
    with pytest.raises(MrdslError, match="keep dying"):
        list(run_tasks(os._exit, [1, 1], workers=2))


def test_a_script_needs_no_main_guard_and_no_dask(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import sys\n"
        "sys.modules['dask'] = sys.modules['distributed'] = None\n"
        "from mrdsl.executor import run_tasks\n"
        "print(sorted(run_tasks(abs, [-1, -2], workers=2, progress='sizes')))\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert done.stdout == "[(0, 1), (1, 2)]\n"
    assert "sizes" not in done.stderr  # a pipe gets no bar


def test_a_scheduler_without_dask_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(MrdslError, match=r"mrdsl\[cluster\]"):
        list(run_tasks(abs, [1], scheduler="unused"))
