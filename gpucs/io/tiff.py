"""Reading TIFF."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpucs.backend import Array
from gpucs.errors import require
from gpucs.io import stored
from gpucs.io.axes import Axis
from gpucs.io.pictures import ORIENTATION, opaque, upright
from gpucs.io.tiff_axes import read_axes

WHITE_IS_ZERO, RGB, PALETTE, CMYK, YCBCR = 0, 2, 3, 5, 6  # photometric interpretations
JPEG = 6, 7  # compressions, whose decoder gives RGB


class _Refuse(logging.Filter):
    """tifffile logs damage and carries on with the pages that it has."""

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            raise ValueError(f"it is truncated or damaged ({record.getMessage()})")
        return True


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    logger, refuse = logging.getLogger("tifffile"), _Refuse()
    logger.addFilter(refuse)
    try:
        with require("tifffile", "files", "TIFF").TiffFile(path) as file:
            yield file
    finally:
        logger.removeFilter(refuse)


def read_tiff(path: Path, variable: str | None) -> stored.Stored:
    """Values are as stored, and pages come first. Thumbnails are left out.

    `variable` is the number of one of several images, such as a microscope's positions.
    """
    with _opened(path) as file:
        _require_whole(path, file)
        kept = [k for k, part in enumerate(file.series) if not part.keyframe.is_reduced] or [0]
        if variable is not None:
            if not variable.isdigit() or int(variable) >= len(kept):
                raise ValueError(
                    f"its images are numbered from 0 to {len(kept) - 1}, not {variable!r}"
                )
            kept = [kept[int(variable)]]
        series, page = file.series[kept[0]], file.series[kept[0]].keyframe
        if any(file.series[k].shape != series.shape for k in kept):
            raise ValueError(f"its pages differ in size; choose one image, as in {path.name}:0")
        axes = read_axes(file, kept)
        if len(kept) > 1:
            axes = axes.but([Axis("position" if series.kind == "ome" else None, len(kept)), *axes])
        shape = axes.shape
        by_page, look = shape == (len(file.pages), *page.shape), _Look.of(path, file, series)
        colours = _palette(file, page)

    def read(key: Any) -> Array:
        first, *rest = key if isinstance(key, tuple) else (key,)
        with _opened(path) as file:
            if by_page and isinstance(first, int):
                return file.pages[first].asarray()[tuple(rest)]
            if by_page and rest and isinstance(first, slice):
                pages = range(shape[0])[first]
                return np.stack([_part(file.pages[k].aspage(), tuple(rest)) for k in pages])
            return np.reshape([file.series[k].asarray() for k in kept], shape)[key]

    found = stored.Stored(shape, series.dtype, read, look.samples == -1 and look.colours == 3)
    if colours is not None:
        stored.require_memory((*shape, 3), colours.dtype)
        found = stored.in_memory(colours[read(...).astype(np.uint16)], colour=colours.ndim == 2)
        look = replace(look, samples=-1, colours=3) if found.colour else look
        axes = axes.but([*axes, Axis("colour", 3)]) if found.colour else axes
    is_colour = found.colour and found.shape[-1] == 3
    found = replace(found, colour=is_colour, levels=found.dtype, named=axes)
    return replace(found, shown=look.applied(found))


def plane_of(path: Path) -> stored.Stored:
    """A file of one grey picture, as it is stored. Its key is a tuple."""
    with _opened(path) as file:
        _require_whole(path, file)
        page, *others = (page for page in file.pages if not page.is_reduced)
        if others or len(page.shape) != 2:
            raise ValueError(f"it has {1 + len(others)} page(s) of shape {page.shape}")
        number = page.index
        if page.is_final:  # the numbers lie in a row, so the tags need not be parsed again
            dtype = page.dtype.newbyteorder(file.byteorder)
            plain = stored.mapped(path, page.dataoffsets[0], page.shape, dtype, "C")
            return replace(plain, dtype=page.dtype)

    def read(key: tuple[Any, ...]) -> Array:
        with _opened(path) as file:
            return _part(file.pages[number], key)

    return stored.Stored(page.shape, page.dtype, read)


def _require_whole(path: Path, file: Any) -> None:
    for page in file.pages:
        if np.add(page.dataoffsets, page.databytecounts).max() > path.stat().st_size:
            raise ValueError("it is truncated; copy or export it again")


def _part(page: Any, key: tuple[Any, ...]) -> Array:
    """Only the strips that hold the wanted rows are decoded."""
    is_plain = len(page.shape) == 2 and not page.is_tiled and page.compression not in JPEG
    if not (key and is_plain and all(page.databytecounts)):
        return page.asarray()[key].copy()
    rows, height = np.arange(page.shape[0])[key[0]], page.rowsperstrip
    strips, handle = [], page.parent.filehandle
    for strip in range(first := rows.min() // height, rows.max() // height + 1):
        handle.seek(page.dataoffsets[strip])
        values = page.decode(handle.read(page.databytecounts[strip]), int(strip))[0]
        strips.append(values.reshape(-1, page.shape[1]))
    return np.concatenate(strips)[rows - first * height][..., *key[1:]]


def _palette(file: Any, page: Any) -> Array | None:
    """The colour of each index, if the indices are not themselves the picture's values.

    ImageJ's tables only colour a measurement for the screen.
    """
    if page.photometric != PALETTE or file.is_imagej or page.colormap is None:
        return None
    table = page.colormap.T
    table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)
    if not (table == table[:, :1]).all():
        return table
    return None if len(table) > 256 else table[:, 0]


@dataclass(frozen=True)
class _Look:
    """How a viewer turns the stored values into a picture."""

    path: Path
    samples: int | None  # the axis of a pixel's colours and alpha, from the end
    colours: int
    white: int | None  # its value, where zero is stored for it
    orientation: int
    is_cmyk: bool

    @staticmethod
    def of(path: Path, file: Any, series: Any) -> "_Look":
        page, tag = series.keyframe, series.keyframe.tags.get(ORIENTATION)
        rgb = page.photometric == RGB or (page.photometric == YCBCR and page.compression in JPEG)
        has_alpha = page.samplesperpixel == 2 and any(page.extrasamples)
        found = "S" in series.axes and (rgb or has_alpha)
        # tifffile marks any array of booleans so, whatever its author meant by them.
        negative = page.photometric == WHITE_IS_ZERO and page.dtype.kind in "bu"
        negative &= not (file.is_shaped and page.dtype.kind == "b")
        return _Look(
            path,
            series.axes.index("S") - len(series.axes) if found else None,
            3 if rgb else 1,
            2**page.bitspersample - 1 if negative else None,
            1 if tag is None else int(tag.value),
            page.photometric == CMYK,
        )

    def __call__(self, values: Array) -> Array:
        if self.is_cmyk:
            raise ValueError("it holds CMYK inks; save it as grey or RGB")
        if self.samples is not None:
            values = opaque(self.path, np.moveaxis(values, self.samples, -1), self.colours)
        if self.white is not None:
            values = values ^ values.dtype.type(self.white)
        return upright(values, self.orientation, self.colours == 3)

    def applied(self, found: stored.Stored) -> stored.Stored | None:
        plain = self.samples is None or found.colour
        if plain and self.white is None and self.orientation == 1 and not self.is_cmyk:
            return None
        each = list(found.axes)
        if self.samples is not None:
            del each[self.samples]
        *pages, rows, columns = each
        if self.orientation > 4:
            rows, columns = columns._replace(name="y"), rows._replace(name="x")
        colours = [Axis("colour", 3)] if self.colours == 3 else []
        axes = found.axes.but([*pages, rows, columns, *colours])

        def read(key: Any) -> Array:
            first, *rest = key if isinstance(key, tuple) else (key,)
            if pages and isinstance(first, int):
                return self(found[first])[tuple(rest)]
            return self(found[...])[key]

        return replace(found, shape=axes.shape, read=read, colour=bool(colours), named=axes)
