"""An operator as a PyTorch module. Tensors and arrays share their memory through DLPack."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from gpucs.backend import Array, cuda, device_of, is_complex
from gpucs.errors import require

torch = require("torch", "torch", "A PyTorch operator")


def as_array(tensor: Any) -> Array:
    """A NumPy or CuPy view of a tensor."""
    tensor = tensor.detach().resolve_conj().resolve_neg()
    if tensor.device.type not in ("cpu", "cuda"):
        raise ValueError(f"A tensor is on {tensor.device}; move it to the CPU or an NVIDIA GPU.")
    return cuda.adopt(tensor) if tensor.is_cuda else np.from_dlpack(tensor)


def _on_its_stream(tensor: Any) -> AbstractContextManager[Any]:
    """Then neither library waits for the other, nor reuses memory that the other still reads."""
    if not tensor.is_cuda:
        return nullcontext()
    return cuda.on_stream(tensor.device.index, torch.cuda.current_stream(tensor.device).cuda_stream)


class _Product(torch.autograd.Function):  # type: ignore[name-defined]
    """A or Aᴴ on each image of a batch. The backward pass of each is the other."""

    @staticmethod
    def forward(batch: Any, A: Any, is_adjoint: bool) -> Any:
        with _on_its_stream(batch):
            images = as_array(batch.contiguous())
            with device_of(images).active():
                outputs = [_applied(A, image, is_adjoint) for image in images]
            tensors = [torch.from_dlpack(output) for output in outputs]
            return tensors[0][None].detach() if len(tensors) == 1 else torch.stack(tensors)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, Any, bool], output: Any) -> None:
        batch, context.A, context.is_adjoint = inputs
        context.is_real = not batch.is_complex()

    @staticmethod
    def backward(context: Any, gradient: Any) -> tuple[Any, None, None]:
        back = _Product.apply(gradient, context.A, not context.is_adjoint)
        return back.real if context.is_real and back.is_complex() else back, None, None

    @staticmethod
    def jvp(context: Any, tangent: Any, *_: None) -> Any:
        return _Product.apply(tangent, context.A, context.is_adjoint)

    @staticmethod
    def vmap(_: Any, axes: tuple[int, ...], batch: Any, A: Any, is_adjoint: bool) -> Any:
        batches = batch.movedim(axes[0], 0)
        out = _Product.apply(batches.flatten(0, 1), A, is_adjoint)
        return out.unflatten(0, batches.shape[:2]), 0


def _applied(A: Any, v: Array, is_adjoint: bool) -> Array:
    if A.real_domain and is_complex(v) and not is_adjoint:
        raise TypeError(f"x is complex, but {A} is linear over real images only; pass x.real.")
    return A.adjoint(v) if is_adjoint else A.forward(v)


class OperatorModule(torch.nn.Module):  # type: ignore[name-defined]
    """What `Operator.to_torch` returns."""

    def __init__(self, A: Any, is_adjoint: bool = False) -> None:
        super().__init__()
        self.operator, self.is_adjoint = A, is_adjoint

    @property
    def H(self) -> "OperatorModule":
        return OperatorModule(self.operator, not self.is_adjoint)

    def extra_repr(self) -> str:
        return f"the adjoint of {self.operator}" if self.is_adjoint else repr(self.operator)

    @torch.compiler.disable
    def forward(self, x: Any) -> Any:
        shapes = self.operator.ishape, self.operator.oshape
        source, target = shapes[::-1] if self.is_adjoint else shapes
        if not isinstance(x, torch.Tensor):
            raise TypeError(f"x is {type(x).__name__}, not a tensor; pass torch.as_tensor(x).")
        if x.dtype in (torch.float16, torch.bfloat16) and torch.is_autocast_enabled(x.device.type):
            x = x.float()  # as autocast does for its own operations that need the precision
        if x.dtype not in (torch.float32, torch.float64, torch.complex64, torch.complex128):
            raise TypeError(f"x has dtype {x.dtype}; pass x.float() or x.double().")
        if tuple(x.shape[-len(source) :]) != source:
            raise ValueError(
                f"x has shape {tuple(x.shape)}, but the operator takes {source}. Pass that shape, "
                "after any batch axes."
            )
        if not x.numel():
            raise ValueError(f"x has shape {tuple(x.shape)}, so its batch is empty.")
        out = _Product.apply(x.reshape(-1, *source), self.operator, self.is_adjoint)
        return out.reshape(*x.shape[: -len(source)], *target)
