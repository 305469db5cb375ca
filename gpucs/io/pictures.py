"""PNG and JPEG, and what all pictures share."""

import warnings
from pathlib import Path
from typing import IO, Any

import numpy as np

from gpucs.backend import Array
from gpucs.io import stored

ORIENTATION = 274  # the tag of that name, in TIFF and Exif


def upright(values: Array, orientation: int, colour: bool) -> Array:
    """Turned as that tag asks. The rows and columns are the last axes, but for the colours."""
    rows, columns = values.ndim - 2 - colour, values.ndim - 1 - colour
    values = values.swapaxes(rows, columns) if orientation in (5, 6, 7, 8) else values
    flips = [rows] * (orientation in (3, 4, 7, 8)) + [columns] * (orientation in (2, 3, 6, 7))
    return np.flip(values, tuple(flips)) if flips else values


def opaque(path: Path, values: Array, colours: int) -> Array:
    """Without the alpha that follows so many colours on the last axis."""
    full = np.iinfo(values.dtype).max if values.dtype.kind in "iu" else 1
    if (values[..., colours : colours + 1] < full).any():
        message = f"{path} has transparent pixels; their transparency is ignored."
        warnings.warn(message, stacklevel=2)
    return values[..., :colours] if colours > 1 else values[..., 0]


def read_picture(path: Path) -> stored.Stored:
    """A PNG or JPEG, whichever its name says. Values run from 0 to 1, whatever the bit depth."""
    import imagecodecs
    from PIL import JpegImagePlugin, PngImagePlugin

    with path.open("rb") as file:
        is_jpeg = file.read(2) == b"\xff\xd8"
    # Not by Image.open, whose guard against bombs refuses honest large pictures.
    kind = JpegImagePlugin.JpegImageFile if is_jpeg else PngImagePlugin.PngImageFile
    with kind(path) as image:
        stored.require_memory((image.height, image.width, 4), np.dtype(float))
        image.verify()
    with kind(path) as image:
        orientation = image.getexif().get(ORIENTATION, 1) if "exif" in image.info else 1
        if is_jpeg:
            values = np.asarray(image if image.mode == "L" else image.convert("RGB"))
        else:
            values = imagecodecs.png_decode(path.read_bytes())
    if values.ndim == 3:
        values = opaque(path, values, 3 if values.shape[-1] > 2 else 1)
    if values.ndim == 3 and (values == values[..., :1]).all():
        values = values[..., 0]
    colour, unit = values.ndim == 3, values / np.iinfo(values.dtype).max
    facts: dict[str, Any] = {"colour": colour, "unit_range": True, "levels": values.dtype}
    shown = stored.in_memory(upright(unit, orientation, colour), **facts)
    return shown if is_jpeg else stored.in_memory(unit, shown=shown, **facts)


def write_png(
    file: IO[bytes], array: Array, span: tuple[float, float] | None = None, bits: int = 8
) -> None:
    """`span` is the values of black and white."""
    import imagecodecs

    array = np.squeeze(np.abs(array) if np.iscomplexobj(array) else array).astype(float)
    low, high = span or (min(0.0, array.min()), array.max())
    levels = np.clip((array - low) / (high - low or 1.0), 0, 1) * (2**bits - 1)
    file.write(imagecodecs.png_encode(np.ascontiguousarray(levels.round(), f"u{bits // 8}")))
