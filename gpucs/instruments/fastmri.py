"""fastMRI's files: k-space as (slice, coil, readout, line), or without the coils."""

from pathlib import Path
from typing import Any

import numpy as np

from gpucs.backend import Array, complex_type
from gpucs.instruments.base import Scan, Slices
from gpucs.instruments.encoding import Encoding
from gpucs.io.axes import Axes, Axis
from gpucs.io.reading import describe


def read(path: Path, file: Any, **options: Any) -> Scan:
    kspace = describe(f"{path}:kspace")
    if len(kspace.shape) not in (3, 4) or kspace.dtype.kind != "c":
        raise ValueError(
            f"its kspace is {kspace.dtype} of shape {kspace.shape}, where fastMRI's is complex "
            "(slice, coil, readout, line); say how it was measured with `operator`"
        )
    if options.get("whiten") is True:
        raise ValueError("it has no noise scan; leave out `whiten`, or give it the noise")
    plane, coils = kspace.shape[-2:], kspace.shape[1] if len(kspace.shape) == 4 else 1
    lines = np.ravel(file["mask"]) != 0 if "mask" in file else np.ones(plane[1], bool)
    if lines.size != plane[1]:
        raise ValueError(f"its mask has {lines.size} flags, but its kspace {plane[1]} lines")
    if has_header := "ismrmrd_header" in file:
        encoding = Encoding.of(file["ismrmrd_header"][()])
    else:
        encoding = Encoding(plane, (0, 0), plane, (0, 0, 0), (plane[1] // 2,), plane[1:])
    if encoding.trajectory != "cartesian":
        raise ValueError(f"its trajectory is {encoding.trajectory}, but its kspace is on a grid")
    if encoding.encoded != plane:
        raise ValueError(f"its header encodes {encoding.encoded}, but its kspace is {plane}")
    encoding.require_room(coils)
    counted = np.arange(plane[1]) - plane[1] // 2 + encoding.centres[0]
    lines &= (counted >= 0) & (counted < encoding.limits[0])  # the others are padding

    def one(index: int) -> Array:
        return (kspace[index] * lines).reshape(1, coils, *plane)

    count = kspace.shape[0]
    data = Slices.of_slices((count, 1, coils, *plane), complex_type(kspace.dtype), one)
    each = [Axis("slice", count, encoding.voxel[2]), *encoding.axes]
    if has_header:
        return Scan(data, encoding.model(options), encoding.voxel, axes=Axes(tuple(each), "mm"))
    axes = Axes(tuple(axis._replace(step=None) for axis in each))
    return Scan(data, encoding.model(options), axes=axes)
