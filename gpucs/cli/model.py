"""From the flags of `gpucs reconstruct` to an instrument's model."""

from argparse import Namespace
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpucs import instruments
from gpucs.backend import CPU, Array, select
from gpucs.cli import microscope, settings
from gpucs.cli.companions import Place, number_or_file, read, suffix_of
from gpucs.cli.devices import chosen
from gpucs.cli.flags import WIDEFIELD, is_store
from gpucs.cli.recording import Recording
from gpucs.instruments import (
    Measurement,
    Scan,
    channels,
    mri,
    optics,
    scans,
    tomography,
    trajectories,
)
from gpucs.instruments.base import Model
from gpucs.instruments.grids import as_mask
from gpucs.io.axes import TIME

Frame = tuple[Place, Array, Any]  # its place, its k-space, and what its contrast depends on
Maps = tuple[Array | None, tuple[str, ...]]  # and any notes on them


def open_scan(arguments: Namespace) -> Scan:
    names = *scans.COILS, *scans.SPOKES, *scans.CT
    options = {name: getattr(arguments, name) for name in names}
    options |= {name: read(arguments, name) for name in ("whiten", "angles")}
    options |= {name: number_or_file(getattr(arguments, name)) for name in ("flats", "darks")}
    scan = instruments.read_scan(arguments.data, **options)
    assert isinstance(scan.measure, Model)
    model = scan.measure
    if not scan.joined and settings.map_sets(arguments) == "auto":  # a store keeps what it had
        model = replace(model, estimates={**model.estimates, "map_sets": "auto"})
    return replace(scan, measure=_on_its_device(model, arguments))


def _on_its_device(model: Model, arguments: Namespace) -> Model:
    """A stack's workers choose their own."""
    if is_store(arguments) or not model.is_heavy:
        return model
    return replace(model, device=select(chosen(arguments)))


class Instrument:
    """What the flags say of how each part of a recording was measured."""

    def __init__(self, recording: Recording) -> None:
        self.recording, self.arguments = recording, recording.arguments
        self.files = {name: read(self.arguments, name) for name in ("matrix", "angles", "whiten")}

    def model(self, place: Place, samples: list[Array], maps: Callable[[], Maps]) -> Model:
        """For the part at that place, or for all slices of a stack.

        `samples` is that part, or a spread of the slices. `maps` gives any that they share.
        """
        channel = self.recording.channel
        if channel is not None:
            channel -= sum(axis < channel for axis in place)
            samples = [part for sample in samples for part in np.moveaxis(sample, channel, 0)]
        model = self._as_given(place, samples[0])
        is_as_released = settings.resumes_format_one(self.arguments)
        if self.arguments.operator == "radon" and not is_as_released:
            model = _tomograph(model, samples)
        elif self.arguments.operator == "fourier" and not is_as_released:
            model = self._scanner(model, samples, maps)
        model = _on_its_device(model, self.arguments)
        if channel is None:
            return model
        lacks_maps = {**model.given, **model.estimates}.get("maps", False) is None
        return channels.joined(model, channel, like_first=lacks_maps or is_as_released)

    def _as_given(self, place: Place, data: Array) -> Model:
        a = self.arguments
        if a.matrix is not None:
            given = {"matrix": self.files["matrix"], "shape": a.shape, "rows": a.rows}
            given["order"] = a.order or "C"
            return Model(
                "single_pixel", instruments.single_pixel, given, notes=self._of_matlab(data)
            )
        if a.operator == "radon":
            given = {name: v for name in tomography.OPTIONS if (v := getattr(a, name)) is not None}
            given["angles"] = tomography.even_steps(self.files["angles"], len(np.atleast_1d(data)))
            return Model("projections", instruments.projections, given)
        given = {"mask": self._own("mask", place)}
        if a.psf == WIDEFIELD:
            axes, outer = self.recording.axes, self.recording.outer
            return microscope.model(a, axes, outer, self.recording.channel, place, given["mask"])
        if a.operator == "blur":
            given |= {"psf": self._own("psf", place)} | ({"clean_psf": True} if a.clean_psf else {})
            older = partial(Model, "blurred", optics.blurred_in_format_one, given)
            return Model("blurred", instruments.blurred, given, format_one=older)
        given["order"] = a.order or "C"
        if a.operator != "fourier":
            given["operator"] = a.operator
            return Model("sampled", _sampled, given, notes=self._of_matlab(data))
        coils = {name: getattr(a, name) for name in ("coil_axis", "estimate", "coils")}
        coils |= {"maps": self._own("maps", place), "whiten": self.files["whiten"]}
        coils |= {"frame_axis": self.recording.frame_axis, "map_sets": a.map_sets}
        if a.trajectory is None:
            notes = self._of_matlab(data)
            return Model(
                "cartesian", instruments.cartesian, given | coils, {}, notes, is_heavy=True
            )
        given = {"trajectory": self._own("trajectory", place), "shape": a.shape}
        given |= {name: v for name in scans.SPOKES if (v := getattr(a, name)) is not None}
        return Model("on_trajectory", instruments.on_trajectory, given | coils, is_heavy=True)

    def _own(self, name: str, place: Place) -> Any:
        companion, channel = self.recording.companions[name], self.recording.channel
        if channel is None:
            return companion.at(place)
        if not companion.varies_along(channel):
            return companion.at(place | {channel: 0})
        count = self.recording.axes.shape[channel]
        return channels.Each(companion.at(place | {channel: k}) for k in range(count))

    def _of_matlab(self, data: Array) -> tuple[str, ...]:
        a, mask = self.arguments, self.recording.companions["mask"].values
        if a.order is not None:
            return ()
        if a.matrix is not None and len(a.shape or ()) > 1 and suffix_of(a.matrix) == ".mat":
            return (
                "MATLAB numbers pixels by columns; if the picture is transposed, pass --order F",
            )
        is_listed = mask is not None and np.squeeze(mask).ndim > 1 and data.size % mask.size > 0
        if is_listed and ".mat" in map(suffix_of, (a.data, a.mask)):
            return (
                "MATLAB picks values down the columns; if the picture is wrong, pass --order F",
            )
        return ()

    def _scanner(self, model: Model, samples: list[Array], maps: Callable[[], Maps]) -> Model:
        estimates: dict[str, Any] = {"coil_axis": self._coil_axis()}
        notes = model.notes
        if settings.map_sets(self.arguments) == "auto":
            estimates["map_sets"] = "auto"
        if self.arguments.trajectory is not None:
            estimates["shape"] = self._shape() if self.recording.outer else self.arguments.shape
        elif estimates["coil_axis"] is None:
            mask = model.given["mask"]
            mask = None if mask is None else as_mask(mask[0] if isinstance(mask, tuple) else mask)
            lit = [sample for sample in samples if sample.any()] or samples
            guesses = Counter(mri.guess_coil_axis(sample, mask) for sample in lit)
            estimates["coil_axis"] = axis = guesses.most_common(1)[0][0]
            notes += mri.coil_axis_notes(samples[0].shape, mask, axis)
        if self.arguments.maps is None:
            estimates["maps"], more = maps()
            notes += more
        return replace(model, estimates=estimates, notes=notes)

    def _coil_axis(self) -> int | str | None:
        """The user's, or else the file's."""
        inner = self.recording.inner
        given, recording = self.arguments.coil_axis, self.recording
        if isinstance(given, int) and recording.is_barts:
            given %= len(recording.axes.shape)
            return given - sum(axis < given for axis in recording.outer)
        if given is not None or not recording.is_barts:
            return given
        if "coil" in inner.without_ones().names:
            return inner.names.index("coil")
        return "none" if self.arguments.trajectory is None else None

    def _shape(self) -> Any:
        """One grid for the trajectories of all the frames."""
        if self.arguments.shape is not None:
            return self.arguments.shape
        path, sizes = self.recording.companions["trajectory"], self.recording.axes.shape
        outer = [axis for axis in self.recording.outer if path.varies_along(axis)]
        first = dict.fromkeys(self.recording.outer, 0)
        places = (
            first | dict(zip(outer, k, strict=True)) for k in np.ndindex(*(sizes[k] for k in outer))
        )
        coords = [trajectories.coordinates(path.at(place), None) for place in places]
        return trajectories.least_shape(np.vstack([c.reshape(-1, c.shape[-1]) for c in coords]))

    def shared_maps(self, frames: list[Frame]) -> Maps:
        """For the echoes, phases and other parts of one slice of a BART file."""
        a, axis, time = self.arguments, self._coil_axis(), self.recording.frame_axis
        if len(frames) < 2 or not self.recording.is_barts or axis == "none":
            return None, ()
        places, kspace, contrasts = map(list, zip(*frames, strict=True))
        companion = self.recording.companions["mask" if a.trajectory is None else "trajectory"]
        own = [companion.at(place) for place in places]
        device = CPU if is_store(a) else select(chosen(a))  # a cluster may have the only GPUs
        options: dict[str, Any] = {"coil_axis": axis, "frame_axis": time, "device": device}
        options |= {"method": a.estimate, "map_sets": settings.map_sets(a)}
        if a.trajectory is None:
            return mri.shared_maps(kspace, own, contrasts, **options)
        options |= {"shape": self._shape(), "correct_delays": bool(a.correct_delays)}
        return trajectories.shared_maps(kspace, own, contrasts, **options)


def contrast(place: Place, names: tuple[str | None, ...]) -> tuple[int, ...]:
    """What tells a frame from those that it can be averaged with."""
    return tuple(index for axis, index in place.items() if names[axis] not in (*TIME, "average"))


def _sampled(data: Array, operator: str, mask: Any, order: str) -> Measurement:
    """The transform of a black colour or frame is all zeros, which were measured all the same."""
    if mask is None and operator != "identity" and not data.any():
        mask = np.ones(data.shape, bool)
    return instruments.sampled(data, operator, mask=mask, order=order)


def _tomograph(model: Model, samples: list[Array]) -> Model:
    given = model.given
    may_differ = len(samples) > 1 and given.get("center") == "auto"
    if may_differ and not tomography.share_an_axis(samples, given["angles"], given["degrees"]):
        note = "the slices turn about different axes, so each finds its own"
        return replace(model, notes=(note,))
    return tomography.tomograph(samples, **given)
