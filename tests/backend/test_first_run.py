"""What the real CuPy refuses, and what a solve costs the host. The stand-in holds these rules."""

import numpy as np
import pytest
import scipy.sparse as sp

import gpucs
from gpucs import operators as ops
from gpucs.backend import Device, cuda, to_host
from gpucs.methods.sparse import column_set
from gpucs.phantoms import low_frequency_mask, shepp_logan
from tests.backend.test_devices import traffic
from tests.operators.test_contract import OPERATORS
from tests.reference import assert_certified, spikes, weighted_l1

pytestmark = pytest.mark.filterwarnings("ignore::gpucs.ConvergenceWarning")
emulated = pytest.mark.emulated

RNG = np.random.default_rng(0)
MASK, IMAGE, M = RNG.random((8, 8)) < 0.6, RNG.random((8, 8)), RNG.standard_normal((20, 64))


@pytest.fixture
def elsewhere(accelerator):
    """It puts an array on a GPU that is not the current one, with its strides turned."""
    if cuda.device_count() < 2:
        pytest.skip("needs two GPUs")

    def put(a):
        return Device(1).put(a) if sp.issparse(a) else Device(1).put(np.ascontiguousarray(a.T)).T

    return put


@pytest.mark.parametrize("name", OPERATORS)
def test_an_input_at_an_odd_offset_or_with_strides(elsewhere, name, rng):
    A = OPERATORS[name][0]
    for B in (A, A.H):
        values = rng.standard_normal(B.shape[1] + 1)
        x = values[1:].reshape(B.ishape)
        # Off the grid each device has a window of its own, so the two agree only to 1e-4.
        expected = to_host(B @ (Device(1).put(x.copy()) if "trajectory" in name else x))
        for there in (Device(1).put(values)[1:], elsewhere(x)):
            np.testing.assert_allclose(to_host(B @ there), expected, atol=1e-12)


MAKERS = {
    "mask": lambda put: ops.Mask(put(1 * MASK)),
    "dct": lambda put: ops.PartialDCT(put(MASK)),
    "centred": lambda put: ops.PartialFourier(put(MASK), centered=True),
    "walsh": lambda put: ops.PartialWalsh(put(MASK)),
    "blur": lambda put: ops.Convolution(put(np.arange(6).reshape(2, 3)), (8, 8)),
    "coils": lambda put: ops.Sense(put(np.stack([IMAGE, IMAGE.T])), put(MASK)),
    "maps": lambda put: ops.Sense(ops.Sense.estimate_maps(put(1j * IMAGE[None])), MASK),
    "whole numbers": lambda put: ops.as_operator(put((3 * M).astype(int))),
    "sparse": lambda put: ops.as_operator(put(sp.csr_array(M))),
    "stack": lambda put: ops.vstack([put(M), ops.Identity(64)]),
}


@pytest.mark.parametrize("name", MAKERS)
def test_arrays_on_a_gpu_that_is_not_current(elsewhere, name):
    there, here = (MAKERS[name](put) for put in (elsewhere, lambda a: a))
    b = here @ IMAGE.ravel()
    np.testing.assert_allclose(to_host(there @ elsewhere(IMAGE.ravel())), b, atol=1e-10)
    arrays = {"b": b, "weights": 1 + np.arange(b.size).reshape(b.shape) % 3, "x0": IMAGE}
    options = {"lam": 0.1, "shape": (8, 8), "max_iter": 0}
    expected = gpucs.tv(here, **arrays, **options).objective
    for device in ("cuda:0", "cuda:1", "cpu"):
        given = {key: elsewhere(value) for key, value in arrays.items()}
        result = gpucs.tv(there, **given, **options, device=device)
        assert result.x.device.id == 1 and result.objective == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("device", ["cuda:0", "cpu"])
def test_the_other_calls_on_a_gpu_that_is_not_current(elsewhere, device):
    calls = [
        lambda put: gpucs.lasso(put(M), put(M[:, 0]), put(np.ones(64)), device=device),
        lambda put: gpucs.complete_matrix(put(IMAGE), put(MASK), device=device, max_iter=2),
        lambda put: gpucs.robust_pca(put(IMAGE), device=device, max_iter=2),
        lambda put: gpucs.augmented(
            put(M), put(M[:, 0]), gauge="group", groups=put(np.arange(64) // 2), device=device
        ),
    ]
    for call in calls:
        assert call(elsewhere).objective == pytest.approx(call(lambda a: a).objective, rel=1e-4)


class OnTheCard:
    """As CuPy's LinearOperator, it takes arrays of its own GPU alone."""

    def __init__(self, matrix):
        self.shape, self.dtype = matrix.shape, matrix.dtype
        self.matvec, self.rmatvec = matrix.__matmul__, matrix.T.__matmul__


@pytest.mark.parametrize("index", [0, 1])
def test_a_gpus_own_operator_within_others(elsewhere, index):
    put = Device(index).put
    for compose in (lambda A: ops.Identity(20) @ A, lambda A: ops.vstack([A]), ops.as_operator):
        result = gpucs.lasso(compose(OnTheCard(put(M))), put(M[:, 3]), 1.0)
        assert result.objective == pytest.approx(gpucs.lasso(M, M[:, 3], 1.0).objective, rel=2e-6)


@emulated
def test_a_full_card_is_not_a_broken_install(machine):
    machine.largest_allocation = 0
    with pytest.raises(gpucs.DeviceError, match="out of memory.*free some") as caught:
        gpucs.lasso(M, M[:, 0], 1.0, device="cuda")
    assert "install" not in str(caught.value)
    machine.largest_allocation = np.inf
    assert gpucs.lasso(M, M[:, 0], 1.0, device="auto").device == "cuda:0"


@emulated
@pytest.mark.parametrize("capability", [(6, 0), (6, 1), (7, 0)])
def test_an_old_card_is_sent_to_cuda_12(machine, capability):
    machine.capability = capability
    with pytest.raises(gpucs.DeviceError, match="CUDA 13 cannot compile.*'cuda12'"):
        gpucs.lasso(M, M[:, 0], 1.0, device="cuda")


@emulated
@pytest.mark.parametrize(
    "call, method, kernels", [("tv", "admm", 2), ("lasso", "imro2d", 40)], ids=["admm", "imro"]
)
def test_launches_in_a_step(machine, monkeypatch, call, method, kernels):
    """Of our own kernels. ADMM has two FFTs besides."""
    A = ops.PartialDCT(low_frequency_mask((16, 16), 0.4))
    solve, options = getattr(gpucs, call), {"method": method, "device": "cuda", "max_iter": 15}
    steps = traffic(machine, monkeypatch, lambda: solve(A, A @ shepp_logan(16), 0.02, **options))
    assert 0 < np.median([asked["launches"] for _, asked in steps]) <= kernels


@emulated
@pytest.mark.parametrize("call, method", [("tv", "auto"), ("tv", "pdncg"), ("lasso", "auto")])
def test_no_image_is_drawn_that_is_not_used(machine, monkeypatch, call, method):
    A, put = ops.PartialDCT(Device(0).put(low_frequency_mask((32, 32), 0.4))), Device(0).put
    b = A @ put(shepp_logan(32))
    monkeypatch.setattr(np.random, "default_rng", None)
    getattr(gpucs, call)(A, b, 0.02, method=method, max_iter=3, weights=put(np.ones(b.shape) * 2))
    assert machine.counts["downloads"] == 0


@pytest.mark.parametrize("limit", [0, 1000])
def test_a_working_set_on_either_side_of_the_hosts_limit(accelerator, monkeypatch, limit, rng):
    monkeypatch.setattr(column_set, "HOST_LIMIT", limit)
    A, b, lam = spikes(rng)
    result = gpucs.lasso(A, b, lam / 30, device=str(accelerator))
    assert_certified(result, A, b, lam / 30, weighted_l1(), 1e-6)
