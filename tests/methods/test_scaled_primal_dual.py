"""Photon counts whose curvature differs by orders of magnitude across the picture."""

import numpy as np
import pytest
import scipy.signal

import gpucs
from gpucs import operators as ops

BELL = np.exp(-((np.arange(7) - 3) ** 2) / 3)
PSF = np.outer(BELL, BELL) / BELL.sum() ** 2


def beads(side, photons, rng):
    scene = np.zeros((side, side))
    scene[tuple(rng.integers(4, side - 4, (2, 3)))] = photons
    counts = rng.poisson(2 + scipy.signal.convolve(scene, PSF, "valid", "direct"))
    return ops.Convolution(PSF, scene.shape, "valid"), counts


@pytest.mark.parametrize("photons", [1e4, 1e6])
def test_bright_beads_are_proved(photons, rng):
    result = gpucs.tv(*beads(40, photons, rng), 1e-4, noise="poisson", background=2, max_iter=3000)
    assert result.converged and result.method == "scaled primal-dual"


@pytest.mark.parametrize("options", [{}, {"spacing": (3, 0.5), "isotropic": False}])
def test_it_agrees_with_splitting(device, options, rng):
    A, counts = beads(16, 3000, rng)
    options = options | {"noise": "poisson", "background": 2}
    ours = gpucs.tv(A, counts, 0.02, device=device, **options)
    other = gpucs.tv(A, counts, 0.02, method="near-circulant", tol=1e-5, **options)
    assert ours.method == "scaled primal-dual"
    assert ours.objective * (1 - ours.gap) <= other.objective <= ours.objective * (1 + 1e-5)
