"""The Zarr store of one volume that is solved in slabs. docs/volumes.md describes the format.

Every array has its planes first, and one uncompressed chunk for each. So a chunk is a file of raw
numbers, which is read and written directly, and no two tasks share one.
"""

import json
import secrets
import shutil
from collections.abc import Mapping
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpucs.backend import Array, Shape
from gpucs.errors import require
from gpucs.io import store

FORMAT = store.VOLUME_FORMAT
RECORD = "round.json"


@dataclass(frozen=True)
class Planes:
    """One array of the store. In memory, its planes lie along `axis` of `shape`."""

    folder: Path
    shape: Shape
    axis: int
    dtype: np.dtype

    @property
    def _plane(self) -> Shape:
        return *self.shape[: self.axis], *self.shape[self.axis + 1 :]

    def _file(self, plane: int) -> Path:
        return self.folder / f"c.{plane % self.shape[self.axis]}{'.0' * len(self._plane)}"

    def create(self) -> None:
        """Without any chunk. One that is there already stays, if it has this shape and type."""
        zarr, shape = (
            require("zarr", "dask", "A volume's store"),
            (self.shape[self.axis], *self._plane),
        )
        with suppress(ValueError, OSError):
            old = zarr.open_array(self.folder, mode="r")
            if (old.shape, old.dtype) == (shape, self.dtype):
                return
        zarr.create_array(
            self.folder,
            shape=shape,
            chunks=(1, *self._plane),
            dtype=self.dtype,
            fill_value=np.nan if self.dtype.kind in "fc" else 0,
            compressors=None,
            chunk_key_encoding={"name": "default", "separator": "."},
            overwrite=True,
        )

    def is_whole(self) -> bool:
        size = int(np.prod(self._plane)) * self.dtype.itemsize
        files = map(self._file, range(self.shape[self.axis]))
        return all(file.is_file() and file.stat().st_size == size for file in files)

    def read(self, planes: range) -> Array:
        """Numbers beyond either end go round in a circle."""
        values = np.empty(
            (*self._plane[: self.axis], len(planes), *self._plane[self.axis :]), self.dtype
        )
        for plane, place in zip(planes, np.moveaxis(values, self.axis, 0), strict=True):
            place[...] = np.fromfile(self._file(plane), self._stored).reshape(self._plane)
        return values

    def write(self, planes: range, values: Array) -> None:
        for plane, each in zip(planes, np.moveaxis(values, self.axis, 0), strict=True):
            _replace(self._file(plane), np.ascontiguousarray(each, self._stored).data)

    @property
    def _stored(self) -> np.dtype:
        return self.dtype.newbyteorder("<")


def _replace(path: Path, content: Any) -> None:
    """A reader sees the old content or the new, even if the writer is killed."""
    draft = path.with_name(f".{path.name}-{secrets.token_hex(4)}")
    draft.write_bytes(content)
    draft.replace(path)


class VolumeStore:
    def __init__(self, path: Path, origin: dict[str, Any]) -> None:
        """Open the store at `path`, or create it with `origin`: what its volume comes from."""
        self.path, self._zarr = path, require("zarr", "dask", "A volume's store")
        if not path.exists() or (path.is_dir() and not any(path.iterdir())):
            self._create(origin)
        if (found := store.format_at(path)) is None:
            raise ValueError(f"{path} exists and is not a gpucs store; choose another path.")
        if found < FORMAT:
            raise ValueError(f"{path} holds a stack, and not one volume; choose another path.")
        if found > FORMAT:
            raise ValueError(f"{path} has format {found}, which needs a later version of gpucs.")
        self.group = self._zarr.open_group(path, mode="r+")
        self.origin = self.group.attrs["origin"]

    def _create(self, origin: dict[str, Any]) -> None:
        if not (folder := self.path.parent).is_dir():
            raise ValueError(
                f"Cannot write {self.path}: there is no folder {folder}. Create it first."
            )
        draft = self.path.with_name(f".gpucs-{secrets.token_hex(6)}")
        try:
            group = self._zarr.create_group(
                draft, attributes={"gpucs_format": FORMAT, "origin": origin}
            )
            group.create_array("status", shape=(1,), dtype=np.uint8)
            draft.replace(self.path)
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    def locked(self) -> AbstractContextManager[None]:
        return store.locked(self.path)

    def planes(self, name: str, shape: Shape, axis: int, dtype: np.dtype) -> Planes:
        """The array of this name, which may be a path within the store."""
        if parent := name.rpartition("/")[0]:
            self.group.require_group(parent)
        planes = Planes(self.path.resolve() / name, shape, axis, np.dtype(dtype).newbyteorder("="))
        planes.create()
        for draft in planes.folder.glob(".c.*"):  # of a writer that was killed
            draft.unlink(missing_ok=True)
        return planes

    def record(self) -> dict[str, Any] | None:
        """That of the last whole round, if there is one."""
        try:
            return dict(json.loads((self.path / "status" / RECORD).read_bytes()))
        except (OSError, ValueError):
            return None

    def set_record(self, record: Mapping[str, Any] | None) -> None:
        if record is None:
            (self.path / "status" / RECORD).unlink(missing_ok=True)
        else:
            _replace(self.path / "status" / RECORD, json.dumps(record).encode())

    def set_result(self, summary: Mapping[str, Any] | None) -> None:
        """What is proven of the array x, or None while that is being written."""
        self.group.attrs["result"] = summary and dict(summary)

    def x(self) -> Any:
        return self._zarr.open_array(self.path / "x", mode="r")

    def remove(self, name: str) -> None:
        shutil.rmtree(self.path / name, ignore_errors=True)
