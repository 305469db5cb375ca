"""Data Exchange: a synchrotron's counts as (view, slice, detector), with flats and darks."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gpucs.backend import Array
from gpucs.instruments import radiographs
from gpucs.instruments.base import Scan
from gpucs.instruments.frames import Frames
from gpucs.io import hdf5
from gpucs.io.axes import MILLIMETRES, length_unit, positive

DARK_LEVEL = "process/acquisition/dark_fields/dark_field_value"
PIXEL_SIZES = (  # at the sample, as the format's versions name it
    "measurement/instrument/detector/actual_pixel_size_x",
    "measurement/instrument/objective/resolution",
    "measurement/instrument/detection_system/objective/resolution",
)


def read(path: Path, file: Any, **options: Any) -> Scan:
    group = file["exchange"]
    data = hdf5.follow(file, "exchange/data")
    if data.ndim != 3:
        raise ValueError(f"its data has shape {data.shape}, not (view, slice, detector)")
    views, flats, darks = (_frames(path, group, k) for k in ("data", "data_white", "data_dark"))
    if views is None:
        raise ValueError("its data is empty")
    if flats is None and "flats" not in options:
        raise ValueError(
            "it has no flats, exchange/data_white; pass `flats`. If it holds line integrals, name "
            f"{path.name}:exchange/data and pass `operator='radon'`"
        )
    notes: list[str] = []
    if "angles" not in options:
        if "theta" not in group:
            raise ValueError("it has no angles, exchange/theta; pass `angles`")
        theta = np.ravel(group["theta"])
        options |= {"angles": theta, "degrees": in_degrees(theta, group["theta"].attrs, notes)}
    found = radiographs.Radiographs(
        views,
        flats,
        darks,
        _dark_level(file, darks),
        length(file, PIXEL_SIZES),
        tuple(notes),
        tuple(hdf5.sources_of(data)),
    )
    return radiographs.scan_of(found, **options)


def _frames(path: Path, group: Any, name: str) -> Frames | None:
    """Flats and darks may be a single frame, or be missing."""
    if (values := hdf5.follow(group, name)) is None or not values.size:
        return None
    if (dims := values.ndim) not in (2, 3):
        raise ValueError(f"its {name} has shape {values.shape}, which is not that of frames")
    by_rows = hdf5.text(values.attrs.get("axes", group["data"].attrs.get("axes", "")))[:1] == "y"
    count, rows, detectors = values.shape if dims == 3 else (1, *values.shape)
    if by_rows and dims == 3:
        count, rows = rows, count

    def part(key: Any) -> Array:
        with hdf5.opened(path) as again:
            return np.atleast_2d(again["exchange"][name][key]).astype(np.float32)

    def row(index: int) -> Array:
        index = min(index, rows - 1)
        return part(index if by_rows or dims == 2 else np.s_[:, index])

    def frame(index: int) -> Array:
        return part(() if dims == 2 else np.s_[:, index] if by_rows else index)

    return Frames(f"its {name}", (count, rows, detectors), row, frame)


def _dark_level(file: Any, darks: Frames | None) -> float:
    """Where no darks are taken, their level is among the settings."""
    if DARK_LEVEL not in file or (darks is not None and darks.some().any()):
        return 0.0
    return positive(np.ravel(file[DARK_LEVEL])[0]) or 0.0


def length(group: Any, names: Iterable[str]) -> float | None:
    """The first of these datasets that has a known unit, in millimetres."""
    for dataset in (item for name in names if (item := group.get(name)) is not None):
        unit = length_unit(hdf5.text(dataset.attrs.get("units", "")))
        if unit in MILLIMETRES and (size := positive(np.ravel(dataset[()])[0])):
            return size * MILLIMETRES[unit]
    return None


def in_degrees(angles: Array, attributes: Mapping[str, Any], notes: list[str]) -> bool:
    """Whether the angles are in degrees. A guess is added to the notes."""
    units = hdf5.text(attributes.get("units", "")).lower()
    if not units.startswith(("deg", "rad")):
        units = "degrees" if np.ptp(angles) > 2 * np.pi + 0.1 else "radians"
        notes.append(f"taking its angles, which have no units, for {units}; `angles` overrules it")
    return units.startswith("deg")
