"""Data Exchange: a synchrotron's counts as (view, slice, detector), with flats and darks."""

from pathlib import Path
from typing import Any

import numpy as np

from gpucs.backend import Array
from gpucs.instruments import radiographs
from gpucs.instruments.base import Scan
from gpucs.io import hdf5
from gpucs.io.axes import MILLIMETRES, length_unit, positive

FRAMES = "data", "data_white", "data_dark"
DARK_LEVEL = "process/acquisition/dark_fields/dark_field_value"
PIXEL_SIZES = (  # at the sample, as the format's versions name it
    "measurement/instrument/detector/actual_pixel_size_x",
    "measurement/instrument/objective/resolution",
    "measurement/instrument/detection_system/objective/resolution",
)


def read(path: Path, file: Any, angles: Any = None, degrees: bool = False, **geometry: Any) -> Scan:
    group = file["exchange"]
    if group["data"].ndim != 3:
        raise ValueError(f"its data has shape {group['data'].shape}, not (view, slice, detector)")
    if "data_white" not in group:
        raise ValueError(
            "it has no flats, exchange/data_white. If it holds line integrals, name "
            f"{path.name}:exchange/data and pass `operator='radon'`"
        )
    notes: list[str] = []
    if angles is None:
        angles, degrees = _angles(group, notes)
    counts, white, dark = (_Frames(group, name) for name in FRAMES)
    for frames in (white, dark):
        frames.require_like(counts)
    level = _dark_level(file, dark)
    gain = white.some().max(axis=0) - dark.some().min(axis=0) - level

    def row(index: int) -> tuple[Array, ...]:
        with hdf5.opened(path) as again:
            return tuple(_Frames(again["exchange"], name).row(index) for name in FRAMES)

    found = radiographs.Radiographs(counts.shape, row, gain, level, _pixel(file), tuple(notes))
    return radiographs.scan_of(found, angles, degrees, **geometry)


class _Frames:
    """A dataset of counts. Flats and darks may be a single frame, and darks may be missing."""

    def __init__(self, group: Any, name: str) -> None:
        self.name, self.values = name, group.get(name)
        if self.values is None or not self.values.size:
            self.values = np.zeros((1, 1), np.float32)
        order = getattr(self.values, "attrs", {}).get("axes", group["data"].attrs.get("axes", ""))
        self.by_rows = _text(order).startswith("y") or self.values.ndim == 2
        sizes = self.values.shape
        if len(sizes) not in (2, 3):
            raise ValueError(f"its {name} has shape {sizes}, which is not that of frames")
        if len(sizes) == 2:
            self.shape = sizes[0], 1, sizes[1]
        else:
            self.shape = sizes if self.by_rows else (sizes[1], sizes[0], sizes[2])

    def require_like(self, counts: "_Frames") -> None:
        own, wanted = self.shape[::2], counts.shape[::2]
        if own != wanted and (own != (1, 1) or self.name == "data_white"):
            raise ValueError(
                f"its views have {wanted} pixels, but its {self.name} {own}; they must be alike"
            )

    def row(self, index: int) -> Array:
        index = min(index, self.shape[0] - 1)
        rows = self.values[index] if self.by_rows else self.values[:, index]
        return np.atleast_2d(rows).astype(np.float32)

    def some(self) -> Array:
        """The first frame, the middle one and the last."""
        if self.values.ndim == 2:
            return np.asarray(self.values, np.float32)[None]
        numbers = sorted({0, self.shape[1] // 2, self.shape[1] - 1})
        frames = (self.values[:, k] if self.by_rows else self.values[k] for k in numbers)
        return np.stack(list(frames)).astype(np.float32)


def _dark_level(file: Any, dark: _Frames) -> float:
    """Where no darks are taken, their level is among the settings."""
    if DARK_LEVEL not in file or dark.some().any():
        return 0.0
    return positive(np.ravel(file[DARK_LEVEL])[0]) or 0.0


def _pixel(file: Any) -> float | None:
    for dataset in (file[name] for name in PIXEL_SIZES if name in file):
        unit = length_unit(_text(dataset.attrs.get("units", "")))
        if unit in MILLIMETRES and (size := positive(np.ravel(dataset)[0])):
            return size * MILLIMETRES[unit]
    return None


def _angles(group: Any, notes: list[str]) -> tuple[Array, bool]:
    """The angles, and whether they are in degrees."""
    if "theta" not in group:
        raise ValueError("it has no angles, exchange/theta; pass `angles`")
    theta, units = np.ravel(group["theta"]), _text(group["theta"].attrs.get("units", "")).lower()
    if not units.startswith(("deg", "rad")):
        units = "degrees" if np.ptp(theta) > 2 * np.pi + 0.1 else "radians"
        notes.append(f"taking its angles, which have no units, for {units}; `angles` overrules it")
    return theta, units.startswith("deg")


def _text(value: Any) -> str:
    value = np.ravel(value)[0]
    return value.decode() if isinstance(value, bytes) else str(value)
