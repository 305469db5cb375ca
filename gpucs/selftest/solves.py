"""A small solve of each kind. Each takes the name of a device."""

import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np

import gpucs
from gpucs import operators as ops
from gpucs.backend import Device
from gpucs.phantoms import low_frequency_mask, shepp_logan
from gpucs.result import Result


def _imaging(kind: Any, call: Any = None, **options: Any) -> Callable[[str], Result]:
    def solve(device: str) -> Result:
        A = kind(low_frequency_mask((16, 16), 0.4))
        return (call or gpucs.tv)(A, A @ shepp_logan(16), 0.02, device=device, **options)

    return solve


def _sparse(call: str, **options: Any) -> Callable[[str], Result]:
    def solve(device: str) -> Result:
        A = np.random.default_rng(0).standard_normal((30, 50))
        return getattr(gpucs, call)(A, A[:, 3] - A[:, 7], device=device, tol=1e-5, **options)

    return solve


def _matrix(call: str, flaw: float, share: float) -> Callable[[str], Result]:
    def solve(device: str) -> Result:
        rng = np.random.default_rng(0)
        M = np.outer(rng.uniform(1, 2, 30), rng.uniform(1, 2, 30))
        M[rng.random(M.shape) < share] = flaw
        return getattr(gpucs, call)(M, device=device, tol=1e-4)

    return solve


def _smooth(device: str) -> Result:
    def fun(x: Any) -> Any:
        return (x**4 + (x - 1) ** 2).sum()

    return gpucs.minimize(fun, np.arange(8.0), jac=lambda x: 4 * x**3 + 2 * (x - 1), device=device)


SOLVES = {
    "tv, admm": _imaging(ops.PartialDCT),
    "tv, pdncg": _imaging(ops.PartialDCT, method="pdncg"),
    "tv, fourier": _imaging(ops.PartialFourier),
    "tv, walsh": _imaging(ops.PartialWalsh),
    "tv, coils": _imaging(lambda mask: ops.Sense(np.exp(1j * np.stack([mask, ~mask])), mask)),
    "tv, rays": _imaging(lambda mask: ops.Radon(mask.shape, np.arange(9.0))),
    "tv, blur": _imaging(lambda mask: ops.Convolution(np.eye(3) / 3, mask.shape, "valid")),
    "tv, counts": _imaging(lambda _: 50 * ops.Identity((16, 16)), noise="poisson", background=0.5),
    "analysis, wavelet": _imaging(
        ops.PartialDCT, gpucs.analysis, transform=ops.Wavelet((16, 16), "db2")
    ),
    "lasso, working sets": _sparse("lasso", lam=1.0),
    "lasso, imro2d": _sparse("lasso", lam=1.0, method="imro2d"),
    "augmented": _sparse("augmented"),
    "complete_matrix": _matrix("complete_matrix", np.nan, 0.3),
    "robust_pca": _matrix("robust_pca", 9.0, 0.03),
    "minimize": _smooth,
}
if importlib.util.find_spec("finufft"):  # without it the CPU has no answer to compare with
    SOLVES["tv, trajectory"] = _imaging(
        lambda mask: ops.NonuniformFourier(np.argwhere(mask) * 0.9 - 3, mask.shape)
    )


def compare(solve: Callable[[str], Result], device: Device) -> tuple[str, bool]:
    host, ours = solve("cpu"), solve(str(device))
    difference = abs(ours.objective - host.objective) / abs(host.objective)
    detail = (
        f"{ours.iterations} steps in {ours.seconds:.3f} s (CPU {host.seconds:.3f} s), gap "
        f"{ours.gap:.0e}, objective differs by {difference:.0e}"
    )
    return detail, host.converged and ours.converged and difference <= 1e-3
