"""From what an instrument recorded to an operator A and measurements b.

A message marks the arguments that it names with backticks, so that the command line can put its
flags in their place.
"""

from gpucs.instruments.base import Measurement
from gpucs.instruments.camera import single_pixel
from gpucs.instruments.grids import sampled
from gpucs.instruments.mri import cartesian

__all__ = ["Measurement", "cartesian", "sampled", "single_pixel"]
