"""The images of a raw MRI file whose readouts bring their own trajectory.

A stack passes one array for each image. Here that is (row, readout, sample): a row for each coil,
one for each coordinate, and a last one that says which frame the readout belongs to.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array, Shape, device_of, to_host
from gpucs.instruments import delays, images, placement
from gpucs.instruments.base import Measurement, Model, Scan, Slices
from gpucs.instruments.coils import Mixing, estimated
from gpucs.instruments.encoding import Encoding, central
from gpucs.instruments.readouts import BOTH, CALIBRATION, COUNTERS, NO_IMAGE, Readouts
from gpucs.instruments.samples import measurement

REFERENCE, UNUSED = -1, -2  # in place of a frame: a readout for the maps alone, and padding
MOST_CALIBRATING = 256  # readouts of a plane
REACHES = 0.85, 1.1  # of the edge of k-space, between which a trajectory ends in its right unit
LEAST_REACH = 0.25  # of that edge, for one that ends early in cycles a field of view


def scan_of(
    readouts: Readouts, correct_delays: bool = False, spokes_per_frame: Any = None, **options: Any
) -> Scan:
    readouts.require_handled()
    numbers = np.flatnonzero(~readouts.flagged(*NO_IMAGE))
    is_image = ~(readouts.flagged(CALIBRATION) & ~readouts.flagged(BOTH))[numbers]
    is_image = is_image if is_image.any() else ~is_image
    coords, encoding, notes = _in_cycles(readouts, numbers)
    heads, coils = readouts.heads[numbers], int(readouts.heads["active_channels"][numbers[0]])
    encoding.require_room(coils)
    placed = placement.place(heads, is_image, np.zeros((len(heads), 1), int), encoding)
    keys = np.c_[*(heads[name] for name in COUNTERS), 0 * placed.slices, placed.slices]
    if spokes_per_frame is not None:
        notes += _count_frames(keys, is_image, heads["kspace_encode_step_2"], spokes_per_frame)
    each = np.unique(keys[is_image], axis=0)
    members = [np.flatnonzero(is_image & (keys == key).all(axis=1)) for key in each]
    firsts = {key[-1]: key for key in each[::-1]}
    references = {k: _calibrating(keys, key, coords) for k, key in firsts.items()}

    def samples(own: Array) -> Array:
        return np.stack(list(readouts.kept_samples(numbers[own])), axis=1)

    some = references[each[len(each) // 2, -1]]
    found, more = delays.estimate(samples(some), coords[some], correct_delays)
    notes += [*placed.notes, *more]
    if coils == 1 or (len(each) == len(firsts) and is_image.all()):
        references = dict.fromkeys(references, np.zeros(0, int))

    def packed(indices: Sequence[int], count: int = 0) -> Array:
        groups = [*(members[k] for k in indices), references[each[indices[0], -1]]]
        size = max(count, sum(map(len, groups)))
        out = np.zeros((coils + coords.shape[-1] + 1, size, coords.shape[1]), np.complex64)
        out[-1], start = UNUSED, 0
        for label, own in zip([*range(len(indices)), REFERENCE], groups, strict=True):
            if len(own):
                rows = out[:, start : (start := start + len(own))]
                rows[:coils], rows[coils:-1], rows[-1] = (
                    samples(own),
                    coords[own].T.swapaxes(1, 2),
                    label,
                )
        return out

    count = max(map(len, members)) + max(map(len, references.values()))
    shape = len(each), coils + coords.shape[-1] + 1, count, coords.shape[1]
    data = Slices.of_slices(shape, np.dtype(np.complex64), lambda index: packed([index], count))
    if options.get("whiten") is True:
        options["whiten"] = readouts.noise()
    estimates = {"grid": encoding.grid, "picture": encoding.picture, "found_delays": found}
    given = options | ({"correct_delays": True} if correct_delays else {})
    model = Model("raw trajectory", raw_samples, given, estimates, is_heavy=True)
    axes, order = images.axes_of(each, placed, encoding)
    voxel = *encoding.voxel[:2], placed.spacing
    found_scan = Scan(data, model, voxel, notes=(*notes, *order), sliced=False, axes=axes)
    return replace(found_scan, series=images.series_of(each), frames=packed)


def raw_samples(
    data: Array,
    grid: Shape,
    picture: Shape,
    found_delays: Array | None,
    correct_delays: bool = False,
    estimate: str | None = None,
    whiten: Any = None,
    coils: int | None = None,
    map_sets: int | str | None = None,
) -> Measurement:
    device, data, grid = device_of(data), to_host(data), tuple(grid)
    labels = data[-1, :, 0].real.astype(int)
    data, labels = data[:, labels != UNUSED], labels[labels != UNUSED]
    values, coords = data[: -len(grid) - 1], np.moveaxis(data[-len(grid) - 1 : -1].real, 0, -1)
    if not checks.array("`data`", values[:, own := labels >= 0]).any():
        raise ValueError("`data` holds only zeros.")
    if correct_delays and found_delays is not None:
        coords = delays.corrected(coords, found_delays)
    mixing = Mixing(values, whiten, coils)
    sets: list[Array] = []
    notes: tuple[str, ...] = ()
    places = np.arange(coords[own, :, 0].size).reshape(own.sum(), -1)
    frames = [places[labels[own] == k].ravel() for k in range(labels.max() + 1)]
    with device.active():
        b = mixing(device.put(np.ascontiguousarray(values[:, own])))
        if len(b) > 1 or map_sets not in (None, "auto", 1):
            calibrating = own if own.all() else ~own
            some = mixing(device.put(np.ascontiguousarray(values[:, calibrating])))
            sets, notes = estimated(
                some, estimate, map_sets, coords=coords[calibrating], shape=grid
            )
        found = measurement(b, coords[own], grid, sets, frames if len(frames) > 1 else None)
    box = tuple(map(central, found.shape, (*found.shape[: -len(grid)], *picture)))
    return replace(found, box=box, notes=notes, shared=False)


def _calibrating(keys: Array, first: Array, coords: Array) -> Array:
    """The readouts of a slice's first contrast, from its earliest frames."""
    echo = images.AXES.index("echo")
    own = np.flatnonzero((keys[:, echo:] == first[echo:]).all(axis=1))
    whole = int((keys == first).all(axis=1).sum())
    if coords.shape[-1] == 3 or len(own) <= max(whole, MOST_CALIBRATING):
        return own
    earliest = np.lexsort(keys[own, :echo].T[::-1])
    return np.sort(own[earliest[: max(whole, MOST_CALIBRATING)]])


def _count_frames(keys: Array, is_image: Array, partitions: Array, size: Any) -> list[str]:
    """Each run of `size` readouts becomes a repetition, in `keys`. Any spare ones are no image."""
    size, spare = checks.count("`spokes_per_frame`", size), 0
    keys[:, : images.AXES.index("echo")] = 0
    groups = np.unique(np.c_[keys, partitions], axis=0, return_inverse=True)[1].reshape(-1)
    owns = [np.flatnonzero(is_image & (groups == group)) for group in np.unique(groups[is_image])]
    if (count := min(map(len, owns)) // size) < 2:
        raise ValueError(
            f"`spokes_per_frame` is {size}, but a slice has only {min(map(len, owns))} readouts, "
            "too few for two frames. Pass fewer, or leave it out"
        )
    for own in owns:
        keys[own, 0] = np.arange(len(own)) // size
        is_image[own[count * size :]], spare = False, max(spare, len(own) - count * size)
    return [f"leaving out the last {spare} spoke(s), which do not fill a frame"] if spare else []


def _in_cycles(readouts: Readouts, numbers: Array) -> tuple[Array, Encoding, list[str]]:
    """(readout, sample, axis) in cycles a field of view of the grid, and that grid's encoding.

    The grid has the picture's voxels, and is as wide as the readout's encoded field of view.
    """
    encoding, notes = readouts.encoding, []
    coords = np.stack(list(readouts.kept_paths(numbers))).astype(float)
    if not np.isfinite(coords).all():
        raise ValueError("its trajectory holds NaN or infinity")
    dims, columns = len(encoding.encoded), coords.shape[-1]
    if columns == 3 and dims == 2 and (third := coords[..., 2]).any():
        if third.min() < 0:
            raise ValueError("its trajectory has three axes, but its header encodes one partition")
        notes.append("taking the third column of its trajectory for weights, and leaving it out")
    if columns not in (2, 3):
        raise ValueError(f"its trajectory has {columns} coordinate(s), where gpucs needs 2 or 3")
    is_stack = dims == 3 and (columns == 2 or not coords[..., 2].any())
    coords = coords[..., : 2 if is_stack else dims]
    wanted = np.array(encoding.wanted[: coords.shape[-1]])
    field, shown = encoding.field[0], encoding.shown[0]
    wider = max(1.0, field / shown if field and shown else encoding.encoded[0] / wanted[0])
    grid = tuple(int(n) for n in np.rint(wanted * wider))
    factors, unit = _factors(abs(coords).max(axis=(0, 1)), wanted, wider, encoding.shown)
    coords *= factors * np.array(grid) / wanted
    notes += [f"taking its trajectory to be in {unit}"] if unit else []
    fields = [length * n / w for length, n, w in zip(encoding.shown, grid, wanted, strict=False)]
    if is_stack:  # of stars or of spirals, whose partitions lie on a grid
        depths = readouts.heads["kspace_encode_step_2"][numbers] - encoding.centres[1]
        coords = np.dstack([coords, np.broadcast_to(depths[:, None], coords.shape[:2])])
        grid, fields = (*grid, encoding.encoded[2]), [*fields, encoding.field[2]]
    return coords, replace(encoding, encoded=grid, field=tuple(fields)), notes


def _factors(reach: Array, wanted: Array, wider: float, shown: Any) -> tuple[Array, str | None]:
    """To cycles a field of view of the picture, and the name of any other unit.

    ISMRMRD leaves the unit open. The right one takes the trajectory to the edge of k-space.
    """
    ones, metres = np.ones(len(wanted)), np.array(shown[: len(wanted)]) / 1000
    units: dict[str | None, Array] = {
        None: ones,
        "cycles an encoded field of view": ones / wider,
        "cycles a pixel": wanted * 1.0,
        "halves of a cycle a pixel": wanted / 2,
        "radians a pixel": wanted / (2 * math.pi),
        "cycles a metre": metres,
        "radians a metre": metres / (2 * math.pi),
    }
    ends = {unit: float(np.max(reach * factors / (wanted / 2))) for unit, factors in units.items()}
    fitting = [unit for unit, end in ends.items() if REACHES[0] <= end <= REACHES[1]]
    if fitting:
        unit = min(fitting, key=lambda unit: round(abs(math.log(ends[unit])), 1))
        return units[unit], unit
    for unit in (None, "cycles a pixel"):
        if LEAST_REACH <= ends[unit] < 1:
            name = unit or "cycles a field of view"
            return units[unit], f"{name}, though it then covers only {ends[unit]:.0%} of k-space"
    raise ValueError(
        f"its trajectory reaches {reach.max():.4g}, which in no usual unit is the edge of k-space "
        f"for its matrix of {'x'.join(map(str, wanted))}. Export the samples and their "
        "coordinates, and pass `trajectory`"
    )
