"""CT, beside ASTRA's CPU projector, svmbir and scikit-image."""

from functools import partial

import numpy as np

import gpucs
from bench.commands import reconstruct, scratch, script
from bench.common import (
    best_time,
    in_new_process,
    peak_bytes,
    relative,
    reset_peak,
    table,
    time_to,
    trace,
)
from bench.general import GOAL, divergence, sigpy_steps, tuned_steps
from bench.peers import judge, slopes
from bench.scans import Plain, tooth
from gpucs import instruments
from gpucs import operators as ops
from gpucs.io import save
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
    volume = np.stack([x] * 32)
    V, y = ops.Radon(volume.shape, angles), A @ x
    for name, *runs in (
        ("projection", (A.forward, x), (V.forward, volume), (theirs.forward, x), (radon, x)),
        (
            "back-projection",
            (A.adjoint, y),
            (V.adjoint, V @ volume),
            (theirs.adjoint, y),
            (partial(iradon, filter_name=None), y.T),
        ),
    ):
        ours, whole, *others = (best_time(partial(*run), 5)[0] for run in runs)
        others = whole / len(volume), *others
        rows.append((name, ours, *(f"{t:.4f}, {t / ours:.2f}×" for t in others)))
    table(("", "gpucs", "a slice of 32", "ASTRA", "scikit-image"), rows)


GIVEN = "b, angles = np.load('b.npy'), np.load('angles.npy')\n"
BACK_PROJECTION = (
    f"{GIVEN}from skimage.transform import iradon; x = iradon(b.T, np.degrees(angles))"
)
SVMBIR = f"""{GIVEN}import svmbir
x = svmbir.recon(b[:, None], -angles - np.pi / 2, num_threads=1, svmbir_lib_path={{!r}})"""


def _centred(setting, name):
    """A real slice whose axis is the middle of an odd count of detectors, and its angles."""
    if name == "tooth":
        b = instruments.read_scan(setting.path("ct/tooth.h5")).data[0]
        axis, angles = 295.77, np.radians(setting.load("ct/tooth.h5:exchange/theta"))
    else:
        counts = setting.load("ct/neutron_360.tif").astype(float)
        for faulty in (139, 314, 346):
            counts[:, faulty] = (counts[:, faulty - 1] + counts[:, faulty + 1]) / 2
        b = -np.log(counts.clip(1) / counts[:, :30].mean())
        axis, angles = 245.13, np.linspace(0, 2 * np.pi, len(b))
    places = axis + np.arange(-int(axis), int(axis) + 1)
    return np.float32([np.interp(places, np.arange(b.shape[1]), view) for view in b]), angles


def slices(setting):
    """Error and CPU seconds of whole commands on real slices, each with its defaults.

    The error is against the back-projection of all the views, both smoothed by a pixel. svmbir
    first computes a matrix, which takes minutes and is not counted.
    """
    from scipy.ndimage import gaussian_filter

    rows = []
    for name, every in (("tooth", 4), ("tooth", 1), ("neutron", 8), ("neutron", 1)):
        b, angles = _centred(setting, name)
        inside = np.hypot(*np.indices([b.shape[1]] * 2) - b.shape[1] // 2) < 0.48 * b.shape[1]
        truth = gaussian_filter(gpucs.preview(ops.Radon(inside.shape, angles), b), 1)[inside]
        with scratch() as folder:
            save(folder / "b.npy", b[::every])
            save(folder / "angles.npy", angles[::every])
            line = "b.npy --operator radon --angles angles.npy"
            peers = BACK_PROJECTION, SVMBIR.format(str(setting.out.resolve()))
            runs = [script(peer, folder) for peer in peers]
            runs += [reconstruct(f"{line} {f}", folder, setting) for f in ("--preview", "--nonneg")]
        cells = (
            f"{relative(gaussian_filter(x, 1)[inside], truth):.3f}, {t:.1f} s" for x, t in runs
        )
        rows.append((f"{name}, {b.shape[1]}² from {len(b[::every])} views", *cells))
    table(("", "scikit-image", "svmbir", "`--preview`", "`--nonneg`"), rows)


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
