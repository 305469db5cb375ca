"""The algorithms. Pass one as `method=` to set its parameters."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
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

# Names load on first use, so that a call imports only its own family of methods.
_HOMES = {
    "ADMM": "imaging.admm",
    "CGSO": "smooth.cgso",
    "ConstrainedCGSO": "sparse.constrained_cgso",
    "DualGradient": "dual_gradient",
    "NearCirculant": "imaging.near_circulant",
    "Nesterov": "smooth.nesterov",
    "NonlinearCG": "smooth.nonlinear_cg",
    "PCGM": "sparse.pcgm",
    "PDNCG": "imaging.pdncg",
    "WorkingSets": "sparse.working_sets",
    **dict.fromkeys(("FISTA", "ISTA"), "sparse.fista"),
    **dict.fromkeys(("FIMRO", "IMRO1D", "IMRO2D"), "sparse.imro"),
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"gpucs.methods.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'gpucs.methods' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
