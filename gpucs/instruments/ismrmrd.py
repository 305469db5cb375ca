"""ISMRMRD: a scanner's raw file, with a record for each readout."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpucs.backend import Array
from gpucs.instruments import images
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
        scan = images.scan_of(_readouts(path, file[first]), **options)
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

    def samples(numbers: Array) -> Iterator[Array]:
        with hdf5.opened(path) as again:
            for start in range(0, len(numbers), AT_ONCE):
                for record in again[name][numbers[start : start + AT_ONCE]]:
                    coils = record["head"]["active_channels"]
                    yield record["data"].view(np.complex64).reshape(coils, -1)

    return Readouts(heads, samples, encoding)
