"""From the flags of `gpucs reconstruct` to an instrument."""

import re
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gpucs import checks, instruments
from gpucs.backend import Array
from gpucs.cli.outcome import say
from gpucs.instruments import Measurement, Scan, mri, scans
from gpucs.io.reading import describe, locate

BRIGHTNESS = np.array([299, 587, 114])  # of red, green and blue
SCAN, FOURIER, RADON = "an instrument's own file", "--operator fourier", "--operator radon"
NEEDS = {  # flags that mean something only beside one of some others
    "rows": ["--matrix"],
    "shape": ["--matrix", "--trajectory", RADON, SCAN],
    "order": ["--matrix", "--mask"],
    **dict.fromkeys(("coil_axis", "maps", "trajectory"), [FOURIER]),
    **dict.fromkeys(scans.COILS, [FOURIER, SCAN]),
    **dict.fromkeys(set(scans.GEOMETRY) - {"shape"}, [RADON, SCAN]),
    **dict.fromkeys(("scheduler", "workers"), ["--stack-axis", "a scan and -o OUT.zarr"]),
    **dict.fromkeys(("noise", "real", "spacing"), ["--prior tv"]),
    **dict.fromkeys(("stack_axis", "weights"), ["--operator", "--matrix"]),
    "channel_axis": ["--prior tv and an --operator or --matrix"],
    "mask": ["--operator on a grid"],
    "psf": ["--operator blur"],
    "background": ["--noise poisson"],
    "undecimated": ["--prior wavelet"],
}
FILES = "data", "matrix", "mask", "maps", "trajectory", "psf", "whiten", "angles"

Measure = Callable[[Array], Measurement]


def is_scan(arguments: Namespace) -> bool:
    return arguments.matrix is None and arguments.operator is None


def check_flags(arguments: Namespace) -> None:
    a, scan = arguments, is_scan(arguments)
    values = {name: v for name, v in vars(a).items() if v is not None and v is not False}
    given = {f"--{name.replace('_', '-')}" for name in values}
    given |= {f"--{name} {values.get(name)}" for name in ("operator", "prior", "noise")}
    facts = {
        SCAN: scan,
        "a scan and -o OUT.zarr": scan and a.output.lower().rstrip("/").endswith(".zarr"),
        "--prior tv and an --operator or --matrix": a.prior == "tv" and not scan,
        "--operator on a grid": a.operator not in (None, "radon") and a.trajectory is None,
    }
    given |= {fact for fact, holds in facts.items() if holds}
    for name, needs in NEEDS.items():
        if values.get(name, "gaussian") != "gaussian" and given.isdisjoint(needs):
            flag = name.replace("_", "-")
            raise ValueError(f"--{flag} works only with {' or '.join(needs)}; leave it out.")
    if a.matrix is not None and a.shape is None and a.prior != "l1":
        raise ValueError("--matrix needs the shape of the image, as in --shape 64x64.")
    for operator, name in (("blur", "psf"), ("radon", "angles")):
        if a.operator == operator and name not in values:
            raise ValueError(f"--operator {operator} needs --{name}.")
    if a.whiten is True and not scan:
        raise ValueError("DATA has no noise scan of its own; name a file of noise after --whiten.")


def read(arguments: Namespace, flag: str) -> Any:
    """The array in the file that a flag names, or the flag's value if it names none."""
    if not isinstance(source := getattr(arguments, flag), str):
        return source
    file = describe(source, arguments.decimal)
    return (file.shown if file.shown and file.shown.colour == file.colour else file)[...]


def open_scan(arguments: Namespace) -> Scan:
    options = {name: getattr(arguments, name) for name in (*scans.COILS, *scans.GEOMETRY)}
    options |= {name: read(arguments, name) for name in ("whiten", "angles")}
    return instruments.read_scan(arguments.data, **options)


def instrument(arguments: Namespace, data: Array) -> Measure:
    """`data` is that of one image."""
    if arguments.matrix is not None:
        return _camera(arguments)
    if arguments.operator == "radon":
        return _tomograph(arguments, data)
    if arguments.operator == "blur":
        psf = _grey(arguments, "psf")
        return partial(instruments.blurred, psf=psf, mask=_mask(arguments, data))
    grid: dict[str, Any] = {"mask": _mask(arguments, data), "order": arguments.order or "C"}
    if arguments.operator != "fourier":
        return partial(instruments.sampled, operator=arguments.operator, **grid)
    coils = {name: getattr(arguments, name) for name in ("coil_axis", "estimate", "coils")}
    coils |= {name: read(arguments, name) for name in ("maps", "whiten")}
    from_bart = arguments.stack_axis is None and _suffix(arguments.data) in (".cfl", ".hdr")
    if arguments.coil_axis is None and from_bart:
        coils["coil_axis"] = mri.coil_axis_of_bart(data.shape)
    if arguments.trajectory is None:
        return partial(instruments.cartesian, **grid, **coils)
    coils["coil_axis"] = arguments.coil_axis if coils["coil_axis"] == "none" else coils["coil_axis"]
    trajectory = read(arguments, "trajectory")
    return partial(instruments.on_trajectory, trajectory=trajectory, shape=arguments.shape, **coils)


def _camera(arguments: Namespace) -> Measure:
    shape, order = arguments.shape, arguments.order
    if order is None and len(shape or ()) > 1 and _suffix(arguments.matrix) == ".mat":
        say("MATLAB numbers pixels by columns; if the picture is transposed, pass --order F")
    options = {"shape": shape, "rows": arguments.rows, "order": order or "C"}
    return partial(instruments.single_pixel, matrix=read(arguments, "matrix"), **options)


def _tomograph(arguments: Namespace, data: Array) -> Measure:
    options = {name: v for name in scans.GEOMETRY if (v := getattr(arguments, name)) is not None}
    if span := re.fullmatch(r"([-+.\d]+):([-+.\d]+)", arguments.angles):
        options["angles"] = np.linspace(float(span[1]), float(span[2]), len(data), endpoint=False)
    else:
        options["angles"] = read(arguments, "angles")
    return partial(instruments.projections, **options)


def _grey(arguments: Namespace, flag: str) -> Array:
    file = describe(getattr(arguments, flag), arguments.decimal)
    values = checks.raw_array(f"--{flag}", (file := file.shown or file)[...])
    return values @ BRIGHTNESS if file.colour else values


def _mask(arguments: Namespace, data: Array) -> Array | None:
    if arguments.mask is None:
        return None
    mask = _grey(arguments, "mask")
    listed = np.squeeze(mask).ndim > 1 and data.size % mask.size > 0
    from_matlab = ".mat" in map(_suffix, (arguments.data, arguments.mask))
    if listed and from_matlab and arguments.order is None:
        say("MATLAB picks values down the columns; if the picture is wrong, pass --order F")
    return mask


def _suffix(source: str) -> str:
    return locate(source)[0].suffix.lower()
