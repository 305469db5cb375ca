"""ISMRMRD's XML header, which fastMRI's files have too, and the slices that it describes."""

from dataclasses import dataclass, replace
from typing import Any
from xml.etree import ElementTree

import numpy as np

from gpucs.backend import Array, Shape, complex_type
from gpucs.instruments.base import Measurement
from gpucs.instruments.mri import cartesian


@dataclass(frozen=True)
class Encoding:
    """Sizes are along the readout, the lines and, in a volume, the partitions."""

    encoded: Shape
    wanted: Shape  # the picture's
    grid: Shape  # on which the field of view that was encoded has the picture's voxel
    voxel: tuple[float, ...]  # always three, in millimetres
    centres: Shape  # the line and the partition that pass through the echo
    lines: int  # how many the scan counts
    apart: bool  # whether the calibration lines are a scan of their own

    @staticmethod
    def of(header: Any) -> "Encoding":
        header = np.ravel(header)[0]
        try:
            root = ElementTree.fromstring(
                header.rstrip(b"\0" if isinstance(header, bytes) else "\0")
            )
        except ElementTree.ParseError as error:
            raise ValueError(f"its ISMRMRD header is not XML ({error})") from None

        def text(path: str, default: Any = None) -> Any:
            found = root.findtext("/".join(f"{{*}}{tag}" for tag in f"encoding/{path}".split("/")))
            if found is None and default is None:
                raise ValueError(f"its ISMRMRD header lacks encoding/{path}")
            return default if found is None else found.strip()

        if (kind := text("trajectory", "cartesian")) != "cartesian":
            raise ValueError(
                f"its trajectory is {kind}, and only Cartesian raw files are read. Export the "
                "samples and their coordinates, and pass `trajectory`"
            )
        encoded, wanted, seen, shown = (
            np.array([float(text(f"{space}Space/{size}/{axis}")) for axis in "xyz"])
            for size in ("matrixSize", "fieldOfView_mm")
            for space in ("encoded", "recon")
        )
        dims, wanted = 3 if encoded[2] > 1 else 2, np.maximum(wanted, 1)
        voxel = np.where(shown > 0, shown / wanted, 1.0)
        grid = np.maximum(encoded, np.where(shown > 0, np.rint(seen / voxel), 0))
        limits = "encodingLimits/kspace_encoding_step_"
        centres = [int(text(f"{limits}{k}/center", encoded[k] // 2)) for k in range(1, dims)]
        sizes = [tuple(map(int, v[:dims])) for v in (encoded, wanted, grid)]
        lines = int(text(f"{limits}1/maximum", encoded[1] - 1)) + 1
        apart = text("parallelImaging/calibrationMode", "") in ("separate", "external")
        return Encoding(
            sizes[0], sizes[1], sizes[2], tuple(voxel.tolist()), tuple(centres), lines, apart
        )

    def laid_out(self, kspace: Array) -> Array:
        """k-space on `grid`, with the readout cropped to the picture. What was zero stays so."""
        import scipy.fft

        dims, sizes = len(self.grid), kspace.shape[-len(self.grid) :]
        margins = [
            (m // 2 - n // 2, m - n - m // 2 + n // 2)
            for m, n in zip(self.grid, sizes, strict=True)
        ]
        kspace = np.pad(kspace, [(0, 0)] * (kspace.ndim - dims) + margins)
        if (width := self.wanted[0]) >= (whole := self.grid[0]):
            return kspace
        kspace = np.moveaxis(kspace, -dims, -1)
        nearest = np.rint((np.arange(width) - width // 2) * whole / width + whole // 2).astype(int)
        seen = (kspace != 0).any(axis=-dims - 1, keepdims=True)[..., nearest.clip(0, whole - 1)]
        image = scipy.fft.ifft(np.fft.ifftshift(kspace, -1), norm="ortho")
        image = np.fft.ifftshift(np.fft.fftshift(image, -1)[..., central(whole, width)], -1)
        kspace = np.fft.fftshift(scipy.fft.fft(image, norm="ortho"), -1) * seen
        return np.moveaxis(kspace, -1, -dims)


def central(whole: int, part: int) -> slice:
    return slice(start := max(0, whole // 2 - part // 2), start + part)


def raw_slice(data: Array, encoding: Encoding | None, **options: Any) -> Measurement:
    """`data` is (scan, coil, ...) on the encoded grid. A second scan is for calibration alone."""
    data = data.astype(complex_type(data.dtype), copy=False)
    kspace, *others = data if encoding is None else encoding.laid_out(data)
    if not kspace.any():
        raise ValueError("A slice of `data` holds only zeros; leave it out of the file.")
    if len(kspace) == 1:
        found = cartesian(kspace[0], mask=kspace[0] != 0, coil_axis="none")
    else:
        mask, reference = kspace.any(axis=0), next((k for k in others if k.any()), None)
        found = cartesian(kspace, mask=mask, coil_axis=0, reference=reference, **options)
    box = () if encoding is None else tuple(map(central, found.A.ishape, encoding.wanted))
    return replace(found, box=box, shared=False)
