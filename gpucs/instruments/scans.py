"""Knowing an instrument's file by its contents."""

import os
from functools import partial
from pathlib import Path
from typing import Any

from gpucs.instruments import exchange, fastmri, ismrmrd, tomography
from gpucs.instruments.base import Scan
from gpucs.io import hdf5
from gpucs.io.reading import blaming, locate

COILS = "estimate", "whiten", "coils"
UNKNOWN = (
    "it is no ISMRMRD, fastMRI or Data Exchange file, so say how it was measured with `operator` "
    "or `matrix`"
)


def read_scan(path: str | os.PathLike[str], **options: Any) -> Scan:
    """An ISMRMRD, fastMRI or Data Exchange file, whatever its name. Slices are read on demand.

    MRI takes the options `estimate`, `whiten` and `coils` of `cartesian`, where `whiten=True` uses
    the file's own noise scan. CT takes those of `projections`, and by default finds the axis.
    "FILE:GROUP" names one of several measurements in an ISMRMRD file.
    """
    path, variable = locate(path)
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file; check its name and folder.")
    given = {name: v for name, v in options.items() if v is not None and v is not False}
    with blaming(path):
        if not _is_hdf5(path):
            raise ValueError(UNKNOWN)
        with hdf5.opened(path) as file:
            name, read, allowed = _kind(file, variable)
            for option in given.keys() - allowed:
                raise ValueError(f"it is {name}, which has no use for `{option}`; leave that out")
            return read(path, file, **given)


def _is_hdf5(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(2052)
    return any(start[k : k + 4] == b"\x89HDF" for k in (0, 512, 1024, 2048))


def _kind(file: Any, variable: str | None) -> tuple[str, Any, tuple[str, ...]]:
    groups, group = ismrmrd.groups_of(file), variable and variable.strip("/")
    if groups and group not in (None, *groups):
        raise ValueError(f"it has no measurement {variable!r}; choose from {', '.join(groups)}")
    if groups:
        return "ISMRMRD", partial(ismrmrd.read, group=group), COILS
    if variable is not None:
        raise ValueError(UNKNOWN)
    if "kspace" in file:
        return "fastMRI", fastmri.read, COILS
    if "exchange/data" in file:
        return "Data Exchange", exchange.read, tomography.OPTIONS
    raise ValueError(UNKNOWN)
