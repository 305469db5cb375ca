"""What MRI's coils need on a grid and on a trajectory alike: mixing, and maps."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpucs import checks
from gpucs.backend import CPU, Array, complex_type
from gpucs.operators.coil_maps import NarrowCalibration, estimate_maps

MOST_SAMPLES = 2**16  # from which the strongest mixtures are found
BLOCK_WIDTHS = 16, 8, 4  # of a calibration region: ample, enough for ESPIRiT, and the least
STRONG = 0.25  # of the largest energy, from which a frame has signal enough to calibrate
MOST_RIVALS = 16  # frames, whose energies are compared
MAP_BYTES = 24  # that measuring a scan takes for each voxel of each coil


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


class Frame(NamedTuple):
    """One of the images of a slice, such as an echo or a repetition."""

    measured: Array  # whether each place of centred k-space is
    contrast: Hashable  # frames of one contrast differ only in time, and can be averaged
    energy: Callable[[], float]


def calibrating(frames: Sequence[Frame]) -> list[int]:
    """The frames from whose mean all of a slice's frames get their maps.

    Maps of its own would absorb each frame's phase. So this is the first strong frame with a
    calibration region, or else frames of one contrast that have one between them, as in TSENSE.
    """
    contrasts: dict[Hashable, list[int]] = {}
    for index, frame in enumerate(frames):
        contrasts.setdefault(frame.contrast, []).append(index)
    for width in BLOCK_WIDTHS:
        for groups in ([[index] for index in range(len(frames))], list(contrasts.values())):
            rivals = [g for g in groups if _has_block([frames[k] for k in g], width)][:MOST_RIVALS]
            energies = [
                np.nan_to_num(max(frames[k].energy() for k in g[:MOST_RIVALS])) for g in rivals
            ]
            for group, energy in zip(rivals, energies, strict=True):
                if energy >= STRONG * max(energies) > 0:
                    return group
    return list(range(len(frames)))


def _has_block(frames: list[Frame], width: int) -> bool:
    starts = (max(0, n // 2 - width // 2) for n in frames[0].measured.shape)
    block = tuple(slice(start, start + width) for start in starts)
    return bool(np.any([frame.measured[block] for frame in frames], axis=0).all())


def require_room(shape: Any, coils: int, cause: str) -> None:
    """Refuse a grid on which not even the coils' maps fit."""
    needed = MAP_BYTES * coils * math.prod(map(float, shape))
    if needed > (limit := CPU.memory()):
        raise ValueError(
            f"{cause} makes the grid {'x'.join(f'{n:.0f}' for n in shape)}, which "
            f"needs over {needed / 2**30:,.1f} GiB, but there are {limit / 2**30:.1f} GiB of "
            "memory. Check that size."
        )
