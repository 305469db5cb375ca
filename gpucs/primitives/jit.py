"""How the host's loops are compiled.

Two savings use names that are private to Numba: the options in PRIVATE_OPTIONS, and a cache that
loads quickly and survives damage. Each is dropped if its names are missing, and pyproject.toml caps
Numba's version.
"""

import os
import sys
import zlib
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache, partial
from inspect import ismodule
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils, event
from numba.extending import intrinsic, overload

from gpucs.backend import compiling

Function = TypeVar("Function", bound=Callable[..., Any])

RUN = 512  # elements handled at a time: a few such rows fit the first-level cache
SCRATCH = 4 * RUN  # elements in a scratch array, shared among its rows


# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
# Without Numba's runtime a loop cannot allocate, and slicing costs no atomic reference count.
# Wrappers that nothing calls only take time to compile.
PRIVATE_OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True}


def _known(options: dict[str, Any]) -> dict[str, Any]:
    """Those of the private options that this Numba has."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


class _TolerantCache:
    """A loop's cache on disk. It only saves time, so damage or a full disk must not end the run."""

    def __init__(self, cache: Any) -> None:
        self._load = cache.load_overload
        if "_nrt" in _known(PRIVATE_OPTIONS):
            # The public method first imports the whole compiler, to set up a runtime that our loops
            # do not use. That takes longer than many a solve.
            self._load = getattr(cache, "_load_overload", self._load)
        self._save = cache.save_overload
        self._index = cache._cache_file._index_path
        self._cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, *arguments: Any) -> Any:
        with compiling.timed():
            try:
                return self._load(*arguments)
            except Exception:  # unpickling may raise anything
                return self._drop()

    def save_overload(self, *arguments: Any) -> None:
        with compiling.timed():
            try:
                self._save(*arguments)
            except Exception:
                self._drop()  # or the index would name a file that was not written

    def _drop(self) -> None:
        with suppress(OSError):
            os.unlink(self._index)


class _Listener(event.Listener):
    """Numba compiles one function at a time, and its helpers within that."""

    def __init__(self) -> None:
        self.depth, self.wait = 0, ExitStack()

    def on_start(self, happening: Any) -> None:
        # It hears other libraries too, and a function that they generate has no module.
        module = happening.data["dispatcher"].py_func.__module__ or ""
        if not self.depth and module.startswith("gpucs."):
            self.wait.enter_context(compiling.waiting())
        self.depth += 1

    def on_end(self, happening: Any) -> None:
        self.depth = max(0, self.depth - 1)
        if not self.depth:
            self.wait.close()


event.register("numba:compile", _Listener())


@cache
def _checksum(module: str) -> int:
    return zlib.crc32(Path(sys.modules[module].__file__ or "").read_bytes())


def _imported_loops(function: Callable[..., Any]) -> list[int]:
    """A checksum of each file of loops that the function's own file imports from.

    Numba watches only that own file, and so would keep an old helper after an update.
    """
    names = {
        thing.__name__ if ismodule(thing) else getattr(thing, "__module__", None) or ""
        for thing in function.__globals__.values()
    }
    return [_checksum(name) for name in sorted(names) if name.startswith(f"{__package__}.")]


def compiled(function: Function) -> Function:
    """A loop that Python calls. It compiles on first use, and is cached on disk."""
    compile_with = partial(numba.njit, function, nogil=True, **OPTIONS, **_known(PRIVATE_OPTIONS))
    try:
        loop = compile_with(cache=True)
    except RuntimeError:  # no folder is writable, so each process has to compile
        return cast(Function, compile_with())
    with suppress(AttributeError, OSError):  # then Numba's own cache serves
        index = loop._cache._cache_file
        index._source_stamp = index._source_stamp, _imported_loops(function)
        loop._cache = _TolerantCache(loop._cache)
    return cast(Function, loop)


def helper(function: Function, inline: bool = False) -> Function:
    """A function that only compiled code calls."""
    private = _known(PRIVATE_OPTIONS | {"no_cpython_wrapper": True})
    return cast(Function, numba.njit(function, forceinline=inline, **OPTIONS, **private))


def inlined(function: Function) -> Function:
    """A helper whose call, which copies a grid, would cost as much as a short run."""
    return helper(function, inline=True)


def _stack(element: Any) -> tuple[Any, Any]:
    kind = types.Array(element, 2, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        stored = context.get_data_type(element)
        size = context.get_abi_sizeof(stored)
        array = context.make_array(kind)(context, builder)
        room, run, item = (context.get_constant(types.intp, n) for n in (SCRATCH, RUN, size))
        width = builder.udiv(room, arguments[1])
        width = builder.select(builder.icmp_unsigned("<", width, run), width, run)
        context.populate_array(
            array,
            data=cgutils.alloca_once(builder, stored, size=SCRATCH),
            shape=[arguments[1], width],
            strides=[builder.mul(width, item), item],
            itemsize=size,
            meminfo=None,
        )
        return array._getvalue()

    return kind, generate


@intrinsic
def scratch(typing: Any, like: Any, rows: Any) -> Any:
    """Rows of up to RUN elements on the caller's stack, with the element type of `like`."""
    kind, generate = _stack(like.dtype)
    return kind(like, types.intp), generate


@intrinsic
def real_scratch(typing: Any, like: Any, rows: Any) -> Any:
    """As `scratch`, but real."""
    kind, generate = _stack(getattr(like.dtype, "underlying_float", like.dtype))
    return kind(like, types.intp), generate


@intrinsic
def add_pair(typing: Any, target: Any, at: Any, source: Any, start: Any) -> Any:
    """target[at : at + 2] += source[start : start + 2], in one load and one store."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pair = ir.VectorType(context.get_data_type(target.dtype), 2).as_pointer()
        here, there = (
            builder.bitcast(builder.gep(array(context, builder, value).data, [offset]), pair)
            for array, value, offset in (
                (context.make_array(target), *arguments[:2]),
                (context.make_array(source), *arguments[2:]),
            )
        )
        total = builder.fadd(builder.load(here, align=4), builder.load(there, align=4))
        builder.store(total, here, align=4)

    return types.void(target, types.intp, source, types.intp), generate


def inner(a: Any, b: Any) -> Any:
    """Re(conj(a) b)."""
    return (a.conjugate() * b).real


@overload(inner, strict=False, jit_options=_known(PRIVATE_OPTIONS))
def _inner(a: Any, b: Any) -> Any:
    if isinstance(a, types.Complex):
        return lambda a, b: a.real * b.real + a.imag * b.imag
    return lambda a, b: a * b


def times(a: Any, s: Any) -> Any:
    """a times the real s, in two multiplications where Numba's complex product takes four."""
    return a * s


@overload(times, strict=False, jit_options=_known(PRIVATE_OPTIONS))
def _times(a: Any, s: Any) -> Any:
    if isinstance(a, types.Complex):
        return lambda a, s: complex(a.real * s, a.imag * s)
    return lambda a, s: a * s
