"""From the flags of `gpucs reconstruct` to an instrument."""

from argparse import Namespace
from typing import Any

from gpucs import instruments
from gpucs.backend import Array
from gpucs.cli.outcome import say
from gpucs.instruments import Measurement, mri
from gpucs.io import load
from gpucs.io.reading import locate

NEEDS = {  # flags that mean something only beside another
    **dict.fromkeys(("shape", "rows", "order"), "--matrix"),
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
    source = getattr(arguments, flag)
    return None if source is None else load(source, decimal=arguments.decimal)


def build(arguments: Namespace, data: Array) -> Measurement:
    """`data` is that of one image."""
    if arguments.matrix is not None:
        measurement = _from_matrix(arguments, data)
    elif arguments.operator == "fourier":
        measurement = _from_kspace(arguments, data)
    else:
        measurement = instruments.sampled(data, arguments.operator, mask=read(arguments, "mask"))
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


def _from_kspace(arguments: Namespace, data: Array) -> Measurement:
    axis, alone = arguments.coil_axis, arguments.stack_axis is None
    if axis is None and alone and _suffix(arguments.data) in (".cfl", ".hdr"):
        axis = mri.coil_axis_of_bart(data.shape)
    mask, maps = read(arguments, "mask"), read(arguments, "maps")
    return instruments.cartesian(data, mask=mask, coil_axis=axis, maps=maps, estimate=alone)


def _suffix(source: str) -> str:
    return locate(source)[0].suffix.lower()
