"""From the flags of `gpucs reconstruct` to the arguments of a call."""

import sys
from argparse import Namespace
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array
from gpucs.cli.devices import chosen
from gpucs.cli.model import read
from gpucs.cli.outcome import say
from gpucs.instruments import Measurement
from gpucs.operators import Wavelet

SOLVERS = {"tv": "tv", "l1": "lasso", "wavelet": "analysis"}


def options(arguments: Namespace, measurement: Measurement) -> dict[str, Any]:
    """A stack's store records these, so a flag that was not given adds nothing to them."""
    names = ("lam", "sigma", "method", "tol", "max_iter", "max_time")
    found = {name: getattr(arguments, name) for name in names}
    found |= {"device": chosen(arguments), "progress": sys.stderr.isatty()}
    if arguments.lam is None and arguments.sigma is None:
        found["lam"] = "auto"
    if arguments.prior == "wavelet":
        found["transform"] = Wavelet(measurement.A.ishape, undecimated=arguments.undecimated)
    if arguments.prior != "wavelet" or arguments.nonneg:
        found["nonneg"] = arguments.nonneg
    found |= {name: value for name in ("real", "spacing") if (value := getattr(arguments, name))}
    return found | ({"noise": "poisson"} if arguments.noise == "poisson" else {})


def mention_voxel(arguments: Namespace, voxel: tuple[float, ...] | None, axes: int) -> None:
    """The file's voxel does not change the objective unasked. A fourth step is time."""
    sizes = (voxel or (1.0,))[: min(axes, 3)]
    if arguments.prior == "tv" and arguments.spacing is None and max(sizes) > 1.05 * min(sizes):
        flag = ",".join([*(f"{h / min(sizes):.3g}" for h in sizes), *["inf"] * (axes - 3)])
        say(f"its voxels are not cubes; --spacing {flag} would allow for that")


def per_measurement(arguments: Namespace) -> dict[str, Array]:
    """The weights and the background, as their files hold them."""
    found = {}
    for name in ("weights", "background"):
        if (text := getattr(arguments, name)) is not None:
            try:
                found[name] = np.array(float(text))
            except ValueError:
                found[name] = checks.raw_array(f"--{name}", read(arguments, name))
    return found


def picked(arrays: dict[str, Array], measurement: Measurement) -> dict[str, Array]:
    """Those arrays in the shape of b."""
    found = {}
    for name, values in arrays.items():
        try:
            found[name] = (
                values.item() if values.size == 1 else measurement.pick(values, checked=False)
            )
        except ValueError:
            if not checks.agree(values.shape, measurement.b.shape):
                raise ValueError(
                    f"--{name} has shape {values.shape}; lay it out as one image's DATA, or as the "
                    f"measured values, {measurement.b.shape}."
                ) from None
            found[name] = values
    return found
