"""Naming and choosing devices, and moving arrays onto them."""

import importlib
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucs.backend import capacity, cuda
from gpucs.errors import DeviceError

_default: str | None = None


@dataclass(frozen=True)
class Device:
    """The CPU (`index` is None) or one GPU."""

    index: int | None = None

    def __str__(self) -> str:
        return "cpu" if self.index is None else f"cuda:{self.index}"

    @property
    def xp(self) -> Any:
        """Its array-API namespace. NumPy is one itself."""
        return np if self.index is None else importlib.import_module("array_api_compat.cupy")

    @contextmanager
    def active(self) -> Iterator[None]:
        """Make new arrays here."""
        if self.index is None:
            yield
        else:
            with cuda.activate(self.index):
                yield

    def put(self, array: Any) -> Any:
        """A dense or sparse array on this device, copied only if it lives elsewhere."""
        if device_of(array) == self:
            return array
        return array.get() if self.index is None else cuda.upload(array, self.index)

    def memory(self) -> float:
        """The bytes that it has in all."""
        if self.index is None:
            return capacity.host_limit()
        return float(cuda.cupy().cuda.Device(self.index).mem_info[1])

    def free(self) -> float:
        """The bytes that new arrays can take."""
        return capacity.host_free() if self.index is None else cuda.free_bytes(self.index)

    def synchronize(self) -> None:
        if self.index is not None:
            cuda.cupy().cuda.Device(self.index).synchronize()


CPU = Device()


def device_of(array: Any) -> Device:
    if isinstance(array, np.ndarray) or not cuda.holds(array):
        return CPU
    return Device(cuda.index_of(array))


def set_device(device: str | None) -> None:
    """Choose where calls run when they name no device.

    Parameters
    ----------
    device : str or None
        "cpu", "cuda", "cuda:N", or "auto" for a GPU if one works. None restores the default:
        GPUCS_DEVICE, or else the device of the inputs.

    Examples
    --------
    >>> import gpucs
    >>> gpucs.set_device("cpu")
    >>> gpucs.lasso([[2.0]], [4.0], 1.0).device
    'cpu'
    >>> gpucs.set_device(None)
    """
    global _default
    if device is not None:
        _parse(device, "device")
    _default = device


def requested(device: str | None) -> str | None:
    """The name that `device`, `set_device` or GPUCS_DEVICE gives, in that order."""
    return device if device is not None else _default or os.environ.get("GPUCS_DEVICE") or None


def select(device: str | None, *inputs: Any) -> Device:
    """The device asked for, or else the one on which the inputs live."""
    home = next((place for place in map(device_of, inputs) if place != CPU), CPU)
    name = requested(device)
    if name is None:
        return home
    if name in ("auto", "cuda") and home != CPU:
        return home
    return _parse(name, "GPUCS_DEVICE" if device is None and _default is None else "device")


def _parse(name: str, argument: str) -> Device:
    if not isinstance(name, str) or not re.fullmatch(r"cpu|auto|cuda(:\d+)?", name):
        raise ValueError(f"{argument} is {name!r}; use 'cpu', 'cuda', 'cuda:N' or 'auto'.")
    if name == "cpu":
        return CPU
    index = int(name[5:]) if ":" in name else cuda.current_index()
    fault = cuda.fault(index)
    if fault is None:
        return Device(index)
    if name == "auto":
        return CPU
    raise DeviceError(f"{argument}={name!r} cannot be used: {fault} Or pass device='cpu'.")
