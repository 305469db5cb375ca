"""Cartesian MRI: which axis of k-space holds the coils, and their maps."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array, Shape
from gpucs.instruments import mri_doubts
from gpucs.instruments.base import Measurement
from gpucs.instruments.coils import Frame, Mixing, calibrating, estimated
from gpucs.instruments.grids import as_mask, measured, nonzero, sampled
from gpucs.operators import Sense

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
) -> Measurement:
    """Centred k-space of one coil or many, as a grid or as the values where `mask` is true.

    `coil_axis` is an axis, "none", or by default a guess. `mask` may be a flag for each line.
    `maps` is laid out as the grid. Without it they come from the centre of k-space, or from a
    separate scan `reference` in the same layout, by the method `estimate`: by default "espirit",
    or "low-resolution" where the calibration region is too small for that.

    `whiten` is samples of the coils' noise, which is then made white. `coils` compresses them to
    that many. `order` is as for `sampled`.
    """
    data, mask = checks.raw_array("`data`", data), None if mask is None else as_mask(mask)
    axis = guess_coil_axis(data, mask) if coil_axis is None else coil_axis
    notes = coil_axis_notes(data.shape, mask, axis) if coil_axis is None else ()
    if axis == "none":
        if whiten is not None or maps is not None:
            raise ValueError("`data` is taken for one coil's; say where they lie with `coil_axis`.")
        _refuse_spokes(data[None], mask)
        _require_space(np.squeeze(data).shape, data.shape)
        mask = _of_lines(mask, np.squeeze(data).shape)
        found = sampled(data, "fourier", mask=mask, order=order)
        mask = np.squeeze(data) != 0 if mask is None else mask
        return replace(found, notes=(*notes, *mri_doubts.of_grid(found.b[None], mask)))
    if not isinstance(axis, int | np.integer) or not -data.ndim <= axis < data.ndim:
        raise ValueError(f"`coil_axis` is {axis}, but one image's `data` has shape {data.shape}.")

    def coils_first(name: str, values: Any) -> Array:
        if (values := checks.raw_array(name, values)).ndim != data.ndim:
            raise ValueError(
                f"{name} has shape {values.shape}; it needs the axes of `data`, {data.shape}."
            )
        values = np.moveaxis(values, axis, 0)
        return values.reshape(len(values), *checks.without_ones(values.shape[1:]))

    implied, kspace = mask is None, coils_first("`data`", data)
    _require_space(kspace.shape[1:], data.shape)
    _refuse_spokes(kspace, mask)
    mask = nonzero(kspace).any(axis=0) if mask is None else _of_lines(mask, kspace.shape[1:])

    def samples(values: Array, checked: bool) -> Array:
        each = coils_first("`data`", values)
        return np.stack([measured(coil, mask, implied and checked, order) for coil in each])

    b, own = samples(data, True), maps is None
    notes += tuple(mri_doubts.of_grid(b, mask))
    b = (mixing := Mixing(b, whiten, coils))(b)
    if own:
        if reference is None:
            filled = np.zeros((len(b), *mask.shape), np.result_type(b, np.complex64))
            filled[:, mask] = checks.array("`data`", b)
        else:
            filled = mixing(coils_first("`reference`", reference))
        maps, more = estimated(filled, estimate)
        notes += more
    elif (maps := coils_first("`maps`", maps)).shape != (len(kspace), *mask.shape):
        raise ValueError(
            f"`maps` has {len(maps)} coils of shape {maps.shape[1:]}, but `data` has {len(kspace)} "
            f"of shape {mask.shape}. Pass the maps of this scan, or leave them out."
        )

    def pick(values: Array, checked: bool = True) -> Array:
        """Weights may be the same for every coil."""
        if not checked and checks.without_ones(values.shape) == mask.shape:
            return np.broadcast_to(values.reshape(mask.shape)[mask], b.shape)
        return mixing(samples(values, checked), checked)

    A = Sense(maps if own else mixing(maps), mask)
    return Measurement(A, b, pick, notes, shared=not (own or implied) and coils is None)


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
    coil_axis: int,
    estimate: str | None,
) -> tuple[Array, tuple[str, ...]]:
    """One set for all these frames of a slice, laid out as each of them, and any note on it."""
    layout = np.moveaxis(frames[0], coil_axis, 0).shape
    grid = checks.without_ones(layout[1:])

    def kspace(index: int) -> Array:
        values = np.moveaxis(frames[index], coil_axis, 0).reshape(-1, *grid)
        if masks[index] is None:
            return values
        return values * checks.fit(
            "`mask`", _of_lines(as_mask(masks[index]), grid), grid, "a frame"
        )

    def frame(index: int) -> Frame:
        measured = kspace(index).any(axis=0)
        return Frame(measured, contrasts[index], lambda: float(abs(kspace(index)).max()) ** 2)

    described = [frame(index) for index in range(len(frames))]
    chosen = calibrating(described)
    counts = sum(described[index].measured.astype("f4") for index in chosen)
    maps, notes = estimated(sum(map(kspace, chosen)) / np.maximum(counts, 1), estimate)
    return np.moveaxis(maps.reshape(layout), 0, coil_axis), notes
