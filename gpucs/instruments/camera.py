"""A single-pixel camera, or any instrument that is known by its matrix."""

from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array, device_of, is_sparse
from gpucs.instruments.base import Measurement
from gpucs.operators import as_operator
from gpucs.operators.views import reshaped


def single_pixel(
    data: Any, matrix: Any, *, shape: Any = None, rows: int | None = None, order: str = "C"
) -> Measurement:
    """The measurement of a single-pixel camera, or of any instrument that is known by its matrix.

    Parameters
    ----------
    data : array
        The measured values, as one row or column.
    matrix : array or sparse matrix
        A row for each value of `data`, and a column for each pixel.
    shape : tuple of int, optional
        That of the image. By default it is a vector.
    rows : int, optional
        Keeps only that many measurements, from the first.
    order : {"C", "F"}
        "F" if the matrix numbers the pixels by columns, as MATLAB does.

    Returns
    -------
    Measurement
        With the `A` and `b` for a call such as `gpucs.tv`.

    Examples
    --------
    >>> import numpy as np, gpucs
    >>> scene = np.pad(np.ones((8, 8)), 4)
    >>> patterns = np.random.default_rng(0).choice([-1.0, 1.0], (100, scene.size))
    >>> camera = gpucs.instruments.single_pixel(patterns @ scene.ravel(), patterns, shape=(16, 16))
    >>> np.allclose(gpucs.tv(camera.A, camera.b, 0.1).x, scene, atol=0.05)
    True
    """
    data = checks.raw_array("`data`", data)
    matrix = matrix.tocsr() if is_sparse(matrix) else checks.raw_array("`matrix`", matrix)
    if matrix.ndim != 2 or len(checks.without_ones(data.shape)) > 1:
        raise ValueError(
            f"`matrix` has shape {matrix.shape} and `data` {data.shape}; they must be a matrix and "
            "one row or column. Solve several images as a stack."
        )
    (height, width), most = matrix.shape, min(matrix.shape[0], data.size)
    if rows is None and height != data.size:
        raise ValueError(
            f"`matrix` has {height} rows but `data` has {data.size} values. If their first ones "
            f"belong together, pass `rows={most}` or fewer."
        )
    rows = height if rows is None else rows
    if not 0 < rows <= most:
        raise ValueError(f"`rows` is {rows}; pass a number from 1 to {most}.")
    shape = checks.shape("`shape`", width if shape is None else shape)
    if np.prod(shape) != width:
        raise ValueError(f"`shape` has {np.prod(shape)} pixels but `matrix` has {width} columns.")
    matrix = matrix[:rows]
    if checks.choice("`order`", order, ("C", "F")) == "F":
        with (device := device_of(matrix)).active():
            matrix = matrix[:, device.put(np.arange(width).reshape(shape, order="F").ravel())]

    def pick(values: Array, checked: bool = True) -> Array:
        return values.reshape(-1)[:rows]

    return Measurement(reshaped(as_operator(matrix, "`matrix`"), shape), pick(data), pick)
