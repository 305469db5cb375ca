"""The Zarr store that holds a stack's results. docs/stacks.md describes the format."""

import secrets
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from gpucs.backend import Array, Shape
from gpucs.errors import require

FORMAT = 1
STATUSES = ("pending", "converged", "max_iter", "max_time", "stalled", "failed")
NUMBERS = ("gap", "objective", "lam", "iterations", "seconds")


class Store:
    """A slice's status is written last, so a slice that was cut off is still pending."""

    def __init__(
        self, path: Path, count: int, shape: Shape, dtype: Any, origin: dict[str, Any]
    ) -> None:
        """Open the store at `path`, or create it with `origin`: what its results come from."""
        self.path, zarr = path, require("zarr", "dask", "A stack")
        if not path.exists() or (path.is_dir() and not any(path.iterdir())):
            _create(zarr, path, count, shape, dtype, origin)
        try:
            self.group = zarr.open_group(path, mode="r+")
            found = self.group.attrs["gpucs_format"]
        except (ValueError, KeyError, OSError) as error:
            raise ValueError(
                f"{path} exists and is not a gpucs store; choose another path."
            ) from error
        if found != FORMAT:
            raise ValueError(f"{path} has format {found}, which needs a later version of gpucs.")
        self.origin = self.group.attrs["origin"]
        self.arrays = dict(self.group.arrays())

    def statuses(self) -> list[str]:
        return [STATUSES[code] for code in self.arrays["status"][:]]

    def digest(self, index: int) -> bytes:
        return bytes(self.arrays["digest"][index].tobytes())

    def record(self, index: int, digest: bytes, x: Array, summary: dict[str, Any]) -> None:
        self.arrays["x"][index] = x
        self.arrays["digest"][index] = np.frombuffer(digest, np.uint8)
        for name in NUMBERS:
            self.arrays[name][index] = np.nan if summary[name] is None else summary[name]
        self.mark(index, summary["status"])

    def mark(self, index: int, status: str) -> None:
        self.arrays["status"][index] = STATUSES.index(status)


def _create(
    zarr: Any, path: Path, count: int, shape: Shape, dtype: Any, origin: dict[str, Any]
) -> None:
    if not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")
    draft = path.with_name(f".gpucs-{secrets.token_hex(6)}")
    attributes = {"gpucs_format": FORMAT, "statuses": STATUSES, "origin": origin}
    layout = {
        "x": (shape, dtype, np.nan),
        "status": ((), np.uint8, 0),
        "digest": ((32,), np.uint8, 0),
    }
    layout |= dict.fromkeys(NUMBERS, ((), np.float64, np.nan))
    try:
        group = zarr.create_group(draft, attributes=attributes)
        for name, (each, kind, fill) in layout.items():  # floats hardly compress, so none is tried
            group.create_array(
                name,
                shape=(count, *each),
                chunks=(1, *each),
                dtype=kind,
                fill_value=fill,
                compressors=None,
            )
        draft.replace(path)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
