"""Orthonormal Fourier transforms over the last `dims` axes."""

from collections.abc import Sequence

import numpy as np

from gpucs.backend import Array, Shape, cast, complex_type, fft, is_complex, on_host
from gpucs.primitives.transforms import butterflies


def forward(x: Array, dims: int, overwrite: bool = False) -> Array:
    return _complex(x, range(-dims, 0), False, overwrite)


def inverse(c: Array, dims: int, overwrite: bool = False) -> Array:
    return _complex(c, range(-dims, 0), True, overwrite)


def real_forward(x: Array) -> Array:
    """Over all axes of a real x, keeping half of the last."""
    if not (on_host(x) and butterflies.covers(x, 0)):
        return fft.transform("rfftn", x, None)
    return _complex(fft.transform("rfftn", x, (-1,)), range(-x.ndim, -1), False, True)


def real_inverse(c: Array, shape: Shape) -> Array:
    """Undo `real_forward`, overwriting c."""
    if not (on_host(c) and butterflies.covers(c, 0)):
        return fft.transform("irfftn", c, None, True, s=shape)
    c = _complex(c, range(-c.ndim, -1), True, True)
    return fft.transform("irfftn", c, (-1,), True, s=shape[-1:])


def _complex(x: Array, axes: Sequence[int], inverse: bool, overwrite: bool) -> Array:
    if not on_host(x):
        return fft.transform("ifftn" if inverse else "fftn", x, tuple(axes), overwrite)
    if not is_complex(x):
        x, overwrite = cast(x, complex_type(x.dtype)), True
    return on_the_host(x, axes, False, inverse, overwrite)


def on_the_host(
    x: Array, axes: Sequence[int], cosine: bool, inverse: bool, overwrite: bool
) -> Array:
    """The DFT or DCT-II, by `butterflies` on the axes that it covers and by SciPy on the rest."""
    ours = [axis for axis in axes if butterflies.covers(x, axis)]
    if rest := tuple(axis for axis in axes if axis not in ours):
        name = "i" * inverse + ("dctn" if cosine else "fftn")
        x, overwrite = fft.transform(name, x, rest, overwrite), True
    out = x if overwrite and x.flags.c_contiguous else np.empty(x.shape, x.dtype)
    # Threads share the last axis by rows, as they do a pass over pixels. So it comes next to such
    # passes, where each core still has its rows in cache.
    for axis in ours if inverse else reversed(ours):
        butterflies.transform(x, axis, cosine, inverse, out)
        x = out
    return x
