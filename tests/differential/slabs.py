"""A random volume, and a call of `tv` that solves it in thin slabs."""

import contextlib
from unittest import mock

import numpy as np

from gpucs import operators as ops
from gpucs.slabs import sizes
from tests import reference
from tests.differential.cases import Case, _dense, _unit
from tests.differential.parts import pick


@contextlib.contextmanager
def cut(thickness, halo=sizes.HALO):
    """A call with `memory=1` then has these slabs, however small its volume."""

    def fitted(job, *_):
        return sizes.with_slabs(job, thickness, halo)

    with mock.patch.object(sizes, "fitted", fitted):
        yield


def operator(rng, shape):
    kind = pick(rng, "identity", "mask", "radon", "cone", "blur", "blur", "coils")
    angles = rng.uniform(0, 6, rng.integers(3, 7))
    if kind == "identity":
        return ops.Identity(shape)
    if kind == "mask":
        return ops.Mask(rng.random(shape) < 0.7)
    if kind == "radon":
        return ops.Radon(shape, angles, 5, source_distance=pick(rng, None, 9.0))
    if kind == "cone":
        beam = {"source_distance": pick(rng, 5.0, 30.0), "elevation": pick(rng, 0.0, 1.3)}
        return ops.ConeBeam(shape, angles, (shape[0] + rng.integers(-1, 4), 5), **beam)
    if kind == "blur":
        kernel = rng.random((rng.integers(1, 7), *rng.integers(1, 3, 2))) ** 3 + 0.01
        mode = pick(rng, "wrap", "constant", "reflect", "valid")
        return ops.Convolution(kernel / kernel.sum(), shape, mode)
    maps = 1 + 0.4 * rng.standard_normal((2, *shape, 2)) @ [1, 1j]
    lines, is_centred = rng.random(shape[1:]) < 0.6, bool(rng.random() < 0.7)
    lines[0, 0] = lines[shape[1] // 2, shape[2] // 2] = True
    return ops.Sense(maps, lines, is_centred)


def draw(seed):
    """The case, and the context in which to call it."""
    rng = np.random.default_rng([seed, 3])
    shape = int(rng.integers(7, 13)), *rng.integers(2, 5, 2).tolist()
    A, case = operator(rng, shape), Case("tv", shape)
    case.A, case.T = _dense(A), np.vstack(reference.gradient_blocks(shape))
    grid = {"isotropic": bool(rng.random() < 0.7)}
    grid |= {"spacing": rng.uniform(0.5, 3, 3).tolist()} if rng.random() < 0.3 else {}
    case.prior, options = reference.total_variation(shape, **grid), case.options
    options |= grid | {"A": A, "memory": 1, "nonneg": bool(rng.random() < 0.4)}
    options["real"] = bool(rng.random() < 0.2)

    seen, noise = case.A @ abs(reference.steps_image(shape, rng).ravel()), pick(rng, 0.02, 0.2)
    if not A.is_complex and rng.random() < 0.25:
        case.background = options["background"] = pick(rng, 0.1, 3.0)
        options |= {"noise": "poisson", "nonneg": True}
        case.b, noise = rng.poisson(pick(rng, 3, 50) * abs(seen) + case.background) * 1.0, 0.1
    else:
        errors = rng.standard_normal((len(seen), 2)) @ [1, 1j if A.is_complex else 0]
        case.b, case.b_unit = seen + noise * errors, _unit(rng, 0.3)
    b = case.b * case.b_unit
    if rng.random() < 0.3:
        b = b.astype({"f": "f4", "c": "c8"}[b.dtype.kind])
        case.b = b.astype(case.b.dtype) / case.b_unit
    if rng.random() < 0.3:
        each = (A.oshape[0], 1, A.oshape[1] // shape[0]) if A.is_complex else A.oshape
        weights = (rng.random(each) > 0.1) * (
            1 if "noise" in options else rng.uniform(0.2, 3, each)
        )
        case.weights = options["weights"] = (
            weights.repeat(shape[0], 1) if A.is_complex else weights
        ).ravel()
        b = np.where(case.weights > 0, b, np.nan)
    case.x_unit = case.prior_unit = case.b_unit
    options |= {"b": b, "lam": noise * 10 ** rng.uniform(-1, 1.5) * case.b_unit}
    if rng.random() < 0.3:
        options["max_iter"], case.at_defaults = pick(rng, 0, 10, 30), False
    return case, cut(int(rng.integers(2, 6)), pick(rng, 2, 4))
