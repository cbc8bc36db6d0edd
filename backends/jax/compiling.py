"""Compiling a function once: kept in memory, and on disk for the next run."""

import contextlib
import functools
import hashlib
import importlib
import os
import platform
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import jax
import jaxlib
import numpy as np

import mrdsl
from mrdsl.arrays import Floats, Tensor
from mrdsl.cache import cache_file, prune, read_cached, write_cached
from mrdsl.errors import Fault, MrdslError
from mrdsl.threads import thread_bound

_IN_MEMORY = 64
_ON_DISK = 500 * 2**20  # bytes
_LIGHT, _HEAVY = 1e6, 3e7
_NEVER_TRACED = ("analyses", "backends", "cli", "judge", "output", "workflows")  # no backend imports these
_started_in: set[int] = set()  # the process in which JAX's threads were started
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
        self.check_process()
        if self._executable is None:
            self._fetch(arguments)
        try:
            return _run(self._executable, arguments)
        except jax.errors.JaxRuntimeError:
            # Code from the disk can load and yet not run. If new code fails too, the fault is not the cache's.
            self._fetch(arguments, failed=self._executable)
            return _run(self._executable, arguments)

    @staticmethod
    def check_process() -> None:
        """JAX's threads do not survive a fork, and whatever waited for them would wait for good."""
        if _started_in and os.getpid() not in _started_in:
            cause = "JAX cannot run in a forked copy of a process that has already fitted a model"
            remedy = (
                'Start the processes afresh, with multiprocessing.get_context("spawn") or joblib; '
                "or let mrdsl start them, with workers=."
            )
            raise MrdslError(Fault(cause, None, remedy))

    def prepare(self, *arguments: Tensor) -> None:
        """Load or compile on another core, for a call that will come."""

        def load() -> None:
            with contextlib.suppress(Exception):  # the call will meet it again
                self._fetch(arguments)

        self.check_process()
        self._executable = self._executable or _kept.get(self._memory_key(arguments))
        if self._executable is None and thread_bound() != 1:
            threading.Thread(target=load).start()

    def _full_key(self, arguments: Sequence[Tensor]) -> tuple[Hashable, ...]:
        return (*self._key, *(argument.shape for argument in arguments))

    def _memory_key(self, arguments: Sequence[Tensor]) -> Hashable:
        """Loaded code belongs to a device, and there is one for each bound on the threads."""
        key, bound = self._full_key(arguments), thread_bound()
        return key if bound is None else (key, bound)

    def _fetch(self, arguments: Sequence[Tensor], failed: Any = None) -> None:
        key = self._memory_key(arguments)
        with _lock:
            _device()  # made once
            own = _loading.setdefault(key, threading.Lock())
        with own:
            if (executable := _kept.get(key)) is None or executable is failed:
                path = cache_file("jax", f"{_environment()}{self._full_key(arguments)!r}")
                if path and failed:
                    with contextlib.suppress(OSError):
                        path.unlink()
                with jax.enable_x64(True):
                    executable = None if failed else _load(path, len(arguments))
                    executable = executable or _compile(self._function, arguments, self._effort, path)
                with _lock:
                    _kept[key] = executable
                    if len(_kept) > _IN_MEMORY:
                        del _kept[next(iter(_kept))]
        self._executable = executable


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """Our code mixes ranks, and floats with whole numbers, whatever the user's own settings are."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def _run(executable: Any, arguments: Sequence[Tensor]) -> Floats:
    with jax.enable_x64(True):
        return np.asarray(executable(*arguments))


def _compile(function: Callable[..., Tensor], arguments: Sequence[Tensor], effort: int, path: Path | None) -> Any:
    with jax.default_device(_device()), usual_promotion():
        executable = jax.jit(function).lower(*arguments).compile(_options(effort))
    if path:
        # Whatever goes wrong with the cache costs time and nothing else.
        with contextlib.suppress(Exception):
            from jax.experimental import serialize_executable

            payload = serialize_executable.serialize(executable)[0]
            if jax.config.jax_compilation_cache_dir:
                # What came from JAX's own cache is serialised without its machine code, so try it before keeping it.
                _run(_restored(payload, len(arguments)), arguments)
            write_cached(path, payload)
            prune(path.parent, _ON_DISK)
    return executable


def _device() -> Any:
    _started_in.add(os.getpid())
    return _device_with(thread_bound())


@functools.cache
def _device_with(threads: int | None) -> Any:
    """One of our own, which computes in the thread that calls it. JAX's hands each call to another thread, which costs
    a quarter of a small fit, and only a global setting would change that."""
    try:
        with _pool_of(threads):
            return importlib.import_module("jaxlib.xla_client").make_cpu_client(asynchronous=False).devices()[0]
    except Exception:
        return jax.devices("cpu")[0]


@contextlib.contextmanager
def _pool_of(threads: int | None) -> Iterator[None]:
    """XLA takes the size of a new device's pool of threads from the environment, and from nowhere else."""
    name = "PJRT_NPROC"
    if threads is None or name in os.environ:
        yield
        return
    os.environ[name] = str(threads)
    try:
        yield
    finally:
        del os.environ[name]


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
        return _restored(payload, arguments)
    except Exception:
        return None


def _restored(payload: bytes, arguments: int) -> Any:
    from jax.experimental import serialize_executable

    trees = jax.tree.structure(((0,) * arguments, {})), jax.tree.structure(0)
    return serialize_executable.deserialize_and_load(payload, *trees, _device().client, [_device()])


def _traceable_files() -> list[Path]:
    """This backend, and all of mrdsl but for what is known to stand above it. So a new folder is never missed."""
    core = Path(mrdsl.__file__).parent
    below = [file for file in core.rglob("*.py") if file.relative_to(core).parts[0] not in _NEVER_TRACED]
    return sorted(below) + sorted(Path(__file__).parent.rglob("*.py"))


@functools.cache
def _environment() -> str:
    """All else that compiled code depends on: our own source, JAX, NumPy, and the processor."""
    hashed = hashlib.sha256()
    for file in _traceable_files():
        hashed.update(file.read_bytes())
    processor = platform.node()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = (jax.__version__, jaxlib.__version__, np.__version__, platform.python_version(), platform.machine())
    return f"{hashed.hexdigest()}{versions}{processor}{os.environ.get('XLA_FLAGS')}"
