"""Siemens' raw files (twix, .dat), which the library twixtools parses.

Only sizes, counters and positions are taken from the header, and nothing of the patient.
"""

import contextlib
import io
import struct
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpucs.backend import Array
from gpucs.errors import require
from gpucs.instruments import images
from gpucs.instruments.base import Scan
from gpucs.instruments.encoding import Encoding
from gpucs.instruments.readouts import BOTH, CALIBRATION, HEAD, NOISE, REVERSED, SKIPPED, Readouts
from gpucs.io.axes import positive

MOST_MEASUREMENTS = 64
TABLE = struct.Struct("<8xQQ128x")  # the offset and the length of each, after the file's 8 bytes
CARTESIAN, VOLUME, SEPARATE = 1, 4, 4  # in ucTrajectory, ucDimension and ucRefScanMode
FLAGS = {"NOISEADJSCAN": NOISE, "PATREFSCAN": CALIBRATION, "PATREFANDIMASCAN": BOTH}
FLAGS |= {"REFLECT": REVERSED}
FLAGS |= dict.fromkeys(("RTFEEDBACK", "HPFEEDBACK", "PHASCOR", "RETRO_DUMMYSCAN"), SKIPPED)
FLAGS |= dict.fromkeys(("REFPHASESTABSCAN", "PHASESTABSCAN", "CT_NORMALIZE"), SKIPPED)
FLAGS |= dict.fromkeys(("noname60", "MDH_VOP"), SKIPPED)  # adjustments, and monitoring of the RF
COUNTERS = {"repetition": "Rep", "phase": "Phs", "contrast": "Eco", "set": "Set"}
COUNTERS |= {"slice": "Sli", "average": "Ave"}
ROUNDED = 0.03  # of a field of view, by which whole lines may miss it


def is_twix(path: Path) -> bool:
    """From VD on, a file starts with a zero and its count of measurements; VB with its header."""
    with path.open("rb") as file:
        start = file.read(16).ljust(16, b" ")
    first, count = struct.unpack("<II", start[:8])
    return 0 < count <= MOST_MEASUREMENTS and (first == 0 or start[8:].startswith(b"Config\0"))


def read(path: Path, **options: Any) -> Scan:
    """The last measurement. Those before it are the scanner's adjustments."""
    *earlier, last = _parsed(path, everything=options.get("whiten") is True)
    _require_handled(last["hdr"].get("MeasYaps", {}))
    blocks = _readouts(last)
    if not any(block.is_flag_set("NOISEADJSCAN") for block in blocks):
        coils = {block.mdh.UsedChannels for block in blocks if block.is_image_scan()}
        noise = (b for each in earlier for b in _readouts(each) if b.is_flag_set("NOISEADJSCAN"))
        blocks = [block for block in noise if block.mdh.UsedChannels in coils] + blocks
    if (first := next((block for block in blocks if block.is_image_scan()), None)) is None:
        raise ValueError("it holds no readouts of an image")
    encoding = _encoding(last["hdr"], (first.mdh.CenterLin, first.mdh.CenterPar))
    heads = np.zeros(len(blocks), HEAD)
    for head, block in zip(heads, blocks, strict=True):
        _fill(head, block, encoding)

    def samples(numbers: Array) -> Iterator[Array]:
        for block in (blocks[number] for number in numbers):
            yield -block.data if block.is_flag_set("SIGNREV") else block.data

    scan = images.scan_of(Readouts(heads, samples, encoding), **options)
    if any(block.is_flag_set("RAWDATACORRECTION") for block in blocks):
        note = "some lines ask for the scanner's raw data correction, which gpucs does not apply"
        return replace(scan, notes=(*scan.notes, note))
    return scan


def _parsed(path: Path, everything: bool) -> list[Any]:
    library = require("twixtools", "mri", "A Siemens twix file")
    _require_whole(path)
    with contextlib.redirect_stdout(io.StringIO()):  # it prints its doubts, and carries on
        found = library.read_twix(
            str(path),
            None if everything else [-1],
            parse_pmu=False,
            parse_geometry=False,
            verbose=False,
            keep_acqend=True,
        )
    if not (found[-1]["mdb"] and found[-1]["mdb"][-1].is_flag_set("ACQEND")):
        raise ValueError("its measurement has no end, so it is truncated; copy or export it again")
    return list(found)


def _require_whole(path: Path) -> None:
    with path.open("rb") as file:
        first, count = struct.unpack("<II", file.read(8))
        table = file.read(count * TABLE.size).ljust(count * TABLE.size, b"\xff")
    end = first or max(map(sum, TABLE.iter_unpack(table)))
    if end > path.stat().st_size:
        raise ValueError("it is truncated; copy or export it again")


def _readouts(measurement: Any) -> list[Any]:
    return [b for b in measurement["mdb"] if not any(map(b.is_flag_set, ("ACQEND", "SYNCDATA")))]


def _require_handled(protocol: Any) -> None:
    sequence = str(protocol.get("tSequenceFileName", "")).lower()
    faults = {
        "it is echo-planar (EPI)": _number(protocol, "sFastImaging", "lEPIFactor", default=1) > 1
        or "ep2d" in sequence,
        "its slices were excited together (multiband)": (
            _number(protocol, "sSliceAcceleration", "lMultiBandFactor", default=1) > 1
        ),
        "it is not Cartesian, and twix holds no trajectory": (
            _number(protocol, "sKSpace", "ucTrajectory", default=CARTESIAN) != CARTESIAN
        ),
    }
    for cause in (cause for cause, found in faults.items() if found):
        raise ValueError(f"{cause}, which gpucs does not handle")


def _number(tree: Any, *keys: Any, default: float | None = None) -> float:
    """A protocol leaves out whatever is zero."""
    for key in keys:
        try:
            tree = tree[key]
        except (KeyError, IndexError):
            tree = None
            break
    if (value := positive(tree) or default) is None:
        raise ValueError(f"its protocol lacks {'.'.join(map(str, keys))}")
    return value


def _encoding(header: Any, centres: tuple[int, int]) -> Encoding:
    protocol = header["MeasYaps"]

    def kspace(name: str, default: float | None = None) -> float:
        return _number(protocol, "sKSpace", name, default=default)

    sides = "dReadoutFOV", "dPhaseFOV", "dThickness"
    shown = tuple(_number(protocol, "sSliceArray", "asSlice", 0, side) for side in sides)
    base, lines = kspace("lBaseResolution"), kspace("lPhaseEncodingLines")
    pixel, factor = shown[0] / base, _number(header, "Dicom", "flReadoutOSFactor", default=2)
    # The count of lines allows for any oversampling, and for a lower resolution than the readout's.
    across = shown[1] * (1 + _number(header, "Meas", "flPhaseOS", default=0))
    counted = lines * pixel / kspace("dPhaseResolution", 1)
    encoded, wanted = [base * factor, lines], [base, shown[1] / pixel]
    field = [shown[0] * factor, counted if counted > (1 + ROUNDED) * across else across]
    if kspace("ucDimension") == VOLUME:
        encoded.append(kspace("lPartitions"))
        wanted.append(kspace("lImagesPerSlab", encoded[2]))
        field.append(shown[2] * (1 + kspace("dSliceOversamplingForDialog", 0)))
    sizes, apart = tuple(map(round, encoded)), _number(protocol, "sPat", "ucRefScanMode", default=1)
    centres_used = tuple(c or n // 2 for c, n in zip(centres, sizes[1:], strict=False))
    limits = tuple(2 * n for n in sizes[1:])  # the protocol does not say where an echo train ends
    picture = tuple(map(round, wanted))
    return Encoding(sizes, tuple(field), picture, shown, centres_used, limits, apart == SEPARATE)


def _fill(head: Any, block: Any, encoding: Encoding) -> None:
    mdh, counter = block.mdh, block.mdh.Counter
    if any(map(block.is_flag_set, ("SLICE_ACCEL_REFSCAN", "SLICE_ACCEL_PHASCOR"))):
        raise ValueError(
            "its slices were excited together (multiband), which gpucs does not handle"
        )
    flags = {flag for name, flag in FLAGS.items() if block.is_flag_set(name)}
    head["flags"] = sum(1 << flag - 1 for flag in flags)
    for name, own in COUNTERS.items():
        head[name] = getattr(counter, own)
    head["user"][:5] = counter.Ida, counter.Idb, counter.Idc, counter.Idd, counter.Ide
    steps = [counter.Lin, counter.Par]
    for k, (own, centre) in enumerate(
        zip((mdh.CenterLin, mdh.CenterPar), encoding.centres, strict=False)
    ):
        steps[k] += centre - (own or centre)  # a reference scan has a centre of its own
    head["kspace_encode_step_1"], head["kspace_encode_step_2"] = steps
    head["number_of_samples"], head["active_channels"] = mdh.SamplesInScan, mdh.UsedChannels
    head["discard_pre"], head["discard_post"] = mdh.CutOff.Pre, mdh.CutOff.Post
    head["center_sample"], place = mdh.CenterCol, mdh.SliceData.SlicePos
    head["position"] = place.Sag, place.Cor, place.Tra
    phase, readout, normal = _directions(mdh.SliceData.Quaternion)
    # The scanner takes the forward FFT where gpucs takes the inverse, which mirrors each axis.
    head["read_dir"], head["phase_dir"] = -readout, -phase
    head["slice_dir"] = -normal if len(encoding.encoded) == 3 else normal


def _directions(quaternion: Array) -> Array:
    """The images of the three axes under that turn, as rows; zeros if it is none."""
    w, v = float(quaternion[0]), np.array(quaternion[1:], float)
    return (w * w - v @ v) * np.eye(3) + 2 * np.outer(v, v) + 2 * w * np.cross(v, np.eye(3))
