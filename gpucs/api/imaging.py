"""`solve`, and its two commonest cases `tv` and `analysis`."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Unpack

import numpy as np

from gpucs import checks
from gpucs.api import budget, free_axes, penalised, pilot, priors
from gpucs.api.call import Call, Report, home_of
from gpucs.api.layout import Layout
from gpucs.api.measurements import Noise, measurements
from gpucs.api.options import START, Options, with_options
from gpucs.api.volumes import Request
from gpucs.backend import Array
from gpucs.methods import ADMM, PDNCG, NearCirculant
from gpucs.methods.imaging.automatic import Automatic
from gpucs.methods.imaging.interior_point import InteriorPoint
from gpucs.methods.imaging.lbfgs import LBFGS
from gpucs.methods.imaging.taut_string import TautString
from gpucs.operators import Operator
from gpucs.priors.named.base import Image, Regulariser
from gpucs.priors.named.l1 import L1
from gpucs.priors.named.tv import TV
from gpucs.problems.analysis import Analysis
from gpucs.problems.base import Point
from gpucs.problems.certificate import past
from gpucs.problems.misfits import Misfit
from gpucs.result import PilotedResult, Result

METHODS = {
    method.name: method
    for method in (PDNCG(), ADMM(), NearCirculant(), LBFGS(), InteriorPoint(), TautString())
}
DEFAULT_TOL = 1e-3


@with_options(START)
def solve(
    A: Any,
    b: Any,
    lam: Any = None,
    *,
    prior: Regulariser,
    sigma: float | None = None,
    shape: Any = None,
    nonneg: bool = False,
    real: bool = False,
    weights: Any = None,
    noise: str = "gaussian",
    background: Any = 0,
    memory: float | None = None,
    **options: Unpack[Options],
) -> Result:
    """Regularised reconstruction with any prior: minimise ½‖Ax − b‖² + λ·prior(x).

    Parameters
    ----------
    A : matrix or operator
        The measurement.
    b : array
        The data, real or complex.
    lam : float or "auto", optional
        λ, the weight of the prior. "auto" chooses it from the data.
    prior : prior
        One from `gpucs.priors`, or a sum of positive multiples of them.
    sigma : float, optional
        In place of `lam`: minimise the prior subject to ‖Ax − b‖ ≤ σ.
    shape : tuple of int, optional
        That of x, if A does not know it.
    nonneg : bool
        Whether x is real and not negative.
    real : bool
        Whether x is real, though A or b is complex.
    weights : array, optional
        In the shape of b. They multiply the squares of the misfit, and zero drops a measurement.
    noise : {"gaussian", "poisson"}
        With "poisson", b holds photon counts of mean Ax + `background`, the misfit is their
        likelihood, and x ≥ 0.
    background : float or array
        Counts that x does not cause.
    memory : float, optional
        The most bytes to hold on the device, inputs included. By default, what is free. Total
        variation on a volume that does not fit is solved in slabs.

    Returns
    -------
    Result
        The image `x`, and a proven bound `gap` on the relative excess of its objective.

    Examples
    --------
    >>> import numpy as np, gpucs
    >>> from gpucs.priors import TV, Box, Hessian
    >>> ramp = np.linspace(0, 1, 32) + np.zeros((32, 1))
    >>> b = ramp + 0.1 * np.random.default_rng(0).standard_normal(ramp.shape)
    >>> prior = TV() + 0.5 * Hessian() + Box(0, 1)
    >>> result = gpucs.solve(gpucs.operators.Identity(b.shape), b, "auto", prior=prior)
    >>> result.converged, bool(abs(result.x - ramp).mean() < 0.03)
    (True, True)
    """
    for name in options.keys() & {"isotropic", "spacing", "channel_axis", "transform"}:
        raise TypeError(f"solve() has no argument {name!r}; give it to the prior that takes it.")
    call, model = Call("solve", options, b, home_of(A)), Noise(weights, noise, background)
    return _minimise(call, A, b, lam, sigma, prior, model, shape, nonneg, real, memory)


@with_options(START)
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
    memory: float | None = None,
    **options: Unpack[Options],
) -> Result:
    """Total variation (TV) regularisation: minimise ½‖Ax − b‖² + λ·TV(x).

    x is a signal, an image or a volume, real or complex. This is `solve` with `gpucs.priors.TV`,
    the prior of Rudin, Osher and Fatemi, "Nonlinear total variation based noise removal
    algorithms".

    Parameters
    ----------
    A : matrix or operator
        The measurement.
    b : array
        The data, real or complex.
    lam : float or "auto", optional
        λ, the weight of the prior. "auto" chooses it from the data.
    sigma : float, optional
        In place of `lam`: minimise TV(x) subject to ‖Ax − b‖ ≤ σ.
    shape : tuple of int, optional
        That of x, if A does not know it.
    isotropic : bool
        Whether a pixel's differences share one ℓ2 norm. Otherwise each counts by itself.
    nonneg : bool
        Whether x is real and not negative.
    real : bool
        Whether x is real, though A or b is complex.
    weights : array, optional
        In the shape of b. They multiply the squares of the misfit, and zero drops a measurement.
    noise : {"gaussian", "poisson"}
        With "poisson", b holds photon counts of mean Ax + `background`, the misfit is their
        likelihood, and x ≥ 0.
    background : float or array
        Counts that x does not cause.
    spacing : sequence of float, optional
        A step for each axis, which divides its differences. `inf` leaves an axis free.
    channel_axis : int, optional
        An axis with no differences and no step. Its channels share each pixel's norm.
    memory : float, optional
        The most bytes to hold on the device, inputs included. By default, what is free. Total
        variation on a volume that does not fit is solved in slabs.

    Returns
    -------
    Result
        The image `x`, and a proven bound `gap` on the relative excess of its objective.

    Examples
    --------
    >>> import numpy as np, gpucs
    >>> steps = np.repeat([0.0, 1.0], 50)
    >>> A = np.random.default_rng(0).standard_normal((30, 100))
    >>> result = gpucs.tv(A, A @ steps, 0.01)
    >>> result.converged, bool(abs(result.x - steps).max() < 0.01)
    (True, True)
    """
    call, model = Call("tv", options, b, home_of(A)), Noise(weights, noise, background)
    prior = TV(isotropic, spacing, channel_axis)
    return _minimise(call, A, b, lam, sigma, prior, model, shape, nonneg, real, memory)


@with_options(START)
def analysis(
    A: Any,
    b: Any,
    lam: Any = None,
    *,
    transform: Any,
    sigma: float | None = None,
    nonneg: bool = False,
    weights: Any = None,
    memory: float | None = None,
    **options: Unpack[Options],
) -> Result:
    """Sparsity under a transform T: minimise ½‖Ax − b‖² + λ‖Tx‖₁.

    This is `solve` with `gpucs.priors.L1`, the analysis prior of Elad, Milanfar and Rubinstein,
    "Analysis versus synthesis in signal priors". Every coefficient counts, so the coarse band of a
    wavelet transform darkens the picture. `gpucs.priors.Wavelets` leaves that band free.

    Parameters
    ----------
    A : matrix or operator
        The measurement.
    b : array
        The data, real or complex.
    lam : float or "auto", optional
        λ, the weight of the prior. "auto" chooses it from the data.
    transform : matrix or operator
        T. Real A and b give a real x, even if T is complex.
    sigma : float, optional
        In place of `lam`: minimise ‖Tx‖₁ subject to ‖Ax − b‖ ≤ σ.
    nonneg : bool
        Whether x is real and not negative.
    weights : array, optional
        In the shape of b. They multiply the squares of the misfit, and zero drops a measurement.
    memory : float, optional
        The most bytes to hold on the device, inputs included. By default, what is free. Total
        variation on a volume that does not fit is solved in slabs.

    Returns
    -------
    Result
        The image `x`, and a proven bound `gap` on the relative excess of its objective.

    Examples
    --------
    >>> import numpy as np, gpucs
    >>> roof = abs(np.arange(-20.0, 20))
    >>> bends = np.diff(np.eye(40), 2, axis=0)
    >>> result = gpucs.analysis(gpucs.operators.Identity(40), roof, 1.0, transform=bends)
    >>> result.converged, bool(abs(result.x - roof).max() < 0.5)
    (True, True)
    """
    call = Call("analysis", options, b, home_of(A))
    if transform is None:
        raise TypeError("transform is None; pass a matrix or an operator, or call lasso.")
    return _minimise(
        call, A, b, lam, sigma, L1(transform), Noise(weights), None, nonneg, False, memory
    )


def _minimise(
    call: Call,
    A: Any,
    b: Any,
    lam: Any,
    sigma: float | None,
    prior: Regulariser,
    model: Noise,
    shape: Any,
    nonneg: bool,
    real: bool,
    memory: float | None,
) -> Result:
    nonneg, real = checks.flag("nonneg", nonneg), checks.flag("real", real)
    lam, sigma = penalised.check_balance(b, lam, sigma)
    if model.counted and sigma is not None:
        raise ValueError("sigma cannot bound the misfit of noise='poisson'; pass lam, or 'auto'.")
    with call.active(), ExitStack() as stack:
        prior = priors.checked(prior, nonneg or model.counted, call.device)
        real = real or priors.needs_real(prior)
        request = Request(A, b, lam, sigma, prior, model, shape, real)
        needed, room = budget.room_for(call, request, memory)
        if needed > room:
            cut = budget.in_slabs(call, request, needed, room, memory is not None, DEFAULT_TOL, tv)
            if cut is not None:
                return cut
        stack.enter_context(past.within(room - needed))
        A, misfit, dtype = measurements(call, A, b, model, shape, real, pack=True)
        layout = priors.layout_of(prior, A.ishape)
        A, start = layout.seen_by(A), call.start(layout.given, dtype)
        start = None if start is None else Point(layout.inwards(start.x))
        limits, report = call.limits(DEFAULT_TOL), _report(layout)
        if (first := pilot.prior_for(prior, Image(layout, dtype, call.device))) is not None:
            problem = _problem(call, A, misfit, dtype, first, layout)
            x, lam, limits = pilot.solve(call, problem, limits, start, lam, sigma, report)
            del problem
            prior, report = prior.with_defaults(pilot=layout.outwards(x)), _report(layout, x)
        problem = _problem(call, A, misfit, dtype, prior, layout)
        method = call.method(METHODS, problem, lambda: Automatic(problem))
        limits = free_axes.limited(limits, problem)
        return penalised.solve(call, problem, method, limits, start, lam, sigma, report)


def _problem(
    call: Call, A: Operator, misfit: Misfit, dtype: np.dtype, prior: Regulariser, layout: Layout
) -> Analysis:
    terms = priors.terms_of(prior, layout, dtype, call.device)
    if len(terms.penalties) == 1 and (stencil := terms.transforms[0].stencil) is not None:
        free_axes.warn_if_faint(call, A, stencil, dtype)
    problem = Analysis(A, misfit, dtype, terms)
    if not math.isfinite(problem.null_misfit) and not misfit.quadratic:
        raise ValueError(
            "b has counts where A sends no light from a flat image, and background is zero "
            "there. Pass a background, or drop those measurements with weights of zero."
        )
    return problem


def _report(layout: Layout, pilot: Array = None) -> Report:
    def package(x: Array, put: Callable[[Array], Array], **fields: Any) -> Result:
        if pilot is None:
            return Result(put(layout.outwards(x)), **fields)
        return PilotedResult(put(layout.outwards(x)), **fields, pilot=put(layout.outwards(pilot)))

    given = "" if pilot is None else " given the pilot"
    return Report(f"duality gap{given}", package=package)
