"""`preview`."""

from typing import Any

from gpucs import checks
from gpucs.api.call import Call, home_of
from gpucs.api.measurements import Noise, measurements
from gpucs.api.options import Options
from gpucs.backend import Array, cast, with_precision
from gpucs.methods.imaging.direct import direct_image


def preview(
    A: Any,
    b: Any,
    *,
    shape: Any = None,
    real: bool = False,
    weights: Any = None,
    noise: str = "gaussian",
    background: Any = 0,
    device: str | None = None,
    dtype: Any = None,
) -> Array:
    """The direct image of the measurements, at once, with no prior, no λ and no duality gap.

    Use it to check a geometry before a long solve. It is the filtered back-projection of a
    sinogram, the gridding of non-Cartesian k-space, the zero-filled image of an undersampled
    transform, or a few accelerated Richardson-Lucy steps for a blur. Any other operator gets a few
    steps of least squares.

    Parameters
    ----------
    A : operator or matrix
        From an image to its measurements.
    b : array
        The measurements.
    shape : tuple of int, optional
        That of the image, if A does not know it.
    real : bool
        Whether to make the image real, though the data is complex.
    weights : array, optional
        In the shape of b. A measurement of weight zero is left out.
    noise : {"gaussian", "poisson"}
        With "poisson", b holds photon counts of mean Ax + `background`.
    background : float or array
        The counts that the image does not cause.
    device : str, optional
        "cpu", "cuda", "cuda:N" or "auto". By default, the device that b is on.
    dtype : dtype, optional
        The image's precision, if not that of the input.

    Returns
    -------
    array
        The image, on the device that b is on.

    Examples
    --------
    >>> import numpy as np, gpucs
    >>> disc = np.hypot(*np.mgrid[-32:33, -32:33]) < 20
    >>> A = gpucs.operators.Radon(disc.shape, np.radians(np.arange(180)))
    >>> round(float(gpucs.preview(A, A @ disc)[32, 32]), 1)
    1.0
    """
    options: Options = {"device": device, "dtype": dtype}
    call, model = Call("preview", options, b, home_of(A)), Noise(weights, noise, background)
    with call.active():
        real = checks.flag("real", real) or model.counted
        A, misfit, dtype = measurements(call, A, b, model, shape, real)
        x = direct_image(A, with_precision(misfit.b, dtype), misfit.background)
        return call.home.put(cast(x, dtype))
