"""The cache touches only its own files, serves nothing stale, and never keeps code that fails."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import mrdsl
from mrdsl.backends.jax import compiling
from mrdsl.cache import prune, write_cached

SCRIPT = """
import numpy as np, jax.numpy as jnp
from mrdsl.backends.jax.compiling import Compiled
def run(name):
    return Compiled((name,), lambda x: jnp.cumsum(jnp.exp(x)))(np.zeros(3)).tolist()
print(run("first"), flush=True)
"""


def python(script, **environment):
    environment = os.environ | {name: str(value) for name, value in environment.items()}
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=environment, timeout=300)


def test_pruning_spares_what_is_not_ours(tmp_path):
    theirs, ours = ["thesis.docx", "a" * 64], ["b" * 64, "c" * 64]
    for age, name in enumerate([*theirs, *ours]):
        write_cached(tmp_path / name, bytes(68)) if name in ours else (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (age, age))
    prune(tmp_path, 150)
    assert sorted(os.listdir(tmp_path)) == sorted([*theirs, "c" * 64])


def test_the_key_covers_every_module_that_the_backend_loads():
    listed = "import sys, mrdsl.backends.jax.backend\nfor n, m in sys.modules.items():\n"
    listed += "  if n.startswith('mrdsl.') and n != 'mrdsl.backends': print(m.__file__)"
    loaded = {Path(line) for line in python(listed).stdout.splitlines()}
    assert Path(mrdsl.__file__).parent / "bind/flocks/lattice.py" in loaded <= set(compiling._traceable_files())


def test_code_that_loads_and_then_fails_is_compiled_anew(tmp_path, monkeypatch):
    def broken(*_):
        raise jax.errors.JaxRuntimeError("NOT_FOUND: Function not found")

    monkeypatch.setenv("MRDSL_CACHE", str(tmp_path))
    monkeypatch.setattr(compiling, "_load", lambda *_: broken)
    assert compiling.Compiled(("tripled",), lambda x: 3 * x)(np.arange(3.0)).tolist() == [0, 3, 6]


def test_jaxs_own_cache_does_not_spoil_ours(tmp_path):
    both = {"MRDSL_CACHE": tmp_path / "ours", "JAX_COMPILATION_CACHE_DIR": tmp_path / "theirs"}
    both["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = 0
    outputs = [python(SCRIPT, **both).stdout]
    shutil.rmtree(tmp_path / "ours")
    outputs += [python(SCRIPT, **both).stdout for _ in range(2)]
    assert outputs == ["[1.0, 2.0, 3.0]\n"] * 3


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_is_told_why_it_cannot_fit(tmp_path):
    done = python(SCRIPT + "import os\nif os.fork(): os.wait()\nelse: run('second')", MRDSL_CACHE=tmp_path)
    assert "forked" in done.stderr and "spawn" in done.stderr
