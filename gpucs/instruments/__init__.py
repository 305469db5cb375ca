"""From what an instrument recorded to an operator A and measurements b.

A message marks the arguments that it names with backticks, so that the command line can put its
flags in their place.
"""

from gpucs.instruments.base import Measurement, Scan
from gpucs.instruments.camera import single_pixel
from gpucs.instruments.grids import sampled
from gpucs.instruments.mri import cartesian
from gpucs.instruments.optics import blurred
from gpucs.instruments.scans import read_scan
from gpucs.instruments.trajectories import on_trajectory
from gpucs.instruments.views import projections
from gpucs.instruments.widefield import widefield_psf

__all__ = [
    "Measurement",
    "Scan",
    "blurred",
    "cartesian",
    "on_trajectory",
    "projections",
    "read_scan",
    "sampled",
    "single_pixel",
    "widefield_psf",
]
