"""PNG and TIFF."""

import logging
import warnings
from pathlib import Path
from typing import IO, Any

import numpy as np

from gpucs.backend import Array
from gpucs.errors import require
from gpucs.io import stored


def read_png(path: Path) -> stored.Stored:
    """Values run from 0 to 1, whatever the bit depth."""
    from PIL import Image

    with path.open("rb") as file:
        depth = file.read(25)[24:]
    with Image.open(path, formats=["PNG"]) as image:
        image.verify()
    with Image.open(path) as image:
        stored.require_memory((image.height, image.width, 4), np.dtype(float))
        if image.mode.startswith("I"):
            return stored.in_memory(np.asarray(image) / 65535, unit_range=True)
        tile = image.tile[0]
        values = np.asarray(image.convert("RGBA")) / 255
    if depth == b"\x10":  # Pillow keeps only the high byte of colour, so decode the low one too
        if not str(tile[3]).startswith("RGB"):
            raise ValueError("it is 16-bit grey with alpha; save it without the alpha channel")
        with Image.open(path) as image:
            image.tile = [tile._replace(args=str(tile[3]).replace("16B", "16L"))]
            values = (values * 255 * 256 + np.asarray(image.convert("RGBA"))) / 65535
    if (values[..., 3] < 1).any():
        warnings.warn(
            f"{path} has transparent pixels; their transparency is ignored.", stacklevel=2
        )
    grey = (values[..., :3] == values[..., :1]).all()
    return stored.in_memory(values[..., 0] if grey else values[..., :3], not grey, unit_range=True)


def write_png(file: IO[bytes], array: Array, span: tuple[float, float] | None = None) -> None:
    """Eight bits. `span` is the values of black and white."""
    from PIL import Image

    array = np.squeeze(np.abs(array) if np.iscomplexobj(array) else array).astype(float)
    low, high = span or (min(0.0, array.min()), array.max())
    levels = np.clip((array - low) / (high - low or 1.0), 0, 1) * 255
    Image.fromarray(levels.round().astype(np.uint8)).save(file, "PNG")


def _tifffile() -> Any:
    return require("tifffile", "files", "TIFF")


class _Refuse(logging.Filter):
    """tifffile logs damage and carries on with the pages that it has."""

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            raise ValueError(f"it is truncated or damaged ({record.getMessage()})")
        return True


def read_tiff(path: Path) -> stored.Stored:
    """Values are as stored, and pages come first."""
    logger, refuse = logging.getLogger("tifffile"), _Refuse()
    logger.addFilter(refuse)
    try:
        with _tifffile().TiffFile(path) as file:
            for page in file.pages:
                if np.add(page.dataoffsets, page.databytecounts).max() > path.stat().st_size:
                    raise ValueError("it is truncated; copy or export it again")
            series, page = file.series[0], file.pages.first
            if any(other.shape != series.shape for other in file.series):
                raise ValueError("its pages differ in size; save one stack to a file")
            if page.photometric == 3:
                raise ValueError("it holds indices into a palette; save it as grey or RGB")
            shape = series.shape if len(file.series) == 1 else (len(file.series), *series.shape)
            dtype, by_page = series.dtype, shape == (len(file.pages), *page.shape)
            colour = page.photometric == 2 and series.axes.endswith("S") and shape[-1] == 3
    finally:
        logger.removeFilter(refuse)

    def read(key: Any) -> Array:
        first, *rest = key if isinstance(key, tuple) else (key,)
        with _tifffile().TiffFile(path) as file:
            if by_page and isinstance(first, int):
                return file.pages[first].asarray()[tuple(rest)]
            return np.reshape([part.asarray() for part in file.series], shape)[key]

    return stored.Stored(shape, dtype, read, colour)


def write_tiff(file: IO[bytes], array: Array, colour: bool = False) -> None:
    _tifffile().imwrite(file, array, photometric="rgb" if colour else "minisblack")
