"""Real instruments' operators and data, each as a `Scan`."""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.sparse as sp

from gpucs import instruments
from gpucs import operators as ops
from gpucs.operators.views import reshaped


class Plain(ops.Operator):
    """An operator as a careful user of NumPy and SciPy writes it for a peer."""

    def __init__(self, like, forward, adjoint):
        self.ishape, self.oshape, self.forward, self.adjoint = (
            like.ishape,
            like.oshape,
            forward,
            adjoint,
        )


class Scan(NamedTuple):
    A: ops.Operator
    b: np.ndarray
    lam: float
    plain: ops.Operator  # A without gpucs's loops: in single precision, with FFTs on all threads


def _coils(kspace, maps):
    mask = kspace.any(axis=0)
    A = ops.Sense(maps.astype("c8"), mask)
    b, axes = kspace[:, mask] / abs(A.H @ kspace[:, mask]).max(), (-2, -1)
    # The shifts of centred k-space are folded into the maps and the indices.
    maps, order = (
        np.fft.ifftshift(maps.astype("c8", "C"), axes),
        np.arange(mask.size).reshape(mask.shape),
    )
    conjugates, picked = maps.conj(), np.fft.fftshift(order)[mask]
    options = {"norm": "ortho", "overwrite_x": True, "workers": -1}

    def forward(x):
        coils = scipy.fft.fft2(maps * np.fft.ifftshift(x), **options)
        return coils.reshape(len(maps), -1).take(picked, axis=1)

    def adjoint(y):
        coils = np.zeros_like(maps)
        coils.reshape(len(maps), -1)[:, picked] = y
        return np.fft.fftshift((scipy.fft.ifft2(coils, **options) * conjugates).sum(axis=0))

    return Scan(A, b, 0.005, Plain(A, forward, adjoint))


def smooth_maps(setting):
    kspace = setting.load("cartesian_ksp.npy")
    return _coils(kspace, ops.Sense.estimate_maps(kspace))


def cropped_maps(setting):
    """ESPIRiT's, which are zero outside the head."""
    from sigpy.mri.app import EspiritCalib

    kspace = setting.load("cartesian_ksp.npy")
    return _coils(kspace, EspiritCalib(kspace, calib_width=20, crop=0.8, show_pbar=False).run())


def blur(setting):
    """A Gaussian blur of a photograph whose surroundings are unknown."""
    import skimage

    taps = np.exp(-(np.arange(-8, 9) ** 2) / 12.5)
    seen, scene = np.pad(np.ones((256, 256), bool), 8), skimage.data.camera()[64:336, 128:400] / 255
    kernel = np.outer(taps, taps) / taps.sum() ** 2
    A = ops.Mask(seen) @ ops.Convolution(kernel, scene.shape)
    gains = scipy.fft.rfft2(np.roll(np.pad(kernel, (0, 255)), -8, (0, 1))).real.astype("f4")

    def filtered(x):
        return scipy.fft.irfft2(scipy.fft.rfft2(x, workers=-1) * gains, workers=-1)

    plain = Plain(
        A,
        lambda x: filtered(x)[8:-8, 8:-8].ravel(),
        lambda y: filtered(np.pad(y.reshape(256, 256), 8)),
    )
    return Scan(A, A @ scene + 0.01 * setting.rng().standard_normal(A.oshape), 1e-3, plain)


def tooth(setting):
    """45 views of its first slice, on 256 detectors around the axis, and their angles."""
    sinogram = instruments.read_scan(setting.path("ct/tooth.h5")).data[0][:180:4, 41:553]
    angles = np.radians(setting.load("ct/tooth.h5:exchange/theta")[:180:4])
    return sinogram.reshape(45, 256, 2).mean(axis=2, dtype=float), angles


def tomograph(setting):
    """The tooth, by a sparse matrix that shares each pixel between two detectors."""
    sinogram, angles = tooth(setting)
    angles, place = angles[:, None, None], np.arange(256) - 127.5
    at = (127.5 + place * np.cos(angles) - place[:, None] * np.sin(angles)).reshape(45, -1)
    detectors = np.floor(at) + np.array([0, 1])[:, None, None]
    _, view, pixel = hits = np.nonzero((detectors >= 0) & (detectors < 256))
    places = np.int32([256 * view + detectors[hits], pixel])
    M = sp.csr_array((1 - abs(at - detectors)[hits], tuple(places)), shape=(45 * 256, 256**2))
    A, there, back = (
        reshaped(ops.as_operator(M), (256, 256)),
        M.astype("f4"),
        M.T.tocsr().astype("f4"),
    )
    plain = Plain(A, lambda x: there @ x.ravel(), lambda y: (back @ y).reshape(A.ishape))
    return Scan(A, sinogram.ravel(), 0.1, plain)


def radial(setting):
    """100 spokes through a liver, scaled so that their gridded image peaks at 1."""
    b, radii = (
        setting.load("mri/radial_liver.mat:k")[:, :100].astype(complex),
        np.arange(-192.0, 192),
    )
    turns = np.exp(1j * np.radians(90 + 111.246117975 * np.arange(100)))
    A = ops.NonuniformFourier(np.outer(radii, turns)[..., None].view(float), (384, 384))
    density = np.pi / 100 * abs(radii).clip(0.25)[:, None]
    return Scan(A, b / abs(A.H @ (b * density)).max(), 0.005, A)


SCANS = {
    "eight coils, smooth maps": smooth_maps,
    "eight coils, ESPIRiT's maps": cropped_maps,
    "blur with a margin": blur,
    "tomograph": tomograph,
    "radial spokes": radial,
}
