"""ISMRMRD: a scanner's raw file, with a record for each readout."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpucs.backend import Array
from gpucs.instruments.base import Scan
from gpucs.instruments.encoding import Encoding, raw_slice
from gpucs.io import hdf5
from gpucs.io.stored import Stored

NOISE, CALIBRATION, BOTH, REVERSED = 19, 20, 21, 22  # flags; BOTH is calibration and image
NO_IMAGE = NOISE, 23, 24, *range(26, 32)  # navigators, phase correction, feedback, dummy scans
COUNTERS = "repetition", "phase", "contrast", "set", "slice"  # that make another image
AT_ONCE = 1024  # records


def group_of(file: Any) -> str | None:
    """Usually "dataset"."""
    return next((name for name in file if f"{name}/xml" in file and f"{name}/data" in file), None)


def read(path: Path, file: Any, whiten: Any = None, **options: Any) -> Scan:
    records = file[f"{group_of(file)}/data"]
    encoding, name = Encoding.of(file[f"{group_of(file)}/xml"][()]), records.name
    # HDF5 reads a record whole, even for one of its fields.
    starts = range(0, len(records), AT_ONCE)
    heads = np.concatenate([records[k : k + AT_ONCE]["head"].copy() for k in starts])
    lines = np.flatnonzero(~_flagged(heads, *NO_IMAGE))
    _require_handled(heads[lines], encoding)
    counters = np.stack([heads["idx"][counter][lines] for counter in COUNTERS], axis=1)
    only_maps = encoding.apart & _flagged(heads[lines], CALIBRATION) & ~_flagged(heads[lines], BOTH)
    images = np.unique(counters[~only_maps], axis=0)
    shape = 1 + int(only_maps.any()), int(heads["active_channels"][lines[0]]), *encoding.encoded

    def one(index: int) -> Array:
        own = (counters == images[index]).all(axis=1) & ~only_maps
        scans = own, only_maps & (counters[:, -1] == images[index, -1])
        with hdf5.opened(path) as again:
            return np.stack(
                [_gridded(again[name], lines[s], encoding, shape) for s in scans[: shape[0]]]
            )

    if whiten is True:
        if not (noisy := np.flatnonzero(_flagged(heads, NOISE))).size:
            raise ValueError("it has no noise scan; leave out `whiten`, or give it the noise")
        whiten = np.hstack([_samples(record) for record in records[noisy]])
    varying = [c for c, column in zip(COUNTERS, images.T, strict=True) if np.ptp(column)]
    notes = [f"the images are in order of {', then '.join(varying)}"] * (
        varying not in ([], ["slice"])
    )
    data = Stored.of_slices((len(images), *shape), np.dtype(np.complex64), one)
    measure = partial(raw_slice, encoding=encoding, whiten=whiten, **options)
    return Scan(data, measure, encoding.voxel, notes=tuple(notes), sliced=False)


def _flagged(heads: Array, *flags: int) -> Array:
    return heads["flags"] & np.uint64(sum(1 << flag - 1 for flag in flags)) > 0


def _samples(record: Any) -> Array:
    return record["data"].view(np.complex64).reshape(record["head"]["active_channels"], -1)


def _places(heads: Array, encoding: Encoding) -> list[Array]:
    """Of each record's line, and its partition."""
    return [
        heads["idx"][f"kspace_encode_step_{k}"].astype(int) + encoding.encoded[k] // 2 - centre
        for k, centre in enumerate(encoding.centres, 1)
    ]


def _require_handled(heads: Array, encoding: Encoding) -> None:
    if not heads.size:
        raise ValueError("it holds no readouts of an image")
    places = zip(_places(heads, encoding), encoding.encoded[1:], strict=True)
    kept = heads["number_of_samples"].astype(int) - heads["discard_pre"] - heads["discard_post"]
    faults = {
        "reversed readouts, as in EPI": _flagged(heads, REVERSED),
        "readouts with a trajectory of their own": heads["trajectory_dimensions"] > 0,
        "more than one encoding space": heads["encoding_space_ref"] > 0,
        "readouts from different numbers of coils": np.diff(heads["active_channels"]) != 0,
        "lines outside its encoded matrix": [((p < 0) | (p >= n)).any() for p, n in places],
        "readouts longer than its encoded matrix": kept > encoding.encoded[0],
        "partitions in a plane": len(encoding.encoded) == 2
        and np.ptp(heads["idx"]["kspace_encode_step_2"]),
    }
    for cause, found in faults.items():
        if np.any(found):
            raise ValueError(f"it has {cause}, an encoding that gpucs does not handle")


def _gridded(records: Any, numbers: Array, encoding: Encoding, shape: tuple[int, ...]) -> Array:
    """A sample that was measured more than once is their mean."""
    kspace, counts, width = np.zeros(shape[1:], np.complex64), np.zeros(shape[2:], "f4"), shape[2]
    for first in range(0, len(numbers), AT_ONCE):
        some = records[numbers[first : first + AT_ONCE]]
        for record, *place in zip(some, *_places(some["head"], encoding), strict=True):
            head, samples = record["head"], _samples(record)
            count = samples.shape[1]
            # Some writers leave the centre of a whole readout at zero.
            shift = width // 2 - (int(head["center_sample"]) or count // 2)
            start = max(int(head["discard_pre"]), -shift)
            stop = min(count - int(head["discard_post"]), width - shift)
            kspace[:, start + shift : stop + shift, *place] += samples[:, start:stop]
            counts[start + shift : stop + shift, *place] += 1
    return kspace / np.maximum(counts, 1)
