"""NXtomo: a NeXus file whose frames are views, flats and darks, told apart by a key."""

from pathlib import Path
from typing import Any

import numpy as np

from gpucs.backend import Array
from gpucs.instruments import radiographs
from gpucs.instruments.base import Scan, listed
from gpucs.instruments.exchange import in_degrees, length
from gpucs.instruments.frames import Frames
from gpucs.io import hdf5

VIEW, FLAT, DARK, INVALID = range(4)
ALIGNMENT = -1  # in image_key_control: a view that is taken again after the scan
DETECTOR = "instrument/detector"
PIXEL_SIZES = "sample/x_pixel_size", f"{DETECTOR}/x_pixel_size"


def entries_of(file: Any) -> list[str]:
    """The groups whose definition is NXtomo. One at the top may be a link to another file."""
    names = list(file)
    file.visit(lambda name: names.append(name) if name.endswith("/definition") else None)
    groups = dict.fromkeys(name.removesuffix("/definition") for name in names)
    found = {name: file.get(f"{name}/definition") for name in groups}
    return [
        name
        for name, definition in found.items()
        if getattr(definition, "size", 0) == 1 and hdf5.text(definition[()]).lower() == "nxtomo"
    ]


def read(path: Path, file: Any, entry: str | None = None, **options: Any) -> Scan:
    first, *others = entries_of(file) if entry is None else [entry]
    notes = []
    if others:
        choice = f"{path.name}:{others[-1]}"
        notes.append(f"reading {first}; it also holds {listed(others)}, which {choice} reads")
    group = file[first]
    data = _item(group, f"{DETECTOR}/data", "data/data")
    name = f"{first}/{DETECTOR}/data" if f"{DETECTOR}/data" in group else f"{first}/data/data"
    files = hdf5.sources_of(data)
    if data.ndim != 3:
        raise ValueError(f"its data has shape {data.shape}, not (frame, row, detector)")
    frames = Frames.of("its data", hdf5.read_hdf5(path, name))
    keys = _for_each_frame(_item(group, f"{DETECTOR}/image_key", "data/image_key"), len(data))
    if not (known := np.isin(keys, (ALIGNMENT, VIEW, FLAT, DARK, INVALID))).all():
        raise ValueError(f"its image_key holds {keys[~known][0]:g}, but NXtomo's keys are 0 to 3")
    if (control := group.get(f"{DETECTOR}/image_key_control")) is not None:
        keys = np.where(_for_each_frame(control, len(data)) == ALIGNMENT, INVALID, keys)
    if not (keys == VIEW).any():
        raise ValueError("its image_key marks no frame as a view")
    if not (keys == FLAT).any() and "flats" not in options:
        raise ValueError("its image_key marks no frame as a flat; pass `flats`")
    if "angles" not in options:
        angles = _item(group, "sample/rotation_angle", "data/rotation_angle")
        values = _for_each_frame(angles, len(data))[keys == VIEW]
        options |= {"angles": values, "degrees": in_degrees(values, angles.attrs, notes)}
    views, flats, darks = (
        frames.among(f"its {kind}", keys == key)
        for kind, key in (("views", VIEW), ("flats", FLAT), ("darks", DARK))
    )
    found = radiographs.Radiographs(
        views,
        flats if flats.shape[0] else None,
        darks if darks.shape[0] else None,
        pixel=length(group, PIXEL_SIZES),
        notes=tuple(notes),
        files=tuple(files),
    )
    return radiographs.scan_of(found, **options)


def _item(group: Any, *names: str) -> Any:
    for name in names:
        if (item := hdf5.follow(group, name)) is not None:
            return item
    raise ValueError(f"its NXtomo entry {group.name} lacks {names[0]}")


def _for_each_frame(item: Any, count: int) -> Array:
    if (values := np.ravel(item[()])).size != count:
        raise ValueError(
            f"it has {count} frames, but {item.name} has {values.size} values; a frame is missing "
            "or extra, as when a scan is cut short"
        )
    return values
