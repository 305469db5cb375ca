"""The errors and warnings that every layer may raise."""

import importlib
from types import ModuleType
from typing import Any


class DeviceError(RuntimeError):
    """A device was asked for and cannot be used."""


class ConvergenceWarning(UserWarning):
    """A run ended before its gap met `tol`."""


class NonFiniteError(ValueError, FloatingPointError):
    """NaN or infinity appeared in mid-run. `result` holds the best point before it, if any."""

    result: Any = None


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module}, which cannot be imported ({error}). Install gpucs with "
            f"its '{extra}' extra: pip install '.[{extra}]' in a clone."
        ) from error
