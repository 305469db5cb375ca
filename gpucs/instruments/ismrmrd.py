"""ISMRMRD: a scanner's raw file, with a record for each readout."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpucs.backend import Array
from gpucs.instruments import images, noncartesian
from gpucs.instruments.base import Scan, listed
from gpucs.instruments.encoding import Encoding
from gpucs.instruments.readouts import HEAD, Readouts
from gpucs.io import hdf5

AT_ONCE = 1024  # records


def groups_of(file: Any) -> list[str]:
    """One for each measurement. Usually there is only "dataset"."""
    return [name for name in file if f"{name}/xml" in file and f"{name}/data" in file]


def read(path: Path, file: Any, group: str | None = None, **options: Any) -> Scan:
    first, *others = groups_of(file) if group is None else [group]
    choice = (
        f"it also holds {listed(others)}, which {path.name}:{others[-1]} reads" if others else ""
    )
    try:
        readouts = _readouts(path, file[first])
        scan = (images if readouts.is_cartesian else noncartesian).scan_of(readouts, **options)
    except ValueError as error:
        if not others:
            raise
        raise ValueError(f"in {first}, {str(error).rstrip('.')}; {choice}") from error
    return replace(scan, notes=(f"reading {first}; {choice}", *scan.notes)) if others else scan


def _readouts(path: Path, group: Any) -> Readouts:
    records, encoding = group["data"], Encoding.of(group["xml"][()])
    name, heads = records.name, np.zeros(len(records), HEAD)
    for start in range(0, len(records), AT_ONCE):  # HDF5 reads a record whole, even for its head
        some = slice(start, start + AT_ONCE)
        found = records[some]["head"]
        for fields in (found, found["idx"]):
            for field in set(fields.dtype.names) & set(HEAD.names or ()):
                heads[field][some] = fields[field]

    def each(numbers: Array) -> Iterator[Any]:
        with hdf5.opened(path) as again:
            for start in range(0, len(numbers), AT_ONCE):
                yield from again[name][numbers[start : start + AT_ONCE]]

    def samples(numbers: Array) -> Iterator[Array]:
        for record in each(numbers):
            yield record["data"].view(np.complex64).reshape(record["head"]["active_channels"], -1)

    def paths(numbers: Array) -> Iterator[Array]:
        for number, record in zip(numbers, each(numbers), strict=True):
            shape = tuple(heads[number][["number_of_samples", "trajectory_dimensions"]])
            if "traj" not in record.dtype.names or record["traj"].size != shape[0] * shape[1]:
                raise ValueError(f"readout {number} lacks the trajectory that its head announces")
            yield record["traj"].reshape(shape)

    return Readouts(heads, samples, encoding, paths)
