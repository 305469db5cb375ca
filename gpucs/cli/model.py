"""From the flags of `gpucs reconstruct` to an instrument."""

from argparse import Namespace
from typing import Any

import numpy as np

from gpucs import checks, instruments
from gpucs.backend import Array
from gpucs.cli.outcome import say
from gpucs.instruments import Measurement, mri
from gpucs.io.reading import describe, locate

BRIGHTNESS = np.array([299, 587, 114])  # of red, green and blue
NEEDS = {  # flags that mean something only beside another
    **dict.fromkeys(("shape", "rows"), "--matrix"),
    "order": "--matrix or --mask",
    **dict.fromkeys(("coil_axis", "maps"), "--operator fourier"),
    **dict.fromkeys(("scheduler", "workers"), "--stack-axis"),
    **dict.fromkeys(("noise", "real", "spacing", "channel_axis"), "--prior tv"),
    "mask": "--operator",
    "background": "--noise poisson",
    "undecimated": "--prior wavelet",
}


def check_flags(arguments: Namespace) -> None:
    given = {
        "--matrix": arguments.matrix is not None,
        "--matrix or --mask": arguments.matrix is not None or arguments.mask is not None,
        "--operator": arguments.operator is not None,
        "--operator fourier": arguments.operator == "fourier",
        "--stack-axis": arguments.stack_axis is not None,
        "--prior tv": arguments.prior == "tv",
        "--prior wavelet": arguments.prior == "wavelet",
        "--noise poisson": arguments.noise == "poisson",
    }
    for name, need in NEEDS.items():
        value = getattr(arguments, name)
        if value is not None and value is not False and value != "gaussian" and not given[need]:
            raise ValueError(f"--{name.replace('_', '-')} works only with {need}; leave it out.")
    if given["--matrix"] and arguments.shape is None and arguments.prior != "l1":
        raise ValueError("--matrix needs the shape of the image, as in --shape 64x64.")


def read(arguments: Namespace, flag: str) -> Any:
    """The array in the file that a flag names, if it was given."""
    if (source := getattr(arguments, flag)) is None:
        return None
    file = describe(source, arguments.decimal)
    return (file.shown if file.shown and file.shown.colour == file.colour else file)[...]


def build(arguments: Namespace, data: Array) -> Measurement:
    """`data` is that of one image."""
    if arguments.matrix is not None:
        measurement = _from_matrix(arguments, data)
    else:
        options: dict[str, Any] = {"mask": _mask(arguments, data), "order": arguments.order or "C"}
        if arguments.operator == "fourier":
            measurement = _from_kspace(arguments, data, **options)
        else:
            measurement = instruments.sampled(data, arguments.operator, **options)
    for note in measurement.notes:
        say(note)
    return measurement


def _from_matrix(arguments: Namespace, data: Array) -> Measurement:
    shape, order = arguments.shape, arguments.order
    measurement = instruments.single_pixel(
        data, read(arguments, "matrix"), shape=shape, rows=arguments.rows, order=order or "C"
    )
    if order is None and len(shape or ()) > 1 and _suffix(arguments.matrix) == ".mat":
        say("MATLAB numbers pixels by columns; if the picture is transposed, pass --order F")
    return measurement


def _mask(arguments: Namespace, data: Array) -> Array | None:
    if arguments.mask is None:
        return None
    file = describe(arguments.mask, arguments.decimal)
    mask = checks.raw_array("--mask", (file := file.shown or file)[...])
    mask = mask @ BRIGHTNESS if file.colour else mask
    listed = np.squeeze(mask).ndim > 1 and data.size % mask.size > 0
    from_matlab = ".mat" in map(_suffix, (arguments.data, arguments.mask))
    if listed and from_matlab and arguments.order is None:
        say("MATLAB picks values down the columns; if the picture is wrong, pass --order F")
    return mask


def _from_kspace(arguments: Namespace, data: Array, **options: Any) -> Measurement:
    axis, alone = arguments.coil_axis, arguments.stack_axis is None
    if axis is None and alone and _suffix(arguments.data) in (".cfl", ".hdr"):
        axis = mri.coil_axis_of_bart(data.shape)
    maps = read(arguments, "maps")
    return instruments.cartesian(data, coil_axis=axis, maps=maps, estimate=alone, **options)


def _suffix(source: str) -> str:
    return locate(source)[0].suffix.lower()
