"""Compiling numba kernels, and keeping them on disk in a way that survives damage and races."""

import contextlib
import ctypes
import functools
import hashlib
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from mrdsl.cache import cache_folder, read_cached, write_cached

FLOATS = types.CPointer(types.float64)
INTS = types.CPointer(types.int64)
_GONE = (AttributeError, ImportError, TypeError)  # what a private name that has moved or changed raises


class _Cache:
    """One checksummed file for each compiled function, replaced atomically.

    Numba's own cache trusts what it reads, and two writers can pair its index with the wrong data. A kernel may call
    only what is in its own file or this one, since those are the sources that its key covers.

    This goes through numba's private methods. Where one of them is gone, kernels are compiled in each run.
    """

    cache_path = None

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._sources = [Path(name).read_bytes() for name in (function.__code__.co_filename, __file__)]

    def _place(self, signature: Any, codegen: Any) -> Path | None:
        build = (numba.__version__, sys.version, codegen.magic_tuple(), self._function.__module__, str(signature))
        key = hashlib.sha256(repr((self._sources, build)).encode()).hexdigest()
        folder = cache_folder("numba")
        return folder and folder / f"{self._function.__name__}-{key}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(*_GONE):
            from numba.core.compiler import CompileResult

            if payload := read_cached(self._place(sig, target_context.codegen())):
                target_context.refresh()
                return CompileResult._rebuild(target_context, *pickle.loads(payload))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        with contextlib.suppress(*_GONE):
            from numba.core.serialize import dumps

            path = self._place(sig, cres.codegen)
            if path and not cres.library.has_dynamic_globals:
                write_cached(path, dumps(cres._reduce()))


def kernel(function: Callable[..., Any]) -> Any:
    """A cached numba function that releases the GIL."""
    dispatcher = numba.njit(function, nogil=True, error_model="numpy")
    dispatcher._cache = _Cache(function)
    return dispatcher


class CFunction(NamedTuple):
    """Compiled code that C, another kernel (by `address`) or Python (by `call`, without the GIL) can run."""

    address: int
    call: Any
    owner: Any  # keeps the code alive


def _cached_cfunc(function: Callable[..., int], arguments: tuple[Any, ...], cache: _Cache) -> Any:
    """What numba.cfunc does, but with our cache put in before it compiles."""
    from numba.core.ccallback import CFunc

    code = CFunc(function, (arguments, types.int64), locals={}, options={"error_model": "numpy"})
    code._cache = cache
    code.compile()
    return code


def c_kernel(*arguments: Any) -> Callable[[Callable[..., int]], Callable[[], CFunction]]:
    """Turn a function of pointers and integers into a getter that compiles or loads it on first use.

    Such kernels check no bounds. They call each other by address, so that each is optimised only once.
    """

    def decorate(function: Callable[..., int]) -> Callable[[], CFunction]:
        cache = _Cache(function)

        @functools.cache
        def compiled() -> CFunction:
            try:
                code = _cached_cfunc(function, arguments, cache)
            except _GONE:
                code = numba.cfunc(types.int64(*arguments), error_model="numpy")(function)
            kinds = [ctypes.c_int64 if kind == types.int64 else ctypes.c_void_p for kind in arguments]
            return CFunction(code.address, ctypes.CFUNCTYPE(ctypes.c_int64, *kinds)(code.address), code)

        return compiled

    return decorate


@intrinsic
def advance(typing: Any, pointer: Any, count: Any) -> Any:
    """`pointer + count`, as in C."""
    return pointer(pointer, types.int64), lambda context, builder, signature, args: builder.gep(args[0], [args[1]])


@intrinsic
def pointer_to(typing: Any, kind: Any, address: Any) -> Any:
    """The array of `kind` that lies at an address."""
    result = types.CPointer(kind.instance_type)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[1], context.get_value_type(result))

    return result(kind, types.int64), generate


@intrinsic
def call(typing: Any, kind: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at an address with a tuple of arguments. It returns a `kind`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = [builder.extract_value(args[2], i) for i in range(len(arguments))]
        prototype = ir.FunctionType(context.get_value_type(kind.instance_type), [value.type for value in values])
        return builder.call(builder.inttoptr(args[1], prototype.as_pointer()), values)

    return kind.instance_type(kind, types.int64, arguments), generate
