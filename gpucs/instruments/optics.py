"""A camera or a microscope, known by its point spread function."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array, device_of, to_host
from gpucs.instruments import psfs
from gpucs.instruments.base import Measurement
from gpucs.instruments.grids import as_mask
from gpucs.operators import Convolution
from gpucs.primitives.transforms.fourier import quick_size

QUICK_PRIMES = 2, 3, 5, 7, 11, 13, 17  # a scene of 127 takes five times as long as one of 128
LEAST_ROUNDED = 2**13  # pixels; a smaller scene is quick at any size


def blurred(data: Any, psf: Any, *, mask: Any = None, clean_psf: bool = False) -> Measurement:
    """The measurement of a blurred picture or volume, for deconvolution.

    Light also spreads in from beyond the edges, so x has a margin around the picture.

    Parameters
    ----------
    data : array
        The picture, with one to three axes.
    psf : array
        The point spread function, with as many axes, and its centre at index n // 2. It is scaled
        to a sum of one.
    mask : array, optional
        True where a pixel can be trusted.
    clean_psf : bool
        Removes the background of a measured bead, and centres it.

    Returns
    -------
    Measurement
        Its `picture` takes the margin off x. Its `notes` say if the PSF seems to need cleaning.

    Examples
    --------
    >>> import numpy as np, gpucs, scipy.ndimage
    >>> scene = np.pad(np.ones((8, 8)), 6)
    >>> camera = gpucs.instruments.blurred(scipy.ndimage.uniform_filter(scene, 3), np.ones((3, 3)))
    >>> sharp = camera.picture(gpucs.tv(camera.A, camera.b, 0.001).x)
    >>> np.allclose(sharp, scene, atol=0.05)
    True
    """
    return _blurred(data, psf, mask, clean_psf, partial(quick_size, primes=QUICK_PRIMES))


def blurred_in_format_one(data: Any, psf: Any, *, mask: Any = None) -> Measurement:
    """The scene of a store of that format is no larger than the light needs."""
    return _blurred(data, psf, mask, False, int)


def _blurred(
    data: Any, psf: Any, mask: Any, clean_psf: bool, rounded_up: Callable[[int], int]
) -> Measurement:
    data, psf = checks.raw_array("`data`", data), to_host(checks.array("`psf`", psf))
    with device_of(data).active():
        data = data.reshape(checks.without_ones(data.shape))
    psf = psf if psf.ndim == data.ndim else np.squeeze(psf)
    if psf.ndim != data.ndim or not 1 <= data.ndim <= 3:
        raise ValueError(
            f"`psf` has shape {psf.shape} and `data` {data.shape}; they need the same one to three "
            "axes. Solve frames as a stack, or name a `channel_axis`."
        )
    psf = psfs.cleaned(psf) if checks.flag("`clean_psf`", clean_psf) else psf
    if not (total := psf.sum(dtype=np.result_type(psf, float))).real > 1e-6 * abs(psf).sum():
        raise ValueError(
            f"`psf` is empty: it sums to {total:.3g}, so holds no light. Check the file, and any "
            "background that was taken off it."
        )
    notes = tuple((psfs.doubts_once_clean if clean_psf else psfs.doubts)(psf))
    psf = _trimmed(psf / total)
    box = tuple(
        slice((k - 1) // 2, (k - 1) // 2 + n) for k, n in zip(psf.shape, data.shape, strict=True)
    )
    least = np.add(data.shape, psf.shape) - 1
    scene = tuple(map(rounded_up if least.prod() >= LEAST_ROUNDED else int, least))
    psf = np.pad(psf, [(extra, 0) for extra in scene - least])  # which adds to the scene's far end

    def pick(values: Array, checked: bool = True) -> Array:
        return checks.fit("`data`", values, data.shape, "the picture")

    found = Measurement(Convolution(psf, scene, mode="valid"), data, pick, notes, box)
    if mask is None:
        return found
    return found.where(checks.fit("`mask`", as_mask(mask), data.shape, "`data`"))


def _trimmed(psf: Array) -> Array:
    """Without the zeros around it, which would add a margin that nothing measures."""
    box = []
    for n, lit in zip(psf.shape, np.nonzero(psf), strict=True):
        reach = abs(lit - n // 2).max()
        box.append(slice(max(0, n // 2 - reach), n // 2 + reach + 1))
    return psf[tuple(box)]
