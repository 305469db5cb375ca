"""Sorting the readouts of a raw MRI file into images, each with its slice's calibration."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from gpucs.backend import Array
from gpucs.instruments import placement
from gpucs.instruments.base import Scan, Slices
from gpucs.instruments.coils import Frame, calibrating
from gpucs.instruments.encoding import Encoding
from gpucs.instruments.readouts import BOTH, CALIBRATION, COUNTERS, NO_IMAGE, Readouts
from gpucs.io.axes import Axes, Axis

AXES = "repetition", "phase", "echo", "set", "user"  # for each counter, and the user's own
NEAR_CENTRE = 24  # lines on either side, that may calibrate
REPEATED = 0.1  # the least share of an image's lines that other images have too
MOST_USER_IMAGES = 12  # a counter with more values may be of shots or lines
OVERRUN = 1 / 8  # of the matrix, by which a last echo train may pass it


def scan_of(readouts: Readouts, **options: Any) -> Scan:
    """The images are in order of the counters, and last of the slices' positions."""
    readouts.require_handled()
    for option in options.keys() & {"correct_delays", "spokes_per_frame"}:
        raise ValueError(f"it is Cartesian, which has no use for `{option}`; leave that out")
    encoding = readouts.encoding
    numbers = np.flatnonzero(~readouts.flagged(*NO_IMAGE))
    heads, lines = readouts.heads[numbers], readouts.places()[numbers]
    coils = int(heads["active_channels"][0])
    encoding.require_room(coils)

    is_image = ~_is_separate(readouts, numbers, lines)
    for counter in np.unique(heads["slice"][~is_image]):
        own = ~is_image & (heads["slice"] == counter)
        lines[own] = _centred(readouts, numbers[own], lines[own])
    inside, notes = _inside(readouts, lines)
    numbers, heads, lines, is_image = (v[inside] for v in (numbers, heads, lines, is_image))
    placed = placement.place(heads, is_image, lines, encoding)
    counters, doubts = _counters(heads, lines, placed.slices, is_image)
    keys = np.c_[counters, placed.slices]
    images = np.unique(keys[is_image], axis=0)
    shares_maps = coils > 1 and (len(images) > placed.slices.max() + 1 or not is_image.all())
    shape = 2 if shares_maps else 1, coils, *encoding.encoded
    sizes = np.array(encoding.encoded[1:])
    low, high = np.maximum(sizes // 2 - NEAR_CENTRE, 0), np.minimum(sizes // 2 + NEAR_CENTRE, sizes)
    near = ((lines >= low) & (lines < high)).all(axis=1)
    is_reference = ~is_image | (readouts.flagged(BOTH)[numbers] & (not is_image.all()))

    @cache
    def reference(index: int) -> Array:
        """The middle of a slice's calibration scan."""
        own = near & (placed.slices == index)
        groups = _frames(keys, own & is_reference) or _frames(keys, own & is_image)
        frames = [_frame(readouts, numbers[g], lines[g], keys[g[0]], ~is_image[g]) for g in groups]
        chosen = sorted({k for frame in calibrating(frames) for k in groups[frame]})
        return readouts.gridded(numbers[chosen], lines[chosen] - low, (*shape[1:3], *(high - low)))

    def one(index: int) -> Array:
        own = is_image & (keys == images[index]).all(axis=1)
        scans = np.zeros(shape, np.complex64)
        scans[0] = readouts.gridded(numbers[own], lines[own], shape[1:])
        if shares_maps:
            scans[1][:, :, *map(slice, low, high)] = reference(images[index, -1])
        return scans

    def frames(indices: Sequence[int]) -> Array:
        out = np.zeros((len(indices) + 1, 1, *shape[1:]), np.complex64)
        for k, index in enumerate(indices):
            out[k], out[-1] = (scans := one(index))[0], scans[1] if shares_maps else 0
        return out

    data = Slices.of_slices((len(images), *shape), np.dtype(np.complex64), one)
    data = replace(data, format_one=partial(_slices_of_format_one, readouts))
    if options.get("whiten") is True:
        options["whiten"] = readouts.noise()
    axes, order = axes_of(images, placed, encoding)
    voxel = *encoding.voxel[:2], placed.spacing
    notes += placed.notes + doubts + order
    scan = Scan(data, encoding.model(options), voxel, notes=tuple(notes), sliced=False, axes=axes)
    return replace(scan, series=series_of(images), frames=frames)


def series_of(images: Array) -> tuple[tuple[int, ...], ...]:
    """The frames of each slice and contrast: its cardiac phases, or else its repetitions."""
    sizes = [len(np.unique(column)) for column in images.T]
    axis = AXES.index("phase" if sizes[AXES.index("phase")] > 1 else "repetition")
    if sizes[axis] == 1 or math.prod(sizes) != len(images):
        return ()
    indices = np.moveaxis(np.arange(len(images)).reshape(sizes), axis, -1)
    return tuple(map(tuple, indices.reshape(-1, sizes[axis]).tolist()))


def _is_separate(readouts: Readouts, numbers: Array, lines: Array) -> Array:
    """Lines for calibration alone are no part of an image if they are a scan of their own.

    The header need not say so. They are, if they repeat an image's lines or belong to no image.
    """
    alone = (readouts.flagged(CALIBRATION) & ~readouts.flagged(BOTH))[numbers]
    if alone.all():
        return ~alone
    keys = np.c_[*(readouts.heads[name][numbers] for name in (*COUNTERS, "slice"))]
    users = [v for v in readouts.heads["user"][numbers].T if len(np.unique(v)) <= MOST_USER_IMAGES]
    readings = np.c_[keys, lines, *users]
    image, line = (np.unique(v, axis=0, return_inverse=True)[1] for v in (keys, readings))
    repeats = np.isin(line[alone], line[~alone]).any()
    strays = not np.isin(image[alone], image[~alone]).all()
    return alone & (readouts.encoding.apart or repeats or strays)


def _centred(readouts: Readouts, numbers: Array, lines: Array) -> Array:
    """A separate calibration scan may count its lines from zero. Its echo then shows that."""
    encoding = readouts.encoding
    centre = np.array(encoding.encoded[1:]) // 2
    from_zero = lines.min(axis=0) == centre - encoding.centres
    if not from_zero.any():
        return lines
    peak = lines[readouts.energies(numbers).argmax()]
    middle = (lines.min(axis=0) + lines.max(axis=0) + 1) // 2
    echo = np.where(abs(peak - middle) <= 1, middle, peak)
    return lines + np.where(from_zero & (abs(peak - centre) > 1), centre - echo, 0)


def _inside(readouts: Readouts, lines: Array) -> tuple[Array, list[str]]:
    encoding = readouts.encoding
    sizes = np.array(encoding.encoded[1:])
    past = np.maximum(-lines, lines + 1 - sizes)
    inside = (past <= 0).all(axis=1)
    if inside.all():
        return inside, []
    counted = lines[~inside] - sizes // 2 + encoding.centres < encoding.limits
    if (past > OVERRUN * sizes).any() or not counted.all():
        raise ValueError(
            "it has lines outside its encoded matrix; check the header's matrixSize, and the "
            "center of its encodingLimits"
        )
    return inside, [f"leaving out {np.sum(~inside)} readouts that run past the encoded matrix"]


def _counters(
    heads: Array, lines: Array, slices: Array, is_image: Array
) -> tuple[Array, list[str]]:
    """A column for each of AXES, and any doubt.

    A user's counter tells images apart if, at each of its values, some lines are measured again.
    """
    usual, user = np.c_[*(heads[name] for name in COUNTERS)], heads["user"]
    readings = np.c_[usual, slices, heads["average"], lines][is_image]
    readings = np.unique(readings, axis=0, return_inverse=True)[1].reshape(-1)
    images = np.unique(np.c_[usual, slices][is_image], axis=0, return_inverse=True)[1].reshape(-1)
    telling, notes = [], []
    for k in np.flatnonzero(np.ptp(user[is_image], axis=0)):
        values = np.unique(user[is_image, k], return_inverse=True)[1]
        pairs = np.unique(np.c_[readings, values], axis=0)
        is_repeated = np.bincount(pairs[:, 0])[pairs[:, 0]] > 1
        counts = np.bincount(pairs[:, 1])
        if (np.bincount(pairs[:, 1], is_repeated) >= REPEATED * counts).all():
            telling.append(k)
        elif len(counts) <= MOST_USER_IMAGES and np.ptp(values[images == 0]):
            notes.append(f"its counter user[{k}] has {len(counts)} values, all taken for one image")
    own = np.unique(user[:, telling], axis=0, return_inverse=True)[1] if telling else 0 * slices
    return np.c_[usual, own], notes


def _frames(keys: Array, among: Array) -> list[Array]:
    """The indices of those readouts, for each value of the counters."""
    indices = np.flatnonzero(among)
    labels = np.unique(keys[indices], axis=0, return_inverse=True)[1].reshape(-1)
    return [indices[labels == label] for label in np.unique(labels)]


def _frame(readouts: Readouts, numbers: Array, lines: Array, key: Array, apart: Array) -> Frame:
    measured = np.zeros(readouts.encoding.encoded[1:], bool)
    measured[*lines.T] = True
    nearest = np.argsort(abs(lines - np.array(measured.shape) // 2).sum(axis=1), kind="stable")[:3]

    def energy() -> float:
        return float(readouts.energies(np.sort(numbers[nearest])).max())

    return Frame(measured, (apart.any(), *key[AXES.index("echo") :]), energy)


def axes_of(
    images: Array, placed: placement.Placement, encoding: Encoding
) -> tuple[Axes, list[str]]:
    """Those of the answer, and what to say of its order."""
    picture = encoding.axes
    sizes = [len(np.unique(column)) for column in images.T]
    counters = [Axis(name, size) for name, size in zip(AXES, sizes, strict=False) if size > 1]
    across = (
        Axis("slice", sizes[-1], placed.spacing) if len(picture) == 2 else Axis("slab", sizes[-1])
    )
    varying = [str(axis.name) for axis in (*counters, across) if axis.size > 1]
    notes = [f"the images are in order of {', then '.join(varying)}"] if counters else []
    if math.prod(sizes) != len(images):
        notes.append("some of those are missing, so the images share one axis and have no place")
        thickness = [Axis("slice", 1, encoding.voxel[2])] if len(picture) == 2 else []
        return Axes((Axis("image", len(images)), *thickness, *picture), "mm"), notes
    slices = [across] if across.name == "slice" or across.size > 1 else []
    return Axes((*counters, *slices, *picture), "mm", placed.affine), notes


def _slices_of_format_one(readouts: Readouts) -> Slices:
    """They were in order of the counters alone, and only a header made a calibration separate."""
    encoding = readouts.encoding
    numbers = np.flatnonzero(~readouts.flagged(*NO_IMAGE))
    heads, lines = readouts.heads[numbers], readouts.places()[numbers]
    keys = np.c_[*(heads[name] for name in (*COUNTERS, "slice"))]
    apart = encoding.apart & (readouts.flagged(CALIBRATION) & ~readouts.flagged(BOTH))[numbers]
    images = np.unique(keys[~apart], axis=0)
    shape = 2 if apart.any() else 1, int(heads["active_channels"][0]), *encoding.encoded

    def one(index: int) -> Array:
        image = (keys == images[index]).all(axis=1) & ~apart
        scans = [image, apart & (keys[:, -1] == images[index, -1])][: shape[0]]
        return np.stack([readouts.gridded(numbers[s], lines[s], shape[1:]) for s in scans])

    return Slices.of_slices((len(images), *shape), np.dtype(np.complex64), one)
