"""Each public prior beside its definition for Clarabel, on an image that suits it."""

import itertools
import math
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pywt
import scipy.fft
import scipy.ndimage
import scipy.sparse as sp

from gpucs import operators as ops
from gpucs import priors
from tests import reference


def along(shape, axis, matrix):
    """The matrix, applied along one axis of a flat image."""
    before, after = (sp.eye(math.prod(part)) for part in (shape[:axis], shape[axis + 1 :]))
    return sp.csr_array(sp.kron(sp.kron(before, matrix), after))


def differences(shape, spacing=None, channel_axis=None):
    """A matrix for each axis that has differences."""
    axes = [axis for axis in range(len(shape)) if axis != channel_axis]
    found = []
    for axis, step in zip(axes, spacing or [1] * len(axes), strict=True):
        D = np.eye(shape[axis], k=1) - np.eye(shape[axis])
        D[-1] = 0
        found += [along(shape, axis, D / step)] if step < math.inf else []
    return found


def pixel_norms(matrices, x, shape, channel_axis=None):
    places = np.arange(math.prod(shape)).reshape(shape)
    channels = [places] if channel_axis is None else np.moveaxis(places, channel_axis, 0)
    return cp.norm(cp.vstack([M[c.ravel()] @ x for M in matrices for c in channels]), axis=0)


def psi(sizes, delta):
    return cp.huber(sizes, delta) / (2 * delta) if delta else sizes


def variation(x, shape, spacing=None, channel_axis=None, huber=0, isotropic=True):
    D = differences(shape, spacing, channel_axis)
    groups = [D] if isotropic else [[each] for each in D]
    return sum(cp.sum(psi(pixel_norms(each, x, shape, channel_axis), huber)) for each in groups)


def hessian(x, shape, spacing=None, channel_axis=None):
    D = differences(shape, spacing, channel_axis)
    mixed = [2**0.5 * first @ second for first, second in itertools.combinations(D, 2)]
    return cp.sum(pixel_norms([each.T @ each for each in D] + mixed, x, shape, channel_axis))


def wavelets(x, shape, name, levels, channel_axis=None):
    """From circulant matrices, whose shifts leave an ℓ1 norm as it is."""
    axes = [axis for axis, n in enumerate(shape) if axis != channel_axis and n > 1]
    smooth, total = sp.eye(math.prod(shape)), 0
    for level in range(levels):
        bands = [smooth]
        for axis in axes:
            shifts = [np.roll(np.eye(shape[axis]), t * 2**level, 0) for t in range(20)]
            filters = pywt.Wavelet(name).filter_bank[:2]
            circulants = [np.tensordot(f, shifts[: len(f)], 1) / 2**0.5 for f in filters]
            bands = [along(shape, axis, C) @ band for band in bands for C in circulants]
        smooth, total = bands[0], total + cp.norm1(sp.vstack(bands[1:]) @ x) / 2**level
    return total


def low_rank(x, shape, block):
    places, total = np.arange(math.prod(shape)).reshape(shape), 0
    for shift in (0, block // 2 - block if block > 1 else 0):
        for corner in itertools.product(*(range(shift, n, block) for n in shape[1:])):
            tile = places[(slice(None), *(slice(max(c, 0), c + block) for c in corner))]
            total += cp.normNuc(cp.reshape(x[tile.ravel()], (shape[0], -1), order="C"))
    return total / 2**0.5


def adaptive(x, shape, pilot, spacing=None, channel_axis=None):
    waves = [np.cos(np.pi * a * (np.arange(5) + 0.5) / 5) * (2**0.5 if a else 1) for a in range(5)]
    bands = [sp.eye(math.prod(shape))]
    if channel_axis is not None:
        mix = scipy.fft.dct(np.eye(shape[channel_axis]), axis=0, norm="ortho")
        bands = [along(shape, channel_axis, mix)]
    for axis, n in enumerate(shape):
        if axis != channel_axis and n > 1 and (spacing is None or spacing[axis] < math.inf):
            filters = [scipy.ndimage.correlate1d(np.eye(n), f / 5, axis=0) for f in waves]
            bands = [along(shape, axis, F) @ band for band in bands for F in filters]
    T = sp.vstack(bands[1:])
    sizes = abs(T @ pilot.ravel())
    if sizes.max() < 1e-14:
        return 0.8 * cp.norm1(T @ x)
    weights = 0.05 + 0.95 / (1 + (sizes / sizes.mean()) ** 2)
    return 0.8 * weights @ psi(cp.abs(T @ x), sizes.mean() / 5)


class Case(NamedTuple):
    prior: Any
    shape: tuple
    value: Any  # a function of the flat x
    bounds: tuple = (-math.inf, math.inf)

    def limits(self, x):
        lower, upper = self.bounds
        return [] if math.isinf(lower) else [lower <= x, upper >= x]


def _case(kind, define, shape, **arguments):
    return Case(kind(**arguments), shape, lambda x: define(x, shape, **arguments))


def _sum(first, factor, second):
    def value(x):
        return first.value(x) + factor * second.value(x)

    return Case(first.prior + factor * second.prior, first.shape, value)


def _l1(shape, T, least):
    weights = np.random.default_rng(1).uniform(0.1, 1, shape if T is None else T.oshape)
    weights[weights < least] = 0
    M = np.eye(math.prod(shape)) if T is None else reference.dense(T.forward, shape)
    return Case(priors.L1(T, weights), shape, lambda x: weights.ravel() @ cp.abs(M @ x))


def _adaptive(shape, **arguments):
    pilot = reference.steps_image(shape, np.random.default_rng(0)) / 2
    return _case(priors.Adaptive, adaptive, shape, pilot=pilot, **arguments)


PLANE, VOLUME, SERIES = (7, 6), (3, 4, 4), (3, 3, 5)
HAAR = ops.Wavelet(PLANE, "haar", levels=1)
TV = _case(priors.TV, variation, PLANE)
HESSIAN = _case(priors.Hessian, hessian, PLANE)
WAVELETS = _case(priors.Wavelets, wavelets, PLANE, name="db2", levels=2)
LOW_RANK = _case(priors.LowRank, low_rank, SERIES, block=2)
ADAPTIVE = _adaptive((5, 4))
IN_TIME = _case(priors.TV, variation, SERIES, spacing=(1, math.inf, math.inf))

# Each of these meets every model. The variants after them are solved once.
CASES = {
    "huber": _case(priors.TV, variation, PLANE, huber=0.1),
    "weighted l1": _l1(PLANE, HAAR, 0),
    "wavelets": WAVELETS,
    "hessian": HESSIAN,
    "adaptive": ADAPTIVE,
    "low rank": LOW_RANK,
    "tv and hessian": _sum(TV, 0.5, HESSIAN),
    "l1 with zeros and tv": _sum(_l1(PLANE, HAAR, 0.3), 2, TV),
    "wavelets and tv": _sum(WAVELETS, 1, TV),
}
VARIANTS = {
    "tv in a box": Case(TV.prior + priors.Box(0.1, 0.6), PLANE, TV.value, (0.1, 0.6)),
    "huber of channels": _case(priors.TV, variation, VOLUME, huber=0.2, channel_axis=2),
    "anisotropic huber": _case(priors.TV, variation, PLANE, huber=0.2, isotropic=False),
    "l1 of x": _l1(PLANE, None, 0),
    "l1 with zeros": _l1(PLANE, HAAR, 0.2),
    "wavelets of a signal": _case(priors.Wavelets, wavelets, (40,), name="db4", levels=2),
    "wavelets of a volume": _case(priors.Wavelets, wavelets, VOLUME, name="haar", levels=1),
    "biorthogonal wavelets of channels": _case(
        priors.Wavelets, wavelets, VOLUME, name="bior2.2", levels=1, channel_axis=1
    ),
    "hessian of a signal": _case(priors.Hessian, hessian, (1, 40)),
    "hessian of a volume": _case(priors.Hessian, hessian, VOLUME, spacing=(2, 1, 0.5)),
    "hessian of frames": _case(priors.Hessian, hessian, VOLUME, spacing=(math.inf, 1, 1)),
    "hessian of channels": _case(priors.Hessian, hessian, VOLUME, channel_axis=2),
    "adaptive in a box": ADAPTIVE._replace(
        prior=ADAPTIVE.prior + priors.Box(0.1, 0.6), bounds=(0.1, 0.6)
    ),
    "adaptive, scaled, and tv": _sum(_case(priors.TV, variation, (5, 4)), 3, ADAPTIVE),
    "adaptive of a signal": _adaptive((40,)),
    "adaptive of a volume": _adaptive((2, 3, 2)),
    "adaptive of frames": _adaptive((2, 4, 3), spacing=(math.inf, 1, 1)),
    "adaptive of channels": _adaptive((4, 2, 3), channel_axis=2),
    "adaptive with a flat pilot": _case(priors.Adaptive, adaptive, (5, 4), pilot=np.ones((5, 4))),
    "low rank in odd blocks": _case(priors.LowRank, low_rank, SERIES, block=3),
    "low rank in one block": _case(priors.LowRank, low_rank, (3, 3, 5), block=8),
    "low rank of signals": _case(priors.LowRank, low_rank, (6, 7), block=4),
    "low rank of volumes": _case(priors.LowRank, low_rank, (2, 3, 2, 3), block=2),
    "tv in time and low rank": _sum(IN_TIME, 3, LOW_RANK),
}
