"""Small random cases that run every CUDA kernel. A GPU must give what the CPU gives.

A case takes `draw`, which makes random arrays on the device under test, and a shape.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gpucs.backend import CPU, Array, Device, Shape, cast, namespace, real_type, to_host
from gpucs.linear.spectral import quick_filter
from gpucs.operators.bases import COSINE
from gpucs.primitives import (
    admm,
    breakpoints,
    cone,
    differences,
    dual_bound,
    eigen,
    filter_bank,
    fronts,
    huber,
    low_rank,
    patterns,
    pixel_driven,
    radon,
    sampling,
    scaled_steps,
    splitting,
    taut_string,
    vectors,
)
from gpucs.primitives.stencil import FREE, NEUMANN, PERIODIC, Stencil
from gpucs.primitives.transforms import cosine_filter, dct, gridding, walsh, wavelet

Draw = Callable[..., Array]
Case = Callable[[Draw, Shape], Iterator[Any]]


def _stencils(shape: Shape) -> Iterator[Stencil]:
    yield Stencil(shape, differenced=False)
    for isotropic, boundary in ((True, NEUMANN), (False, NEUMANN), (True, FREE), (False, PERIODIC)):
        yield Stencil(shape, isotropic, boundary)
    yield Stencil(shape, True, spacing=(0.5, 3.0, math.inf, 1.25)[: len(shape)])
    if shape[0] in (2, 3) and len(shape) == 3:  # each count of channels is compiled apart
        yield Stencil(shape, differenced=False, channelled=True)
        for isotropic, boundary in ((True, FREE), (False, NEUMANN)):
            yield Stencil(shape, isotropic, boundary, channelled=True, spacing=(2.0, 1.0))


def _vectors(draw: Draw, shape: Shape) -> Iterator[Any]:
    x, y = draw(shape), draw(shape)
    yield vectors.dot(x, y)
    yield [vectors.read_dot(x, y), *np.ravel(vectors.read_grams((x, y), (y[:1], y[:1])))]
    yield vectors.combine(0.5, x, vectors.dot(x, x) / x.size, y, out=y)
    first, second = (abs(draw(shape)) for _ in range(2))
    first.reshape(-1)[:1] = second.reshape(-1)[:1] = 0
    yield vectors.energy(x, first)
    for offset, weight in ((y, 0.3), (None, vectors.dot(y, y) / y.size)):
        vectors.divide_spectrum(x, offset, weight, first, second)
        yield x
    yield vectors.shrink(draw(shape), vectors.dot(y, y) / y.size, first)
    yield vectors.shrink(draw(shape, real=True), 0.5, first, nonneg=True)


def _breakpoints(draw: Draw, shape: Shape) -> Iterator[Any]:
    for nonneg in (False, True):
        x, c, u, weights = (draw(shape, real=True) for _ in range(4))
        u = vectors.scaled(0.9 / vectors.dot(u, u) ** 0.5, u)
        yield breakpoints.rank_one_prox(x * 5, c, u, 0.3, abs(weights), nonneg)


def _differences(draw: Draw, shape: Shape) -> Iterator[Any]:
    for stencil in _stencils(shape):
        yield differences.gradient(stencil, draw(shape))
        yield differences.gradient_adjoint(stencil, draw(stencil.field_shape))


def _admm(draw: Draw, shape: Shape) -> Iterator[Any]:
    for stencil in _stencils(shape):
        x, rhs, w, w_next = (draw(s) for s in (shape, shape, *[stencil.field_shape] * 2))
        admm.admm_pass(stencil, x, w, 1.8, 1.1, w_next, rhs)
        yield from (w_next, rhs)
        if stencil.differenced and stencil.boundary == NEUMANN and cosine_filter.folds(x):
            admm.admm_pass(replace(stencil, folded=True), dct.fold(x), w, 1.8, 1.1, w_next, rhs)
            rhs = dct.fold(rhs, undo=True)
        yield from (w_next, rhs)
    for bounds in ((0.0, math.inf), (-0.5, 0.25)):
        x, w, w_next, rhs = (draw(shape, real=True) for _ in range(4))
        admm.box_pass(x, w, 0.25, *bounds, 1.8, 1.1, w_next, rhs)
        admm.average_box(w, *bounds, 0.3, x)
        admm.average_box(w, *bounds, 1.0, w)
        yield from (w_next, rhs, x, w)


def _splitting(draw: Draw, shape: Shape) -> Iterator[Any]:
    scalars = 0.7, 0.2, 1.8, 0.3
    step = splitting.DualStep._make([*(draw(shape) for _ in range(4)), *scalars])
    splitting.squares_step(step)
    yield from step[:4]
    step = splitting.DualStep._make([*(draw(shape, real=True) for _ in range(4)), *scalars])
    counts = draw(shape, real=True)
    splitting.counts_step(step, abs(counts) + counts)
    yield from step[:4]
    part, normal, x, q = (draw(shape) for _ in range(4))
    splitting.right_side(part, normal, x, 0.5, -2.0, 0.25, q)
    splitting.accumulate(normal, part, 0.5, 1.0, x)
    yield from (part, normal, x, q)


def _scaled_steps(draw: Draw, shape: Shape) -> Iterator[Any]:
    x, sizes, prior, change = (draw(shape, real=True) for _ in range(4))
    for stencil in (Stencil(shape, True), Stencil(shape, spacing=(0.5,) * len(shape))):
        g, g_next, mean = (draw(stencil.field_shape, real=True) for _ in range(3))
        scaled_steps.field_step(stencil, x, sizes, g, 1.8, 0.3, g_next, mean, prior)
        yield from (g_next, mean, prior)
    scaled_steps.image_step(change, prior, 0.4, sizes, 1.8, x)
    yield from (change, x)


def _sampling(draw: Draw, shape: Shape) -> Iterator[Any]:
    maps, size = draw((3, *shape)), math.prod(shape)
    yield sampling.from_coils(maps, sampling.to_coils(draw((3, *shape)), draw(shape)))
    yield sampling.from_coils(maps, sampling.to_coils(maps, draw((2, *shape))))
    indices = size - 1 - namespace(maps).arange(0, size, 2)
    for factors in (None, draw(indices.shape)):
        yield sampling.pick(maps.reshape(3, size), indices, factors)
        yield sampling.place(draw((3, indices.size)), indices, factors, size)


def _dual_bound(draw: Draw, shape: Shape) -> Iterator[Any]:
    for stencil in _stencils(shape):
        phi, out, y, y_next = (draw(s) for s in (shape, shape, *[stencil.field_shape] * 2))
        dual_bound.average_ball(stencil, y, 0.3, y_next)
        yield from (dual_bound.project_ball(stencil, y), y_next)
        yield from (dual_bound.repair_pass(stencil, phi, y, y_next, out), y_next, out)
        dual_bound.add_differences(stencil, phi, y)
        yield from (dual_bound.largest_square(stencil, y), y)


def _huber(draw: Draw, shape: Shape) -> Iterator[Any]:
    for stencil in _stencils(shape):
        x, step, out = draw(shape), draw(shape), draw(shape)
        g = dual_bound.project_ball(stencil, draw(stencil.field_shape))
        yield huber.value(stencil, x, 0.3)
        huber.gradient(stencil, x, 0.3, out)
        yield out
        huber.product(stencil, x, g, 0.3, step, out)
        yield out
        huber.update_dual(stencil, x, g, 0.3, step)
        yield g
        if stencil.planar:
            yield huber.bands(stencil, x, g, 0.3, 0.5)


def _eigen(draw: Draw, shape: Shape) -> Iterator[Any]:
    for rows, columns in ((1, 2), (5, 9), (6, 3)):
        u = draw((min(shape[0], 4), rows, columns))
        values, rotations = eigen.decompose(u @ u.conj().swapaxes(1, 2))
        yield namespace(u).sort(values, axis=1)
        yield rotations.conj().swapaxes(1, 2) @ (values[:, :, None] * rotations)


def _filter_bank(draw: Draw, shape: Shape) -> Iterator[Any]:
    rows, columns = (1, *shape)[-2:]
    stack = math.prod(shape[:-2]), rows, columns
    pilot, x, v, u, out = (draw(stack) for _ in range(5))
    filter_bank.sweep(filter_bank.Images(pilot * 5, x), 4.0, 1.0, False, out, False)
    yield out
    yield from (
        filter_bank.sweep(filter_bank.Images(pilot, x, v, u), 4.0, 1.1, True, out, True) or ()
    )
    yield out


def _fronts(draw: Draw, shape: Shape) -> Iterator[Any]:
    stencil = Stencil(shape if len(shape) <= 2 else (shape[0], math.prod(shape[1:])), True)
    g = dual_bound.project_ball(stencil, draw(stencil.field_shape, real=True))
    bands = huber.bands(stencil, draw(stencil.shape, real=True), g, 0.3, 0.5)
    for stored in dict.fromkeys([bands.dtype, np.dtype(np.float32)]):
        factor = fronts.factor(bands, stencil.shape, stored)
        yield cast(factor.solve(cast(draw(stencil.shape, real=True), np.float64)), stored)


def _cosine_filter(draw: Draw, shape: Shape) -> Iterator[Any]:
    x, first, second = draw(shape), abs(draw(shape)) + 1, abs(draw(shape))
    first.reshape(-1)[:1] = second.reshape(-1)[:1] = 0
    divide = quick_filter(COSINE, first, second, x, lasting=False)
    yield divide(draw(shape), 0.3, draw(shape))
    yield divide(draw(shape), vectors.dot(x, x) / x.size + 1)


def _dct(draw: Draw, shape: Shape) -> Iterator[Any]:
    for transform in (dct.dct, dct.idct):
        yield transform(draw(shape), len(shape))
        yield transform(draw((3, *shape)), len(shape), overwrite=True)


def _walsh(draw: Draw, shape: Shape) -> Iterator[Any]:
    for doublings in (0, 4, 5):
        yield walsh.walsh(draw((2 ** (math.prod(shape).bit_length() - 1 + doublings),)))


def _wavelet(draw: Draw, shape: Shape) -> Iterator[Any]:
    even = tuple(n + n % 2 for n in shape)
    for taps, adjoint in ((2, False), (6, False), (6, True)):
        bank = wavelet.FilterBank(np.arange(1.0, taps + 1), np.cos(np.arange(taps)))
        for axis in range(len(shape)):
            yield bank.apply(draw(even), axis, adjoint)
    x, out = draw(shape), draw(shape)
    for axis, step, keep in ((0, 1, 0.0), (-1, 4, 1.0), (0, -8, 1.0)):
        wavelet.filter_round(x, axis % x.ndim, draw((4,), real=True), step, keep, out)
        yield out


def _low_rank(draw: Draw, shape: Shape) -> Iterator[Any]:
    count, left, right = math.prod(shape), draw((5, 3)), draw((7, 3))
    places = namespace(left).arange(count, dtype=np.int32)
    yield low_rank.entries(left, right, places % 5, places * 3 % 7)


def _patterns(draw: Draw, shape: Shape) -> Iterator[Any]:
    length = math.prod(shape[1:])
    matrix = cast(10 * draw((min(shape[0], 40), length), real=True), np.int8)
    yield patterns.product(matrix, draw((length,)))


def _gridding(draw: Draw, shape: Shape) -> Iterator[Any]:
    fine = tuple(max(n, gridding.TAPS) for n in shape[-3:])
    window = gridding.Interpolation(9.0 * to_host(draw((300, len(fine)), real=True)), fine)
    yield window.forward(draw((2, window.size)))
    yield window.adjoint(draw((2, window.count)))


def _radon(draw: Draw, shape: Shape) -> Iterator[Any]:
    slices, *plane = (11, 1, *(min(n, 23) for n in shape))[-3:]
    angles = 3.0 * to_host(draw((7,), real=True)).astype(float)
    for center, pitch, nearness in ((9.0, 1.0, 0.0), (7.3, 0.6, 0.05), (12.0, 1.7, 0.01)):
        projector = radon.Projector(tuple(plane), angles, 19, center, pitch, nearness)
        yield projector.forward(draw((slices, *plane), real=True))
        yield projector.adjoint(views := draw((7, slices, 19), real=True))
        views[..., :1] = views[..., -2:] = 0
        yield pixel_driven.smear(views, tuple(plane), angles, center, pitch, nearness)


def _cone(draw: Draw, shape: Shape) -> Iterator[Any]:
    volume = (3, 2, *(min(n, 11) for n in shape))[-3:]
    angles = 3.0 * to_host(draw((5,), real=True)).astype(float)
    for center, pitch, nearness, level in ((4.3, 0.6, 0.08, 1.2), (5.0, 1.7, 0.02, -0.5)):
        fan = radon.Projector(volume[1:], angles, 10, center, pitch, nearness)
        projector = cone.ConeProjector(fan, volume[0], (np.arange(6) - 2.2) * pitch, level)
        yield projector.forward(draw(volume, real=True))
        yield projector.adjoint(views := draw((5, 6, 10), real=True))
        views[..., :1] = views[..., -2:] = 0
        yield cone.smear(views, volume, angles, (2.2, center), pitch, nearness, level)


def _taut_string(draw: Draw, shape: Shape) -> Iterator[Any]:
    for lam in (0.1, 3.0):
        yield taut_string.denoise_line(cast(draw((math.prod(shape),), real=True), np.float64), lam)


CASES: dict[str, Case] = {
    "vectors": _vectors,
    "differences": _differences,
    "admm": _admm,
    "splitting": _splitting,
    "sampling": _sampling,
    "dual_bound": _dual_bound,
    "huber": _huber,
    "eigen": _eigen,
    "filter_bank": _filter_bank,
    "fronts": _fronts,
    "dct": _dct,
    "cosine_filter": _cosine_filter,
    "walsh": _walsh,
    "wavelet": _wavelet,
    "breakpoints": _breakpoints,
    "low_rank": _low_rank,
    "patterns": _patterns,
    "scaled_steps": _scaled_steps,
    "taut_string": _taut_string,
    "gridding": _gridding,
    "radon": _radon,
    "cone": _cone,
}


def outputs(case: Case, device: Device, shape: Shape, dtype: Any, seed: int) -> list[Array]:
    rng = np.random.default_rng(seed)

    def draw(shape: Shape, real: bool = False) -> Array:
        values = rng.standard_normal(shape)
        if np.dtype(dtype).kind == "c" and not real:
            return device.put(cast(values + 1j * rng.standard_normal(shape), dtype))
        return device.put(cast(values, real_type(dtype)))

    with device.active():
        return [np.array(to_host(value)) for value in case(draw, shape)]


def disagreement(case: Case, device: Device, shape: Shape, dtype: Any, seed: int = 0) -> float:
    """The largest difference from the CPU, relative to each output's size, in units of rounding."""
    pairs = zip(*(outputs(case, place, shape, dtype, seed) for place in (CPU, device)), strict=True)

    def roundings(ours: Array, theirs: Array) -> Any:
        eps = max(np.finfo(dtype).eps, np.finfo(ours.dtype).eps)
        return np.abs(ours - theirs).max() / max(1, np.abs(ours).max()) / eps

    return float(np.max([roundings(*pair) for pair in pairs]))


ALLOWED = 200.0  # units of rounding: sums run in another order, and a GPU fuses multiply-adds
