"""A strict stand-in for CuPy. It offers only the names below, and runs kernels in the emulator."""

import contextlib
import sys
from types import ModuleType, SimpleNamespace

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse

from gpucs.backend import cuda, kernels
from tests.standin import emulator
from tests.standin.arrays import (
    Device,
    Machine,
    OutOfMemoryError,
    lift,
    machine,
    ndarray,
    spmatrix,
    unwrap,
    wrap,
)

# Each function, with the keywords that it may be given.
FUNCTIONS = {
    **dict.fromkeys(
        [
            "abs",
            "cos",
            "exp",
            "flip",
            "isfinite",
            "isnan",
            "log",
            "log1p",
            "maximum",
            "minimum",
            "moveaxis",
            "sign",
            "sin",
            "sqrt",
            "where",
        ],
        (),
    ),
    **dict.fromkeys(
        [
            "all",
            "any",
            "argmax",
            "argpartition",
            "argsort",
            "max",
            "min",
            "roll",
            "sort",
            "sum",
            "take",
        ],
        ("axis",),
    ),
    **dict.fromkeys(
        ["arange", "eye", "full", "ones", "ones_like", "zeros", "zeros_like"], ("dtype",)
    ),
    **dict.fromkeys(("concat", "stack", "cumsum"), ("axis",)),
    "mean": ("axis", "keepdims"),
    "searchsorted": (),
    **dict.fromkeys(("conj", "multiply", "subtract"), ("out",)),
}
LINALG = {"cholesky": (), "eigh": (), "qr": (), "svd": ("full_matrices",)}
FFT = dict.fromkeys(("fftn", "ifftn", "rfftn", "irfftn"), ("s", "axes", "norm", "overwrite_x"))
SCIPY_LINALG = {"solve_triangular": ("lower", "trans")}


def _offer(library, table):
    def guarded(name, allowed):
        function = lift(getattr(library, name))

        def call(*arguments, **keywords):
            assert set(keywords) <= set(allowed), f"{name} was given {set(keywords)}"
            return function(*arguments, **keywords)

        return call

    return {name: guarded(name, allowed) for name, allowed in table.items()}


def _batched_solve_triangular(a, b, **keywords):
    if a.ndim == 2:
        return np.asfortranarray(scipy.linalg.solve_triangular(a, b, **keywords))
    each = [_batched_solve_triangular(*pair, **keywords).T for pair in zip(a, b, strict=True)]
    return np.stack(each).swapaxes(1, 2)  # column-major, as cuBLAS leaves it


def empty(shape, dtype=float):
    """Fresh memory holds NaN, so that reading it before writing it shows."""
    kind = np.dtype(dtype).kind
    poison = np.nan if kind in "fc" else np.iinfo(dtype).min // 2 if kind == "i" else 1
    return wrap(np.full(shape, poison, dtype))


def asarray(a, dtype=None):
    if isinstance(a, ndarray) and a._index == machine.current:
        return a if dtype is None else a.astype(dtype, copy=False)
    assert not isinstance(a, ndarray) or a.flags.forc, "a strided array cannot go from GPU to GPU"
    machine.counts["uploads"] += 1
    return wrap(np.array(unwrap(a, here=False) if isinstance(a, ndarray) else a, dtype, order="K"))


class RawModule:
    def __init__(self, *, code, options, name_expressions):
        self._kernels = {name: emulator.Kernel(code, name) for name in name_expressions}

    def get_function(self, name):
        def launch(grid, block, args, *, shared_mem=0):
            turn = machine.counts["launches"] = machine.counts["launches"] + 1
            args, kernel = unwrap(args), name.split("<")[0]
            machine.launches[kernel] += 1
            arrays = (a for a in args if isinstance(a, np.ndarray))
            machine.bytes_passed[kernel] += sum(a.nbytes for a in arrays)
            order = machine.order or emulator.ORDERS[turn % 3]
            run = self._kernels[name]
            copies = {id(a): a.copy() for a in args if machine.order and isinstance(a, np.ndarray)}
            run(*grid, *block, args, shared_mem, order, False)
            if copies:  # again, with the guard pages before the arrays
                run(*grid, *block, [copies.get(id(a), a) for a in args], shared_mem, order, True)

        return launch


class PlanCache:
    """Its limits are the user's: given one on memory, CuPy raises on a larger plan."""

    __slots__ = ()

    def clear(self):
        machine.counts["plans cleared"] += 1


class Stream:
    """Its work is done at once."""

    __slots__ = ()

    def __init__(self, *, non_blocking):
        pass

    def synchronize(self):
        pass


class MemoryPool:
    """It keeps nothing, and has no limit."""

    __slots__ = ()
    free_bytes = used_bytes = get_limit = free_all_blocks = staticmethod(lambda: 0)


def _aligned(transform):
    def call(x, **keywords):
        assert x.data.ptr % (2 * x.real.dtype.itemsize) == 0, "cuFFT wants the alignment of complex"
        return transform(x, **keywords)

    return call


def _card(device):
    major, minor = machine.capability
    return {"name": b"Stand-in", "major": major, "minor": minor, "totalGlobalMem": 2**33}


def _module(name, **members):
    module = ModuleType(name)
    vars(module).update(members)
    return module


def modules():
    plans = PlanCache()
    runtime = SimpleNamespace(
        getDevice=lambda: machine.current,
        getDeviceCount=lambda: 2,
        getDeviceProperties=_card,
        runtimeGetVersion=lambda: 13000,
    )
    functions = {
        **_offer(np, FUNCTIONS),
        "asarray": asarray,
        "empty": empty,
        "empty_like": lambda a: empty(unwrap(a).shape, a.dtype),
        "nonzero": lift(np.nonzero, waits=True),
        "linalg": SimpleNamespace(**_offer(np.linalg, LINALG)),
    }
    cupy = _module(
        "cupy",
        **{name: functions[name] for name in ("asarray", "empty", "ones")},
        __version__="0",
        ndarray=ndarray,
        RawModule=RawModule,
        get_default_memory_pool=MemoryPool,
        from_dlpack=lambda array: array.__dlpack__(),
        fft=SimpleNamespace(config=SimpleNamespace(get_plan_cache=lambda: plans)),
        cuda=SimpleNamespace(
            Device=Device,
            Stream=Stream,
            runtime=runtime,
            memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
        ),
    )
    solvers = SimpleNamespace(solve_triangular=_batched_solve_triangular)
    return [
        cupy,
        _module("array_api_compat.cupy", **functions),
        _module("cupyx", errstate=lambda *, linalg: contextlib.nullcontext()),
        _module("cupyx.scipy.fft", **{k: _aligned(f) for k, f in _offer(scipy.fft, FFT).items()}),
        _module("cupyx.scipy.linalg", **_offer(solvers, SCIPY_LINALG)),
        _module(
            "cupyx.scipy.sparse",
            csr_matrix=lift(scipy.sparse.csr_array),
            issparse=lambda x: isinstance(x, spmatrix),
        ),
    ]


@contextlib.contextmanager
def installed():
    """Let gpucs find two GPUs. Yields the log of what they are asked to do."""
    fakes = {module.__name__: module for module in modules()}
    real = {name: sys.modules.get(name) for name in fakes}
    vars(machine).update(vars(Machine()))
    sys.modules.update(fakes)
    try:
        _forget()
        yield machine
    finally:
        for name, module in real.items():
            sys.modules.pop(name) if module is None else sys.modules.update({name: module})
        _forget()


def _forget():
    cuda._import_fault.cache_clear()
    cuda._working.clear()
    kernels._function.cache_clear()
