"""`minimize`."""

from collections.abc import Callable
from typing import Any, Unpack

from gpucs.api.call import Call, Report, precise_tol
from gpucs.api.options import Limited, Options, with_options
from gpucs.backend import Array, is_complex
from gpucs.methods import CGSO, Nesterov, NonlinearCG
from gpucs.problems.smooth import Smooth, Yardstick
from gpucs.result import Result

METHODS = {
    method.name: method
    for method in (
        CGSO(),
        *(NonlinearCG(rule) for rule in ("hz", "pr+", "fr")),
        *(Nesterov(hybrid) for hybrid in (None, "x", "y")),
    )
}


@with_options()
def minimize(
    fun: Callable[[Array], float],
    x0: Any,
    *,
    jac: Callable[[Array], Array],
    hessp: Callable[[Array, Array], Array] | None = None,
    difference: Callable[[Array, Array], float] | None = None,
    **options: Unpack[Limited],
) -> Result:
    """Minimise a smooth convex function of a real array, until ‖∇f‖₂ ≤ `tol`.

    The default `tol` is the gradient that an error in x of 1e-8 of the way from x0 would cause, or
    1e-6 in single precision. So the units of f and x do not matter. The callables get arrays on the
    chosen device, and must not change them.

    Parameters
    ----------
    fun : callable
        f(x). It may be +∞ or NaN outside its domain.
    x0 : array
        The point to start from, inside that domain.
    jac : callable
        The gradient ∇f(x).
    hessp : callable, optional
        `hessp(x, p)` is ∇²f(x)p. Without it, gradients are differenced.
    difference : callable, optional
        `difference(x, s)` is f(x + s) − f(x), free of cancellation. Without it, the trapezoid rule
        on the two gradients takes over where the values cancel.
    **options
        The options of every call, such as `tol`, `device` and `method`.

    Returns
    -------
    Result
        Its `gap` is the norm of the gradient.

    References
    ----------
    Karimi, "On the relationship between conjugate gradient and optimal first-order methods for
    convex optimization", chapters 2 and 3.

    Examples
    --------
    >>> import numpy as np, gpucs
    >>> def fun(x):
    ...     return np.sum(np.exp(x) - 2 * x)
    >>> result = gpucs.minimize(fun, [0.0], jac=lambda x: np.exp(x) - 2)
    >>> np.allclose(result.x, np.log(2))
    True
    """
    call = Call("minimize", Options(**options), x0)
    functions = {"fun": fun, "jac": jac, "hessp": hessp, "difference": difference}
    for name, function in functions.items():
        if not callable(function) and (function is not None or name in ("fun", "jac")):
            raise TypeError(f"{name} is {function!r:.60}; pass a function.")
    with call.active():
        x = call.array("x0", x0)
        dtype = call.answer_type(x.dtype)
        if is_complex(x):
            raise TypeError("x0 is complex; pass its real and imaginary parts as one real array.")
        x = x.astype(dtype)
        yardstick = Yardstick(x) if options.get("tol") is None else None
        problem = Smooth(fun, jac, hessp, difference, call.tally, yardstick)
        method = call.method(METHODS, problem, CGSO)
        first = problem.at(x)
        if not first.inside:
            raise ValueError("x0 is outside the domain: fun(x0) is not finite. Start inside it.")
        limits, report = call.limits(precise_tol(dtype) / 100), Report("gradient norm")
        return call.result(call.run(problem, method, limits, first, report), report)
