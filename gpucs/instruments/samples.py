"""Samples off the grid, as one image or as frames in time."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array, Shape, cast, device_of
from gpucs.instruments import dynamic
from gpucs.instruments.base import Measurement
from gpucs.instruments.coils import sizes_of
from gpucs.operators import BlockDiagonal, NonuniformFourier, Operator, Sense, hstack
from gpucs.operators.algebra import join
from gpucs.operators.map_sets import SenseOfSets
from gpucs.operators.views import Reshaped


def measurement(
    values: Array, coords: Array, shape: Shape, sets: list[Array], frames: Sequence[Array] | None
) -> Measurement:
    """`values` has the coils first, and each of `frames` lists its samples by their flat indices.

    One coil needs no `sets` of maps. The result's `pick` takes the layout of `values`.
    """
    points = coords.reshape(-1, coords.shape[-1])
    paths = [coords] if frames is None else [points[own] for own in frames]
    parts: list[list[Any]] = [[Sense(maps, coords=path) for path in paths] for maps in sets]
    parts = parts or [[NonuniformFourier(path, shape) for path in paths]]
    each: list[Any] = [own[0] if frames is None else _in_time(own) for own in parts]
    if len(each) == 1:
        A = each[0]
    elif frames is None:
        A = SenseOfSets(sets, coords=coords)
    else:
        A = Reshaped(hstack(each), (len(each), *each[0].ishape), each[0].oshape)

    def pick(other: Array, checked: bool = True) -> Array:
        if frames is None:
            return other.reshape(A.oshape)
        flat, put = other.reshape(len(other), -1), device_of(other).put
        return join([flat[:, put(own)] for own in frames]).reshape(A.oshape)

    b, device = pick(values), device_of(values)

    @cache
    def weigh() -> Array:
        """Where samples crowd, as at the centre of spokes, they count together as one cell."""
        with device.active():
            like = cast(b.reshape(-1)[:1], np.complex64)
            areas = join([part.areas(like) for part in parts[0]]).reshape(A.oshape)
            return device.xp.minimum(areas, 1)

    step = None if frames is None else lambda: dynamic.time_step(each[0], b, weigh())
    return Measurement(
        A, b, pick, weigh=weigh, sets=sizes_of(sets) if sets else None, time_step=step
    )


def _in_time(parts: list[Operator]) -> Operator:
    joint, first = BlockDiagonal(parts), parts[0]
    are_alike = all(part.oshape == first.oshape for part in parts)
    oshape = (len(parts), *first.oshape) if are_alike else joint.oshape
    return Reshaped(joint, (len(parts), *first.ishape), oshape)


def frames_of_spokes(coords: Array, size: Any) -> tuple[Array, tuple[str, ...]]:
    """The flat indices of each frame's samples, and a note on any spokes that are left over.

    A stack of stars has one more axis, along which the spokes only move in depth.
    """
    size = checks.count("`spokes_per_frame`", size)
    steps = {k: np.diff(coords, axis=k) for k, n in enumerate(coords.shape[:-1]) if n > 1}
    in_depth = [k for k in steps if coords.shape[-1] == 3 and not steps[k][..., :2].any()]
    axes = [k for k in steps if k not in in_depth]
    if len(axes) != 2:
        raise ValueError(
            f"`spokes_per_frame` needs one axis for the spokes and one along them, but "
            f"`trajectory` has samples of shape {coords.shape[:-1]}."
        )
    axis = max(axes, key=lambda k: _roughness(steps[k], k))
    count, spare = coords.shape[axis], coords.shape[axis] % size
    if count < 2 * size:
        raise ValueError(
            f"`spokes_per_frame` is {size}, but there are only {count} spokes, too few for two "
            "frames. Pass fewer, or leave it out."
        )
    indices = np.moveaxis(np.arange(coords[..., 0].size).reshape(coords.shape[:-1]), axis, 0)
    notes = (f"leaving out the last {spare} spoke(s), which do not fill a frame",) if spare else ()
    return indices[: count - spare].reshape(count // size, -1), notes


def _roughness(steps: Array, axis: int) -> float:
    """How much these steps differ, in length, from one line along that axis to the next.

    Readouts are turned copies of each other, so their steps do not differ.
    """
    lengths = np.linalg.norm(steps, axis=-1)
    lines = np.moveaxis(lengths, axis, -1).reshape(-1, lengths.shape[axis])
    return float(lines.std(axis=0).mean() / lines.mean())


def coils_first(name: str, values: Array, rest: Shape, axis: Any, whose: str) -> Array:
    """The coils lie on the one axis without which the shape is `rest`."""
    wanted, shape = checks.without_ones(rest), values.shape
    if checks.without_ones(shape) == wanted:
        return values.reshape(1, *rest)
    axes = range(len(shape)) if axis is None else []
    if axis not in (None, "none"):
        axes = [checks.axis("`coil_axis`", axis, shape, name)]
    fitting = [k for k in axes if checks.without_ones(shape[:k] + shape[k + 1 :]) == wanted]
    if not fitting:
        raise ValueError(
            f"{name} has shape {shape}, but {whose} {rest}. It must have those axes in that order, "
            "and at most one more for the coils."
        )
    if len(fitting) > 1:
        raise ValueError(f"The coils of {name} may be on any of axes {fitting}; pass `coil_axis`.")
    return np.moveaxis(values, fitting[0], 0).reshape(-1, *rest)
