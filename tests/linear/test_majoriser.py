"""The probed majoriser, against dense matrices."""

import numpy as np
import pytest
import scipy.linalg

from gpucs import operators as ops
from gpucs.backend import select, to_host
from gpucs.linear.majoriser import majoriser
from gpucs.operators.bases import COSINE, FOURIER
from tests.reference import dense

SHAPE, RNG = (24, 20), np.random.default_rng(0)
TAPS, INSIDE = np.exp(-(np.arange(-4, 5) ** 2) / 4), np.pad(np.ones((16, 12), bool), 4)
MAPS = np.exp((1 + 1j) * np.linspace([-1, 1], [1, -1], 20).T[:, None] + np.zeros(SHAPE))
OPERATORS = {
    "blur with a margin": ops.Mask(INSIDE) @ ops.Convolution(np.outer(TAPS, TAPS), SHAPE),
    "coils": ops.Sense(MAPS, RNG.random(SHAPE) < 0.3),
    "in small units": 1e-9 * ops.Mask(RNG.random(SHAPE) < 0.5),
    "a volume": RNG.standard_normal((100, 480)) @ ops.Identity((6, 8, 10)),
}


@pytest.mark.parametrize("basis", [COSINE, FOURIER], ids=["cosine", "fourier"])
@pytest.mark.parametrize("name", OPERATORS)
def test_it_is_within_a_small_factor_of_a_tight_majoriser(name, basis, device):
    A, place = OPERATORS[name], select(device)
    with place.active():
        like = place.put(np.zeros(A.oshape, "F" if A.is_complex else "f"))
        values = to_host(majoriser(A, basis, like))
    E = dense(lambda c: A @ basis.inverse(c, c.ndim), A.ishape) / np.sqrt(values.ravel())
    assert values.dtype == np.float32 and 0.7 < scipy.linalg.norm(E, 2) ** 2 < 3


def test_it_follows_the_spectrum_of_a_blur():
    A = OPERATORS["blur with a margin"]
    values = majoriser(A, COSINE, np.zeros(A.oshape))
    assert values[-1, -1] < 1e-4 * values[0, 0]
