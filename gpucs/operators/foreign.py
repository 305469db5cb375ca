"""Adopting the matrices and operators of other libraries, by duck typing."""

import itertools
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import (
    CPU,
    Array,
    Device,
    by_parts,
    cast,
    complex_type,
    cuda,
    device_of,
    is_complex,
    namespace,
    real_type,
    with_precision,
)
from gpucs.errors import NonFiniteError
from gpucs.operators.base import Operator
from gpucs.operators.matrix import Matrix
from gpucs.operators.vetting import check_adjoint, draw, keeps_real_part


def is_operator(value: Any) -> bool:
    kinds = (("ishape", "oshape"), ("dims", "dimsd"), ("matvec", "shape"))
    return any(all(hasattr(value, name) for name in kind) for kind in kinds)


def as_operator(A: Any, name: str = "A", device: Device = CPU, *, shape: Any = None) -> Operator:
    """Make an `Operator` of a matrix, of another library's operator, or of a linear PyTorch
    function.

    Every call does this by itself, but for a PyTorch function, which needs its `shape`. A foreign
    operator gets one dot-product test, and is refused if its adjoint is wrong.

    Parameters
    ----------
    A : array, sparse matrix, operator or callable
        An operator may be SciPy's, CuPy's, PyLops's or SigPy's. A callable is a linear PyTorch
        function or module, such as a deepinv physics; autograd finds its adjoint.
    name : str
        What error messages call it.
    device : Device, optional
        Where to test it. By default on the CPU, or else on the GPU that it works on.
    shape : tuple of int, optional
        That of a PyTorch function's input, with any batch and channel axes.

    Returns
    -------
    Operator
        It shares its data with A.

    Examples
    --------
    >>> from gpucs import operators as ops
    >>> ops.as_operator([[1, 2], [3, 4]]).H @ [1, 1]
    array([4., 6.])
    """
    if shape is not None:
        if is_operator(A) or not callable(A):
            raise TypeError(
                f"shape is for a PyTorch function, but {name} has its own; leave it out."
            )
        from gpucs.operators.torch_function import TorchFunction

        A = TorchFunction(A, checks.shape("shape", shape), name)
    return adopt(A, name, None if device == CPU else device)


def adopt(A: Any, name: str, device: Device | None) -> Operator:
    """The same for an operator that has to work on this very device, if one is given."""
    if isinstance(A, Operator):
        return A
    if is_operator(A):
        return Foreign(A, name, device)
    if callable(A):
        raise TypeError(
            f"{name} is a function, which has no shape or adjoint. Wrap it and its adjoint in "
            "scipy.sparse.linalg.LinearOperator(shape, matvec, rmatvec), or if it is PyTorch's, in "
            "gpucs.operators.as_operator(function, shape=...)."
        )
    return Matrix(A, name)


class Foreign(Operator):
    """Another library's operator. One dot-product test shows its kind and checks its adjoint."""

    def __init__(self, source: Any, name: str, device: Device | None) -> None:
        self.source, self.name, self.calls = source, name, 0
        self._flat = not (hasattr(source, "ishape") and hasattr(source, "oshape"))
        if not self._flat:  # SigPy
            shapes = source.ishape, source.oshape
        elif hasattr(source, "dims") and hasattr(source, "dimsd"):  # PyLops
            shapes = source.dims, source.dimsd
        else:
            shapes = (source.shape[1],), (source.shape[0],)
        self.ishape, self.oshape = (checks.shape(f"the shape of {name}", s) for s in shapes)
        self.real_domain = not getattr(source, "clinear", True)
        declared = getattr(source, "dtype", None)
        if declared is not None:
            dtype = checks.working_type(name, np.dtype(declared))
            self.is_complex, self.precision = dtype.kind == "c", real_type(dtype)
        with (device := device or self._find_device()).active():
            self._test(device)

    def _find_device(self) -> Device:
        """The first on which it takes an array. An operator does not say where it lives."""
        for device in map(Device, itertools.chain([None], cuda.loaded_gpus())):
            with suppress(Exception), device.active():
                self._first_product(device)
                return device
        return CPU

    def _first_product(self, device: Device) -> tuple[Array, Array]:
        """One that declares no dtype, or a wrong one, may fail on reals or drop imaginary parts."""
        x = draw(device, self.ishape, self.is_complex and not self.real_domain)
        if self.is_complex:
            return x, self._call(False, x)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", np.exceptions.ComplexWarning)
                image = self._call(False, x)
        except Exception as error:
            try:
                self.is_complex = True
                return self._first_product(device)
            except Exception:
                self.is_complex = False
                raise error from None
        self.is_complex = is_complex(image)
        return self._first_product(device) if self.is_complex else (x, image)

    def _test(self, device: Device) -> None:
        if self._flat and not hasattr(self.source, "rmatvec"):
            raise TypeError(f"{self.name} has no adjoint; give it one, as rmatvec.")
        try:
            x, image = self._first_product(device)
            if real_type(image.dtype) == np.float32:
                self.precision = np.dtype(np.float32)
            image = cast(image, complex_type(image.dtype)) if self.is_complex else image
            if is_complex(x) and keeps_real_part(partial(self._call, True), image):
                self.real_domain, x = True, draw(device, self.ishape, False)
                image = cast(self._call(False, x), image.dtype)
            adjoint, single = partial(self._call, True), self.precision == np.float32
            self.rounding = check_adjoint(self.name, x, image, adjoint, single)
        except TypeError as error:
            if device != CPU or next(cuda.loaded_gpus(), None) is not None:
                error.add_note(
                    f"{self.name} was given an array on {device}. Build it for that device, or "
                    "pass the device that it was built for."
                )
            raise

    def _call(self, adjoint: bool, v: Array) -> Array:
        function: Callable[[Array], Array]
        if self._flat:
            function = self.source.rmatvec if adjoint else self.source.matvec
        else:
            function = self.source.H if adjoint else self.source
        precision = self.precision or v.dtype
        wants_complex = self.is_complex and (adjoint or not self.real_domain)
        # A copy, since the operator may write to its input or return it.
        given = v.astype(complex_type(precision) if wants_complex else real_type(precision))
        self.calls += 1
        try:
            out = function(given.reshape(-1) if self._flat else given)
        except NotImplementedError as error:
            if not adjoint:
                raise
            raise TypeError(f"{self.name} has no adjoint; give it one, as rmatvec.") from error
        shape = self.ishape if adjoint else self.oshape
        out = checks.fit(f"The output of {self.name}", checks.raw_array("it", out), shape, "it")
        if device_of(out) != device_of(v):
            raise TypeError(f"its output is on {device_of(out)}")
        xp = namespace(out)
        if not bool(xp.all(xp.isfinite(out))) and bool(xp.all(xp.isfinite(given))):
            raise NonFiniteError(
                f"The {'adjoint of the ' * adjoint}operator {self.name} returned NaN or infinity "
                f"for a finite input, on call {self.calls}. Check it for division by zero."
            )
        return out.astype(checks.working_type(self.name, out.dtype), order="C")  # ours to keep

    def _apply(self, adjoint: bool, v: Array) -> Array:
        if is_complex(v) and not self.is_complex:  # it might drop the imaginary part
            return by_parts(lambda part: self._apply(adjoint, part), v)
        out = self._call(adjoint, v)
        if adjoint and self.real_domain:
            return cast(out.real, real_type(v.dtype))
        return cast(out, complex_type(v.dtype)) if self.is_complex else with_precision(out, v.dtype)

    def forward(self, x: Array) -> Array:
        return self._apply(False, x)

    def adjoint(self, y: Array) -> Array:
        return self._apply(True, y)
