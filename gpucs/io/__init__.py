"""Reading and writing arrays. The file's extension, in any case, names its format."""

from gpucs.io.reading import load
from gpucs.io.writing import save

__all__ = ["load", "save"]
