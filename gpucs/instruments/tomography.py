"""CT: a sinogram and its geometry."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array, Shape, device_of, to_host
from gpucs.instruments import cones, ct_doubts, sinograms
from gpucs.instruments.base import Measurement, Model, listed, spread
from gpucs.instruments.rings import offsets
from gpucs.instruments.rotation import AxisNotFound, filled_mean, find_axis
from gpucs.operators import ConeBeam, Radon
from gpucs.operators.geometry import Geometry, radians

BEAM = "center", "detector_size", "source_distance"
OPTIONS = "angles", "degrees", "shape", *BEAM, "air", "rings", *cones.OPTIONS
NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
EVEN_STEPS = re.compile(f"({NUMBER}):({NUMBER})")
NOTHING = "`data` holds only NaN: it had no beam, or nothing was measured."
LARGEST_ANGLE = 1e12  # beyond which rounding leaves no direction
ONE_AXIS = 3.0  # detectors, within which the slices of one scan show their axis


def of_line_integrals(data: Any, angles: Any, **options: Any) -> Measurement:
    """`data` is (view, detector) or (view, slice, detector). See `tomograph` for the rest."""
    data = checks.array("`data`", data, finite=False)
    model = tomograph([to_host(data)], angles, **options)
    found = sinogram(data, **{**model.given, **model.estimates}, mend=False)
    is_fitted = options.get("center") == "auto" or options.get("air") or options.get("rings")
    return replace(found, notes=model.notes + found.notes, shared=found.shared and not is_fitted)


def tomograph(
    samples: list[Array],
    angles: Any,
    *,
    degrees: bool = False,
    shape: Any = None,
    center: float | str | None = None,
    air: int | None = None,
    rings: bool = False,
    cone: bool = False,
    center_row: float | None = None,
    counted: bool = False,
    binned: int = 1,
    taken: list[Array] | None = None,
    **beam: Any,
) -> Model:
    """How to measure each slice of a scan, from `samples` of it: one sinogram or a few.

    `counted` says that they were computed from the instrument's own counts, and `binned` how many
    of its detectors make one of theirs. If only some slices are `taken`, those are samples of them.
    """
    samples = [np.atleast_1d(checks.array("`data`", data, finite=False)) for data in samples]
    angles = view_angles(angles, degrees, len(samples[0]))
    some = np.hstack([_some_rows(data, angles) for data in samples])
    if not some.size:
        raise ValueError(NOTHING)
    if is_wanted := isinstance(center, str):
        checks.choice("`center`", center, ("auto",))
    fixed = None if isinstance(center, str) else center
    geometry = Geometry.checked(angles, some.shape[-1], fixed, **beam)
    of_cone, shape = cones.split_options(cone, center_row, shape, beam)
    given = {
        **of_cone,
        "angles": angles,
        "center": fixed,
        "shape": shape,
        "air": air,
        "counted": counted,
        **beam,
    }
    if checks.flag("`rings`", rings):  # a store records whatever is given
        given["rings"] = True

    blank = sinograms.blank_views(some)
    some[blank] = np.nan
    peak = float(np.nanquantile(abs(some), 0.99))
    some[sinograms.zingers(some, peak)] = np.nan
    notes = [] if counted else [*ct_doubts.of_layout(samples[0], geometry)]
    notes = notes or [
        *ct_doubts.of_values(mean := filled_mean(some)),
        *ct_doubts.of_turn(mean, geometry),
    ]
    if is_wanted:
        try:
            geometry = replace(geometry, center=_axis(some, geometry, peak))
        except AxisNotFound as error:
            raise ValueError(" Note that ".join([str(error), *notes])) from None

    views, seeing = _mean_views(some, geometry, peak)
    of_axis = [*(_axis_note if is_wanted else ct_doubts.of_axis)(views, seeing, binned)]
    views = _levelled(views, geometry, air)
    plane = _plane(shape, geometry, widen=counted and _is_offset(views, seeing))
    if taken and np.isfinite(taken).any():  # what reaches past the grid elsewhere does no harm
        some = np.hstack([_some_rows(data, angles) for data in taken])
        some[blank] = np.nan
        views, seeing = _mean_views(some, geometry, peak)
        views = _levelled(views, geometry, air)
    if not notes:  # else these would follow from the same cause
        notes = [*of_axis, *ct_doubts.of_field(views, seeing, plane, levelled=air is not None)]
    elif is_wanted:
        notes += of_axis
    estimates = {"center": geometry.center, "shape": plane, "blank_views": blank, "peak": peak}
    estimates["photon_noise"] = counted or sinograms.has_photon_noise(some)
    estimates["binned"] = binned
    return Model("sinogram", sinogram, given, estimates, tuple(notes), is_heavy=rings)


def sinogram(
    data: Any,
    *,
    angles: Array,
    shape: Any,
    air: int | None,
    blank_views: list[int],
    peak: float,
    photon_noise: bool,
    counted: bool,
    rings: bool = False,
    cone: bool = False,
    center_row: float | None = None,
    depth: int | None = None,
    binned: int = 1,
    mend: bool = True,
    **beam: Any,
) -> Measurement:
    """Faulty measurements leave A and b if they are to `mend`, and else get a weight of zero.

    They are looked for on the host. b and the weights are on the device of `data`.
    """
    given = checks.array("`data`", data, finite=False)
    data, device = to_host(given), device_of(given)
    known = ~np.isnan(data)
    if not known.any():
        raise ValueError(NOTHING)
    A: Radon | ConeBeam
    box: tuple[slice, ...] = ()
    if cone:
        edges = data[:, 0], data[:, -1]
        A, box = cones.projector(data.shape, shape, angles, center_row, depth, edges, peak, **beam)
    else:
        A = Radon((*data.shape[1:-1], *shape), angles, data.shape[-1], **beam)
    rows = data.real.reshape(len(data), -1, data.shape[-1])
    if data.ndim == 2 and not counted:  # a stack of sinograms may be of several scans
        blank_views = sorted({*blank_views, *sinograms.blank_views(rows)})
    is_blank = np.isin(np.arange(len(data)), blank_views)
    faulty = sinograms.faulty_detectors(rows[~is_blank], A.geometry, peak)
    struck = sinograms.zingers(rows, peak) & ~is_blank[:, None, None]
    sound = ~(is_blank[:, None, None] | faulty | struck).reshape(data.shape)
    b = _levelled(data, A.geometry, air)
    known &= ~np.isnan(b)
    if rings:
        with device.active():
            usable = (known & sound).reshape(rows.shape)
            real = (given if air is None else device.put(b)).real.reshape(rows.shape)
            b = b - offsets(real, usable).reshape(b.shape[1:])

    cure = "leaving out" if mend else "its `weights` leave out"
    notes = []
    if missing := np.count_nonzero(~known & sound):
        notes.append(f"leaving out {missing} measurements that are missing or dead")
    if blank_views:
        notes.append(f"{cure} view(s) {listed(blank_views)}, which had no beam or are blank")
    if struck.any():
        notes.append(f"{cure} {np.count_nonzero(struck)} zinger(s), far brighter than the beam")
    if faulty.any():
        columns = listed(binned * np.flatnonzero(faulty.any(axis=0)))
        kind = "column(s)" if binned == 1 else "bin(s) from column"
        notes.append(f"{cure} faulty detector {kind} {columns}")

    def pick(values: Array, checked: bool = True) -> Array:
        return checks.fit("`data`", values, data.shape, "the sinogram")

    def weigh() -> Array | None:
        if photon_noise:  # the variance of a line integral is one over its count
            return device.put(np.where(sound, np.exp(-np.maximum(b.real, 0)), 0))
        return None if mend or sound.all() else device.put(sound.astype(b.real.dtype))

    keep = known & sound if mend else known
    there = given if b is data else device.put(b)
    found = Measurement(A, there, pick, tuple(notes), box, bool(keep.all()), weigh=weigh)
    return found.where(keep)


def share_an_axis(samples: list[Array], angles: Any, degrees: bool) -> bool:
    """Whether these sinograms may be slices of one scan."""
    found = []
    for data in (data for data in samples if data.ndim > 1):
        with suppress(ValueError):  # a fault in one is named when it is measured
            found.append(find_axis(data.real, view_angles(angles, degrees, len(data)), sure=True))
    return not found or bool(np.ptp(found) < ONE_AXIS)


def view_angles(angles: Any, degrees: bool, count: int) -> Array:
    """In radians. "START:STOP" is `count` even steps, that end one short of STOP."""
    angles = to_host(checks.array("`angles`", even_steps(angles, count)))
    if (largest := abs(angles).max()) > LARGEST_ANGLE:
        raise ValueError(f"`angles` reaches {largest:.3g}, which is no angle; check the values.")
    cure = "Pass radians, or `degrees`"
    angles = radians("`angles`", np.radians(angles % 360) if degrees else angles, cure)
    if len(angles) > 1 and np.allclose(np.exp(1j * angles), np.exp(1j * angles[0]), 0, 1e-9):
        raise ValueError(
            f"All {len(angles)} `angles` are the same, so the views show nothing of the depth. "
            "Pass each view's own angle, or a range such as `angles=0:180` with `degrees`."
        )
    return angles


def even_steps(angles: Any, count: int) -> Any:
    if isinstance(angles, str) and (span := EVEN_STEPS.fullmatch(angles)):
        ends = checks.array("`angles`", [float(span[1]), float(span[2])])
        return np.linspace(ends[0], ends[1], count, endpoint=False)
    return angles


def _mean_views(some: Array, geometry: Geometry, peak: float) -> tuple[Array, Geometry]:
    """One sinogram without holes, and the geometry of the views that it has."""
    views = filled_mean(_without(some, sinograms.faulty_detectors(some, geometry, peak)))
    seen = ~np.isnan(views).any(axis=1)
    return views[seen], replace(geometry, angles=geometry.angles[seen])


def _some_rows(data: Array, angles: Array) -> Array:
    """A copy of a spread of the rows that hold anything, as (view, slice, detector)."""
    if data.ndim not in (2, 3) or len(data) != len(angles) or _is_transposed(data):
        hint = " It seems transposed." if len(angles) in data.shape[1:] else ""
        raise ValueError(
            f"`data` has shape {data.shape}, which does not fit {len(angles)} `angles`. A sinogram "
            f"is (view, detector) or (view, slice, detector).{hint}"
        )
    rows = data.real.reshape(len(data), -1, data.shape[-1])
    live = np.flatnonzero(np.isfinite(rows).any(axis=(0, 2)))
    some = rows[:, live[spread(len(live))] if live.size else live].astype(float)
    return np.where(np.isfinite(some), some, np.nan)


def _is_transposed(data: Array) -> bool:
    """Where its shape cannot tell."""
    if data.ndim != 2 or data.shape[0] != data.shape[1]:
        return False
    return bool(
        np.nansum(data, axis=1).std() > ct_doubts.STEADIER * np.nansum(data, axis=0).std() > 0
    )


def _axis(some: Array, geometry: Geometry, peak: float) -> float:
    """A faulty detector mirrors itself, but which stripes are faults depends on the axis."""
    with suppress(AxisNotFound):  # a wire on the axis may be all there is
        smooth = _without(some, sinograms.stripes(some, geometry, peak) != 0)
        geometry = replace(geometry, center=find_axis(smooth, geometry.angles))
        some = _without(some, sinograms.faulty_detectors(some, geometry, peak))
    return find_axis(some, geometry.angles)


def _axis_note(views: Array, geometry: Geometry, binned: int) -> Iterator[str]:
    rough = ""
    try:
        find_axis(views, geometry.angles, sure=True)
    except AxisNotFound:
        rough = ", roughly, since the air is not clean"
    center = ct_doubts.as_recorded(geometry.center, binned)
    yield f"taking detector {center:.2f} for the rotation axis{rough}; `center` overrules it"


def _without(sinogram: Array, detectors: Array) -> Array:
    return np.where(detectors, np.nan, sinogram)


def _is_offset(views: Array, geometry: Geometry) -> bool:
    """Whether a full turn shows more than a grid as wide as the detector would hold."""
    side = math.ceil(geometry.detectors * geometry.detector_size)
    return geometry.is_full_turn and ct_doubts.overflows(views, geometry, (side, side))


def _plane(shape: Any, geometry: Geometry, widen: bool) -> Shape:
    width = geometry.detectors * geometry.detector_size
    if width < 1 < geometry.detectors:
        raise ValueError(
            f"`detector_size` is {geometry.detector_size:g}, so all {geometry.detectors} detectors "
            "together are narrower than a pixel. Pass a detector's width in pixels."
        )
    side = math.ceil(width)
    geometry.require_sight_of(
        plane := checks.shape("`shape`", (side, side) if shape is None else shape)
    )
    if len(plane) != 2:
        raise ValueError(f"`shape` is {plane}; pass that of one slice, such as {side}x{side}.")
    if geometry.detector_size > math.hypot(*plane):
        raise ValueError(
            f"`detector_size` is {geometry.detector_size:g}, so one detector is wider than the "
            f"whole grid of {plane[0]}x{plane[1]}. Pass a detector's width in pixels."
        )
    return (ct_doubts.field_of_view(geometry),) * 2 if widen and shape is None else plane


def _levelled(data: Array, geometry: Geometry, air: int | None) -> Array:
    """Less each row's mean over `air` detectors at each edge, but for an edge near the axis."""
    if air is None:
        return data
    count = geometry.detectors
    if 2 * (air := checks.count("`air`", air)) >= count:
        raise ValueError(
            f"`air` is {air}, which at both edges is all {count} detectors; pass fewer."
        )
    left = range(air) if geometry.center >= ct_doubts.OFFSET * count else []
    right = (
        range(count - air, count) if count - 1 - geometry.center >= ct_doubts.OFFSET * count else []
    )
    with sinograms.allowing_nan():
        return data - np.nanmean(data[..., [*left, *right]], axis=-1, keepdims=True)
