import importlib.util
import sys

import pytest

SOURCE = """
from numba import types
from mrdsl.backends.pymc.jit import c_kernel

@c_kernel(types.int64)
def scale(x):
    return {} * x
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Import a kernel afresh: gives its value at 1, and whether it came from the disk."""
    monkeypatch.setenv("MRDSL_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("sys.dont_write_bytecode", True)

    def run(factor):
        (tmp_path / "scaling.py").write_text(SOURCE.format(factor))
        spec = importlib.util.spec_from_file_location("scaling", tmp_path / "scaling.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "scaling", module)
        spec.loader.exec_module(module)
        return module.scale().call(1), bool(module.scale().owner.cache_hits)

    return run


def test_a_kernel_is_reused_until_its_source_changes(load):
    assert [load(2), load(2), load(3)] == [(2, False), (2, True), (3, False)]


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:999] + bytes([b[999] ^ 1]) + b[1000:]]
)
def test_a_damaged_file_is_replaced(load, tmp_path, damage):
    load(2)
    (file,) = (tmp_path / "cache" / "numba").iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [load(2), load(2)] == [(2, False), (2, True)]


def test_kernels_run_where_nothing_can_be_written(load, tmp_path):
    (tmp_path / "cache").write_text("a file is in the way")
    assert [load(2), load(2)] == [(2, False), (2, False)]
