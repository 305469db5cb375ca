"""Finding CuPy and its GPUs. CuPy is imported only when a GPU is asked for."""

import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

from gpucs.errors import DeviceError

OLDEST_FOR_CUDA_13 = 7, 5  # compute capability
INSTALL = (
    "install gpucs with the extra 'cuda13' if `nvidia-smi` says CUDA 13 and the card is a T4, an "
    "RTX or newer, and else (a V100, P100 or GTX 10, say) with 'cuda12'."
)
FULL = "OutOfMemory", "MemoryAllocation", "OUT_OF_MEMORY", "ALLOC_FAILED"  # as the libraries say it

_working: set[int] = set()  # only success is remembered: a card may be full or busy for a moment


def cupy() -> Any:
    return importlib.import_module("cupy")


def scipy(part: str) -> Any:
    """`cupyx.scipy.<part>`, loaded on use because some parts need cuBLAS or cuSPARSE to import."""
    return importlib.import_module(f"cupyx.scipy.{part}")


def strict_linalg() -> Any:
    """A context in which cuSOLVER's failures raise, at the cost of a wait."""
    return importlib.import_module("cupyx").errstate(linalg="raise")


def _is_sparse(array: Any) -> bool:
    sparse = sys.modules.get("cupyx.scipy.sparse")
    return sparse is not None and bool(sparse.issparse(array))


def holds(array: Any) -> bool:
    """Whether `array` is a CuPy array or sparse matrix."""
    return isinstance(array, getattr(sys.modules.get("cupy"), "ndarray", ())) or _is_sparse(array)


def index_of(array: Any) -> int:
    return int((array.data if _is_sparse(array) else array).device.id)


def current_index() -> int:
    try:
        return int(cupy().cuda.runtime.getDevice())
    except Exception:  # `fault` reports the cause
        return 0


@cache
def _import_fault() -> str | None:
    try:
        cupy()
    except Exception as error:  # a broken install may raise anything
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            return f"CuPy is not installed; {INSTALL}"
        return f"CuPy fails to import ({_brief(error)}); uninstall every cupy package and {INSTALL}"
    return None


def fault(index: int) -> str | None:
    """Why GPU `index` cannot be used and how to mend that, or None if it works."""
    if index in _working or _import_fault():
        return _import_fault()
    try:
        count = cupy().cuda.runtime.getDeviceCount()
    except Exception as error:
        return (
            f"CuPy finds no working NVIDIA driver or GPU ({_brief(error)}); check that "
            "`nvidia-smi` lists one, and that CUDA_VISIBLE_DEVICES does not hide it."
        )
    if index >= count:
        return f"CUDA sees {count} GPU(s), numbered from 0; `gpucs devices` lists them."
    try:
        return _too_old(index) or _try_out(index)
    except Exception as error:
        if any(word in _brief(error) for word in FULL):
            return (
                f"GPU {index} is out of memory ({_brief(error)}); free some and call again. "
                "`nvidia-smi` lists the programs that hold it."
            )
        return f"GPU {index} fails a small computation ({_brief(error)}); {INSTALL}"


def _too_old(index: int) -> str | None:
    runtime = cupy().cuda.runtime
    card = runtime.getDeviceProperties(index)
    if (card["major"], card["minor"]) >= OLDEST_FOR_CUDA_13 or runtime.runtimeGetVersion() < 13000:
        return None
    return (
        f"GPU {index} is sm_{card['major']}{card['minor']}, for which CUDA 13 cannot compile, "
        "whatever its driver says; uninstall cupy-cuda13x, and install the extra 'cuda12'."
    )


def _try_out(index: int) -> str | None:
    """This needs NVRTC, the CUDA headers, cuFFT and cuBLAS, each of which may be missing."""
    with cupy().cuda.Device(index):
        ones = cupy().ones((4, 4))
        float(scipy("fft").fftn(ones @ ones).real.sum())
    _working.add(index)
    return None


def _brief(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"


def describe() -> list[str]:
    """One line for each GPU, or one that says why there is none."""
    try:
        runtime = cupy().cuda.runtime
        cards = [runtime.getDeviceProperties(i) for i in range(runtime.getDeviceCount())]
    except Exception:
        cards = []
    return [
        f"cuda:{index}  {card['name'].decode()}, sm_{card['major']}{card['minor']}, "
        f"{card['totalGlobalMem'] / 2**30:.1f} GiB, CuPy {cupy().__version__}: "
        + (fault(index) or "ready")
        for index, card in enumerate(cards)
    ] or [f"cuda    not available: {fault(0)}"]


def loaded_gpus() -> Iterator[int]:
    """If the program uses CuPy, its GPUs, with the current one first. Each is woken in its turn."""
    if sys.modules.get("cupy") is not None:
        ordered = sorted(range(_count()), key=lambda index: index != current_index())
        yield from (index for index in ordered if not fault(index))


def _count() -> int:
    try:
        return int(cupy().cuda.runtime.getDeviceCount())
    except Exception:  # `fault` reports the cause
        return 0


def device_count() -> int:
    return _count() if any(not fault(index) for index in range(_count())) else 0


@contextmanager
def activate(index: int) -> Iterator[None]:
    """Work on one GPU, and explain a lack of memory."""
    module = cupy()
    with module.cuda.Device(index) as device:
        try:
            yield
        except module.cuda.memory.OutOfMemoryError as error:
            module.fft.config.get_plan_cache().clear()  # its work areas may be what a retry needs
            total = device.mem_info[1]
            raise MemoryError(
                f"cuda:{index} ran out of memory; it has {total / 2**30:.1f} GiB in all. {error} "
                "Try dtype='float32', method='admm' (which needs the least), a smaller problem, "
                "or device='cpu'."
            ) from error


@contextmanager
def on_stream(index: int, pointer: int) -> Iterator[None]:
    """Queue the work of one GPU on another library's stream."""
    if (cause := fault(index)) is not None:
        raise DeviceError(f"An input lives on cuda:{index}, which cannot be used: {cause}")
    with cupy().cuda.Device(index), cupy().cuda.Stream.from_external(_Stream(pointer)):
        yield


class _Stream(NamedTuple):
    pointer: int

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.pointer  # after the version of the protocol


def free_bytes(index: int) -> float:
    """With what CuPy's pool keeps idle, and within that pool's limit."""
    with cupy().cuda.Device(index) as device:
        pool = cupy().get_default_memory_pool()
        free = device.mem_info[0] + pool.free_bytes()
        return float(min(free, limit - pool.used_bytes()) if (limit := pool.get_limit()) else free)


def side_stream(index: int) -> Any:
    """A stream whose work runs beside that of the default one."""
    with cupy().cuda.Device(index):
        return cupy().cuda.Stream(non_blocking=True)


def upload(array: Any, index: int) -> Any:
    """Copy a dense or sparse array, from the host or another GPU, to GPU `index`."""
    with cupy().cuda.Device(index_of(array) if holds(array) else index):
        if sparse := hasattr(array, "tocsr"):
            array = array.tocsr()
        elif holds(array) and not array.flags.c_contiguous:  # which cannot go from GPU to GPU
            array = array.copy()
    with cupy().cuda.Device(index):
        if not sparse:
            return cupy().asarray(array)
        parts = tuple(cupy().asarray(part) for part in (array.data, array.indices, array.indptr))
        return scipy("sparse").csr_matrix(parts, shape=array.shape)


def adopt(array: Any) -> Any:
    """View another library's GPU array (PyTorch, JAX, ...) as CuPy's. Others pass unchanged."""
    dlpack_cuda, dlpack_cuda_managed = 2, 13
    if holds(array) or not hasattr(array, "__dlpack_device__"):
        return array
    kind, index = array.__dlpack_device__()
    if kind not in (dlpack_cuda, dlpack_cuda_managed):
        return array
    if (cause := fault(index)) is not None:
        raise DeviceError(f"An input lives on cuda:{index}, which cannot be used: {cause}")
    with cupy().cuda.Device(index):
        return cupy().from_dlpack(array)
