"""The Zarr store that holds a stack's results. docs/stacks.md describes the format."""

import json
import secrets
import shutil
import warnings
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpucs.backend import Array, Shape
from gpucs.errors import require
from gpucs.io.axes import Axes

FORMAT = 2
VOLUME_FORMAT = 3  # see volume_store.py
STATUSES = ("pending", "converged", "max_iter", "max_time", "stalled", "failed")
NUMBERS = ("gap", "objective", "lam", "iterations", "seconds")
SKETCH = 4, 3  # its shape


class Finished(NamedTuple):
    status: str
    is_blank: bool  # whether its answer is all zeros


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
            self.format = self.group.attrs["gpucs_format"]
        except (ValueError, KeyError, OSError) as error:
            raise ValueError(
                f"{path} exists and is not a gpucs store; choose another path."
            ) from error
        if self.format == VOLUME_FORMAT:
            raise ValueError(f"{path} holds one volume, and not a stack; choose another path.")
        if self.format not in range(1, FORMAT + 1):
            raise ValueError(
                f"{path} has format {self.format}, which needs a later version of gpucs."
            )
        self.origin = self.group.attrs["origin"]
        self.arrays = dict(self.group.arrays())
        self.facts = NUMBERS if self.format == 1 else (*NUMBERS, "residual", "sketch")
        for name in {"x", "status", "digest", *self.facts} - self.arrays.keys():
            raise ValueError(f"{path} has lost its array {name!r}; copy it again, or delete it.")

    def __len__(self) -> int:
        return int(self.arrays["status"].shape[0])

    def locked(self) -> AbstractContextManager[None]:
        return locked(self.path)

    def set_origin(self, origin: dict[str, Any]) -> None:
        if origin != self.origin:
            self.group.attrs["origin"] = self.origin = origin

    def estimates(self) -> dict[str, Any] | None:
        """What was estimated from the whole scan, if the store has all of it."""
        if (kept := self.group.attrs.get("estimates")) is None:
            return None
        arrays = {name: self._whole(f"estimates/{name}") for name in kept["arrays"]}
        return None if any(v is None for v in arrays.values()) else kept["values"] | arrays

    def set_estimates(self, estimates: Mapping[str, Any]) -> None:
        arrays = {name: v for name, v in estimates.items() if isinstance(v, np.ndarray)}
        self.group.attrs["estimates"] = None
        self._put("estimates", arrays)
        values = {name: value for name, value in estimates.items() if name not in arrays}
        self.group.attrs["estimates"] = {"values": values, "arrays": list(arrays)}

    def set_axes(self, axes: Axes) -> None:
        self.group.attrs["axes"] = axes_as_json(axes)

    def probe(self, name: str) -> Array | None:
        """A product of an operator, if the store has all of it."""
        return self._whole(f"probes/{name}")

    def add_probes(self, probes: dict[str, Array]) -> None:
        self._put("probes", probes)

    def _whole(self, name: str) -> Array | None:
        try:
            values = self.group[name][:]
        except (KeyError, ValueError):
            return None
        return None if np.isnan(values).any() else values

    def _put(self, folder: str, arrays: dict[str, Array]) -> None:
        for name, values in arrays.items():
            self.group.create_array(
                f"{folder}/{name}", data=values, fill_value=np.nan, compressors=None, overwrite=True
            )

    def statuses(self) -> list[str]:
        return [STATUSES[code] for code in self.arrays["status"][:]]

    def finished(self, index: int) -> Finished | None:
        """None if the slice is pending or failed, or a chunk of it is lost or cut short."""
        try:
            if (status := STATUSES[self.arrays["status"][index]]) in ("pending", "failed"):
                return None
            parts = {name: self.arrays[name][index] for name in ("x", "digest", *NUMBERS)}
        except (ValueError, IndexError):
            return None
        source = parts.pop("digest")
        if not source.any() or any(np.isnan(v).any() for k, v in parts.items() if k != "lam"):
            return None
        return Finished(status, not parts["x"].any())

    def forget(self, index: int) -> None:
        """Remove a slice's chunks, its status first."""
        for name in ("status", "x", "digest", *self.facts):
            array = self.arrays[name]
            key = array.metadata.encode_chunk_key((index, *[0] * (array.ndim - 1)))
            (self.path / name / key).unlink(missing_ok=True)

    def record(self, index: int, digest: bytes, x: Array, summary: dict[str, Any]) -> None:
        self.forget(index)
        self.arrays["x"][index] = x
        self.arrays["digest"][index] = np.frombuffer(digest, np.uint8)
        for name in self.facts:
            if summary.get(name) is not None:
                self.arrays[name][index] = summary[name]
        self.mark(index, summary["status"])

    def mark(self, index: int, status: str) -> None:
        self.arrays["status"][index] = STATUSES.index(status)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """The system's own lock on a file, which ends with the process however that does."""
    locket = require("locket", "dask", "A stack")
    file = path.resolve() / "status" / "lock"  # Zarr warns of strangers in a group
    with ExitStack() as stack:
        try:
            stack.enter_context(locket.lock_file(str(file), timeout=0))
        except locket.LockError:
            raise ValueError(
                f"{path} is in use by another run. Let that end, or use another store."
            ) from None
        except OSError as error:
            message = f"{path} cannot be locked ({error}); run one call on it at a time."
            warnings.warn(message, stacklevel=4)
        yield


def axes_as_json(axes: Axes) -> dict[str, Any]:
    affine = None if axes.affine is None else np.asarray(axes.affine).tolist()
    return {"each": [axis._asdict() for axis in axes], "unit": axes.unit, "affine": affine}


def format_at(path: Path) -> int | None:
    """That of the store at `path`, if there is one."""
    try:
        return int(json.loads((path / "zarr.json").read_bytes())["attributes"]["gpucs_format"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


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
        "sketch": (SKETCH, np.float64, np.nan),
    }
    layout |= dict.fromkeys((*NUMBERS, "residual"), ((), np.float64, np.nan))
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
