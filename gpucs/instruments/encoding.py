"""ISMRMRD's XML header, which fastMRI's files have too, and the slices that it describes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from xml.etree import ElementTree

import numpy as np

from gpucs.backend import Array, Shape, complex_type, device_of, to_host
from gpucs.instruments.base import Measurement, Model
from gpucs.instruments.coils import require_room
from gpucs.instruments.mri import cartesian
from gpucs.io.axes import Axis

ROUNDED = 0.015  # of a matrix; a field of view that asks for so few more samples was only rounded
EXACT = 0.005  # of a voxel, within which it keeps the size that the header gives


@dataclass(frozen=True)
class Encoding:
    """Sizes are along the readout, the lines and, in a volume, the partitions."""

    encoded: Shape
    field: tuple[float, ...]  # of view that was encoded, in millimetres; 0 where it is unknown
    wanted: Shape  # the matrix of the picture
    shown: tuple[float, ...]  # its field of view, with a plane's thickness
    centres: Shape  # the line and the partition that pass through the echo
    limits: Shape  # how many of each the scan counts
    apart: bool = False  # whether it says that the calibration lines are a scan of their own
    trajectory: str = "cartesian"

    @staticmethod
    def of(header: Any) -> "Encoding":
        text = _reader(header)
        if float(text("parallelImaging/multiband/multiband_factor", 1)) > 1:
            raise ValueError(
                "its slices were excited together (multiband), an encoding that gpucs does not "
                "handle. Separate them first"
            )
        encoded, wanted, field, shown = (
            _sizes(text, f"{space}Space/{size}")
            for size in ("matrixSize", "fieldOfView_mm")
            for space in ("encoded", "recon")
        )
        dims = 3 if encoded[2] > 1 else 2
        encoded, wanted = (tuple(max(1, int(n)) for n in v[:dims]) for v in (encoded, wanted))
        steps = [(f"encodingLimits/kspace_encoding_step_{k}", encoded[k]) for k in range(1, dims)]
        centres = tuple(int(text(f"{step}/center", n // 2)) for step, n in steps)
        limits = tuple(int(text(f"{step}/maximum", n - 1)) + 1 for step, n in steps)
        apart = text("parallelImaging/calibrationMode", "") in ("separate", "external")
        kind = text("trajectory", "cartesian")
        return Encoding(encoded, field[:dims], wanted, shown, centres, limits, apart, kind)

    def _fitting(self) -> Array:
        """How many of the picture's voxels fit the encoded field of view along each axis."""
        lengths = zip(self.encoded, self.field, self.wanted, self.shown, strict=False)
        return np.array([f * w / s if f and s else n for n, f, w, s in lengths])

    @property
    def grid(self) -> Shape:
        """Of x. It covers the encoded field of view, in voxels no larger than the picture's."""
        finer = self._fitting() > (1 + ROUNDED) * np.array(self.encoded)
        return tuple(int(n) for n in np.where(finer, np.rint(self._fitting()), self.encoded))

    def _stretch(self) -> Array:
        """The grid's voxel over the header's."""
        ratios = self._fitting() / np.array(self.grid, float)
        return np.where(abs(ratios - 1) < EXACT, 1, ratios)

    @property
    def picture(self) -> Shape:
        """The middle of the grid, which covers the picture's field of view."""
        stretch = np.where(self._stretch() < 1 - ROUNDED, self._stretch(), 1)
        sizes = np.minimum(np.rint(np.divide(self.wanted, stretch)), self.grid)
        return tuple(max(1, int(n)) for n in sizes)

    @property
    def voxel(self) -> tuple[float, ...]:
        """Always three sizes, in millimetres."""
        sizes = [
            length / n or 1.0 for length, n in zip(self.shown, (*self.wanted, 1), strict=False)
        ]
        return tuple(float(h * k) for h, k in zip(sizes, (*self._stretch(), 1), strict=False))

    @property
    def axes(self) -> list[Axis]:
        steps = (
            step if length else None for step, length in zip(self.voxel, self.shown, strict=True)
        )
        return list(map(Axis, "xyz", self.picture, steps))

    def require_room(self, coils: int) -> None:
        require_room(self.encoded, coils, "its header's encodedSpace/matrixSize")
        require_room(self._fitting(), coils, "its header's reconSpace/matrixSize or fieldOfView_mm")

    def model(self, options: dict[str, Any]) -> Model:
        estimates = {"grid": self.grid, "picture": self.picture}
        # Format 1 rounded the grid plainly, and cut the picture to the header's matrix.
        rounded = tuple(int(n) for n in np.maximum(np.rint(self._fitting()), self.encoded))
        older = partial(
            Model, "raw_slice", raw_slice, options, {"grid": rounded, "picture": self.wanted}
        )
        return Model("raw k-space", raw_slice, options, estimates, format_one=older, is_heavy=True)


def _reader(header: Any) -> Callable[..., Any]:
    """From a path within the first encoding, and any default, to its text."""
    header = np.ravel(header)[0]
    try:
        root = ElementTree.fromstring(header.rstrip(b"\0" if isinstance(header, bytes) else "\0"))
    except ElementTree.ParseError as error:
        raise ValueError(f"its ISMRMRD header is not XML ({error})") from None

    def text(path: str, default: Any = None) -> Any:
        found = root.findtext("/".join(f"{{*}}{tag}" for tag in f"encoding/{path}".split("/")))
        if found is None and default is None:
            raise ValueError(f"its ISMRMRD header lacks encoding/{path}")
        return default if found is None else found.strip()

    return text


def _sizes(text: Callable[..., Any], path: str) -> tuple[float, ...]:
    sizes = tuple(float(text(f"{path}/{axis}")) for axis in "xyz")
    if not all(size == 0 or 1e-6 < size < 1e12 for size in sizes):
        raise ValueError(f"its header's {path} is {sizes}, which no scan can have; mend the header")
    return sizes


def _laid_out(kspace: Array, grid: Shape, width: int) -> Array:
    """k-space on `grid`, with the readout cropped to `width` pixels. What was zero stays so."""
    import scipy.fft

    dims, sizes = len(grid), kspace.shape[-len(grid) :]
    margins = [(m // 2 - n // 2, m - n - m // 2 + n // 2) for m, n in zip(grid, sizes, strict=True)]
    kspace = np.pad(kspace, [(0, 0)] * (kspace.ndim - dims) + margins)
    if width >= (whole := grid[0]):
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


def raw_slice(data: Array, grid: Shape, picture: Shape, **options: Any) -> Measurement:
    """`data` is (scan, coil, ...) on the encoded grid. A second scan is for calibration alone.

    Frames are (frame, 1, coil, ...), and have that calibration scan as one more frame.
    """
    put, data = device_of(data).put, to_host(data)
    data = _laid_out(data.astype(complex_type(data.dtype), copy=False), grid, picture[0])
    kspace, reference, time = data[0], data[1:].reshape(-1, *data.shape[2:]), None
    if data.ndim == len(grid) + 3:
        kspace, reference, time = data[:-1, 0].swapaxes(0, 1), data[-1].swapaxes(0, 1), 1
    if not kspace.any():
        raise ValueError("`data` holds only zeros.")
    mask = kspace.any(axis=0, keepdims=True)
    if len(kspace) == 1:
        options = {"coil_axis": "none", "map_sets": options.get("map_sets")}
    else:
        options |= {"coil_axis": 0, "reference": reference if reference.any() else None}
    found = cartesian(put(kspace), mask=mask, frame_axis=time, **options)
    box = tuple(map(central, found.shape, picture if time is None else (found.shape[0], *picture)))
    return replace(found, box=box, shared=False)
