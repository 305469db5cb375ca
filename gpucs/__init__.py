"""Reconstruct signals and images from too few measurements, with a proven bound on the error."""

import importlib
from typing import TYPE_CHECKING, Any

from gpucs.errors import ConvergenceWarning, DeviceError

if TYPE_CHECKING:
    from gpucs import methods, operators
    from gpucs.api.imaging import tv
    from gpucs.backend import set_device
    from gpucs.result import Result

__version__ = "0.1.0"

# Names load on first use, so that `import gpucs` is quick.
_HOMES = {
    "Result": "result",
    "set_device": "backend",
    "tv": "api.imaging",
}
_MODULES = ("methods", "operators")

__all__ = ["ConvergenceWarning", "DeviceError", "Result", "methods", "operators", "set_device", "tv"]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"gpucs.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"gpucs.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'gpucs' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
