"""The axes and the voxel of a TIFF, in ImageJ's terms, in OME's, or in its own tags."""

import math
from typing import IO, Any
from xml.etree import ElementTree

from gpucs.backend import Array
from gpucs.errors import require
from gpucs.io.axes import MILLIMETRES, SPACE, TIME, Axes, Axis, length_unit, positive

NAMES = {"X": "x", "Y": "y", "Z": "z", "C": "channel", "T": "time", "S": "sample"}
NAMES |= {"E": "wavelength", "H": "lifetime", "A": "angle", "P": "phase", "R": "position"}
LETTERS = {name: letter for letter, name in NAMES.items()} | {"colour": "S"}
TAG_UNITS = {2: "inch", 3: "cm"}
SECONDS = {"s": 1.0, "sec": 1.0, "ms": 1e-3, "msec": 1e-3, "µs": 1e-6, "min": 60.0, "h": 3600.0}
IMAGEJ_ORDER, IMAGEJ_TYPES = "TZCYXS", "BHhf"
IMAGEJ_KEPT = "mode", "loop", "fps", "xorigin", "yorigin", "zorigin", "Labels", "LUTs", "Info"
OME_CHANNEL = "Name", "Color", "Fluor", "EmissionWavelength", "ExcitationWavelength"
OME_STAGE = "PositionX", "PositionY"


def read_axes(file: Any, kept: list[int]) -> Axes:
    """Those of the first of these series."""
    series = file.series[kept[0]]
    header: dict[str, Any] = {}
    steps, unit = _from_tags(series.keyframe)
    if series.kind == "ome":
        images = ElementTree.fromstring(file.ome_metadata).findall("{*}Image")
        found = [_from_ome(images[k]) for k in kept if k < len(images)] or [({}, {})]
        steps, unit, header["ome"] = found[0][0], "um", [facts for _, facts in found]
    elif file.is_imagej:
        steps, unit, header["imagej"] = _from_imagej(file.imagej_metadata or {}, steps)
    if "Z" not in series.axes:  # for a stack whose depth is labelled as something else
        header["unused depth"] = steps.get("Z")
    pairs = zip(series.axes, series.shape, strict=True)
    each = tuple(Axis(NAMES.get(letter), size, steps.get(letter)) for letter, size in pairs)
    return Axes(each, unit, header=header)


def channel_names(axes: Axes) -> list[str]:
    """Those of an OME file, if each channel has its own."""
    channels = axes.header.get("ome", [{}])[0].get("Channel", [])
    names = [channel.get("Name") for channel in channels]
    is_whole = ("channel", len(set(names) - {None})) in (axis[:2] for axis in axes)
    return names if is_whole else []


def emission_wavelengths(axes: Axes) -> list[float]:
    """Those of an OME file's channels in nanometres, if it gives them all."""
    found = []
    for channel in axes.header.get("ome", [{}])[0].get("Channel", []):
        unit = length_unit(channel.get("EmissionWavelengthUnit", "nm"))
        found.append(_converted(positive(channel.get("EmissionWavelength")), unit, "nm") or 0.0)
    return found if all(found) else []


def _from_tags(page: Any) -> tuple[dict[str, float | None], str | None]:
    steps = {}
    for letter in "XY":
        pixels, length = page.tags.valueof(f"{letter}Resolution", (0, 0))
        steps[letter] = positive(length / pixels) if pixels else None
    unit = TAG_UNITS.get(page.tags.valueof("ResolutionUnit", 2))
    if unit is None and set(steps.values()) == {1}:  # what is written where nothing is known
        return {}, None
    return steps, unit


def _from_imagej(facts: Any, steps: dict[str, Any]) -> tuple[dict[str, Any], str | None, Any]:
    """ImageJ leaves out a spacing of 1, and names another unit for y or z only if it differs."""
    unit = length_unit(facts.get("unit"))
    if unit is not None:
        steps = {"X": 1.0, "Y": 1.0, "Z": 1.0} | steps
    if "spacing" in facts:
        steps = steps | {"Z": positive(facts["spacing"])}
    for letter in "YZ":
        own = length_unit(facts.get(f"{letter.lower()}unit"))
        if own is not None and own != unit:
            steps[letter] = _converted(steps.get(letter), own, unit)
    seconds = SECONDS.get(facts.get("tunit", "s"), 0) * (positive(facts.get("finterval")) or 0)
    kept = {name: facts[name] for name in IMAGEJ_KEPT if name in facts}
    return steps | {"T": positive(seconds)}, unit, kept


def _from_ome(image: Any) -> tuple[dict[str, float | None], dict[str, Any]]:
    """The steps of one image in micrometres and seconds, and what a writer is to keep of it."""
    if (pixels := image.find("{*}Pixels")) is None:
        return {}, {}
    steps = {}
    for letter in "XYZ":
        unit = length_unit(pixels.get(f"PhysicalSize{letter}Unit", "um"))
        steps[letter] = _converted(positive(pixels.get(f"PhysicalSize{letter}")), unit, "um")
    facts = {f"PhysicalSize{letter}": step for letter, step in steps.items()}
    in_seconds = SECONDS.get(pixels.get("TimeIncrementUnit", "s"), 0)
    steps["T"] = positive(in_seconds * (positive(pixels.get("TimeIncrement")) or 0))
    channels = [_attributes(channel, OME_CHANNEL) for channel in pixels.findall("{*}Channel")]
    stage = [_attributes(plane, OME_STAGE) for plane in pixels.findall("{*}Plane")]
    more = {"Name": image.get("Name"), "Channel": any(channels) and channels}
    more["Plane"] = stage and all(place == stage[0] for place in stage) and stage[0]
    return steps, {name: value for name, value in (facts | more).items() if value}


def _attributes(element: Any, wanted: tuple[str, ...]) -> dict[str, str]:
    return {name: v for name, v in element.items() if name.removesuffix("Unit") in wanted}


def _converted(step: float | None, unit: str | None, wanted: str | None) -> float | None:
    if step is None or unit not in MILLIMETRES or wanted not in MILLIMETRES:
        return None
    return step * (MILLIMETRES[unit] / MILLIMETRES[wanted])


def write_tiff(file: IO[bytes], array: Array, axes: Axes, colour: bool, ome: bool) -> None:
    """As OME or for ImageJ if its source was, and for ImageJ too if it has a voxel to keep."""
    tifffile = require("tifffile", "files", "TIFF")
    options: dict[str, Any] = {"photometric": "rgb" if colour else "minisblack"}
    axes = axes if axes.shape == array.shape else axes.without_ones()
    if (
        ome
        and array.ndim > 1
        and not _fits_ome(_letters(axes) if axes.shape == array.shape else "")
    ):
        array, axes = _as_planes(array.reshape(axes.shape), axes, colour)
    if axes.shape != array.shape or not (letters := _letters(axes)):
        return tifffile.imwrite(file, array, **options)
    by_letter = dict(zip(letters, axes, strict=True))
    if (ome or "ome" in axes.header) and _fits_ome(letters):
        metadata = _for_ome(axes, by_letter) | {"axes": letters.removeprefix("R")}
        sources = axes.header.get("ome", [{}])
        with tifffile.TiffWriter(file, ome=True, bigtiff=array.nbytes > 2**31) as writer:
            for k, image in enumerate(array if letters.startswith("R") else [array]):
                own = dict(sources[min(k, len(sources) - 1)])
                if "Plane" in own:
                    own["Plane"] = [own["Plane"]] * math.prod(image.shape[: -2 - colour])
                writer.write(image, metadata=metadata | own, **options)
        return None
    fits_imagej = letters == "".join(letter for letter in IMAGEJ_ORDER if letter in letters)
    fits_imagej &= array.dtype.char in ("B" if colour else IMAGEJ_TYPES) and 1 not in array.shape
    has_depth = "Z" in by_letter and by_letter["Z"].step is not None
    if fits_imagej and ("imagej" in axes.header or has_depth):
        options |= {"imagej": True, "metadata": _for_imagej(axes, by_letter) | {"axes": letters}}
        options |= _resolution(by_letter["X"].step, by_letter["Y"].step, "none")
    else:
        options |= {"metadata": {"axes": letters}} | _for_tags(axes, by_letter)
    return tifffile.imwrite(file, array, **options)


def _letters(axes: Axes) -> str:
    """tifffile's, or none where the last two axes, but for the colours, are not a plane."""
    names = [name for name in axes.names if name not in ("colour", "sample")]
    if len(names) < 2 or not set(names[-2:]) <= set(SPACE) or "sample" in axes.names:
        return ""
    letters = ""
    for name in names[:-2]:
        letter = "Z" if name in SPACE else "T" if name in TIME else LETTERS.get(name or "", "Q")
        letters += "Q" if letter in letters else letter
    return letters + ("YXS" if axes.names[-1] == "colour" else "YX")


def _fits_ome(letters: str) -> bool:
    return bool(letters) and set(letters.removeprefix("R")) <= set(IMAGEJ_ORDER)


def _as_planes(array: Array, axes: Axes, colour: bool) -> tuple[Array, Axes]:
    """With the axes in space last. All others but the channels share OME's axis of time."""
    each, count = axes.each, array.ndim - colour
    space = [k for k in range(count) if each[k].name in SPACE]
    space = space if len(space) > 1 else list(range(count))[-3:]
    channels = [k for k in range(count) if each[k].name == "channel" and k not in space]
    others = [k for k in range(count) if k not in space + channels]
    step = each[others[0]].step if len(others) == 1 and each[others[0]].name in TIME else None
    found = [Axis("time", math.prod(array.shape[k] for k in others), step)] if others else []
    found += [each[k] for k in channels]
    found += [
        each[k]._replace(name=name) for k, name in zip(space, "zyx"[-len(space) :], strict=True)
    ]
    found += [Axis("colour", 3)] if colour else []
    array = array.transpose(*others, *channels, *space, *range(count, array.ndim))
    return array.reshape([axis.size for axis in found]), axes.but(found)


def _for_ome(axes: Axes, by_letter: dict[str, Axis]) -> dict[str, Any]:
    metadata: dict[str, Any] = {}
    for letter in by_letter.keys() & set("XYZ"):
        if step := axes.step_in("um", by_letter[letter]):
            metadata[f"PhysicalSize{letter}"] = step
    if "T" in by_letter and by_letter["T"].step:
        metadata["TimeIncrement"] = by_letter["T"].step
    return metadata


def _for_imagej(axes: Axes, by_letter: dict[str, Axis]) -> dict[str, Any]:
    facts: dict[str, Any] = {"unit": axes.unit}
    for name, letter in (("spacing", "Z"), ("finterval", "T")):
        facts[name] = by_letter[letter].step if letter in by_letter else None
    return dict(axes.header.get("imagej", {})) | {k: v for k, v in facts.items() if v is not None}


def _for_tags(axes: Axes, by_letter: dict[str, Axis]) -> dict[str, Any]:
    """The tags know inches and centimetres."""
    across, down = by_letter["X"], by_letter["Y"]
    if axes.unit in MILLIMETRES:
        return _resolution(axes.step_in("cm", across), axes.step_in("cm", down), "centimeter")
    return _resolution(across.step, down.step, "inch" if axes.unit == "inch" else "none")


def _resolution(across: float | None, down: float | None, unit: str) -> dict[str, Any]:
    if across is None or down is None:
        return {}
    return {"resolution": (1 / across, 1 / down), "resolutionunit": unit}
