"""Devices, the array namespace, FFTs, dense algebra and kernel loading."""

from gpucs.backend.arrays import (
    Array,
    Constant,
    Scalar,
    Shape,
    by_parts,
    cast,
    complex_type,
    is_complex,
    is_sparse,
    namespace,
    on_host,
    real_type,
    to_host,
    with_precision,
)
from gpucs.backend.devices import CPU, Device, device_of, select, set_device
from gpucs.backend.memory import copied, empty, multiplied

__all__ = [
    "CPU",
    "Array",
    "Constant",
    "Device",
    "Scalar",
    "Shape",
    "by_parts",
    "cast",
    "complex_type",
    "copied",
    "device_of",
    "empty",
    "is_complex",
    "is_sparse",
    "multiplied",
    "namespace",
    "on_host",
    "real_type",
    "select",
    "set_device",
    "to_host",
    "with_precision",
]
