"""Reconstruct signals and images from too few measurements, with a proof of optimality."""

import importlib
from typing import TYPE_CHECKING, Any

from gpucs.errors import ConvergenceWarning, DeviceError

if TYPE_CHECKING:
    from gpucs import instruments, io, methods, operators, priors
    from gpucs.api.equality import augmented, complete_matrix, robust_pca
    from gpucs.api.imaging import analysis, solve, tv
    from gpucs.api.preview import preview
    from gpucs.api.smooth import minimize
    from gpucs.api.sparse import lasso, lasso_path
    from gpucs.backend import set_device
    from gpucs.result import Result
    from gpucs.stacks import solve_stack, solve_volume

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "DeviceError",
    "Result",
    "analysis",
    "augmented",
    "complete_matrix",
    "instruments",
    "io",
    "lasso",
    "lasso_path",
    "methods",
    "minimize",
    "operators",
    "preview",
    "priors",
    "robust_pca",
    "set_device",
    "solve",
    "solve_stack",
    "solve_volume",
    "tv",
]

# Names load on first use, so that `import gpucs` is quick.
_MODULES = ("instruments", "io", "methods", "operators", "priors")
_HOMES = {
    **dict.fromkeys(("augmented", "complete_matrix", "robust_pca"), "api.equality"),
    **dict.fromkeys(("analysis", "solve", "tv"), "api.imaging"),
    **dict.fromkeys(("lasso", "lasso_path"), "api.sparse"),
    "minimize": "api.smooth",
    "preview": "api.preview",
    "Result": "result",
    "set_device": "backend",
    **dict.fromkeys(("solve_stack", "solve_volume"), "stacks"),
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"gpucs.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"gpucs.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'gpucs' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
