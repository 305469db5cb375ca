"""What MRI's coils need on a grid and on a trajectory alike: mixing, and maps."""

from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array, complex_type
from gpucs.operators.coil_maps import NarrowCalibration, estimate_maps

MOST_SAMPLES = 2**16  # from which the strongest mixtures are found


class Mixing:
    """Virtual coils, whose noise is white and which hold most of the signal.

    `samples` has the coils first. `noise` is samples without any signal, and `coils` how many
    virtual coils to keep. Either may be None.
    """

    def __init__(self, samples: Array, noise: Any, coils: int | None) -> None:
        count, self.matrix = len(samples), None
        if noise is not None:
            self.matrix = _whitening(checks.array("`whiten`", noise), count)
        if coils is not None and checks.count("`coils`", coils) < count:
            some = samples.reshape(count, -1)[:, :: samples[0].size // MOST_SAMPLES | 1]
            some = self(some).astype(complex)
            strongest = np.linalg.eigh(some @ some.conj().T)[1][:, : -int(coils) - 1 : -1].conj().T
            self.matrix = strongest if self.matrix is None else strongest @ self.matrix

    def __call__(self, values: Array, is_signal: bool = True) -> Array:
        if self.matrix is None:
            return values
        if not is_signal:
            raise ValueError("Virtual coils have no place in the layout of `data`.")
        return np.tensordot(self.matrix.astype(complex_type(values.dtype)), values, 1)


def _whitening(noise: Array, count: int) -> Array:
    """It keeps the noise's mean power, and so the units of the image."""
    if count not in noise.shape or noise.size < 2 * count**2:
        raise ValueError(
            f"`whiten` has shape {noise.shape}; it needs an axis for the {count} coils, and at "
            f"least {2 * count} samples of noise from each."
        )
    noise = np.moveaxis(noise, noise.shape.index(count), 0).reshape(count, -1).astype(complex)
    powers, vectors = np.linalg.eigh(noise @ noise.conj().T)
    if not powers[0] > 1e-10 * powers[-1]:
        raise ValueError("`whiten` shows no noise in some coil or mixture of them; leave it out.")
    return vectors * np.sqrt(powers.mean() / powers) @ vectors.conj().T


def estimated(kspace: Array, method: str | None, **where: Any) -> tuple[Array, tuple[str, ...]]:
    """Maps and any note on them. With no method named, ESPIRiT's wherever it can be used."""
    try:
        return estimate_maps(kspace, method=method or "espirit", **where), ()
    except NarrowCalibration:
        if method is not None:
            raise
    note = "the calibration region is too small for ESPIRiT, so the maps are low-resolution images"
    return estimate_maps(kspace, **where), (note,)
