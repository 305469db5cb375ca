"""Where the slices of a raw MRI file lie in the patient.

A readout's position and directions point left, back and up, and an affine's right, forwards and up.
The position is that of the voxel at index n // 2.
"""

from typing import NamedTuple

import numpy as np

from gpucs.backend import Array
from gpucs.instruments.encoding import Encoding

DIRECTIONS = "read_dir", "phase_dir", "slice_dir"
TURNED = 0.1  # the change in a direction from which it is another slice's
ALIGNED = 0.01  # the change within which slices are parallel
EVEN = 0.05  # of their spacing, that slices may stray from even steps


class Placement(NamedTuple):
    slices: Array  # of each readout, counted along their normal
    spacing: float  # between slices
    affine: Array | None
    notes: list[str]


def place(heads: Array, is_image: Array, lines: Array, encoding: Encoding) -> Placement:
    """`lines` is each readout's place on the grid. Those that are not `is_image` calibrate."""
    depth = encoding.voxel[2] * (*encoding.picture, 1)[2]
    labels, notes = _slices(heads, is_image, lines, depth)
    count = labels.max() + 1
    firsts = heads[is_image][np.unique(labels[is_image], return_index=True)[1]]
    positions, directions = firsts["position"].astype(float), _directions(firsts)

    def unplaced(why: str | None) -> Placement:
        more = [f"{why}, so the picture's place in the patient is marked unknown"] if why else []
        return Placement(labels, encoding.voxel[2], None, notes + more)

    if not directions.any():
        return unplaced(None)
    if not all(encoding.shown[:2]):
        return unplaced("its header's fieldOfView_mm is zero")
    if not np.allclose(directions @ directions.swapaxes(1, 2), np.eye(3), atol=ALIGNED):
        return unplaced("its read_dir, phase_dir and slice_dir are not three directions")
    if not np.allclose(directions, directions[0], atol=ALIGNED):
        return unplaced("its slices are not parallel")
    order = np.argsort(positions @ directions[0, 2], kind="stable")
    labels, positions = np.where(labels < 0, -1, np.argsort(order)[labels]), positions[order]
    columns = directions[0].T * encoding.voxel
    if count > 1:
        step = (positions[-1] - positions[0]) / (count - 1)
        stray = abs(positions - positions[0] - np.outer(range(count), step)).max()
        if len(encoding.encoded) == 3:
            return unplaced(f"it has {count} slabs")
        if not stray < EVEN * (step @ directions[0, 2]):
            heights = ", ".join(f"{h:.4g}" for h in positions[:8] @ directions[0, 2])
            return unplaced(f"its slices are not evenly spaced, but at {heights}… mm")
        columns[:, 2] = step
    affine = np.eye(4)
    affine[:3, :3] = columns
    affine[:3, 3] = positions[0] - columns @ (np.array([*encoding.picture, 1][:3]) // 2)
    affine[:2] *= -1
    if not np.isfinite(affine).all():
        return unplaced("its position is not a number")
    return Placement(labels, float(np.linalg.norm(columns[:, 2])), affine, notes)


def _directions(heads: Array) -> Array:
    return np.stack([heads[name] for name in DIRECTIONS], axis=1).astype(float)


def _slices(heads: Array, is_image: Array, lines: Array, depth: float) -> tuple[Array, list[str]]:
    """A number for each readout's slice, in the order of the counter; -1 if that has no image.

    Some files leave the counter at zero, and tell their slices apart by their places alone.
    """
    labels, notes = np.full(len(heads), -1), []
    for counter in np.unique(heads["slice"][is_image]):
        own = heads["slice"] == counter
        spots = _spots(heads[own], is_image[own], depth)
        count, seen = spots.max() + 1, np.c_[spots, lines[own]][is_image[own]]
        every_line = len(np.unique(seen[:, 1:], axis=0))
        if count > 1 and len(np.unique(seen, axis=0)) < 0.9 * count * every_line:
            notes.append(f"slice {counter} moves from readout to readout, and is taken to be still")
            spots[:] = 0
        labels[own] = labels.max() + 1 + spots
    return labels, notes


def _spots(heads: Array, is_image: Array, depth: float) -> Array:
    """A number for each place of an image. A calibration line has that of the nearest."""
    poses = np.c_[heads["position"] / (depth / 2), _directions(heads).reshape(-1, 9) / TURNED]
    poses = np.nan_to_num(poses)
    spots, nearest = np.zeros(len(heads), int), np.full(len(heads), np.inf)
    while (far := np.flatnonzero(is_image & (nearest > 1))).size:
        distances = np.linalg.norm(poses - poses[far[0]], axis=1)
        spots[distances < nearest] = 0 if np.isinf(nearest).all() else spots.max() + 1
        nearest = np.minimum(nearest, distances)
    return spots
