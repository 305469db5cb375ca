"""The ℓ1 norm of an undecimated wavelet transform's details."""

import functools
import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from gpucs import checks
from gpucs.backend import Array, Constant, Shape, empty, namespace
from gpucs.operators import Operator, Wavelet
from gpucs.operators.bases import FOURIER
from gpucs.priors.named.base import Image, Regulariser
from gpucs.priors.norm import NormTerm
from gpucs.priors.term import Term

MOST_AXES = 3


@dataclass(frozen=True, eq=False, repr=False)
class Wavelets(Regulariser):
    """The ℓ1 norm of the undecimated wavelet transform, with the coarse band free.

    The finest level has a weight of one, and each coarser level half that of the last. No position
    is favoured, as in Coifman and Donoho, "Translation-invariant de-noising", and the picture keeps
    its brightness. The image wraps round at its edges.

    Parameters
    ----------
    name : str
        A discrete wavelet of PyWavelets, such as "haar", "db4" or "sym8".
    levels : int, optional
        By default four, or as many as the filter has room for.
    channel_axis : int, optional
        An axis whose channels are transformed apart. One to three other axes may remain.

    Examples
    --------
    >>> import numpy as np, gpucs
    >>> b = 5 + np.random.default_rng(0).standard_normal((32, 32))
    >>> x = gpucs.solve(gpucs.operators.Identity(b.shape), b, 1.0, prior=gpucs.priors.Wavelets()).x
    >>> bool(abs(x.mean() - b.mean()) < 1e-4)
    True
    """

    name: str = "db4"
    levels: int | None = None
    _: KW_ONLY
    channel_axis: int | None = None

    order = 3

    def __post_init__(self) -> None:
        Wavelet(2, self.name)  # which checks the name
        if self.levels is not None:
            self._keep(levels=checks.count("levels", self.levels))

    def term(self, image: Image) -> Term:
        stencil = image.site.stencil(True, None, self.channel_axis)
        if len(stencil.extents) > MOST_AXES:
            raise ValueError(
                f"Wavelets takes up to {MOST_AXES} axes, but x has shape {image.site.given}. Name "
                "one as its channel_axis."
            )
        return NormTerm(Details(stencil.shape, stencil.extents, self.name, self.levels))


class Details(Operator):
    """The weighted bands of each channel, whose shape is `extents`, without the coarse one."""

    basis = FOURIER

    def __init__(self, shape: Shape, extents: Shape, name: str, levels: int | None) -> None:
        self.wavelet, self.name = Wavelet(extents, name, levels, undecimated=True), name
        self.channels = math.prod(shape) // math.prod(extents)
        levels, bands = self.wavelet.levels, self.wavelet.oshape[0] - 1
        weights = np.repeat(0.5 ** np.arange(levels)[::-1], bands // levels)
        self.weights = Constant(weights.reshape(-1, *[1] * len(extents)))
        self.ishape, self.oshape = shape, (self.channels, bands, *extents)
        self.vetted = True

    def forward(self, x: Array) -> Array:
        out = empty(x, self.oshape)
        for k in range(self.channels):
            bands = self.wavelet.forward(x.reshape(-1, *self.wavelet.ishape)[k])
            namespace(x).multiply(bands[1:], self.weights.like(x), out=out[k])
        return out

    def adjoint(self, y: Array) -> Array:
        out = empty(y, (self.channels, *self.wavelet.ishape))
        bands = namespace(y).zeros(self.wavelet.oshape, dtype=y.dtype)
        for k in range(self.channels):
            namespace(y).multiply(y[k], self.weights.like(y), out=bands[1:])
            out[k] = self.wavelet.adjoint(bands)
        return out.reshape(self.ishape)

    def normal(self, x: Array) -> Array:
        spectrum = FOURIER.analyse(x)
        is_real = x.dtype.kind != "c"
        spectrum *= self._spectrum.like(x)[..., : spectrum.shape[-1]]
        return FOURIER.synthesise(spectrum, x.shape, is_real)

    def eigenvalues(self, like: Array) -> Array:
        return self._spectrum.like(like).copy()

    @functools.cached_property
    def _spectrum(self) -> Constant:
        """Each level passes what the finer ones left, less its own smooth band."""
        import pywt

        filters = pywt.Wavelet(self.name)
        angles = np.ix_(*(2 * np.pi * np.arange(n) / n for n in self.wavelet.ishape))
        total, passed = np.zeros(self.ishape), np.ones(())
        for level in range(self.wavelet.levels):
            smooth, details = np.ones(()), np.zeros(())
            for angle in angles:
                turn = np.exp(1j * 2**level * angle)
                low, high = (abs(np.polyval(f, turn)) ** 2 / 2 for f in filters.filter_bank[:2])
                smooth, details = smooth * low, details * (low + high) + smooth * high
            total += 0.25**level * passed * details
            passed = passed * smooth
        total[total < np.finfo(float).eps ** 2] = 0
        return Constant(total)
