"""What every instrument gives."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import CPU, Array, Device, Shape, cast, device_of, to_host
from gpucs.io.axes import Axes
from gpucs.io.stored import Stored
from gpucs.operators import Operator
from gpucs.priors.named.base import Regulariser

SPREAD = 5  # slices, from which something is decided for a whole scan


@dataclass(frozen=True)
class Measurement:
    """What an instrument measured: the `A` and `b` for a call such as `gpucs.tv`.

    The functions of `gpucs.instruments` make one. `picture(x)` turns the answer into the image.

    Parameters
    ----------
    A : operator
        From x to its measurements.
    b : array
        The measurements.
    pick : callable
        Gives the measured entries of other data in the same layout. With `checked=False` it takes
        anything of that layout, such as weights.
    notes : tuple of str
        What was guessed, what is in doubt, and how to overrule it.
    box : tuple of slice
        Where the picture lies in x, if x has a margin.
    shared : bool
        Whether A serves other data of this layout too.
    weigh : callable, optional
        Computes `weights`.
    sets : array, optional
        In MRI, the size of each set's coil sensitivities, if the first axis of x is those sets.
    time_step : callable, optional
        Computes the step in time of `spacing`, if x has frames.

    Attributes
    ----------
    weights : array or None
        Those that suit the instrument, such as density compensation. None means equal ones.
    spacing : tuple of float or None
        What `gpucs.tv` needs where x has frames or sets of maps.

    Examples
    --------
    >>> import numpy as np, gpucs
    >>> found = gpucs.instruments.blurred(np.eye(8), np.ones((3, 3)))
    >>> x = gpucs.tv(found.A, found.b, 0.1, weights=found.weights, spacing=found.spacing).x
    >>> x.shape, found.picture(x).shape
    ((10, 10), (8, 8))
    """

    A: Operator
    b: Array = field(repr=False)
    pick: Callable[..., Array] = field(repr=False)
    notes: tuple[str, ...] = ()
    box: tuple[slice, ...] = ()  # of the picture within x
    shared: bool = True  # whether A serves other data of this layout too
    weigh: Callable[[], Array | None] | None = field(default=None, repr=False)

    sets: Array | None = field(default=None, repr=False)  # the size of each set's maps, on the host
    time_step: Callable[[], float] | None = field(default=None, repr=False)  # if x has frames

    @cached_property
    def spacing(self) -> tuple[float, ...] | None:
        return self._spacing_for(None)

    def _spacing_for(self, given: Any) -> Any:
        """`given` is None, or the steps of the picture, perhaps without that in time."""
        if self.sets is None and self.time_step is None:
            return given
        in_space = len(self.shape) - (self.time_step is not None)
        steps = (1.0,) * in_space if given is None else tuple(given)
        if self.time_step is not None and len(steps) == in_space:
            steps = (self.time_step() * min(steps), *steps)
        return (
            (math.inf, *steps) if self.sets is not None and len(steps) == len(self.shape) else steps
        )

    def spaced(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """The `options` of `gpucs.tv` or `gpucs.solve`, with a step for each axis of x.

        For `solve`, the steps and any channel axis go to the parts of the prior that have none.
        """
        given = options.get("spacing")
        steps = self.spacing if given is None else self._spacing_for(given)
        spaced = {**options} if steps is None else {**options, "spacing": steps}
        if isinstance(prior := spaced.get("prior"), Regulariser):
            axes = {name: spaced.pop(name, None) for name in ("spacing", "channel_axis")}
            spaced["prior"] = prior.with_defaults(**axes)
        return spaced

    @cached_property
    def weights(self) -> Array | None:
        return None if self.weigh is None else self.weigh()

    @property
    def shape(self) -> Shape:
        """That of the picture."""
        whole = self.A.ishape if self.sets is None else self.A.ishape[1:]
        box = *self.box, *[slice(None)] * len(whole)
        return tuple(len(range(n)[part]) for n, part in zip(whole, box, strict=False))

    def picture(self, x: Array) -> Array:
        """x without its margin, and with any sets of maps joined."""
        if self.sets is None:
            return x[self.box]
        with (device := device_of(x)).active():  # their root sum of squares, in the first's phase
            sizes, first = device.put(cast(self.sets, abs(x[0]).dtype)), x[0] + (x[0] == 0)
            total = sum(abs(x[k] * sizes[k]) ** 2 for k in range(len(x))) ** 0.5
            return (total * (first / abs(first)))[self.box]

    def where(self, keep: Array) -> "Measurement":
        """Only the measurements where `keep`, on the host and in the shape of b, is true."""
        if keep.all():
            return self

        def pick(values: Array, checked: bool = True) -> Array:
            return where_true(self.pick(values, checked), keep)

        def weigh() -> Array | None:
            return None if self.weights is None else where_true(self.weights, keep)

        A, b = self.A.rows(keep.reshape(-1)), where_true(self.b, keep)
        return replace(self, A=A, b=b, pick=pick, weigh=weigh)

    def fitted(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """The `options` of a call, with their weights and their background in the shape of b.

        Either may be laid out as the data. `weights="auto"` stands for the instrument's own.
        """
        options = dict(options)
        for name in ("weights", "background"):
            if isinstance(value := options.get(name, 0), str):
                checks.choice(f"`{name}`", value, ("auto",) if name == "weights" else ())
                options[name] = None if options.get("noise") == "poisson" else self.weights
            elif np.ndim(value):
                options[name] = self._in_the_shape_of_b(name, checks.raw_array(f"`{name}`", value))
        return options

    def _in_the_shape_of_b(self, name: str, values: Array) -> Any:
        if values.size == 1:
            return values.item()
        try:
            return self.pick(values, checked=False)
        except ValueError:
            if checks.agree(values.shape, self.b.shape):
                return values
        raise ValueError(
            f"`{name}` has shape {values.shape}; lay it out as one image's `data`, or as the "
            f"measured values, {self.b.shape}."
        )

    def residual(self, x: Array, options: Mapping[str, Any]) -> tuple[float, float]:
        """‖Ax − b‖ and ‖b‖, with any background, over what the `fitted` options do not drop."""
        b = to_host(self.b).reshape(-1).astype(np.result_type(self.b.dtype, float))
        seen = to_host(self.A @ x.reshape(self.A.ishape)).reshape(-1)
        seen = seen + np.ravel(to_host(options.get("background", 0)))
        if (weights := options.get("weights")) is not None:
            kept = np.broadcast_to(np.ravel(to_host(weights)) > 0, b.shape)
            b, seen = b[kept], seen[kept]
        return float(np.linalg.norm(seen - b)), float(np.linalg.norm(b))


@dataclass(frozen=True, eq=False)
class Model:
    """How each slice of a scan is measured: by `function`, with these arguments.

    `given` come from the user or the file, and `estimates` from the data of the whole scan. A store
    records the first and keeps the second, under a `name` that no release may change.
    """

    name: str
    function: Callable[..., Measurement] = field(repr=False)
    given: Mapping[str, Any] = field(repr=False)
    estimates: Mapping[str, Any] = field(default_factory=dict, repr=False)
    notes: tuple[str, ...] = ()
    format_one: Callable[[], "Model"] | None = field(default=None, repr=False)  # if it differs
    is_heavy: bool = False  # whether measuring is work enough for a GPU
    device: Device = CPU  # that does such work

    def __call__(self, data: Array) -> Measurement:
        if self.is_heavy and self.device != CPU:
            data = self.device.put(data)
        return self.function(data, **{**self.given, **self.estimates})


@dataclass(frozen=True)
class Slices(Stored):
    """A scan's data, with the slices on its first axis, and what a store needs to know of it."""

    raw: Callable[[int], Array] | None = None  # what a slice is computed from, with any rounding
    format_one: Callable[[], Stored] | None = None  # the slices as a store of that format has them


@dataclass(frozen=True)
class Scan:
    """The slices of an instrument's file, from `read_scan`.

    `scan[k]` reads one slice and gives its `Measurement`, and iterating gives them all.
    `solve_stack(scan.measure, scan.data, ...)` solves them in parallel.

    Parameters
    ----------
    data : lazy array
        With the slices on its first axis. Indexing reads them.
    measure : callable
        From the data of a slice to its `Measurement`.
    voxel : tuple of float, optional
        Its size in millimetres, along the axes of a slice and then across slices.
    joined : bool
        Whether the slices make one volume, which `whole()` measures.
    notes : tuple of str
        What was guessed or is in doubt for the whole scan.
    sliced : bool
        Whether even a single slice keeps its axis in the answer.
    axes : Axes, optional
        Describes the stack of the pictures, for `io.save`. It has an axis for each counter, such as
        the echo and the slice, where the stack has one axis for all.
    files : tuple of Path
        Other files that the scan reads.
    series : tuple of tuple of int
        Each lists the images that are one slice's frames in time. `scan[series]` measures them as
        one problem.
    frames : callable, optional
        Reads the data of one series.
    cone : bool
        Whether its rays cross the slices, so that only `whole()` measures it.

    Examples
    --------
    >>> import numpy as np, gpucs
    >>> discs = np.tile(np.hypot(*np.mgrid[-16:16, -16:16]) < 8, (3, 1, 1))
    >>> np.save("views.npy", gpucs.operators.Radon(discs.shape, np.arange(30) / 10) @ discs)
    >>> scan = gpucs.instruments.read_scan("views.npy", angles=np.arange(30) / 10)
    >>> len(scan), scan[0].shape, scan.whole().shape
    (3, (32, 32), (3, 32, 32))
    """

    data: Stored = field(repr=False)
    measure: Callable[[Array], Measurement] = field(repr=False)
    voxel: tuple[float, ...] | None = None
    joined: bool = False
    notes: tuple[str, ...] = ()
    sliced: bool = True  # whether even one slice keeps its axis in an answer
    axes: Axes | None = field(default=None, repr=False)
    files: tuple[Path, ...] = field(default=(), repr=False)  # that it reads, beside its own
    series: tuple[tuple[int, ...], ...] = field(default=(), repr=False)
    frames: Callable[[Sequence[int]], Array] | None = field(default=None, repr=False)  # their data
    cone: bool = False  # whether its rays cross the slices, so that only `whole()` measures it

    def __len__(self) -> int:
        return self.data.shape[0]

    def __getitem__(self, index: int | Sequence[int]) -> Measurement:
        if self.cone:
            raise ValueError("A cone beam's rays cross its slices; measure them with `whole()`.")
        if isinstance(index, Sequence):
            if self.frames is None or tuple(index) not in self.series:
                raise ValueError(f"Images {list(index)} are no series in time; see `Scan.series`.")
            return self.measure(self.frames(index))
        return self.measure(self.data[range(len(self))[index]])

    def __iter__(self) -> Iterator[Measurement]:
        return (self[index] for index in range(len(self)))

    def whole(self) -> Measurement:
        """All the slices of a CT scan, as one volume."""
        if not self.joined:
            raise ValueError("The slices of this scan were measured apart; solve each of them.")
        if (needed := math.prod(self.data.shape) * self.data.dtype.itemsize) > CPU.memory() / 2:
            raise MemoryError(
                f"the scan's line integrals alone take {needed / 2**30:,.1f} GiB, of "
                f"{CPU.memory() / 2**30:.1f} GiB of memory. Take fewer with `slices` or `bin`."
            )
        return self.measure(self.data[...].swapaxes(0, 1))


def where_true(values: Array, keep: Array) -> Array:
    """`values[keep]`, wherever each of them is."""
    with (device := device_of(values)).active():
        return values[device.put(keep)]


def spread(count: int) -> list[int]:
    """Some of that many slices, evenly through them."""
    return np.unique(np.linspace(0, count - 1, SPREAD + 2)[1:-1].round().astype(int)).tolist()


def listed(numbers: Any, most: int = 6) -> str:
    """As in "3, 8 and 9"."""
    words = [str(number) for number in numbers]
    if len(words) > most:
        words[most - 1 :] = [f"{len(words) - most + 1} more"]
    return " and ".join([", ".join(words[:-1]), words[-1]] if len(words) > 1 else words)
