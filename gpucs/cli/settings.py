"""From the flags of `gpucs reconstruct` to the arguments of a call."""

import math
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from gpucs import priors
from gpucs.cli.devices import chosen
from gpucs.cli.flags import ON_A_GRID, is_store
from gpucs.cli.outcome import say
from gpucs.instruments import Measurement
from gpucs.io.axes import SPACE, Axes
from gpucs.io.store import format_at
from gpucs.operators import BlockDiagonal, Operator, Wavelet
from gpucs.operators.views import Reshaped

SOLVERS = {"tv": "tv", "l1": "lasso", "wavelet": "analysis"}
SOLVERS |= dict.fromkeys(("adaptive", "hessian", "low-rank"), "solve")
CUBE = 1.05  # the ratio of a voxel's sides, up to which it is one


def options(arguments: Namespace, measurement: Measurement) -> dict[str, Any]:
    is_kspace = arguments.operator in ("fourier", None) and measurement.A.is_complex
    if arguments.prior == "low-rank" and is_kspace and not arguments.preview:
        _require_frames(arguments, measurement)
    found = plain_options(arguments)
    if arguments.prior == "wavelet":
        found["transform"] = _wavelets(measurement, arguments.undecimated)
    return found


def plain_options(arguments: Namespace) -> dict[str, Any]:
    """A stack's store records these, so a flag that was not given adds nothing to them."""
    names = ("lam", "sigma", "method", "tol", "max_iter", "max_time")
    found = {name: getattr(arguments, name) for name in names}
    found |= {"device": chosen(arguments), "progress": sys.stderr.isatty()}
    if is_automatic(arguments):
        found["lam"] = "auto"
    if has_own_weights(arguments):
        found["weights"] = "auto"
    if arguments.memory is not None:
        found["memory"] = arguments.memory
    if SOLVERS[arguments.prior] == "solve":
        found["prior"] = _prior(arguments.prior)
    if arguments.prior != "wavelet" or arguments.nonneg:
        found["nonneg"] = arguments.nonneg
    found |= {name: value for name in ("real", "spacing") if (value := getattr(arguments, name))}
    return found | ({"noise": "poisson"} if arguments.noise == "poisson" else {})


def _prior(name: str) -> Any:
    """`Measurement.spaced` gives it the spacing and the channel axis."""
    if name == "hessian":
        return priors.TV() + 0.5 * priors.Hessian()
    return priors.Adaptive() if name == "adaptive" else priors.LowRank()


def _require_frames(arguments: Namespace, measurement: Measurement) -> None:
    """The first axis of any other image of k-space is one of space."""
    if measurement.time_step is None and arguments.matrix is None:
        apart = ", and a stack solves each apart" if is_store(arguments) else ""
        raise ValueError(
            f"--prior low-rank needs frames in time, but each image of DATA stands alone{apart}. "
            "Frames come from --spokes-per-frame, BART's dimension 10, T in --axes, or a raw "
            "file's repetitions."
        )


def _wavelets(measurement: Measurement, undecimated: bool) -> Operator:
    """Each set of maps has an image of its own."""
    shape = measurement.A.ishape
    if measurement.sets is None:
        return Wavelet(shape, undecimated=undecimated)
    each = Wavelet(shape[1:], undecimated=undecimated)
    return Reshaped(BlockDiagonal([each] * shape[0]), shape)


def map_sets(arguments: Namespace) -> int | str | None:
    """With --lam or --sigma, only a flag changes the objective."""
    may_choose = is_automatic(arguments) and (arguments.prior in ON_A_GRID or arguments.preview)
    return arguments.map_sets or ("auto" if may_choose and arguments.channel_axis is None else None)


def joins_frames(arguments: Namespace) -> bool:
    """Whether the prior can tie frames in time."""
    return arguments.prior in (*ON_A_GRID, "low-rank") and arguments.channel_axis is None


def is_automatic(arguments: Namespace) -> bool:
    return arguments.lam is None and arguments.sigma is None


def has_own_weights(arguments: Namespace) -> bool:
    """Whether the instrument's weights are used. Counts carry their own."""
    if arguments.weights is not None:
        return bool(arguments.weights == "auto")
    is_gaussian = arguments.noise != "poisson"
    return is_automatic(arguments) and is_gaussian and not resumes_format_one(arguments)


def resumes_format_one(arguments: Namespace) -> bool:
    """Such a store goes on as it began: with equal weights, and with axes that have no names."""
    return is_store(arguments) and format_at(Path(arguments.output).expanduser()) == 1


def mention_spacing(arguments: Namespace, axes: Axes) -> None:
    """`axes` are those along which x varies. They do not change the objective unasked."""
    axes = axes.without_ones()
    if arguments.prior not in ON_A_GRID or arguments.spacing is not None or None in axes.names:
        return
    sides = [axis.step for axis in axes if axis.name in SPACE and axis.step]
    shortest = min(sides, default=1.0)
    steps = [(a.step or shortest) / shortest if a.name in SPACE else math.inf for a in axes]
    causes = ["its voxels are not cubes"] if max(sides, default=1.0) > CUBE * shortest else []
    causes += [
        f"its {a.name} axis is smoothed as if it were space" for a in axes if a.name not in SPACE
    ]
    if causes and min(steps) < math.inf:
        flag = ",".join(f"{step:.3g}" for step in steps)
        say(f"{', and '.join(causes)}; --spacing {flag} would allow for that")
