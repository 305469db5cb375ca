"""Projections with no header: a folder of TIFFs, a pattern, or one array."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from gpucs import checks
from gpucs.backend import device_of, to_host
from gpucs.instruments import radiographs, tomography
from gpucs.instruments.base import Measurement, Model, Scan
from gpucs.instruments.frames import Frames, files_of
from gpucs.instruments.radiographs import Radiographs
from gpucs.io import series
from gpucs.io.stored import Stored, in_memory


def projections(
    data: Any,
    angles: Any,
    *,
    degrees: bool = False,
    shape: Any = None,
    center: float | str | None = None,
    detector_size: float = 1.0,
    source_distance: float | None = None,
    cone: bool = False,
    center_row: float | None = None,
    air: int | None = None,
    rings: bool = False,
    flats: Any = None,
    darks: Any = None,
    slices: Any = None,
    bin: int | None = None,
) -> Measurement:
    """The measurement of a CT scan: one sinogram, or one volume.

    Parameters
    ----------
    data : array
        Line integrals as (view, detector) or (view, slice, detector), or intensities if there are
        `flats`. A NaN is a measurement that is missing.
    angles : array or str
        Of the views, or "START:STOP" for even steps that end one short of STOP.
    degrees : bool
        Whether they are in degrees, and not radians.
    shape : (int, int), optional
        That of a slice. By default it is a square as wide as the detector.
    center : float or "auto", optional
        The detector that sees the axis. By default the middle, or "auto" with `flats`.
    detector_size, source_distance : float
        As for `operators.Radon`.
    cone : bool
        Whether the rays make one cone, as for `operators.ConeBeam`, and not a fan for each row.
        `shape` may then be that of the volume, which by default is as tall as the detector.
    center_row : float, optional
        The detector's row that is level with a cone's source. By default the middle.
    air : int, optional
        Levels each view by that many detectors at each edge.
    rings : bool
        Takes each detector's offset off. That harms a tube or a disc that is centred on the axis.
    flats, darks : number, array or path, optional
        The open beam, and the detector without it: one level, one frame, or frames to average.
    slices : slice or "A:B", optional
        The rows of the detector to take.
    bin : int, optional
        Averages that many rows and columns, so a pixel is that many times as wide. The other
        arguments, but for `shape`, still describe the detector as it recorded.

    Returns
    -------
    Measurement
        Its `weights` leave out views without beam and faulty detectors, and allow for photon noise
        if it shows. Its `notes` name any doubt about the model.

    Examples
    --------
    >>> import numpy as np, gpucs
    >>> disc = 0.05 * (np.hypot(*np.mgrid[-20:28, -24:24]) < 12)
    >>> counts = 5000 * np.exp(-(gpucs.operators.Radon(disc.shape, np.arange(60) / 19) @ disc))
    >>> gpucs.instruments.projections(counts, np.arange(60) / 19, flats=5000, bin=2).shape
    (24, 24)
    """
    options = {"degrees": degrees, "shape": shape, "center": center, "air": air, "rings": rings}
    options |= {"detector_size": detector_size, "source_distance": source_distance}
    options |= {"cone": cone, "center_row": center_row}
    if all(value is None for value in (flats, darks, slices, bin)):
        return tomography.of_line_integrals(data, angles, **options)
    options |= {"angles": angles, "flats": flats, "darks": darks, "slices": slices, "bin": bin}
    data = checks.raw_array("`data`", data)
    given = {name: value for name, value in options.items() if value is not None}
    scan = of_array(in_memory(to_host(data)), "`data`", **given)
    assert isinstance(scan.measure, Model)
    scan = replace(scan, measure=replace(scan.measure, is_heavy=True, device=device_of(data)))
    found = scan.whole() if scan.sliced else scan[0]
    return replace(found, notes=scan.notes + found.notes, shared=False)


def read_series(path: Path, **options: Any) -> Scan:
    """Flats and darks may lie among the views, if they are named."""
    others = [*files_of(options.get("flats")), *files_of(options.get("darks"))]
    files = series.in_order(series.files_of(path, but=others))
    found = Radiographs(Frames.of("it", series.read_series(files)), files=tuple(files))
    return radiographs.scan_of(found, **options)


def of_array(values: Stored, name: str = "it", **options: Any) -> Scan:
    """`values` is (view, row, detector), or one sinogram."""
    found = Radiographs(Frames.of(name, values), sliced=len(values.shape) == 3)
    return radiographs.scan_of(found, **options)
