"""Nikon's cone-beam scans: an .xtekct header, with a TIFF for each projection.

The header's angles and offsets have the signs that the Core Imaging Library (CIL) gives them.
"""

import codecs
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.instruments import radiographs
from gpucs.instruments.alignment import Alignment
from gpucs.instruments.base import Scan
from gpucs.instruments.frames import Frames
from gpucs.instruments.radiographs import Radiographs
from gpucs.io import series
from gpucs.io.axes import MILLIMETRES, length_unit

SUFFIXES = ".xtekct", ".xtekhelixct"
NEGLIGIBLE_SHIFT = 0.25  # binned pixels; interpolating would blur the projections by more
STEEPEST = 5.0  # degrees, between the axis and the detector's columns
LINEAR = {"CoefX0": 0, "CoefX1": 1, "CoefX2": 0, "CoefX3": 0, "CoefX4": 0, "Scattering": 0}


class Header(dict[str, str]):
    """The section [XTekCT]."""

    def number(self, key: str, default: float | None = None) -> float:
        if not self.get(key):
            if default is None:
                raise ValueError(f"it lacks {key}, so it is incomplete; export it again")
            return default
        try:
            value = float(self[key].replace(",", "."))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise ValueError(f"its {key} is {self[key]!r}, which is no number")
        return value

    def positive(self, key: str) -> float:
        if (value := self.number(key)) <= 0:
            raise ValueError(f"its {key} is {value:g}, but must be positive")
        return value


def read(path: Path, **options: Any) -> Scan:
    """The voxel is the header's. The grid holds all that the detector sees."""
    header = _header(path)
    beam, voxel = _alignment(header), header.positive("VoxelSizeX")
    if "detector_size" in options:  # which counts in voxels, and so sets their size
        voxel = beam.pixel / checks.number("`detector_size`", options["detector_size"])
    files = _projections(path, header)
    views = Frames.of("it", series.read_series(files))
    if views.shape[1:] != beam.detectors:
        raise ValueError(
            f"its DetectorPixelsY and DetectorPixelsX are {beam.detectors}, but {files[0].name} "
            f"has {views.shape[1:]} pixels; use the header that was saved with these projections"
        )
    millimetres = MILLIMETRES.get(length_unit(header.get("Units") or "mm") or "")
    found = Radiographs(
        views,
        Frames.level("its WhiteLevel", header.positive("WhiteLevel")),
        pixel=millimetres and millimetres * beam.pixel,
        notes=tuple(_doubts(header)),
        files=tuple(files),
        cone=True,
    ).with_fields(options.pop("flats", None), options.pop("darks", None))
    if beam.largest_shift > NEGLIGIBLE_SHIFT * checks.count("`bin`", options.get("bin", 1)):
        found = _upright(found, beam)
    if "angles" not in options:
        turned = header.number("AngularStep") * np.arange(len(files))
        first = 180 - header.number("InitialAngle", 0) - math.degrees(beam.slant)
        options |= {"angles": first - turned, "degrees": True}
    geometry: dict[str, Any] = {
        "center_row": beam.center[0],
        "center": beam.center[1],
        "source_distance": beam.source_distance / voxel,
        "detector_size": round(beam.pixel / voxel, 6),  # so that one is one
    }
    return radiographs.scan_of(found, **geometry | options)


def _header(path: Path) -> Header:
    raw = path.read_bytes()
    try:
        text = raw.decode("utf-16" if raw.startswith(codecs.BOM_UTF16_LE) else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")
    sections: dict[str, Header] = {}
    current = Header()
    for line in map(str.strip, text.splitlines()):
        if line.startswith("["):
            current = sections.setdefault(line.lower(), Header())
        elif "=" in line:
            key, value = line.split("=", 1)
            current[key.strip()] = value.strip()
    if "[xtekhelix]" in sections:
        raise ValueError("it is a helical scan, which gpucs does not handle")
    if "[xtekct]" not in sections:
        raise ValueError("it has no section [XTekCT], so it is no header of a Nikon CT scan")
    return sections["[xtekct]"]


def _alignment(header: Header) -> Alignment:
    rows, columns = (round(header.positive(f"DetectorPixels{axis}")) for axis in "YX")
    height, width = (header.positive(f"DetectorPixelSize{axis}") for axis in "YX")
    to_axis, to_detector = header.positive("SrcToObject"), header.positive("SrcToDetector")
    if to_axis > to_detector:
        raise ValueError(
            f"its SrcToObject, {to_axis:g}, lies beyond its SrcToDetector, {to_detector:g}"
        )
    # Older headers say where the axis crosses the detector's upper and lower edges.
    top, bottom = (header.number(f"CentreOfRotation{edge}", 0) for edge in ("Top", "Bottom"))
    offset = header.number("ObjectOffsetX", (top + bottom) / 2 * to_axis / to_detector)
    roll = header.number("ObjectRoll", math.degrees(math.atan2(bottom - top, rows * height)))
    tilt = header.number("ObjectTilt", 0)
    if (lean := max(abs(roll), abs(tilt))) > STEEPEST:
        raise ValueError(
            f"its rotation axis leans by {lean:.3g}°, as in laminography; gpucs handles up to "
            f"{STEEPEST:g}°"
        )
    roll, tilt = math.radians(roll), math.radians(tilt)
    direction = math.sin(roll), -math.sin(tilt) * math.cos(roll), math.cos(tilt) * math.cos(roll)
    middle = header.number("DetectorOffsetX", 0), to_detector, -header.number("DetectorOffsetY", 0)
    points = np.array([middle, (offset, to_axis, 0), direction])
    return Alignment((rows, columns), (height, width), *points)


def _projections(path: Path, header: Header) -> list[Path]:
    """Other TIFFs, such as shading corrections and slices, often lie among them."""
    folder = path.parent.joinpath(*PureWindowsPath(header.get("InputFolderName", "")).parts)
    stem = header.get("InputName") or header.get("Name") or path.stem
    stem += header.get("InputSeparator", "_")
    form = re.compile(rf"{re.escape(stem)}(\d+)\.tiff?", re.IGNORECASE)
    if not folder.is_dir():
        raise ValueError(f"its InputFolderName leads to {folder}, which is no folder")
    numbered: dict[int, Path] = {}
    for file in sorted(folder.iterdir()):
        match = form.fullmatch(file.name)
        if match and (twin := numbered.setdefault(int(match[1]), file)) != file:
            raise ValueError(f"{twin.name} and {file.name} have the same number; move one away")
    if not numbered:
        raise ValueError(f"its projections, such as {stem}0001.tif, are not in {folder.resolve()}")
    count, first = round(header.positive("Projections")), min(1, *numbered)
    wanted = range(first, first + count)
    if (lost := next((k for k in wanted if k not in numbered), None)) is not None:
        raise ValueError(f"it lists {count} projections, but {stem}{lost:04}.tif is missing")
    if len(numbered) > count:
        extra = numbered[min(numbered.keys() - wanted)]
        raise ValueError(f"it lists {count} projections, so {extra.name} is extra; move it away")
    return [numbered[k] for k in wanted]


def _upright(found: Radiographs, beam: Alignment) -> Radiographs:
    note = (
        f"resampling its projections by up to {beam.largest_shift:.2g} pixels, since its header "
        "says that the detector is not square to the rotation axis"
    )
    return replace(
        found,
        views=beam.upright(found.views),
        flats=found.flats and beam.upright(found.flats),
        darks=found.darks and beam.upright(found.darks),
        notes=(*found.notes, note),
    )


def _doubts(header: Header) -> Iterator[str]:
    if any(header.number(key, plain) != plain for key, plain in LINEAR.items()):
        yield "its header asks to correct beam hardening or scatter, which gpucs does not do"
