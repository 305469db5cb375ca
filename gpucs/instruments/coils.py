"""What MRI's coils need on a grid and on a trajectory alike: mixing, and maps."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpucs import checks
from gpucs.backend import CPU, Array, Shape, cast, complex_type, device_of, status, to_host
from gpucs.operators.coil_maps import NarrowCalibration, estimate_maps, estimate_sets

MOST_SAMPLES = 2**16  # from which the strongest mixtures are found
BLOCK_WIDTHS = 16, 8, 4  # of a calibration region: ample, enough for ESPIRiT, and the least
STRONG = 0.25  # of the largest energy, from which a frame has signal enough to calibrate
MOST_RIVALS = 16  # frames, whose energies are compared
MAP_BYTES = 24  # that measuring a scan takes for each voxel of each coil


class Mixing:
    """Virtual coils, whose noise is white and which hold most of the signal.

    `samples` is on the host, with the coils first. `noise` is samples without any signal, and
    `coils` how many virtual coils to keep. Either may be None.
    """

    def __init__(self, samples: Array, noise: Any, coils: int | None) -> None:
        count, self.matrix = len(samples), None
        if noise is not None:
            self.matrix = _whitening(to_host(checks.array("`whiten`", noise)), count)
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
        matrix = device_of(values).put(cast(self.matrix, complex_type(values.dtype)))
        return (matrix @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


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


def estimated(
    kspace: Array, method: str | None, map_sets: int | str | None = None, **where: Any
) -> tuple[list[Array], tuple[str, ...]]:
    """Sets of maps, and any note on them. With no method named, ESPIRiT's wherever it can be used.

    `map_sets` is their count, "auto" for as many as the object needs, or None for one.
    """
    count = (
        None
        if map_sets == "auto"
        else checks.count("`map_sets`", 1 if map_sets is None else map_sets)
    )
    if (count or 1) > 1 and (method or "espirit") != "espirit":
        raise ValueError("Only ESPIRiT has more than one set of maps; leave out `estimate`.")
    if (count or 1) > len(kspace):
        raise ValueError(f"`map_sets` is {count}, but there are {len(kspace)} coil(s); pass fewer.")
    status.report("estimating coil maps")
    is_on_a_grid = "coords" not in where  # elsewhere, what lies outside does not fold
    try:
        sets, folded = estimate_sets(
            kspace, method=method or "espirit", count=count if is_on_a_grid else count or 1, **where
        )
    except NarrowCalibration:
        if method is not None or (count or 1) > 1:
            raise
        note = (
            "the calibration region is too small for ESPIRiT, so the maps are low-resolution images"
        )
        return [estimate_maps(kspace, **where)], (note,)
    if not (folded and is_on_a_grid and map_sets in (None, "auto")):
        return sets, ()
    cause = "the object folds over, or fills the field of view"
    if map_sets is None:
        return sets, (f"{cause}, which leaves a ghost; `map_sets=2` allows for that",)
    return sets, (f"{cause}, so it gets two sets of maps; `map_sets=1` overrules that",)


def sets_in(maps: Array, layout: Shape) -> list[Array]:
    """Each set, laid out as data of that shape. Sets are last, or where that has a one."""
    if maps.ndim < len(layout) and math.prod(layout[maps.ndim :]) == 1:
        maps = maps.reshape(*maps.shape, *layout[maps.ndim :])
    if maps.ndim == len(layout) + 1:
        return list(np.moveaxis(maps, -1, 0))
    spare = [k for k, n in enumerate(maps.shape) if maps.ndim == len(layout) and n > 1 == layout[k]]
    return np.split(maps, maps.shape[spare[0]], spare[0]) if len(spare) == 1 else [maps]


def require_count(sets: list[Array], map_sets: int | str | None) -> list[Array]:
    """The first `map_sets` of those that were given."""
    if map_sets in (None, "auto"):
        return sets
    if (count := checks.count("`map_sets`", map_sets)) > len(sets):
        raise ValueError(f"`map_sets` is {count}, but there is only {len(sets)} set of maps here.")
    return sets[:count]


def sizes_of(sets: list[Array]) -> Array | None:
    """For a `Measurement`, if there are several."""
    if len(sets) == 1:
        return None
    return np.stack([to_host(sum(abs(coil) ** 2 for coil in maps) ** 0.5) for maps in sets])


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


def calibration_of(frames: Sequence[Array], contrasts: Sequence[Hashable]) -> Array:
    """The k-space that gives their maps. Each has the coils first, and zeros where unmeasured."""

    def described(index: int) -> Frame:
        measured = frames[index].any(axis=0)
        return Frame(measured, contrasts[index], lambda: float(abs(frames[index]).max()) ** 2)

    each = [described(index) for index in range(len(frames))]
    chosen = calibrating(each)
    counts = sum(each[index].measured.astype("f4") for index in chosen)
    return sum(frames[index] for index in chosen) / np.maximum(counts, 1)


def require_room(shape: Any, coils: int, cause: str) -> None:
    """Refuse a grid on which not even the coils' maps fit."""
    needed = MAP_BYTES * coils * math.prod(map(float, shape))
    if needed > (limit := CPU.memory()):
        raise ValueError(
            f"{cause} makes the grid {'x'.join(f'{n:.0f}' for n in shape)}, which "
            f"needs over {needed / 2**30:,.1f} GiB, but there are {limit / 2**30:.1f} GiB of "
            "memory. Check that size."
        )
