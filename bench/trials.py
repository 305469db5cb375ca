"""Problems with a known truth, on which `lam="auto"` is judged."""

import io
import itertools
import string
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from PIL import Image, ImageDraw

import gpucs
from bench.common import random_mask
from gpucs import operators as ops
from gpucs import priors
from gpucs.phantoms import low_frequency_mask

SIDE, LARGE_SIDE = 128, 192  # at the second, λ is chosen on a smaller copy
# The constants of the search were tuned on these, from scikit-image. `auto` reports on others.
TUNING = (
    *("camera", "coins", "text", "chelsea", "brick", "moon", "shepp_logan_phantom", "astronaut"),
    *("coffee", "rocket", "page", "clock", "cell", "gravel", "retina"),
    *("hubble_deep_field", "immunohistochemistry", "stereo_motorcycle", "microaneurysms"),
    *("grass", "logo", "colorwheel", "horse"),
)
KINDS = (
    *("white", "shot noise", "margins", "JPEG", "smooth noise", "DCT", "even DCT", "mask", "blur"),
    *("mirrored blur", "motion blur", "Fourier lines", "Walsh", "coils"),
)
COUNTS = "counts", "blurred counts", "counts with a margin", "emission"
LARGE = "coils", "projections", "widely blurred counts"
PATTERNS = "gravel", "grass", "text", "page", "print", "bar code", "fringes", "rings", "weave"
NOISES = 0.015, 0.04, 0.1
PHOTONS = dict(zip(NOISES, (1000, 100, 10), strict=True))  # in white
PRIORS = {
    "tv": lambda shape: priors.TV(),
    "wavelet basis": lambda shape: priors.L1(ops.Wavelet(shape)),
    "hessian": lambda shape: priors.TV() + 0.5 * priors.Hessian(),
    "wavelets": lambda shape: priors.Wavelets(),
    "adaptive": lambda shape: priors.Adaptive(),
    "low rank": lambda shape: priors.LowRank(),
}


class Trial(NamedTuple):
    solve: Callable  # from λ to a result
    error: Callable  # of an x


def trial_of(A, b, prior, error, **options):
    return Trial(partial(gpucs.solve, A, b, prior=PRIORS[prior](A.ishape), **options), error)


def distance(truth, x):
    return np.linalg.norm(x - truth)


@cache
def _grey(name):
    """One of scikit-image's pictures, or that of a file."""
    import skimage

    image = getattr(skimage.data, name)() if isinstance(name, str) else gpucs.io.load(name)
    image = skimage.img_as_float(image[0] if isinstance(image, tuple) else image)
    return image[..., :3].mean(axis=-1) if image.ndim == 3 else image


@cache
def picture(name, side=SIDE):
    import skimage

    image = _grey(name)
    square = image[: min(image.shape), : min(image.shape)]
    return skimage.transform.resize(square, (side, side), anti_aliasing=True)


def pattern(name, rng):
    """Fine detail that fills the picture, and is easily taken for noise."""
    rows, columns = np.indices((SIDE, SIDE))
    pitch, angle = rng.uniform(0.6, 2.8), rng.uniform(0, np.pi)
    if name == "bar code":
        return np.repeat(rng.integers(2, size=SIDE), rng.integers(1, 3, SIDE))[columns] * 1.0
    if name == "print":
        page = Image.new("L", (SIDE, SIDE), 255)
        for top in range(0, SIDE, rng.integers(9, 13)):
            line = "".join(rng.choice([*string.ascii_lowercase, *"    "], SIDE // 4))
            ImageDraw.Draw(page).text((0, top), line, fill=0)
        return np.asarray(page) / 255
    if name == "fringes":
        return 0.5 + 0.5 * np.sin(pitch * (rows * np.cos(angle) + columns * np.sin(angle)))
    if name == "rings":
        return 0.5 + 0.5 * np.cos(pitch * ((rows - 60) ** 2 + (columns - 70) ** 2) / SIDE)
    if name == "weave":
        return 0.5 + 0.4 * np.sin(pitch * rows) * np.sin(rng.uniform(1, 3) * columns)
    step = rng.integers(1, 5)
    sampled = _grey(name)[rng.integers(step) :: step, rng.integers(step) :: step]
    return sampled[:SIDE, :SIDE]


def _operator(kind, shape, rng):
    side, seed = shape[0], int(rng.integers(1000))
    u = np.linspace(-1, 1, side)

    def blur(reach=4, **options):
        bell = np.exp(-4 * np.linspace(-1, 1, 2 * reach + 1) ** 2)
        return ops.Convolution(np.outer(bell, bell) / bell.sum() ** 2, shape, **options)

    def lines():
        return np.broadcast_to((rng.random(side) < 0.3) | (abs(u) < 0.1), shape)

    def coils():
        maps = np.exp((1 + 1j) * np.stack(np.broadcast_arrays(u, -u, u[:, None], -u[:, None])))
        return ops.Sense(maps / np.linalg.norm(maps, axis=0), lines())

    def projections():
        return 4 / side * ops.Radon(shape, np.linspace(0, np.pi, 40, False), side * 3 // 2)

    makers = {
        **dict.fromkeys(("blur", "blurred counts"), blur),
        **dict.fromkeys(("projections", "emission"), projections),
        "mirrored blur": partial(blur, mode="reflect"),
        "counts with a margin": partial(blur, mode="valid"),
        "widely blurred counts": partial(blur, 10, mode="valid"),
        "motion blur": lambda: ops.Convolution(np.eye(7) / 7, shape),
        "coils": coils,
        "DCT": lambda: ops.PartialDCT(low_frequency_mask(shape, 0.25, seed)),
        "even DCT": lambda: ops.PartialDCT(random_mask(shape, 0.5, rng)),
        "Walsh": lambda: ops.PartialWalsh(low_frequency_mask(shape, 0.35, seed)),
        "mask": lambda: ops.Mask(random_mask(shape, 0.5, rng)),
        "Fourier lines": lambda: ops.PartialFourier(lines(), centered=True),
    }
    return makers.get(kind, lambda: ops.Identity(shape))()


def simulated(name, kind, prior, noise, seed, side=SIDE):
    rng = np.random.default_rng(seed)
    truth = pattern(name, rng) if kind == "pattern" else picture(name, side).copy()
    A = _operator(kind, truth.shape, rng)
    if kind in (*COUNTS, "widely blurred counts"):
        truth *= PHOTONS[noise]
        b = rng.poisson((A @ truth).clip(0) + 0.5).astype("f4")
        seen = np.s_[10:-10, 10:-10]  # a margin is not judged

        def error(x):
            return distance(truth[seen], x[seen])

        return trial_of(A, b, prior, error, noise="poisson", background=0.5)
    errors = rng.standard_normal((*A.oshape, 2)) @ [1, 1j if A.is_complex else 0]
    if kind == "smooth noise":
        errors = scipy.ndimage.gaussian_filter(errors, 0.8)
        errors /= errors.std()
    if kind == "shot noise":  # with a third of the picture in the dark
        truth[:, : side // 3] *= 0.02
        errors *= np.sqrt(2 * truth + 0.01)
    b = A @ truth + noise * errors
    if kind == "margins":
        truth[:, :40] = truth[:, -40:] = b[:, :40] = b[:, -40:] = 0
    if kind == "JPEG":
        levels = Image.fromarray((255 * b).clip(0, 255).round().astype("u1"))
        levels.save(file := io.BytesIO(), "JPEG", quality=50)
        b = np.asarray(Image.open(file)) / 255
    return trial_of(A, b, prior, partial(distance, truth))


def drawn(names, kinds, priors, seed):
    """The arguments of `simulated`: each meets each, at one of three levels of noise."""
    rng = np.random.default_rng(seed)
    for case in itertools.product(names, kinds, priors):
        yield *case, float(rng.choice(NOISES)), int(rng.integers(2**30))
