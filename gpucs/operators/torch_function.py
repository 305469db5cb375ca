"""A linear PyTorch function or module, in the form in which other libraries' operators come.

Its adjoint is autograd's product with the transposed Jacobian. It runs on the device of its own
tensors, and an array from elsewhere is copied there and back.
"""

import itertools
from typing import Any

import numpy as np

from gpucs.backend import Array, Shape
from gpucs.operators.torch_module import as_array, torch

LINEAR = 1e-3  # the relative miss, above which a function is not linear in any precision
SCALES = 1.0, 1e3  # of the images on which that is tested


class TorchFunction:
    """It has the `ishape`, `oshape`, `dtype` and `clinear` that `Foreign` asks for."""

    def __init__(self, function: Any, shape: Shape, name: str) -> None:
        self.ishape, self.name = shape, name
        held = [*function.parameters(), *function.buffers()] if _is_module(function) else []
        self.home = held[0].device if held else None
        # The call of a deepinv physics adds noise to its A.
        is_physics = _is_module(function) and hasattr(function, "A_adjoint")
        self.function = getattr(function, "A", function) if is_physics else function
        x, image = self._first_product()
        self.oshape, self.dtype = tuple(image.shape) or (1,), as_array(x.new_zeros(1)).dtype
        self.clinear = True
        if image.is_complex():
            self.dtype = np.result_type(self.dtype, np.complex64)
            self.clinear = x.is_complex() or self._is_linear(x, 1j)
        with torch.no_grad():
            has_bias = bool(self.function(torch.zeros_like(x)).any())
        if has_bias or not self._is_linear(x, -0.7):
            raise ValueError(
                f"{name} is not linear: it gives another answer for a sum of images than the sum "
                "of its answers. Take any bias, activation or noise out of it."
            )

    def _first_product(self) -> tuple[Any, Any]:
        """A random image, in the first type and place that it takes, and its product."""
        places = [self.home] if self.home else ["cpu", "cuda"][: 1 + torch.cuda.is_available()]
        types = torch.float64, torch.float32, torch.complex128, torch.complex64
        errors = []
        for place, dtype in itertools.product(places, types):
            x = _random(self.ishape, dtype, 0).to(place)
            try:
                with torch.no_grad():
                    image = self.function(x.clone())
            except Exception as error:  # PyTorch has many for a wrong type or shape
                errors.append(error)
                continue
            if not isinstance(image, torch.Tensor):
                raise TypeError(
                    f"{self.name} returns {type(image).__name__}, not a PyTorch tensor. Wrap any "
                    "other function and its adjoint in scipy.sparse.linalg.LinearOperator."
                )
            self.home = x.device
            return x, image
        raise ValueError(
            f"{self.name} fails on a tensor of shape {self.ishape} ({errors[1]}). `shape` must be "
            "that of its whole input, with any batch and channel axes."
        ) from errors[1]

    def _is_linear(self, x: Any, factor: complex) -> bool:
        other = _random(self.ishape, x.dtype, 1).to(x.device)
        for scale in SCALES:
            try:
                with torch.no_grad():
                    whole = self.function(scale * (x + factor * other))
                    parts = self.function(x.clone()) + factor * self.function(other.clone())
            except Exception:  # it takes no complex input
                return False
            if not (whole / scale - parts).norm() <= LINEAR * parts.norm():
                return False
        return True

    def __call__(self, x: Array) -> Array:
        given = torch.from_dlpack(x)
        with torch.no_grad():
            return as_array(self.function(given.to(self.home)).to(given.device))

    def H(self, y: Array) -> Array:
        """Each call records a new graph, since training may have changed the weights."""
        gradient = torch.from_dlpack(y)
        dtype = gradient.dtype if self.clinear else gradient.real.dtype
        with torch.inference_mode(False), torch.enable_grad():
            x = torch.zeros(self.ishape, dtype=dtype, device=self.home, requires_grad=True)
            image = self.function(x.clone())
        if not image.requires_grad:
            raise TypeError(
                f"Autograd cannot follow {self.name}, so its adjoint is not known. It must not "
                "detach its input, or pass it through NumPy."
            )
        given = gradient.to(image.device, image.dtype).reshape(image.shape)
        return as_array(torch.autograd.grad(image, x, given)[0].to(gradient.device))


def _is_module(function: Any) -> bool:
    return isinstance(function, torch.nn.Module)


def _random(shape: Shape, dtype: Any, seed: int) -> Any:
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))
