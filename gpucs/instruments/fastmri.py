"""fastMRI's files: k-space as (slice, coil, readout, line), or without the coils."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpucs.backend import Array, complex_type
from gpucs.instruments.base import Scan
from gpucs.instruments.encoding import Encoding, raw_slice
from gpucs.io.reading import describe
from gpucs.io.stored import Stored


def read(path: Path, file: Any, **options: Any) -> Scan:
    kspace = describe(f"{path}:kspace")
    if len(kspace.shape) not in (3, 4) or kspace.dtype.kind != "c":
        raise ValueError(
            f"its kspace is {kspace.dtype} of shape {kspace.shape}, where fastMRI's is complex "
            "(slice, coil, readout, line); say how it was measured with `operator`"
        )
    if options.get("whiten") is True:
        raise ValueError("it has no noise scan; leave out `whiten`, or give it the noise")
    plane, encoding = kspace.shape[-2:], None
    lines = np.ravel(file["mask"]) != 0 if "mask" in file else np.ones(plane[1], bool)
    if lines.size != plane[1]:
        raise ValueError(f"its mask has {lines.size} flags, but its kspace {plane[1]} lines")
    if "ismrmrd_header" in file:
        encoding = Encoding.of(file["ismrmrd_header"][()])
        if encoding.encoded != plane:
            raise ValueError(f"its header encodes {encoding.encoded}, but its kspace is {plane}")
        counted = np.arange(plane[1]) - plane[1] // 2 + encoding.centres[0]
        lines &= (counted >= 0) & (counted < encoding.lines)  # the others are padding

    def one(index: int) -> Array:
        return (kspace[index] * lines).reshape(1, -1, *plane)

    shape = kspace.shape[0], 1, *(kspace.shape[1:-2] or (1,)), *plane
    data = Stored.of_slices(shape, complex_type(kspace.dtype), one)
    voxel = None if encoding is None else encoding.voxel
    return Scan(data, partial(raw_slice, encoding=encoding, **options), voxel)
