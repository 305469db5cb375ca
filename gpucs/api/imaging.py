"""`tv` and `analysis`."""

from typing import Any, Unpack

from gpucs import checks
from gpucs.api.call import Call, Options, home_of
from gpucs.driver import Run
from gpucs.methods import ADMM, PDNCG
from gpucs.operators import Gradient
from gpucs.operators.views import reshaped
from gpucs.problems.analysis import Analysis
from gpucs.problems.priors import Prior
from gpucs.result import Result

METHODS = {method.name: method for method in (PDNCG(), ADMM())}
DEFAULT_TOL = 1e-3


def tv(
    A: Any,
    b: Any,
    lam: Any = None,
    *,
    shape: Any = None,
    isotropic: bool = True,
    nonneg: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Minimise ½‖Ax − b‖² + λ·TV(x) over signals, images or volumes, real or complex."""
    call = Call("tv", options, b, home_of(A))
    isotropic, nonneg = checks.flag("isotropic", isotropic), checks.flag("nonneg", nonneg)
    call.lam = checks.number("lam", lam)
    with call.active():
        A, b, dtype = call.measurements(A, b, shape, real=nonneg)
        call.shape, start = A.ishape, call.start(A.ishape, dtype)
        grid = checks.shape("shape", [n for n in A.ishape if n > 1] or [1], 3)
        problem = Analysis(reshaped(A, grid), b, dtype, nonneg, Prior(Gradient(grid), isotropic))
        if start is not None:
            start.x = start.x.reshape(grid)
        method = call.method(METHODS, problem, ADMM)
        return call.result(Run(problem.at(call.lam), method, call.limits(DEFAULT_TOL)).finish(start))
