"""The algorithms. Pass one as `method=` to set its parameters."""

from gpucs.methods.admm import ADMM
from gpucs.methods.cgso import CGSO
from gpucs.methods.constrained_cgso import ConstrainedCGSO
from gpucs.methods.dual_gradient import DualGradient
from gpucs.methods.fista import FISTA, ISTA
from gpucs.methods.imro import FIMRO, IMRO1D, IMRO2D
from gpucs.methods.nesterov import Nesterov
from gpucs.methods.nonlinear_cg import NonlinearCG
from gpucs.methods.pcgm import PCGM
from gpucs.methods.pdncg import PDNCG
from gpucs.methods.working_sets import WorkingSets

__all__ = [
    "ADMM",
    "CGSO",
    "FIMRO",
    "FISTA",
    "IMRO1D",
    "IMRO2D",
    "ISTA",
    "PCGM",
    "PDNCG",
    "ConstrainedCGSO",
    "DualGradient",
    "Nesterov",
    "NonlinearCG",
    "WorkingSets",
]
