"""Work on Dask: many slices or frames that share an operator, or one volume in slabs."""

from gpucs.stacks.solve import solve_stack
from gpucs.stacks.volume import solve_volume

__all__ = ["solve_stack", "solve_volume"]
