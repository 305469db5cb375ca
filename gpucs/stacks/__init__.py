"""Many slices or frames that share an operator, solved on Dask."""

from gpucs.stacks.solve import solve_stack

__all__ = ["solve_stack"]
