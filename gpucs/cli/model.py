"""From the flags of `gpucs reconstruct` to an operator, and a way to get b from the data."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucs import checks
from gpucs import operators as ops
from gpucs.backend import Array, is_sparse
from gpucs.cli.outcome import say
from gpucs.io import bart, load
from gpucs.io.reading import locate
from gpucs.operators.views import reshaped

MOST_COILS = 64
NEEDS = {  # flags that mean something only beside another
    **dict.fromkeys(("shape", "rows", "order"), "--matrix"),
    **dict.fromkeys(("coil_axis", "maps"), "--operator fourier"),
    **dict.fromkeys(("scheduler", "workers"), "--stack-axis"),
    "mask": "--operator",
}


@dataclass(frozen=True)
class Model:
    A: ops.Operator
    measured: Callable[[Array], Array]  # b, from one image's data as the file holds it


def check_flags(arguments: Namespace) -> None:
    given = {
        "--matrix": arguments.matrix is not None,
        "--operator": arguments.operator is not None,
        "--operator fourier": arguments.operator == "fourier",
        "--stack-axis": arguments.stack_axis is not None,
    }
    for name, need in NEEDS.items():
        if getattr(arguments, name) is not None and not given[need]:
            raise ValueError(f"--{name.replace('_', '-')} works only with {need}; leave it out.")
    if given["--matrix"] and arguments.shape is None and arguments.prior != "l1":
        raise ValueError("--matrix needs the shape of the image, as in --shape 64x64.")


def build(arguments: Namespace, data: Array) -> Model:
    """`data` is that of one image."""
    return (_from_operator if arguments.matrix is None else _from_matrix)(arguments, data)


def _from_matrix(arguments: Namespace, data: Array) -> Model:
    matrix = load(arguments.matrix, decimal=arguments.decimal)
    if matrix.ndim != 2 or np.squeeze(data).ndim > 1:
        raise ValueError(
            f"--matrix has shape {matrix.shape} and DATA {data.shape}; they must be a matrix and "
            "one row or column. For several images, use --stack-axis."
        )
    (height, width), most = matrix.shape, min(matrix.shape[0], data.size)
    if arguments.rows is None and height != data.size:
        raise ValueError(
            f"--matrix has {height} rows but DATA has {data.size} values. If their first ones "
            f"belong together, pass --rows {most} or fewer."
        )
    rows = height if arguments.rows is None else arguments.rows
    if not 0 < rows <= most:
        raise ValueError(f"--rows is {rows}; pass a number from 1 to {most}.")
    shape = arguments.shape or (width,)
    if np.prod(shape) != width:
        raise ValueError(f"--shape has {np.prod(shape)} pixels but --matrix has {width} columns.")
    matrix = (matrix.tocsr() if is_sparse(matrix) else matrix)[:rows]
    if arguments.order == "F":
        matrix = matrix[:, np.arange(width).reshape(shape, order="F").ravel()]
    elif arguments.order is None and len(shape) > 1 and _suffix(arguments.matrix) == ".mat":
        say("MATLAB numbers pixels by columns; if the picture is transposed, pass --order F")
    A = reshaped(ops.as_operator(matrix, "--matrix"), shape)
    return Model(A, lambda values: values.reshape(-1)[:rows])


def _from_operator(arguments: Namespace, data: Array) -> Model:
    mask = (
        None if arguments.mask is None else _mask(load(arguments.mask, decimal=arguments.decimal))
    )
    if arguments.operator == "fourier" and (axis := _coil_axis(arguments, data, mask)) is not None:
        return _multi_coil(arguments, data, mask, axis)
    if arguments.operator == "identity" and mask is None:
        return Model(ops.Identity(np.squeeze(data).shape or 1), np.squeeze)
    implied, mask = mask is None, _nonzero(np.squeeze(data)) if mask is None else mask
    kinds: dict[str, Any] = {
        "dct": ops.PartialDCT,
        "walsh": ops.PartialWalsh,
        "identity": ops.Mask,
        "fourier": lambda mask: ops.PartialFourier(mask, centered=True),
    }
    return Model(kinds[arguments.operator](mask), lambda v: _pick(np.squeeze(v), mask, implied))


def _suffix(source: str) -> str:
    return locate(source)[0].suffix.lower()


def _mask(values: Any) -> Array:
    values = np.squeeze(checks.raw_array("--mask", values))
    return checks.mask("--mask", values / 255 if np.isin(values, (0, 255)).all() else values)


def _nonzero(data: Array) -> Array:
    if not data.any():
        raise ValueError("DATA is all zeros, so nothing counts as measured; pass --mask.")
    return data != 0


def _pick(values: Array, mask: Array, implied: bool) -> Array:
    """The measured entries, from a full grid or from a list of just those."""
    if values.shape == mask.shape:
        if implied and values[~mask].any():
            raise ValueError("This part of DATA is not zero where its first part is; pass --mask.")
        return values[mask]
    if values.shape != (mask.sum(),):
        raise ValueError(
            f"DATA has shape {values.shape} but --mask has shape {mask.shape} and selects "
            f"{mask.sum()} entries; DATA must have that shape, or be that many values."
        )
    return values


def _coil_axis(arguments: Namespace, data: Array, mask: Array | None) -> int | None:
    axis, shape = arguments.coil_axis, data.shape
    if axis == "none":
        return None
    if axis is not None:
        if not -len(shape) <= axis < len(shape):
            raise ValueError(f"--coil-axis is {axis}, but one image's DATA has shape {shape}.")
        return int(axis)
    if _suffix(arguments.data) in (".cfl", ".hdr") and arguments.stack_axis is None:
        return bart.COIL_AXIS if len(shape) > bart.COIL_AXIS and shape[bart.COIL_AXIS] > 1 else None
    long = sorted((n, k) for k, n in enumerate(shape) if n > 1)
    if len(long) < 3 or (mask is not None and mask.ndim == len(long)):
        return None
    (count, axis), measured = long[0], data != 0
    alike = mask is not None or (measured.any(axis) == measured.all(axis)).all()
    if alike and count <= MOST_COILS and (mask is not None or 2 * count <= long[1][0]):
        say(f"taking axis {axis} for {count} coils; if DATA is a volume, pass --coil-axis none")
        return int(axis)
    return None


def _multi_coil(arguments: Namespace, data: Array, mask: Array | None, axis: int) -> Model:
    def coils_first(values: Array) -> Array:
        values = np.moveaxis(values, axis, 0)
        return values.reshape(len(values), *checks.without_ones(values.shape[1:]))

    implied, kspace = mask is None, coils_first(data)
    mask = _nonzero(kspace).any(axis=0) if mask is None else mask

    def measured(values: Array) -> Array:
        return np.stack([_pick(coil, mask, implied) for coil in coils_first(values)])

    if arguments.maps is not None:
        maps = load(arguments.maps, decimal=arguments.decimal)
        if maps.ndim != data.ndim:
            raise ValueError(
                f"--maps has shape {maps.shape}; it needs the axes of DATA, {data.shape}."
            )
        return Model(ops.Sense(coils_first(maps), mask), measured)
    if arguments.stack_axis is not None:
        raise ValueError(
            "The slices of a stack share one operator, so multi-coil data needs --maps."
        )
    filled = np.zeros((len(kspace), *mask.shape), np.result_type(kspace, np.complex64))
    filled[:, mask] = checks.array("DATA", measured(data))
    return Model(ops.Sense(ops.Sense.estimate_maps(filled), mask), measured)
