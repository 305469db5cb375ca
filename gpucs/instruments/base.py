"""What every instrument gives."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from gpucs.backend import Array
from gpucs.io.stored import Stored
from gpucs.operators import Operator


@dataclass(frozen=True)
class Measurement:
    """The `A` and `b` for a call such as `gpucs.tv`, and what to make of its x.

    `picture(x)` is x without any margin that only the model needs. `pick(values)` gives the
    measured entries of other data in the same layout; with `checked=False` it takes anything of
    that layout, such as weights. `notes` say what was guessed, and how to overrule it.
    """

    A: Operator
    b: Array = field(repr=False)
    pick: Callable[..., Array] = field(repr=False)
    notes: tuple[str, ...] = ()
    box: tuple[slice, ...] = ()  # of the picture within x
    shared: bool = True  # whether A serves other data of this layout too

    def picture(self, x: Array) -> Array:
        return x[self.box]

    def where(self, keep: Array) -> "Measurement":
        """Only the measurements where `keep`, in the shape of b, is true."""
        if keep.all():
            return self

        def pick(values: Array, checked: bool = True) -> Array:
            return self.pick(values, checked)[keep]

        return replace(self, A=self.A.rows(keep.reshape(-1)), b=self.b[keep], pick=pick)


@dataclass(frozen=True)
class Scan:
    """The slices of an instrument's file. `scan[k]` reads one, and gives its `Measurement`.

    `solve_stack(scan.measure, scan.data, ...)` solves them all on Dask. `voxel` is the size of one
    in millimetres, along the axes of a slice and then across slices, if the file says. Where the
    slices are `joined` into a volume, `whole()` measures that.
    """

    data: Stored = field(repr=False)
    measure: Callable[[Array], Measurement] = field(repr=False)
    voxel: tuple[float, ...] | None = None
    joined: bool = False
    notes: tuple[str, ...] = ()
    sliced: bool = True  # whether even one slice keeps its axis in an answer

    def __len__(self) -> int:
        return self.data.shape[0]

    def __getitem__(self, index: int) -> Measurement:
        return self.measure(self.data[range(len(self))[index]])

    def __iter__(self) -> Iterator[Measurement]:
        return (self[index] for index in range(len(self)))

    def whole(self) -> Measurement:
        if not self.joined:
            raise ValueError("The slices of this scan were measured apart; solve each of them.")
        return self.measure(self.data[...].swapaxes(0, 1))
