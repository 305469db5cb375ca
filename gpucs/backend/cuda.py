"""Finding CuPy and its GPUs. CuPy is imported only when a GPU is asked for."""

import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from gpucs.errors import DeviceError

# A solve uses at most about eight FFT plans. CuPy's own cache has no limit on their work areas.
PLAN_CACHE_ENTRIES = 16
PLAN_CACHE_SHARE = 0.25  # of the device's memory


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
def fault(index: int) -> str | None:
    """Why GPU `index` cannot be used and how to mend that, or None if it works."""
    install = "install gpucs with the extra that matches `nvidia-smi`, 'cuda12' or 'cuda13'."
    try:
        module = cupy()
    except Exception as error:  # a broken install may raise anything
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            return f"CuPy is not installed; {install}"
        return f"CuPy fails to import ({_brief(error)}); uninstall every cupy package and {install}"
    try:
        count = module.cuda.runtime.getDeviceCount()
    except Exception as error:
        return (
            f"CuPy finds no working NVIDIA driver or GPU ({_brief(error)}); check that "
            "`nvidia-smi` lists one, and that CUDA_VISIBLE_DEVICES does not hide it."
        )
    if index >= count:
        return f"CUDA sees {count} GPU(s), numbered from 0; `gpucs devices` lists them."
    try:  # needs NVRTC, the CUDA headers, cuFFT and cuBLAS, each of which may be missing
        with module.cuda.Device(index):
            ones = module.ones((4, 4))
            float(scipy("fft").fftn(ones @ ones).real.sum())
    except Exception as error:
        return f"GPU {index} fails a small computation ({_brief(error)}); {install}"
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


def device_count() -> int:
    return 0 if fault(0) else int(cupy().cuda.runtime.getDeviceCount())


@contextmanager
def activate(index: int) -> Iterator[None]:
    """Work on one GPU with a bounded FFT plan cache, and explain a lack of memory."""
    module = cupy()
    with module.cuda.Device(index) as device:
        total = device.mem_info[1]
        plans = module.fft.config.get_plan_cache()
        if plans.get_memsize() == -1:  # a limit that the user set stands
            plans.set_size(PLAN_CACHE_ENTRIES)
            plans.set_memsize(int(PLAN_CACHE_SHARE * total))
        try:
            yield
        except module.cuda.memory.OutOfMemoryError as error:
            raise MemoryError(
                f"cuda:{index} ran out of memory; it has {total / 2**30:.1f} GiB in all. {error} "
                "Try dtype='float32', method='admm' (which needs the least), a smaller problem, "
                "or device='cpu'."
            ) from error


def upload(array: Any, index: int) -> Any:
    """Copy a dense or sparse array, from the host or another GPU, to GPU `index`."""
    with cupy().cuda.Device(index):
        if not hasattr(array, "tocsr"):
            return cupy().asarray(array)
        array = array.tocsr()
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
