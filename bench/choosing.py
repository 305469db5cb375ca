"""`lam="auto"` beside the best λ, over pictures, operators, priors and kinds of noise."""

import io
import itertools
from collections import defaultdict
from functools import partial

import numpy as np
import scipy.ndimage
from PIL import Image

import gpucs
from bench.common import PICTURES, best_time, random_mask, table
from gpucs import operators as ops
from gpucs.phantoms import low_frequency_mask

SIDE = 128
# The constants of the search were tuned on these, from scikit-image. `auto` reports on others.
TUNING = (
    *("camera", "coins", "text", "chelsea", "brick", "moon", "shepp_logan_phantom", "astronaut"),
    *("coffee", "rocket", "page", "clock", "cell", "gravel", "retina"),
    *("hubble_deep_field", "immunohistochemistry", "stereo_motorcycle", "microaneurysms"),
    *("grass", "logo", "colorwheel", "horse"),
)
KINDS = (
    *("white", "margins", "JPEG", "smooth noise", "DCT", "even DCT", "mask", "blur"),
    *("motion blur", "Fourier lines", "Walsh", "coils"),
)


def picture(name):
    """One of scikit-image's, or that of a file."""
    import skimage

    image = getattr(skimage.data, name)() if isinstance(name, str) else gpucs.io.load(name)
    image = skimage.img_as_float(image[0] if isinstance(image, tuple) else image)
    image = image[..., :3].mean(axis=-1) if image.ndim == 3 else image
    square = image[: min(image.shape), : min(image.shape)]
    return skimage.transform.resize(square, (SIDE, SIDE), anti_aliasing=True)


def _operator(kind, shape, rng):
    u = np.linspace(-1, 1, SIDE)
    if kind == "blur":
        bell = np.exp(-(np.arange(-4, 5) ** 2) / 4)
        return ops.Convolution(np.outer(bell, bell) / bell.sum() ** 2, shape)
    if kind == "motion blur":
        return ops.Convolution(np.eye(7) / 7, shape)
    lines = np.broadcast_to((rng.random(SIDE) < 0.3) | (abs(u) < 0.1), shape)
    if kind == "coils":
        maps = np.exp((1 + 1j) * np.stack(np.broadcast_arrays(u, -u, u[:, None], -u[:, None])))
        return ops.Sense(maps / np.linalg.norm(maps, axis=0), lines)
    seed = int(rng.integers(1000))
    return {
        "DCT": ops.PartialDCT(low_frequency_mask(shape, 0.25, seed)),
        "even DCT": ops.PartialDCT(random_mask(shape, 0.5, rng)),
        "Walsh": ops.PartialWalsh(low_frequency_mask(shape, 0.35, seed)),
        "mask": ops.Mask(random_mask(shape, 0.5, rng)),
        "Fourier lines": ops.PartialFourier(lines, centered=True),
    }.get(kind, ops.Identity(shape))


def trial(name, kind, prior, noise, seed):
    """A call that takes λ, and the truth."""
    rng, truth = np.random.default_rng(seed), picture(name)
    A = _operator(kind, truth.shape, rng)
    errors = rng.standard_normal((*A.oshape, 2)) @ [1, 1j if A.is_complex else 0]
    if kind == "smooth noise":
        errors = scipy.ndimage.gaussian_filter(errors, 0.8)
        errors /= errors.std()
    b = A @ truth + noise * errors
    if kind == "margins":
        truth[:, :40] = truth[:, -40:] = b[:, :40] = b[:, -40:] = 0
    if kind == "JPEG":
        levels = Image.fromarray((255 * b).clip(0, 255).round().astype("u1"))
        levels.save(file := io.BytesIO(), "JPEG", quality=50)
        b = np.asarray(Image.open(file)) / 255
    if prior == "tv":
        return partial(gpucs.tv, A, b), truth
    return partial(gpucs.analysis, A, b, transform=ops.Wavelet(truth.shape)), truth


def trials(pictures, seed):
    """Each picture meets each kind and prior, at one of three levels of noise."""
    rng = np.random.default_rng(seed)
    for case in itertools.product(pictures, KINDS, ("tv", "wavelet")):
        yield *case, float(rng.choice([0.015, 0.04, 0.1])), int(rng.integers(2**30))


def decibels(x, truth):
    return 20 * np.log10(np.linalg.norm(x - truth))


def curve(solve, truth, noise):
    """The error at λ a factor of √2 apart, from the noise both ways until it has risen by 1 dB."""
    errors = {}
    for direction in (-1, 1):
        for k in range(0, 15 * direction, direction):
            errors[k] = errors.get(k) or decibels(solve(noise * 2 ** (k / 2)).x, truth)
            least = min(errors, key=errors.get)
            if errors[k] > errors[least] + 1 and (k - least) * direction > 0:
                break
    return {noise * 2 ** (k / 2): errors[k] for k in sorted(errors)}


def auto(setting):
    """lam="auto" on 128² pictures: its loss to the best λ, and its time over one solve's."""
    found = defaultdict(list)
    for case in trials([setting.path(f"{name}.png") for name in PICTURES * 2], setting.seed):
        solve, truth = trial(*case)
        best = min(curve(solve, truth, case[3]).values())
        seconds, result = best_time(partial(solve, "auto"), 2)
        one = best_time(partial(solve, result.lam), 2)[0]
        for key in (case[1], f"all, {case[2]}", "all"):
            found[key].append((decibels(result.x, truth) - best, seconds / one))
    rows = []
    for key in sorted(found, key=lambda key: key.startswith("all")):
        losses, costs = np.transpose(found[key])
        share, cost = f"{np.mean(losses <= 1):.0%}", f"{np.median(costs):.1f}×, {costs.max():.1f}×"
        rows.append((key, len(losses), share, f"{losses.max():.1f}", cost))
    table(("", "trials", "within 1 dB", "worst, dB", "time: median, worst"), rows)
