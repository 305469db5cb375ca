"""The algorithms. Pass one as `method=` to set its parameters."""

from gpucs.methods.admm import ADMM
from gpucs.methods.constrained_cgso import ConstrainedCGSO
from gpucs.methods.fista import FISTA, ISTA
from gpucs.methods.imro import FIMRO, IMRO1D, IMRO2D
from gpucs.methods.pcgm import PCGM
from gpucs.methods.pdncg import PDNCG
from gpucs.methods.working_sets import WorkingSets

__all__ = [
    "ADMM",
    "FIMRO",
    "FISTA",
    "IMRO1D",
    "IMRO2D",
    "ISTA",
    "PCGM",
    "PDNCG",
    "ConstrainedCGSO",
    "WorkingSets",
]
