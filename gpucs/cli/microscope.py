"""`--psf widefield`: the optics, from the flags and from what DATA's file says."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

from gpucs.cli.companions import Place
from gpucs.instruments import widefield
from gpucs.instruments.base import Model
from gpucs.instruments.channels import Each
from gpucs.io.axes import MILLIMETRES, SPACE, Axes
from gpucs.io.tiff_axes import emission_wavelengths

LIGHT = 200, 2000  # nanometres, from ultraviolet to infrared


def with_voxel(arguments: Namespace, axes: Axes) -> Axes:
    """DATA's axes with the steps of --voxel, for the answer to keep."""
    outer = {arguments.stack_axis, arguments.channel_axis}
    if arguments.stack_axis is not None and arguments.channel_axis is not None:
        return axes  # the second counts the axes of a slice
    space = _space(axes, [k % len(axes.shape) for k in outer if k is not None])
    unit = _unit(_wavelengths(arguments, axes)[0])
    if len(space) != len(arguments.voxel) or len(space) > 3 or unit is None:
        return axes
    each = [a._replace(step=axes.step_in("um", a)) if a.name in SPACE else a for a in axes]
    for k, name, step in zip(space, "zyx"[-len(space) :], arguments.voxel, strict=True):
        step *= MILLIMETRES[unit] / MILLIMETRES["um"]
        each[k] = each[k]._replace(name=each[k].name or name, step=step)
    header = dict(axes.header)
    if "ome" in header:
        header["ome"] = [
            {name: v for name, v in image.items() if not name.startswith("PhysicalSize")}
            for image in header["ome"]
        ]
    return replace(axes, each=tuple(each), unit="um", header=header)


def model(
    arguments: Namespace, axes: Axes, outer: list[int], joined: int | None, place: Place, mask: Any
) -> Model:
    """For the part at that place. The channels along the axis `joined` are one problem."""
    wavelengths, space = _wavelengths(arguments, axes), _space(axes, outer)
    voxel, notes = _voxel(arguments, axes, space, wavelengths[0])
    channel = next((k for k in outer if axes.names[k] in ("channel", "colour")), joined)
    count = 1 if channel is None else axes.shape[channel]
    if len(wavelengths) != count:
        raise ValueError(
            f"--wavelength has {len(wavelengths)} value(s), but {arguments.data} has {count} "
            "channel(s). Pass one for each, as in --wavelength 461,525, and name the axes with "
            "--axes if the file does not."
        )
    optics = {"voxel": voxel, "na": arguments.na, "immersion": arguments.immersion}
    picture = tuple(axes.shape[k] for k in space)
    try:
        size = max(widefield.extent(picture, wavelength=each, **optics) for each in wavelengths)
    except ValueError as error:
        raise ValueError(f"No PSF fits {arguments.data}: {error}") from None
    own: Any = wavelengths[0]
    if channel is not None:
        own = Each(wavelengths) if channel == joined else wavelengths[place[channel]]
    given = {"mask": mask, "size": size, "wavelength": own, **optics}
    return Model("widefield", widefield.through_widefield, given, notes=notes)


def _space(axes: Axes, outer: list[int]) -> list[int]:
    in_space = (k for k, axis in enumerate(axes) if axis.name in (None, *SPACE) and axis.size > 1)
    return [k for k in in_space if k not in outer]


def _wavelengths(arguments: Namespace, axes: Axes) -> tuple[float, ...]:
    if not (found := arguments.wavelength or emission_wavelengths(axes)):
        raise ValueError(
            f"--psf widefield needs --wavelength, since {arguments.data} does not say what light "
            "its channels emit."
        )
    return tuple(found)


def _unit(wavelength: float) -> str | None:
    """The one in which that is light."""
    units = ("nm", "um", "mm", "m")
    fits = (u for u in units if LIGHT[0] <= wavelength * MILLIMETRES[u] * 1e6 <= LIGHT[1])
    return next(fits, None)


def _voxel(
    arguments: Namespace, axes: Axes, space: list[int], wavelength: float
) -> tuple[tuple[float, ...], tuple[str, ...]]:
    """In the unit of the wavelength, and any note on it."""
    if arguments.voxel is not None:
        return arguments.voxel, ()
    if (unit := _unit(wavelength)) is None:
        raise ValueError(
            f"--wavelength is {wavelength:g}, which is no light for {arguments.data}; pass it in "
            "nanometres, as in --wavelength 520."
        )
    steps = [axes.step_in(unit, axes.each[k]) for k in space]
    if not all(steps):
        example = ",".join(["300", "100", "100"][-len(space) :])
        raise ValueError(
            f"{arguments.data} does not give its voxel's size, so --psf widefield needs --voxel "
            f"in the unit of the wavelength, as in --voxel {example} --wavelength 520."
        )
    voxel = tuple(float(f"{step:.9g}") for step in steps)
    sides = "x".join(f"{step:.4g}" for step in voxel)
    return voxel, (f"taking the file's voxel of {sides} {unit} for the PSF; `voxel` overrules it",)
