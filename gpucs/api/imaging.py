"""`tv` and `analysis`."""

import math
from typing import Any, Unpack

from gpucs import checks
from gpucs.api import free_axes, penalised
from gpucs.api.call import Call, Options, Report, home_of
from gpucs.api.layout import Layout, grid_for
from gpucs.api.measurements import Noise, measurements
from gpucs.methods import ADMM, PDNCG, NearCirculant
from gpucs.methods.imaging.automatic import Automatic
from gpucs.methods.imaging.interior_point import InteriorPoint
from gpucs.methods.imaging.taut_string import TautString
from gpucs.operators.foreign import adopt
from gpucs.operators.gradient import Differences
from gpucs.operators.vetting import Vetted
from gpucs.operators.views import OnReals, reshaped
from gpucs.priors.prior import norm_prior
from gpucs.problems.analysis import Analysis
from gpucs.problems.base import Point
from gpucs.result import Result

METHODS = {
    method.name: method
    for method in (PDNCG(), ADMM(), NearCirculant(), InteriorPoint(), TautString())
}
DEFAULT_TOL = 1e-3


def tv(
    A: Any,
    b: Any,
    lam: Any = None,
    *,
    sigma: float | None = None,
    shape: Any = None,
    isotropic: bool = True,
    nonneg: bool = False,
    real: bool = False,
    weights: Any = None,
    noise: str = "gaussian",
    background: Any = 0,
    spacing: Any = None,
    channel_axis: int | None = None,
    **options: Unpack[Options],
) -> Result:
    """Minimise ½‖Ax − b‖² + λ·TV(x) over signals, images or volumes, real or complex.

    `lam` is a number or "auto". With `sigma` in its place, minimise TV(x) subject to ‖Ax − b‖ ≤ σ.
    `shape` is that of x, if A does not know it. `real` makes x real, and `nonneg` not negative too.

    `weights`, in the shape of b, multiply the squares of the misfit. With `noise="poisson"`, b
    holds photon counts of mean Ax + `background`, the misfit is their likelihood, and x ≥ 0.

    `spacing` divides the differences along each axis; `inf` leaves an axis free. `channel_axis`
    has no differences and no spacing, and its channels share each pixel's norm.
    """
    call, model = Call("tv", options, b, home_of(A)), Noise(weights, noise, background)
    isotropic, nonneg = checks.flag("isotropic", isotropic), checks.flag("nonneg", nonneg)
    lam, sigma = penalised.check_balance(b, lam, sigma)
    if model.counted and sigma is not None:
        raise ValueError("sigma cannot bound the misfit of noise='poisson'; pass lam, or 'auto'.")
    nonneg, real = nonneg or model.counted, checks.flag("real", real)
    with call.active():
        A, misfit, dtype = measurements(call, A, b, model, shape, real or nonneg, pack=True)
        layout, stencil = grid_for(A.ishape, isotropic, spacing, channel_axis)
        free_axes.warn_if_faint(call, layout.seen_by(A), stencil, dtype)
        problem = Analysis(
            layout.seen_by(A), misfit, dtype, norm_prior(Differences(stencil), nonneg)
        )
        if not math.isfinite(problem.null_misfit) and model.counted:
            raise ValueError(
                "b has counts where A sends no light from a flat image, and background is zero "
                "there. Pass a background, or drop those measurements with weights of zero."
            )
        return _solve(call, problem, lam, sigma, layout)


def analysis(
    A: Any,
    b: Any,
    lam: Any = None,
    *,
    transform: Any,
    sigma: float | None = None,
    nonneg: bool = False,
    weights: Any = None,
    **options: Unpack[Options],
) -> Result:
    """Minimise ½‖Ax − b‖² + λ‖Tx‖₁, where T is `transform`: a matrix or an operator.

    The other arguments are as for `tv`. Real A and b give a real x, even if T is complex.
    """
    call, nonneg = Call("analysis", options, b, home_of(A)), checks.flag("nonneg", nonneg)
    lam, sigma = penalised.check_balance(b, lam, sigma)
    with call.active():
        T = adopt(transform, "transform", call.device)
        real = T.real_domain or nonneg
        A, misfit, dtype = measurements(call, A, b, Noise(weights), real=real, pack=True)
        if not checks.agree(T.ishape, A.ishape):
            raise ValueError(
                f"transform does not fit x: it takes shape {T.ishape}, but A takes {A.ishape}. "
                "Build it for that shape; a matrix needs a column for each entry of x."
            )
        T = T if T.vetted else Vetted(T, "transform", call.device, dtype.kind == "c")
        answer = max(A.ishape, T.ishape, key=lambda s: len(checks.without_ones(s)))
        layout = Layout(answer, answer if T.stencil is None else T.ishape)
        T = reshaped(OnReals(T) if T.is_complex and dtype.kind != "c" else T, layout.working)
        problem = Analysis(layout.seen_by(A), misfit, dtype, norm_prior(T, nonneg))
        return _solve(call, problem, lam, sigma, layout)


def _solve(call: Call, problem: Analysis, lam: Any, sigma: float | None, layout: Layout) -> Result:
    start, limits = call.start(layout.given, problem.dtype), call.limits(DEFAULT_TOL)
    limits = free_axes.limited(limits, problem)
    start = None if start is None else Point(layout.inwards(start.x))
    method = call.method(METHODS, problem, lambda: Automatic(problem))
    report = Report(package=lambda x, put, **fields: Result(put(layout.outwards(x)), **fields))
    return penalised.solve(call, problem, method, limits, start, lam, sigma, report)
