"""Knowing an instrument's file by its contents."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from gpucs.instruments import (
    exchange,
    fastmri,
    ismrmrd,
    nikon,
    nxtomo,
    radiographs,
    tomography,
    twix,
    views,
)
from gpucs.instruments.base import Scan
from gpucs.io import hdf5, series
from gpucs.io.reading import blaming, describe, locate

COILS = "estimate", "whiten", "coils", "map_sets"
SPOKES = "correct_delays", "spokes_per_frame"
CT = *tomography.OPTIONS, *radiographs.OPTIONS
UNKNOWN = (
    "it is no ISMRMRD, twix, fastMRI, Data Exchange, NXtomo or Nikon file, so say how it was "
    "measured with `operator` or `matrix`"
)


class _Kind(NamedTuple):
    name: str
    read: Callable[..., Scan]
    options: tuple[str, ...]

    def __call__(self, options: dict[str, Any]) -> Scan:
        for option in options.keys() - self.options:
            raise ValueError(f"it is {self.name}, which has no use for `{option}`; leave that out")
        return self.read(**options)


def read_scan(path: str | os.PathLike[str], **options: Any) -> Scan:
    """An instrument's own file, which is known by its contents. Slices are read on demand.

    Parameters
    ----------
    path : str or path
        For MRI, an ISMRMRD, Siemens twix or fastMRI file. For CT, a Data Exchange, NXtomo or Nikon
        .xtekct file; or, with `angles`, a folder of TIFFs, a pattern or any array of (view, row,
        detector). "FILE:GROUP" names one of several measurements in a file.
    **options
        MRI takes `estimate`, `whiten`, `coils` and `map_sets` of `cartesian`, where `whiten=True`
        uses the file's own noise scan, and `correct_delays` and `spokes_per_frame` of
        `on_trajectory`. CT takes those of `projections`.

    Returns
    -------
    Scan
        `scan[k]` is the `Measurement` of a slice, and `scan.whole()` that of a CT volume.

    Examples
    --------
    >>> import numpy as np, gpucs
    >>> disc = 0.05 * (np.hypot(*np.mgrid[-20:28, -24:24]) < 12)
    >>> A = gpucs.operators.Radon((2, 48, 48), np.radians(np.arange(0, 180, 3)))
    >>> for view, counts in enumerate(5000 * np.exp(-(A @ np.stack([disc, disc])))):
    ...     gpucs.io.save(f"view_{view}.tif", counts)
    >>> scan = gpucs.instruments.read_scan("view_*.tif", angles="0:180", degrees=True, flats=5000)
    >>> scan.whole().shape
    (2, 48, 48)
    """
    source, (path, variable) = path, locate(path)
    given = {name: v for name, v in options.items() if v is not None and v is not False}
    if not path.is_file() and not series.is_series(path):
        raise FileNotFoundError(f"{path} is not a file; check its name and folder.")
    with blaming(path):
        if "angles" not in given and (header := next(path.glob("*.xtekct"), None)):
            raise ValueError(f"it is a Nikon scan's folder; name its header, {header}")
        if series.is_series(path):
            return _Kind("a series of projections", partial(views.read_series, path), CT)(given)
        if path.suffix.lower() in nikon.SUFFIXES:
            return _Kind("a Nikon scan", partial(nikon.read, path), CT)(given)
        if _is_hdf5(path):
            with hdf5.opened(path) as file:
                if (kind := _of_hdf5(path, file, variable and variable.strip("/"))) is not None:
                    return kind(given)
        if twix.is_twix(path):
            return _Kind("Siemens twix", partial(twix.read, path), COILS)(given)
        if "angles" not in given:
            raise ValueError(UNKNOWN)
        return _Kind("an array", partial(views.of_array, describe(source)), CT)(given)


def _is_hdf5(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(2052)
    return any(start[k : k + 4] == b"\x89HDF" for k in (0, 512, 1024, 2048))


def _of_hdf5(path: Path, file: Any, group: str | None) -> _Kind | None:
    if groups := ismrmrd.groups_of(file):
        if group not in (None, *groups):
            raise ValueError(f"it has no measurement {group!r}; choose from {', '.join(groups)}")
        return _Kind("ISMRMRD", partial(ismrmrd.read, path, file, group), (*COILS, *SPOKES))
    if group is None and "kspace" in file:
        return _Kind("fastMRI", partial(fastmri.read, path, file), COILS)
    if group is None and "exchange/data" in file:
        return _Kind("Data Exchange", partial(exchange.read, path, file), CT)
    if (entries := nxtomo.entries_of(file)) and group in (None, *entries):
        return _Kind("NXtomo", partial(nxtomo.read, path, file, group), CT)
    for name in file:  # an entry may be in another file
        hdf5.follow(file, name)
    return None
