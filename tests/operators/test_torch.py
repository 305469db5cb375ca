"""Operators to and from PyTorch. Its own `gradcheck` is the judge."""

import pickle

import numpy as np
import pytest

import gpucs
from gpucs import operators as ops
from gpucs.operators.views import OnReals
from tests.instruments.scenes import coil_maps, head, spokes
from tests.reference import relative

torch = pytest.importorskip("torch")

SHAPE, LINES = (6, 5), np.arange(5) != 1
OPERATORS = {
    "radon": ops.Radon(SHAPE, [0.1, 1.0, 2.2]),
    "blur": ops.Convolution(np.arange(6.0).reshape(3, 2), SHAPE, "valid"),
    "wavelet": ops.Wavelet(SHAPE, "haar", 1),
    "coils": ops.Sense(coil_maps(SHAPE, 2), LINES),
    "radial": ops.NonuniformFourier(spokes(4, 3), SHAPE),
    "matrix": ops.as_operator(np.arange(12.0).reshape(3, 4) * (1 + 2j)),
}


def drawn(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(1))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=["real", "complex"])
@pytest.mark.parametrize("name", OPERATORS)
def test_the_backward_pass_is_the_adjoint(name, dtype):
    A = OPERATORS[name]
    for module, shape in ((A.to_torch(), A.ishape), (A.to_torch().H, A.oshape)):
        x = drawn(2, *shape, dtype=dtype).requires_grad_()
        assert torch.autograd.gradcheck(module, x, fast_mode=True)
        assert torch.autograd.gradgradcheck(module, x, fast_mode=True)


@pytest.mark.parametrize("batch", [(), (1,), (3,), (2, 1)])
def test_a_batch_in_single_precision(batch):
    A, x = OPERATORS["coils"], drawn(*batch, *SHAPE[::-1], dtype=torch.complex64).mT.conj()
    y = A.to_torch()(x)
    assert isinstance(A.to_torch(), torch.nn.Module) and y.dtype == x.dtype
    images = x.resolve_conj().numpy().reshape(-1, *SHAPE)
    np.testing.assert_allclose(y, np.reshape([A @ v for v in images], (*batch, *A.oshape)), 1e-5)


def test_pytorch_s_transforms_of_functions():
    A, x = OPERATORS["radon"], drawn(3, *SHAPE)
    module = A.to_torch()
    matrix = torch.from_numpy(A.to_scipy() @ np.eye(A.shape[1])).reshape(*A.oshape, *SHAPE)
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        torch.testing.assert_close(jacobian(module)(x[0]), matrix)
    torch.testing.assert_close(torch.vmap(module, 2)(x.movedim(0, 2)), module(x))
    torch.testing.assert_close(torch.compile(module, backend="eager")(x), module(x))
    with torch.autocast("cpu"):
        assert module(x.bfloat16()).dtype == torch.float32


def test_tensors_cross_without_a_copy():
    class Spy(ops.Operator):
        ishape = oshape = SHAPE

        def forward(self, x):
            self.given, self.returned = x, 2 * x
            return self.returned

    y = (spy := Spy()).to_torch()(x := drawn(1, *SHAPE))
    assert (spy.given.ctypes.data, spy.returned.ctypes.data) == (x.data_ptr(), y.data_ptr())


@pytest.mark.parametrize(
    "A, x, cause",
    [
        (OPERATORS["radon"], drawn(2, 5, 6), r"takes \(6, 5\)"),
        (OPERATORS["radon"], drawn(*SHAPE).half(), "float16"),
        (OPERATORS["radon"], np.ones(SHAPE), "not a tensor"),
        (OPERATORS["radon"], drawn(0, *SHAPE), "batch is empty"),
        (OnReals(OPERATORS["coils"]), drawn(*SHAPE, dtype=torch.complex64), "x.real"),
    ],
)
def test_a_tensor_that_does_not_fit_is_refused(A, x, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        A.to_torch()(x)


def blur():
    layer = torch.nn.Conv2d(1, 1, 3, bias=False)
    torch.nn.init.constant_(layer.weight, 1 / 9)
    return layer


class Physics(torch.nn.Module):
    """As deepinv's, whose call adds noise."""

    def __init__(self):
        super().__init__()
        self.A = self.A_adjoint = blur()

    def forward(self, x):
        return self.A(x) + torch.randn(1)


@pytest.mark.parametrize("module", [blur(), blur().double(), Physics()])
def test_a_module_solves_as_our_own_operator_does(module, rng):
    own = ops.Convolution(np.full((3, 3), 1 / 9), (16, 16), "valid")
    b = own @ head((16, 16)) + 0.01 * rng.standard_normal(own.oshape)
    A = pickle.loads(pickle.dumps(ops.as_operator(module, shape=(1, 1, 16, 16))))
    with torch.no_grad():
        theirs = gpucs.tv(A, torch.from_numpy(b), 0.01)
    assert theirs.x.shape == (1, 1, 16, 16) and isinstance(theirs.x, np.ndarray)
    assert theirs.objective == pytest.approx(gpucs.tv(own, b, 0.01).objective, rel=1e-3)


def test_the_adjoint_follows_a_weight_that_is_trained(rng):
    A, y = ops.as_operator(layer := blur(), shape=(1, 8, 8)), rng.standard_normal((1, 6, 6))
    before = A.H @ y
    with torch.no_grad():
        layer.weight *= 2
    assert relative(A.H @ y, 2 * before) < 1e-6


@pytest.mark.parametrize("is_real", [False, True])
def test_a_complex_function(is_real, rng):
    transform, theirs = (
        (torch.fft.rfft2, np.fft.rfft2) if is_real else (torch.fft.fft2, np.fft.fft2)
    )
    A = ops.as_operator(lambda x: transform(x)[::2], shape=SHAPE)
    x, y = rng.standard_normal(SHAPE), rng.standard_normal((*A.oshape, 2)) @ [1, 1j]
    assert A.is_complex and A.real_domain == is_real and relative(A @ x, theirs(x)[::2]) < 1e-12
    assert np.vdot(A.H @ y, x).real == pytest.approx(np.vdot(y, A @ x).real)


@pytest.mark.parametrize(
    "function, cause",
    [
        (torch.relu, "not linear"),
        (torch.nn.Linear(5, 2), "not linear"),
        (lambda x: x + 1e-6, "not linear"),
        (lambda x: x.clamp(-50, 50), "not linear"),
        (lambda x: x + 0.1 * torch.randn_like(x), "not linear"),
        (lambda x: 2 * x.detach(), "Autograd cannot follow"),
        (lambda x: x.numpy(), "not a PyTorch tensor"),
        (torch.nn.Linear(9, 2, bias=False), "`shape` must be"),
    ],
)
def test_what_is_no_linear_operator_is_refused(function, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        ops.as_operator(function, shape=SHAPE)
