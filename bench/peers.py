"""Total variation beside other solvers. Every answer is judged by an objective computed here."""

from functools import partial

import numpy as np
import scipy.fft

import gpucs
from bench.common import best_time, ladder, race, random_mask, tuned
from gpucs import operators as ops
from gpucs.backend import select, to_host

GOAL = 1e-4
dct, idct = (partial(f, norm="ortho", workers=-1) for f in (scipy.fft.dctn, scipy.fft.idctn))
fft, ifft = (partial(f, norm="ortho", workers=-1) for f in (scipy.fft.fft2, scipy.fft.ifft2))


def slopes(x):
    out = np.zeros((2, *x.shape), x.dtype)
    np.subtract(x[1:], x[:-1], out=out[0, :-1])
    np.subtract(x[:, 1:], x[:, :-1], out=out[1, :, :-1])
    return out


def judge(A, b, lam, shape, tol=3e-6):
    """The relative error of a point, from a lower bound on the optimum that is good to `tol`."""
    best = gpucs.tv(A, b, lam, shape=shape, tol=tol)

    def error(x):
        x = np.reshape(x, shape).astype(np.result_type(x, float))
        misfit = np.linalg.norm(np.ravel(A @ x.ravel()) - np.ravel(b))
        value = misfit**2 / 2 + lam * np.linalg.norm(slopes(x), axis=0).sum()
        return value / (best.objective * (1 - best.gap)) - 1

    return error


def noisy_camera(setting):
    import skimage

    return skimage.data.camera() / 255 + 0.1 * setting.rng().standard_normal((512, 512))


def numpy_admm(mask, b, lam, rho, callback):
    """Over-relaxed ADMM with exact DCT solves and a fixed penalty, with no stopping test."""
    measured, z = np.zeros(mask.shape), np.zeros((2, *mask.shape))
    measured[mask], u = b, z.copy()
    line = 2 - 2 * np.cos(np.pi * np.arange(len(mask)) / len(mask))
    divisor = mask + rho * np.add.outer(line, line)
    while True:
        pull = z - u
        image = -pull.sum(axis=0)
        image[1:] += pull[0, :-1]
        image[:, 1:] += pull[1, :, :-1]
        callback(x := idct((measured + rho * dct(image)) / divisor))
        u += 1.8 * slopes(x) - 0.8 * z
        z = u * (1 - lam / rho / np.maximum(np.sqrt(u[0] ** 2 + u[1] ** 2), lam / rho))
        u -= z


def pyproximal_runs(data_term, shape, lam, steps, parts=1):
    """PyProximal's two splittings that take the data term by its proximal map, for each step."""
    import pylops
    import pyproximal
    from pyproximal.optimization import primal, primaldual

    dims = (parts, *shape)
    K = pylops.VStack([pylops.FirstDerivative(dims, axis, kind="forward") for axis in (1, 2)])
    prior, start = pyproximal.L21(ndim=2 * parts, sigma=lam), np.zeros(np.prod(dims))

    def pdhg(tau, callback):
        primaldual.PrimalDual(
            data_term(), prior, K, start, tau, 0.124 / tau, niter=10**5, callback=callback
        )

    def linearized(tau, callback):
        primal.LinearizedADMM(
            data_term(), prior, K, start, tau / 0.124, tau, niter=10**5, callback=callback
        )

    return {
        "PDHG": [partial(pdhg, t) for t in steps],
        "linearized ADMM": [partial(linearized, t) for t in steps[:1]],
    }


def diagonal_term(forward, inverse, mask, measured):
    """½‖mask·forward(x) − measured‖² with its exact proximal map, which PyProximal lacks."""
    import pyproximal

    class Term(pyproximal.ProxOperator):
        def __call__(self, x):
            return 0.0

        def prox(self, x, tau):
            return inverse((forward(x) + tau * measured) / (1 + tau * mask)).ravel()

    return lambda: Term(None, False)


def against_pyproximal(runs, error, limit):
    return {f"PyProximal {name}": tuned(each, error, GOAL, limit, 5) for name, each in runs.items()}


def tv(setting):
    """A noisy 512² photograph from a random 25% of its DCT, λ = 0.05."""
    mask = random_mask((512, 512), 0.25, setting.rng())
    A, measured = ops.PartialDCT(mask), mask * dct(noisy_camera(setting))
    b = measured[mask]
    error = judge(A, b, 0.05, mask.shape)
    admm = [partial(numpy_admm, mask, b, 0.05, rho) for rho in (3, 2, 5)]
    term = diagonal_term(lambda x: dct(x.reshape(mask.shape)), idct, mask, measured)
    curves = {
        "gpucs": ladder(lambda tol: gpucs.tv(A, b, 0.05, tol=tol).x, error),
        "NumPy ADMM": tuned(admm, error, GOAL, 10),
    }
    curves |= against_pyproximal(pyproximal_runs(term, mask.shape, 0.05, (0.3, 1.0)), error, 8)
    race(setting, "partial DCT", curves, GOAL)


def denoise(setting):
    """The same photograph denoised, λ = 0.1."""
    from skimage.restoration import denoise_tv_chambolle

    noisy, A = noisy_camera(setting), ops.Identity((512, 512))
    error, theirs = judge(A, noisy, 0.1, noisy.shape), []
    for steps in (100, 500, 1000, 1250, 1500, 2000, 3000):
        seconds, x = best_time(partial(denoise_tv_chambolle, noisy, 0.1, 0, steps), 1)
        theirs.append((seconds, error(x)))
        if theirs[-1][1] <= GOAL:
            break
    ours = ladder(lambda tol: gpucs.tv(A, noisy, 0.1, tol=tol).x, error)
    race(setting, "denoising", {"gpucs": ours, "scikit-image": theirs}, GOAL)


def brain(setting):
    """brain512.mat, scaled so that its zero-filled image peaks at 1, λ = 0.005."""
    mask, kspace = setting.load("brain512.mat:mask") > 0, setting.load("brain512.mat:data")
    A = ops.PartialFourier(mask, centered=True)
    b = kspace[mask] / np.abs(A.H @ kspace[mask]).max()
    error = judge(A, b, 0.005, mask.shape)

    def joined(x):
        return (x[: mask.size] + 1j * x[mask.size :]).reshape(mask.shape)

    def apart(c):
        return np.stack([(x := ifft(c)).real, x.imag])

    term = diagonal_term(lambda x: fft(joined(x)), apart, np.fft.ifftshift(mask), fft(A.H @ b))
    runs = pyproximal_runs(term, mask.shape, 0.005, (0.5, 0.25, 1.0), parts=2)
    curves = {"gpucs": ladder(lambda tol: gpucs.tv(A, b, 0.005, tol=tol).x, error)}
    race(setting, "brain", curves | against_pyproximal(runs, lambda x: error(joined(x)), 15), GOAL)


def mug(setting):
    """The single-pixel camera's mug from 1638 patterns, λ = 0.01."""
    import pylops
    import pyproximal

    A, b = (
        setting.load("Phi_64.mat:Phi")[:1638].astype(float),
        setting.load("Mug_64.mat:y")[:1638, 0],
    )
    error = judge(A, b, 0.01, (64, 64))

    def term():
        return pyproximal.L2(pylops.MatrixMult(A), b, densesolver="factorize")

    runs = pyproximal_runs(term, (64, 64), 0.01, (1e-3, 5e-4, 2e-3))
    curves = {"gpucs": ladder(lambda tol: gpucs.tv(A, b, 0.01, shape=(64, 64), tol=tol).x, error)}
    race(setting, "mug", curves | against_pyproximal(runs, error, 15), GOAL)


def against_sigpy(kspace, maps, lam, device, steps=(1.0, 3.0, 10.0)):
    """Curves for anisotropic periodic TV, and the error at which SigPy's default run ends."""
    import sigpy.mri

    mask = (kspace != 0).any(axis=0)
    A, T, b = ops.Sense(maps, mask), ops.Gradient(mask.shape, periodic=True), kspace[:, mask]
    best = gpucs.analysis(A, b, lam, transform=T, tol=3e-5)

    def error(x):
        x = to_host(x).astype(complex)
        value = np.linalg.norm(A @ x - b) ** 2 / 2 + lam * np.abs(T @ x).sum()
        return value / (best.objective * (1 - best.gap)) - 1

    def theirs(callback=None, **options):
        there = sigpy.Device(-1 if select(device).index is None else select(device).index)
        app = sigpy.mri.app.TotalVariationRecon(
            kspace, maps, lam, device=there, show_pbar=False, **options
        )
        while not app.alg.done():
            app.alg.update()
            if callback:
                callback(to_host(app.x))
        return to_host(app.x)

    seconds, x = best_time(theirs, 2)
    goal, curves = error(x), {}

    def ours(count):
        return gpucs.analysis(A, b, lam, transform=T, max_iter=count, tol=3e-5, device=device).x

    curves["gpucs"] = ladder(ours, error, (2, 3, 4, 6, 8, 11, 15, 20, 30, 50, 99), goal)
    curves["SigPy, defaults"] = [(seconds, goal)]
    runs = [partial(theirs, max_iter=10**5, sigma=0.1 / step) for step in steps]
    curves["SigPy, step tuned"] = tuned(runs, error, goal, seconds, 2)
    return curves, goal


def coils(setting):
    """cartesian_ksp.npy beside SigPy's TotalVariationRecon, with the same coil maps."""
    kspace = setting.load("cartesian_ksp.npy")
    maps, mask = ops.Sense.estimate_maps(kspace), (kspace != 0).any(axis=0)
    kspace /= np.abs(ops.Sense(maps, mask).H @ kspace[:, mask]).max()
    race(setting, "eight coils", *against_sigpy(kspace, maps, 0.005, setting.device))
