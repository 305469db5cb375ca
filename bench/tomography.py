"""CT, beside ASTRA's CPU projector and scikit-image."""

from functools import partial

import numpy as np

import gpucs
from bench.common import best_time, in_new_process, peak_bytes, reset_peak, table, time_to, trace
from bench.general import GOAL, divergence, sigpy_steps, tuned_steps
from bench.peers import judge, slopes
from bench.scans import Plain, tooth
from gpucs import operators as ops
from gpucs.phantoms import shepp_logan


def _astra(side, angles):
    """Its "linear" projector is Joseph's, as ours is."""
    import astra

    rays = astra.create_proj_geom("parallel", 1.0, side, angles)
    pair = astra.OpTomo(astra.create_projector("linear", rays, astra.create_vol_geom(side, side)))
    return Plain(ops.Radon((side, side), angles), pair.FP, pair.BP)


def projector(setting):
    """Seconds for 180 views of 512², in single precision."""
    from skimage.transform import iradon, radon

    x, angles = shepp_logan(512).astype("f4"), np.radians(np.arange(180.0))
    A, theirs, rows = ops.Radon(x.shape, angles), _astra(512, angles), []
    y = A @ x
    for name, *runs in (
        ("projection", (A.forward, x), (theirs.forward, x), (radon, x)),
        (
            "back-projection",
            (A.adjoint, y),
            (theirs.adjoint, y),
            (partial(iradon, filter_name=None), y.T),
        ),
    ):
        ours, *others = (best_time(partial(*run), 5)[0] for run in runs)
        rows.append((name, ours, *(f"{t:.3f}, {t / ours:.1f}×" for t in others)))
    table(("", "gpucs", "ASTRA", "scikit-image"), rows)


def teeth(setting):
    """A tooth from 45 views: a proven 1e-3, and a tuned solver on ASTRA to that objective."""
    sinogram, angles = tooth(setting)
    A, b, lam = ops.Radon((256, 256), angles), sinogram.astype("f4"), 0.1
    ours, result = best_time(partial(gpucs.tv, A, b, lam, tol=GOAL), 5)
    error, D = judge(A, sinogram, lam, A.ishape, 3e-5), ops.Gradient(A.ishape)
    plain = _astra(256, angles), Plain(D, slopes, divergence)
    rows = [("gpucs", error(result.x), ours, "1.0×")]
    for goal in (error(result.x), GOAL):
        # Both projectors are Joseph's, so the steps are searched for on the quicker one.
        _, steps = tuned_steps(sigpy_steps, A, D, b, lam, error, 20 * ours, goal)
        run = partial(sigpy_steps, *plain, b, lam, *steps)
        theirs = time_to(trace(run, error, goal, 200 * ours, 5), goal)
        rows.append(("SigPy on ASTRA", goal, theirs, f"{theirs / ours:.1f}×"))
    table(("", "true error", "seconds", "over gpucs"), rows)


def _slice(side):
    angles = np.linspace(0, np.pi, 360, endpoint=False)
    gpucs.tv(small := ops.Radon((128, 128), angles), small @ shepp_logan(128).astype("f4"), 1.0)
    before = reset_peak()
    A = ops.Radon((side, side), angles)
    result = gpucs.tv(A, A @ shepp_logan(side).astype("f4"), 30.0, max_iter=11)
    return result.seconds / result.matvecs, (peak_bytes() - before) / side**2


def large(setting):
    """A 2048² slice of 360 views in single precision, through its second check of the gap."""
    table(("seconds a product, all included", "bytes a pixel"), [in_new_process(_slice, 2048)])
