"""An array of measurements: which of its axes are one problem, and which are solved apart."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

from gpucs import checks
from gpucs.cli import microscope, settings
from gpucs.cli.companions import Companion
from gpucs.cli.flags import WIDEFIELD
from gpucs.io import bart, tiff_axes
from gpucs.io.axes import SPACE, TIME, Axes, Axis
from gpucs.io.reading import describe
from gpucs.io.stored import Stored

COMPANIONS = "mask", "maps", "trajectory", "psf", "weights", "background"
KSPACE = {"X": "x", "Y": "y", "Z": "z", "C": "coil", "E": "echo", "T": "time", "S": "slice"}
RESTORING = "identity", "blur"  # the operators whose x is on the grid and the scale of DATA


def opened(arguments: Namespace) -> Stored:
    """DATA, with the names of its axes where they mean something to its operator."""
    data = describe(arguments.data, arguments.decimal)
    # Flags that name an axis mean it as it is stored.
    by_axes = arguments.stack_axis is not None or arguments.channel_axis not in (None, -1, 2)
    if data.shown and not (by_axes and data.shown.colour != data.colour):
        data = data.shown
    if data.unit_range and arguments.noise == "poisson":
        raise ValueError(
            "--noise poisson needs counts, but a PNG or JPEG is read as values from 0 to 1. Save "
            "the counts as .tif or .npy."
        )
    heeded = ("fourier",) if "bart" in data.axes.header else RESTORING
    if arguments.axes is not None:
        relabel = _as_barts if arguments.operator == "fourier" else _relabelled
        data = replace(data, named=relabel(data.axes, arguments.axes))
    elif arguments.operator not in heeded or settings.resumes_format_one(arguments):
        data = replace(data, named=None)
    if arguments.voxel is not None:
        return replace(data, named=microscope.with_voxel(arguments, data.axes))
    return data


def _as_barts(axes: Axes, letters: str) -> Axes:
    """Named k-space follows the rules of a BART file."""
    names = [KSPACE.get(letter) for letter in letters.upper()]
    if None in names or len(set(names)) != len(names) or len(names) != len(axes.shape):
        raise ValueError(
            f"--axes is {letters}, but DATA has shape {axes.shape}. Give each axis its own letter "
            "of X, Y and Z for k-space, C for coils, E for echoes, T for time and S for slices."
        )
    space = iter(SPACE)  # so that the answer keeps their order
    names = [next(space) if name in SPACE[:3] else name for name in names]
    return Axes(tuple(map(Axis, names, axes.shape)), header={"bart": True})


def _relabelled(axes: Axes, letters: str) -> Axes:
    names = [tiff_axes.NAMES.get(letter) for letter in letters.upper()]
    names += ["colour"] if axes.names[-1] == "colour" and "sample" not in names else []
    if None in names or len(set(names)) != len(names) or len(names) != len(axes.shape):
        raise ValueError(
            f"--axes is {letters}, but DATA has shape {axes.shape}. Give each axis its own letter "
            "of T for time, Z, C for channels, Y and X."
        )
    steps: dict[str | None, Any] = {"z": axes.header.get("unused depth")} | {
        axis.name: axis.step for axis in axes
    }
    each = (Axis(name, size, steps.get(name)) for name, size in zip(names, axes.shape, strict=True))
    return replace(axes.but(each), header={k: v for k, v in axes.header.items() if k != "bart"})


class Recording:
    """`axes` are those of DATA, or of one slice of a stack.

    The parts along the axes `apart` are problems of their own. Those along `channel` are measured
    one by one, but are one problem. In k-space, so are the frames along the axis `time`.
    """

    def __init__(self, arguments: Namespace, axes: Axes) -> None:
        self.arguments, self.axes, self.channel = arguments, axes, None
        if (axis := arguments.channel_axis) is not None:
            self.channel = checks.axis("--channel-axis", axis, axes.shape, "one image's DATA")
            if axes.names[-1] == "colour" and self.channel != len(axes.shape) - 1:
                raise ValueError(
                    "DATA is a colour picture, whose channels are last: --channel-axis -1."
                )
        self.is_barts = "bart" in axes.header
        self.apart = self._axes_apart()
        self.outer = [k for k in range(len(axes.shape)) if k in self.apart or k == self.channel]
        self.companions = {
            name: Companion(arguments, name, axes, self.outer) for name in COMPANIONS
        }
        self.time = self._axis_of_frames()
        self.apart, self.outer = (
            [k for k in v if k != self.time] for v in (self.apart, self.outer)
        )
        self.companions["psf"].compare_steps_with(axes)

    @property
    def inner(self) -> Axes:
        """The axes of one channel of one part."""
        return self.axes.but(axis for k, axis in enumerate(self.axes) if k not in self.outer)

    @property
    def frame_axis(self) -> int | None:
        """That of time, in one part."""
        return None if self.time is None else self.time - sum(k < self.time for k in self.outer)

    def _axis_of_frames(self) -> int | None:
        """Frames of k-space are one problem, unless each has maps of its own."""
        axis = next((k for k in self.apart if self.axes.names[k] == "time"), None)
        if axis is None or not self.is_barts or not settings.joins_frames(self.arguments):
            return None
        return None if self.companions["maps"].varies_along(axis) else axis

    def _axes_apart(self) -> list[int]:
        arguments = self.arguments
        free = {k: a.name for k, a in enumerate(self.axes) if a.size > 1 and k != self.channel}
        if self.is_barts:  # only its first three dimensions are k-space
            given = arguments.coil_axis
            coils = given % len(self.axes.shape) if isinstance(given, int) else None
            within = bart.DIMENSIONS[: bart.COIL_AXIS + 1]
            return [k for k, name in free.items() if name not in within and k != coils]
        colours = [k for k, name in free.items() if name == "colour"]
        others = [k for k, name in free.items() if name not in (None, "colour", *SPACE)]
        if arguments.operator == "blur":
            return sorted(colours + self._unblurred(others, len(free) - len(colours)))
        if len(arguments.spacing or ()) == len(free) - len(colours):  # it says how each is tied
            return colours
        return sorted(colours + [k for k in others if free[k] not in TIME])

    def _unblurred(self, others: list[int], count: int) -> list[int]:
        """Light spreads in space alone. `count` is that of all the axes, in space or not."""
        if self.arguments.psf == WIDEFIELD:
            return others
        psf = describe(self.arguments.psf, self.arguments.decimal)
        shape = checks.without_ones(psf.shape[:-1] if psf.colour else psf.shape)
        wanted = count - len(others)
        own = sum(self.axes.each[k].size in shape for k in [*others, self.channel] if k is not None)
        if len(shape) - own <= wanted or not others:
            return others
        if len(shape) == count and all(self.axes.names[k] in TIME for k in others):
            return []  # depth is often saved as time, and `mention_spacing` names it
        names = " and ".join(str(self.axes.names[k]) for k in others)
        raise ValueError(
            f"--psf has shape {psf.shape}, but DATA has only {wanted} axes in space, beside its "
            f"{names} axis. Pass a PSF for one plane. If that axis is really depth, say so with "
            "--axes, as in --axes ZYX."
        )
