"""Cartesian MRI: which axis of k-space holds the coils, and their maps."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpucs import checks
from gpucs.backend import Array, Device, Shape, complex_type, device_of, to_host
from gpucs.instruments import coils as coil_sets
from gpucs.instruments import dynamic, mri_doubts
from gpucs.instruments.base import Measurement
from gpucs.instruments.coils import Mixing, calibration_of, estimated
from gpucs.instruments.grids import as_mask, measured, nonzero, sampled
from gpucs.operators import Sense
from gpucs.operators.map_sets import SenseOfSets

MOST_COILS = 64
FEWEST_SPOKES = 8
ALIKE = 0.7  # of the samples that any coil has, the share that all have; integers have true zeros
# The median energy over the largest: above FLAT across spokes, and below PEAKED along each.
FLAT, PEAKED = 0.3, 0.02


def cartesian(
    data: Any,
    *,
    mask: Any = None,
    coil_axis: int | str | None = None,
    maps: Any = None,
    estimate: str | None = None,
    reference: Any = None,
    whiten: Any = None,
    coils: int | None = None,
    order: str = "C",
    map_sets: int | str | None = None,
    frame_axis: int | None = None,
) -> Measurement:
    """The measurement of an MRI scan on a Cartesian grid, from one coil or many.

    Parameters
    ----------
    data : array
        Centred k-space, as a grid or as the values where `mask` is true. If it is on a GPU, so are
        b, the maps and the work of estimating them.
    mask : array, optional
        True where measured, or a flag for each line. By default, where `data` is not zero.
    coil_axis : int or "none", optional
        By default it is guessed.
    maps : array, optional
        The coils' sensitivities, laid out as the grid. Several sets have one more axis at the end.
    estimate : {"espirit", "low-resolution"}, optional
        How maps come from the centre of k-space. By default ESPIRiT, unless the calibration region
        is too small for that.
    reference : array, optional
        A separate scan in the same layout, from which the maps are to come.
    whiten : array, optional
        Samples of the coils' noise, which is then made white.
    coils : int, optional
        Compresses the coils to that many.
    order : {"C", "F"}
        As for `sampled`.
    map_sets : int or "auto", optional
        How many sets of maps. "auto" takes two where the object folds over. By default there is
        one, and a note names any fold. Several sets are the first axis of x.
    frame_axis : int, optional
        The axis of `data` that is time. The frames share their maps, and x has them first.

    Returns
    -------
    Measurement
        With sets or frames, pass its `spacing` to `gpucs.tv`. Its `picture` joins the sets.

    Examples
    --------
    >>> import numpy as np, gpucs
    >>> u, v = np.mgrid[-1:1:32j, -1:1:32j]
    >>> images = np.exp(1j * np.stack([u, v, -u, -v])) * (u**2 + v**2 < 0.5)
    >>> kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, (1, 2))), (1, 2))
    >>> scan = gpucs.instruments.cartesian(kspace, coil_axis=0, map_sets="auto")
    >>> scan.picture(gpucs.tv(scan.A, scan.b, 0.1, spacing=scan.spacing).x).shape
    (32, 32)
    """
    device = device_of(data := checks.raw_array("`data`", data))
    data, mask, maps = to_host(data), on_the_host("`mask`", mask), on_the_host("`maps`", maps)
    time = (
        None
        if frame_axis is None
        else checks.axis("`frame_axis`", frame_axis, data.shape, "`data`")
    )
    if coil_axis not in (None, "none"):
        if not isinstance(coil_axis, int | np.integer) or not -data.ndim <= coil_axis < data.ndim:
            raise ValueError(
                f"`coil_axis` is {coil_axis}, but one image's `data` has shape {data.shape}."
            )
        if (coil_axis := int(coil_axis) % data.ndim) == time:
            raise ValueError(f"`coil_axis` and `frame_axis` are both {time}; name two axes.")
    if time is None:
        one, masks = data, [None if mask is None else as_mask(mask)]
    else:
        one, masks = data.take([0], time), _of_frames(mask, data.shape, time, coil_axis)
    axis = guess_coil_axis(one, masks[0]) if coil_axis is None else coil_axis
    notes = coil_axis_notes(one.shape, masks[0], axis) if coil_axis is None else ()
    if axis == "none" and (
        whiten is not None or maps is not None or map_sets not in (None, "auto", 1)
    ):
        raise ValueError("`data` is taken for one coil's; say where they lie with `coil_axis`.")
    with device.active():
        if axis == "none" and time is None:
            found = _of_one_coil(data, masks[0], order, device)
        else:
            layout = _Layout(data.shape, axis, time)
            calibrate = partial(_sets, layout, maps, reference, estimate, map_sets)
            found = _of_coils(data, masks, layout, calibrate, whiten, coils, order, device)
            found = replace(found, shared=found.shared and maps is not None and coils is None)
    return replace(found, notes=notes + found.notes)


def on_the_host(name: str, values: Any) -> Any:
    return None if values is None else to_host(checks.raw_array(name, values))


def _of_one_coil(data: Array, mask: Array | None, order: str, device: Device) -> Measurement:
    _refuse_spokes(data[None], mask)
    _require_space(np.squeeze(data).shape, data.shape)
    mask = _of_lines(mask, np.squeeze(data).shape)
    found = sampled(data, "fourier", mask=mask, order=order)
    mask = np.squeeze(data) != 0 if mask is None else mask
    notes = tuple(mri_doubts.of_grid(found.b[None], mask))
    return replace(found, b=device.put(found.b), notes=notes)


class _Layout(NamedTuple):
    shape: Shape  # of the data
    coils: Any  # their axis, or "none"
    time: int | None

    def __call__(self, name: str, values: Any) -> Array:
        """As (coil, frame, ...) or (coil, ...), without other axes of length one."""
        if (values := to_host(checks.raw_array(name, values))).ndim != len(self.shape):
            raise ValueError(
                f"{name} has shape {values.shape}; it needs the axes of `data`, {self.shape}."
            )
        values, coils = (values[..., None], -1) if self.coils == "none" else (values, self.coils)
        first = [coils] if self.time is None else [coils, self.time]
        values = np.moveaxis(values, first, range(len(first)))
        kept = len(first)
        return values.reshape(*values.shape[:kept], *checks.without_ones(values.shape[kept:]))

    def sets(self, maps: Array) -> list[Array]:
        """Each with the coils first. They may lack the axis of time."""
        if self.time is None:
            return [self("`maps`", each) for each in coil_sets.sets_in(maps, self.shape)]
        frame = self.shape[: self.time] + self.shape[self.time + 1 :]
        if maps.shape[self.time : self.time + 1] == (1,) and maps.ndim >= len(self.shape):
            maps = maps.squeeze(self.time)
        elif maps.shape == self.shape:
            raise ValueError("`maps` varies in time, but frames share them; pass one frame's.")
        return _Layout(frame, self.coils - (self.time < self.coils), None).sets(maps)


def _of_coils(
    data: Array,
    masks: list[Array | None],
    layout: _Layout,
    calibrate: Callable[..., tuple[list[Array], tuple[str, ...]]],
    whiten: Any,
    coils: int | None,
    order: str,
    device: Device,
) -> Measurement:
    kspace, implied = layout("`data`", data), masks[0] is None
    first = kspace if layout.time is None else kspace[:, 0]
    _require_space(first.shape[1:], data.shape)
    _refuse_spokes(first, masks[0])
    if implied:
        mask = nonzero(kspace).any(axis=0)
    elif layout.time is None:
        mask = _of_lines(masks[0], kspace.shape[1:])
    else:
        mask = np.stack([_of_lines(each, first.shape[1:]) for each in masks])

    def samples(values: Array, checked: bool) -> Array:
        each = layout("`data`", values)
        return np.stack([measured(coil, mask, implied and checked, order) for coil in each])

    b = samples(data, True)
    if layout.time is None:
        notes = tuple(mri_doubts.of_grid(b, mask))
    else:
        notes = tuple(mri_doubts.of_frames(b, mask))
    mixing = Mixing(b, whiten, coils)
    sets, more = calibrate(b, mask, mixing, device)
    b = mixing(device.put(b))

    def pick(values: Array, checked: bool = True) -> Array:
        """Weights may be the same for every coil."""
        if not checked and checks.without_ones(values.shape) == mask.shape:
            return np.broadcast_to(to_host(values).reshape(mask.shape)[mask], b.shape)
        return mixing(samples(values, checked), checked)

    A: Any = Sense(sets[0], mask) if len(sets) == 1 else SenseOfSets(sets, mask)
    first_set = A if len(sets) == 1 else A.sets[0]
    step = None if layout.time is None else partial(dynamic.time_step, first_set, b, None)
    sizes = coil_sets.sizes_of(sets)
    return Measurement(A, b, pick, notes + more, shared=not implied, sets=sizes, time_step=step)


def _sets(
    layout: _Layout,
    maps: Array | None,
    reference: Array | None,
    estimate: str | None,
    map_sets: int | str | None,
    b: Array,
    mask: Array,
    mixing: Mixing,
    device: Device,
) -> tuple[list[Array], tuple[str, ...]]:
    """The maps of the virtual coils, on the device, and any note. `b` is of the real coils."""
    grid = mask.shape if layout.time is None else mask.shape[1:]
    if layout.coils == "none":
        return [device.put(np.ones((1, *grid), complex_type(b.dtype)))], ()
    if maps is not None:
        sets = coil_sets.require_count(layout.sets(maps), map_sets)
        if sets[0].shape != (len(b), *grid):
            raise ValueError(
                f"`maps` has {len(sets[0])} coils of shape {sets[0].shape[1:]}, but `data` has "
                f"{len(b)} of shape {grid}. Pass the maps of this scan, or leave them out."
            )
        return [mixing(device.put(each)) for each in sets], ()
    if reference is None:
        filled = np.zeros((len(b), *mask.shape), complex_type(b.dtype))
        filled[:, mask] = checks.array("`data`", b)
    else:
        filled = layout("`reference`", reference)
    if layout.time is not None:
        filled = calibration_of(list(filled.swapaxes(0, 1)), [0] * filled.shape[1])
    return estimated(mixing(device.put(filled)), estimate, map_sets)


def _of_frames(mask: Array | None, shape: Shape, time: int, coils: Any) -> list[Array | None]:
    """A mask for each frame, from one with the axes of the data, those but the coils', or fewer."""
    if mask is None:
        return [None] * shape[time]
    axis = time - (isinstance(coils, int) and coils < time and mask.ndim == len(shape) - 1)
    varies = mask.ndim >= len(shape) - isinstance(coils, int) and mask.shape[axis] == shape[time]
    mask = as_mask(mask).reshape(mask.shape)
    return list(map(np.squeeze, np.moveaxis(mask, axis, 0) if varies else [mask] * shape[time]))


def _require_space(grid: Shape, shape: Shape) -> None:
    if len(grid) > 3:
        raise ValueError(
            f"`data` has shape {shape}, but k-space has at most three axes beside the coils. Name "
            "the coils' with `coil_axis`, or every axis with `axes`, as in `axes=TCYX`."
        )


def _of_lines(mask: Array | None, grid: Shape) -> Any:
    """The whole mask, if it has only a flag for each line of the grid."""
    if mask is None or mask.ndim >= len(grid) or mask.shape != grid[-mask.ndim :]:
        return mask
    return np.broadcast_to(mask, grid)


def _refuse_spokes(kspace: Array, mask: Array | None) -> None:
    """On a grid the energy peaks along every axis. Each spoke or spiral passes through it."""
    if mask is not None or np.count_nonzero(kspace) < 0.99 * kspace.size:
        return
    energy, shares = abs(kspace.astype(complex)) ** 2, []
    for axis in (k for k in range(1, kspace.ndim) if kspace.shape[k] >= FEWEST_SPOKES):
        along = energy.sum(axis=tuple(k for k in range(kspace.ndim) if k != axis))
        shares.append(np.median(along) / along.max())
    if shares and min(shares) < PEAKED and max(shares) > FLAT:
        raise ValueError(
            "`data` looks like spokes or spirals, since every readout has the same peak. Pass "
            "`trajectory`. If it does lie on a grid, say so with `mask`, or name its `coil_axis`."
        )


def guess_coil_axis(data: Array, mask: Array | None) -> int | str:
    """The axis that the mask lacks, or a short one along which the sampling is the same."""
    long = sorted((n, k) for k, n in enumerate(data.shape) if n > 1)
    if len(long) < 3 or (mask is not None and mask.ndim == len(long)):
        return "none"
    count, axis = long[0]
    if count > MOST_COILS or (mask is None and 2 * count > long[1][0]):
        return "none"
    if mask is not None:
        return axis
    rows = np.moveaxis(data, axis, 0).reshape(count, -1)
    energy = np.array([np.linalg.norm(row.astype(complex)) ** 2 for row in rows])
    seen = rows[energy > 0] != 0  # a coil may be dead
    if len(seen) < max(2, 0.75 * count) or seen[:, seen.any(axis=0)].mean() < ALIKE:
        return "none"
    is_echo = (
        count > 3 and energy.argmax() == count // 2 and np.median(energy) < PEAKED * energy.max()
    )
    return "none" if is_echo else axis


def coil_axis_notes(shape: Shape, mask: Array | None, axis: int | str) -> tuple[str, ...]:
    """What to say of a guess. A plane, or a mask with all the axes, leaves nothing to guess."""
    if isinstance(axis, int):
        cure = "if `data` is a volume, pass `coil_axis='none'`"
        return (f"taking axis {axis} for {shape[axis]} coils; {cure}",)
    if len(checks.without_ones(shape)) < 3 or (mask is not None and mask.ndim > 2):
        return ()
    return ("taking `data` for a volume from one coil; if it has coils, pass `coil_axis`",)


def shared_maps(
    frames: list[Array],
    masks: list[Any],
    contrasts: list[Any],
    *,
    coil_axis: int,
    frame_axis: int | None,
    device: Device,
    **estimation: Any,
) -> tuple[Array, tuple[str, ...]]:
    """The maps of all these parts of a slice, laid out as one frame, and any note on them."""
    if frame_axis is not None:
        shape, count = frames[0].shape, frames[0].shape[frame_axis]
        masks = [each for mask in masks for each in _of_frames(mask, shape, frame_axis, coil_axis)]
        frames = [each for part in frames for each in np.split(part, count, frame_axis)]
        contrasts = [contrast for contrast in contrasts for _ in range(count)]
    layout = np.moveaxis(frames[0], coil_axis, 0).shape
    grid = checks.without_ones(layout[1:])

    def kspace(frame: Array, mask: Any) -> Array:
        values = np.moveaxis(frame, coil_axis, 0).reshape(-1, *grid)
        if mask is None:
            return values
        return values * checks.fit(
            "`mask`",
            _of_lines(as_mask(mask) if frame_axis is None else mask, grid),
            grid,
            "a frame",
        )

    calibration = calibration_of(list(map(kspace, frames, masks)), contrasts)
    sets, notes = estimated(device.put(calibration), **estimation)
    each = [np.moveaxis(to_host(maps).reshape(layout), 0, coil_axis) for maps in sets]
    return each[0] if len(each) == 1 else np.stack(each, axis=-1), notes
