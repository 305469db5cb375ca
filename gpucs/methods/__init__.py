"""The algorithms. Pass one as `method=` to set its parameters."""

from gpucs.methods.dual_gradient import DualGradient
from gpucs.methods.imaging.admm import ADMM
from gpucs.methods.imaging.near_circulant import NearCirculant
from gpucs.methods.imaging.pdncg import PDNCG
from gpucs.methods.smooth.cgso import CGSO
from gpucs.methods.smooth.nesterov import Nesterov
from gpucs.methods.smooth.nonlinear_cg import NonlinearCG
from gpucs.methods.sparse.constrained_cgso import ConstrainedCGSO
from gpucs.methods.sparse.fista import FISTA, ISTA
from gpucs.methods.sparse.imro import FIMRO, IMRO1D, IMRO2D
from gpucs.methods.sparse.pcgm import PCGM
from gpucs.methods.sparse.working_sets import WorkingSets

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
    "NearCirculant",
    "Nesterov",
    "NonlinearCG",
    "WorkingSets",
]
