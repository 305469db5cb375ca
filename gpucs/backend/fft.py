"""Fourier transforms on either device, threaded on the host."""

from collections.abc import Sequence
from typing import Any

from gpucs.backend import cuda, threads
from gpucs.backend.arrays import Array, cast, complex_type, on_host


def transform(
    name: str, x: Array, axes: Sequence[int] | None, overwrite: bool = False, **options: Any
) -> Array:
    """`scipy.fft.<name>` or its CuPy twin; orthonormal unless `norm` says otherwise."""
    options = {"norm": "ortho", "axes": axes, "overwrite_x": overwrite, **options}
    if on_host(x):
        import scipy.fft

        out = getattr(scipy.fft, name)(x, workers=threads.count_for(x.size), **options)
    else:
        if x.data.ptr % complex_type(x.dtype).itemsize:  # cuFFT wants reals aligned as complex
            x = x.copy()
        out = getattr(cuda.scipy("fft"), name)(x, **options)
    return cast(out, out.dtype)
