"""A Gabor frame."""

import numpy as np

from gpucs import checks
from gpucs.backend import Array, Constant, cast, fft, namespace
from gpucs.operators.base import Operator


class Gabor(Operator):
    """The short-time Fourier transform G of a signal, scaled so that GᴴG = I.

    Its output has shape (ceil(n / hop), channels).

    Parameters
    ----------
    n : int
        The signal's length.
    window : int
        The length of its Hann window, which wraps round the ends.
    hop : int, optional
        The samples by which the window moves; by default a quarter of it.
    channels : int, optional
        The frequencies in each frame; by default `window`.

    Examples
    --------
    >>> import numpy as np
    >>> from gpucs import operators as ops
    >>> ops.Gabor(1024, window=128).oshape
    (32, 128)
    """

    is_complex = reentrant = True
    norm = tight = 1.0

    def __init__(
        self, n: int, window: int = 256, hop: int | None = None, channels: int | None = None
    ) -> None:
        self.ishape, window = checks.shape("n", n, 1), checks.count("window", window)
        self.hop = hop = max(1, window // 4) if hop is None else checks.count("hop", hop)
        channels = window if channels is None else checks.count("channels", channels)
        if window % hop:
            raise ValueError(f"window ({window}) must be a multiple of hop ({hop}).")
        if channels < window:
            raise ValueError(f"channels ({channels}) must be at least window ({window}).")
        frames, overlap = -(-self.ishape[0] // hop), np.arange(window // hop)
        self.oshape = frames, channels
        taper = np.sin(np.pi * (np.arange(window) + 0.5) / window).reshape(-1, hop) ** 2
        self._taper = Constant((taper / np.linalg.norm(taper, axis=0)).reshape(-1))
        # The signal is a column of blocks of `hop` samples. Frame k covers those from k on.
        frame = np.arange(frames)[:, None]
        self._covers = Constant(((frame + overlap) % frames).reshape(-1))
        self._covered_by = Constant(
            ((frame - overlap) % frames * len(overlap) + overlap).reshape(-1)
        )

    def forward(self, x: Array) -> Array:
        xp, (frames, channels) = namespace(x), self.oshape
        padded = xp.zeros(frames * self.hop, dtype=x.dtype)
        padded[: x.size] = x
        pieces = xp.take(padded.reshape(frames, -1), self._covers.like(x), axis=0)
        pieces = pieces.reshape(frames, -1) * self._taper.like(x)
        return fft.transform("fftn", pieces, (1,), True, s=(channels,))

    def adjoint(self, y: Array) -> Array:
        xp, taper = namespace(y), self._taper.like(y)
        pieces = fft.transform("ifftn", y, (1,))[:, : taper.size] * taper
        pieces = xp.take(pieces.reshape(-1, self.hop), self._covered_by.like(y), axis=0)
        padded = xp.sum(pieces.reshape(self.oshape[0], -1, self.hop), axis=1)
        return cast(padded.reshape(-1)[: self.ishape[0]], padded.dtype)
