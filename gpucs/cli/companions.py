"""The files that go with DATA, such as a mask, maps or a PSF, and each part's share of them."""

import math
from argparse import Namespace
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.cli.flags import WIDEFIELD
from gpucs.cli.outcome import say
from gpucs.instruments.tomography import EVEN_STEPS
from gpucs.io.axes import SPACE, Axes
from gpucs.io.reading import describe, locate
from gpucs.io.tiff_axes import channel_names

BRIGHTNESS = np.array([299, 587, 114])  # of red, green and blue
GREY = "mask", "psf"  # of which a colour picture stands for its brightness
NUMBERS = "weights", "background"  # that may be one number for all
SAME_STEP = 0.05  # the share by which two files' voxels may differ

Place = dict[int, int]  # an index along some axes of DATA


class Companion:
    """It varies along those `outer` axes of DATA that it has too, by their place or their name."""

    def __init__(self, arguments: Namespace, flag: str, data: Axes, outer: list[int]) -> None:
        self.values, axes = _read(arguments, flag)
        self.flag, self.axes = flag, axes
        self.along: dict[int, int] = {}  # its own axis, for an axis of DATA
        if axes is None:
            return
        own_names, wanted = channel_names(axes), channel_names(data)
        if wanted and own_names != wanted and set(wanted) <= set(own_names):
            order = [own_names.index(name) for name in wanted]
            self.values = self.values.take(order, axes.names.index("channel"))
        if "bart" in axes.header and "bart" in data.header:  # which leaves out trailing ones
            self.values = self.values.reshape(
                *axes.shape, *[1] * (len(data.shape) - len(axes.shape))
            )
        shape = self.values.shape
        if len(shape) == len(data.shape) and all(shape[k] in (1, data.shape[k]) for k in outer):
            self.along = {k: k for k in outer}
        else:
            own = {axis[:2]: k for k, axis in enumerate(axes) if axis.name}
            self.along = {k: own[data.each[k][:2]] for k in outer if data.each[k][:2] in own}

    def compare_steps_with(self, data: Axes) -> None:
        """Say so if both files give a voxel, and the two differ."""
        for own in self.axes or ():
            theirs = next((a for a in data if a.name == own.name and a.name in SPACE), None)
            if self.axes is None or theirs is None or own.size == 1:
                continue
            steps = self.axes.step_in("um", own), data.step_in("um", theirs)
            if steps[0] and steps[1] and not math.isclose(steps[0], steps[1], rel_tol=SAME_STEP):
                return say(
                    f"--{self.flag} has steps of {steps[0]:.3g} µm along {own.name}, but DATA of "
                    f"{steps[1]:.3g}; they are taken to be the same, so resample it if they are not"
                )

    def varies_along(self, axis: int) -> bool:
        return axis in self.along and self.values.shape[self.along[axis]] > 1

    def at(self, place: Place) -> Any:
        key = {
            self.along[k]: place[k] if self.varies_along(k) else 0
            for k in self.along.keys() & place
        }
        return part_of(self.values, key) if key else self.values


def part_of(values: Any, place: Place) -> Any:
    return values[tuple(place.get(k, slice(None)) for k in range(len(values.shape)))]


def read(arguments: Namespace, flag: str) -> Any:
    """The array in the file that a flag names, or the flag's value if it names none."""
    return _read(arguments, flag)[0]


def number_or_file(source: str | None) -> float | str | None:
    try:
        return source and float(source)
    except ValueError:
        return source


def _read(arguments: Namespace, flag: str) -> tuple[Any, Axes | None]:
    source = getattr(arguments, flag)
    if not isinstance(source, str) or (flag == "angles" and EVEN_STEPS.fullmatch(source)):
        return source, None
    if (flag, source) == ("psf", WIDEFIELD):
        return source, None
    if flag in NUMBERS and (source == "auto" or not isinstance(number_or_file(source), str)):
        return number_or_file(source), None
    file = describe(source, arguments.decimal)
    if file.shown and (flag in GREY or file.shown.colour == file.colour):
        file = file.shown
    if flag == "matrix":  # which may be sparse
        return file[...], None
    values = checks.raw_array(f"--{flag}", file[...])
    if flag in GREY and file.colour:
        return values @ BRIGHTNESS, file.axes.but(file.axes.each[:-1])
    return values, file.axes


def suffix_of(source: str) -> str:
    return locate(source)[0].suffix.lower()
