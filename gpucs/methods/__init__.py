"""The algorithms. Pass one as `method=` to set its parameters."""

from gpucs.methods.admm import ADMM
from gpucs.methods.pdncg import PDNCG

__all__ = ["ADMM", "PDNCG"]
