"""`tv` and `analysis`."""

from typing import Any, Unpack

import numpy as np

from gpucs import checks
from gpucs.api import penalised
from gpucs.api.call import Call, Options, Report, home_of
from gpucs.backend import Shape
from gpucs.methods import ADMM, PDNCG
from gpucs.methods.base import Method
from gpucs.operators import Gradient, as_operator
from gpucs.operators.views import OnReals, reshaped
from gpucs.problems.analysis import Analysis
from gpucs.problems.misfits import Squares
from gpucs.problems.priors import Prior
from gpucs.result import Result

METHODS = {method.name: method for method in (PDNCG(), ADMM())}
DEFAULT_TOL = 1e-3
NEWTON_TOL = 1e-6  # from the `methods` benchmark
NEWTON_PIXELS = 2**20  # the factor then takes about 1 GB


def tv(
    A: Any,
    b: Any,
    lam: Any = None,
    *,
    sigma: float | None = None,
    shape: Any = None,
    isotropic: bool = True,
    nonneg: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Minimise ½‖Ax − b‖² + λ·TV(x) over signals, images or volumes, real or complex.

    `lam` is a number or "auto". With `sigma` in its place, minimise TV(x) subject to ‖Ax − b‖ ≤ σ.
    `shape` is that of x, if A does not know it. `nonneg` makes x real and not negative.
    """
    call = Call("tv", options, b, home_of(A))
    isotropic, nonneg = checks.flag("isotropic", isotropic), checks.flag("nonneg", nonneg)
    lam, sigma = penalised.check_balance(lam, sigma)
    with call.active():
        A, b, dtype = call.measurements(A, b, shape, real=nonneg, pack=True)
        grid = checks.shape("shape", checks.without_ones(A.ishape) or 1, 3)
        problem = Analysis(
            reshaped(A, grid), Squares(b), dtype, nonneg, Prior(Gradient(grid), isotropic)
        )
        return _solve(call, problem, lam, sigma, A.ishape)


def analysis(
    A: Any,
    b: Any,
    lam: Any = None,
    *,
    transform: Any,
    sigma: float | None = None,
    **options: Unpack[Options],
) -> Result:
    """Minimise ½‖Ax − b‖² + λ‖Tx‖₁, where T is `transform`: a matrix or an operator.

    `lam` and `sigma` are as for `tv`. Real A and b give a real x, even if T is complex.
    """
    call = Call("analysis", options, b, home_of(A))
    lam, sigma = penalised.check_balance(lam, sigma)
    with call.active():
        T = as_operator(transform, "transform", call.device)
        A, b, dtype = call.measurements(A, b, real=T.real_domain, pack=True)
        if not checks.agree(T.ishape, A.ishape):
            raise ValueError(
                f"transform does not fit x: it takes shape {T.ishape}, but A takes {A.ishape}. "
                "Build it for that shape; a matrix needs a column for each entry of x."
            )
        answer = max(A.ishape, T.ishape, key=lambda s: len(checks.without_ones(s)))
        shape = answer if T.stencil is None else T.ishape
        T = reshaped(OnReals(T) if T.is_complex and dtype.kind != "c" else T, shape)
        problem = Analysis(reshaped(A, shape), Squares(b), dtype, False, Prior(T))
        return _solve(call, problem, lam, sigma, answer)


def _solve(call: Call, problem: Analysis, lam: Any, sigma: float | None, shape: Shape) -> Result:
    start = call.start(problem.A.ishape, problem.dtype)
    limits = call.limits(DEFAULT_TOL)
    method = call.method(METHODS, problem, lambda: _faster_method(problem, limits.tol))
    return penalised.solve(call, problem, method, limits, start, lam, sigma, Report(shape=shape))


def _faster_method(problem: Analysis, tol: float) -> Method:
    """ADMM wins at ordinary gaps, and at any gap where its steps are fast transforms. With a matrix
    Newton steps overtake its slow tail, if their preconditioner is exact.
    """
    A = problem.A
    suits = problem.prior.stencil.planar and A.matrix is not None
    suits &= not problem.nonneg and problem.dtype == np.float64
    return PDNCG() if tol < NEWTON_TOL and suits and A.shape[1] <= NEWTON_PIXELS else ADMM()
