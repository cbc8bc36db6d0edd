"""Compiling a function once: kept in memory, and on disk for the next run."""

import contextlib
import functools
import hashlib
import importlib
import os
import platform
import threading
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import jax
import jaxlib
import numpy as np

import mrdsl
from mrdsl.arrays import Floats, Tensor
from mrdsl.cache import cache_file, read_cached, write_cached

_IN_MEMORY = 64
_ON_DISK = 500 * 2**20  # bytes
_LIGHT, _HEAVY = 1e6, 3e7
_kept: dict[Hashable, Any] = {}
_loading: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()  # a lock for each
_lock = threading.Lock()


class Compiled:
    """A function of arrays of one shape that gives one array, run in float64 on the CPU.

    `key` must tell it from every other function, and its repr must be the same in every process. `work` is about how
    many numbers all its calls will go through, which decides how much time its optimising is worth."""

    def __init__(
        self, key: tuple[Hashable, ...], function: Callable[..., Tensor], work: float = _LIGHT, scatters: bool = True
    ) -> None:
        # Where XLA has two ways of writing loops, its default is slow to compile, and quicker only at scatters.
        self._effort = 0 if work < _LIGHT else 2 if work > _HEAVY and scatters else 1
        self._key, self._function = (*key, self._effort), function
        self._executable: Any = None

    def __call__(self, *arguments: Tensor) -> Floats:
        if self._executable is None:
            self._fetch(arguments)
        with jax.enable_x64(True):
            return np.asarray(self._executable(*arguments))

    def prepare(self, *arguments: Tensor) -> None:
        """Load or compile on another core, for a call that will come."""

        def load() -> None:
            with contextlib.suppress(Exception):  # the call will meet it again
                self._fetch(arguments)

        self._executable = self._executable or _kept.get(self._full_key(arguments))
        if self._executable is None:
            threading.Thread(target=load).start()

    def _full_key(self, arguments: Sequence[Tensor]) -> tuple[Hashable, ...]:
        return (*self._key, *(argument.shape for argument in arguments))

    def _fetch(self, arguments: Sequence[Tensor]) -> None:
        key = self._full_key(arguments)
        with _lock:
            _device()  # made once
            own = _loading.setdefault(key, threading.Lock())
        with own:
            if (executable := _kept.get(key)) is None:
                path = cache_file("jax", f"{_environment()}{key!r}")
                with jax.enable_x64(True):
                    executable = _load(path, len(arguments)) or _compile(self._function, arguments, self._effort, path)
                with _lock:
                    _kept[key] = executable
                    if len(_kept) > _IN_MEMORY:
                        del _kept[next(iter(_kept))]
        self._executable = executable


def _compile(function: Callable[..., Tensor], arguments: Sequence[Tensor], effort: int, path: Path | None) -> Any:
    with jax.default_device(_device()), jax.numpy_rank_promotion("allow"):
        executable = jax.jit(function).lower(*arguments).compile(_options(effort))
    if path:
        # Whatever goes wrong with the cache costs time and nothing else.
        with contextlib.suppress(Exception):
            from jax.experimental import serialize_executable

            _save(path, serialize_executable.serialize(executable)[0])
    return executable


@functools.cache
def _device() -> Any:
    """One of our own, which computes in the thread that calls it. JAX's hands each call to another thread, which costs
    a quarter of a small fit, and only a global setting would change that."""
    try:
        return importlib.import_module("jaxlib.xla_client").make_cpu_client(asynchronous=False).devices()[0]
    except Exception:
        return jax.devices("cpu")[0]


@functools.cache
def _options(effort: int) -> dict[str, Any]:
    """XLA's own settings take three times as long to compile, which only heavy work repays. An option that this XLA
    does not know is left out."""
    wanted = {
        "xla_backend_optimization_level": effort,
        "xla_cpu_parallel_codegen_split_count": 1,
        "xla_cpu_use_fusion_emitters": False,
        "xla_llvm_disable_expensive_passes": True,
    }
    known = {}
    for name, value in wanted.items() if effort < 2 else ():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None).lower().compile({name: value})
            known[name] = value
    return known


def _load(path: Path | None, arguments: int) -> Any:
    if (payload := read_cached(path)) is None:
        return None
    try:
        from jax.experimental import serialize_executable

        trees = jax.tree.structure(((0,) * arguments, {})), jax.tree.structure(0)
        return serialize_executable.deserialize_and_load(payload, *trees, _device().client, [_device()])
    except Exception:
        return None


def _save(path: Path, payload: bytes) -> None:
    write_cached(path, payload)
    files = sorted((entry.stat().st_mtime, entry.stat().st_size, entry.path) for entry in os.scandir(path.parent))
    excess = sum(size for _, size, _ in files) - _ON_DISK
    for _, size, old in files:
        if excess > 0:
            os.unlink(old)
            excess -= size


@functools.cache
def _environment() -> str:
    """All else that compiled code depends on: our own source, JAX, and the processor."""
    hashed = hashlib.sha256()
    core = Path(mrdsl.__file__).parent
    for folder in (Path(__file__).parent, *(core / stage for stage in ("language/ir", "bind", "emit"))):
        for file in sorted(folder.rglob("*.py")):
            hashed.update(file.read_bytes())
    processor = platform.node()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = (jax.__version__, jaxlib.__version__, platform.python_version(), platform.machine())
    return f"{hashed.hexdigest()}{versions}{processor}{os.environ.get('XLA_FLAGS')}"
