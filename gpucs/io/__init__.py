"""Reading and writing arrays. The file's extension, in any case, names its format."""

from gpucs.io.reading import axes_of, load
from gpucs.io.writing import save

__all__ = ["axes_of", "load", "save"]
