"""A .mat file that is text: Octave's own format, or the plain table of MATLAB's save -ascii."""

import math
import re
from pathlib import Path

import numpy as np

from gpucs.backend import Array
from gpucs.io import stored, text

DENSE = re.compile(r"(global )?(float )?(complex |bool |u?int\d+ )?(matrix|scalar)")


def read_ascii(path: Path, variable: str | None) -> stored.Stored:
    text.require_size(path)
    _, *parts = re.split(r"(?m)^[#%] name: (\S+)\s*$", path.read_text("utf-8", "replace"))
    if not parts and variable is not None:
        raise ValueError(f"it is plain text, with no variables; leave out ':{variable}'")
    if not parts:
        return text.read_text(path, None)
    arrays, others = {}, []
    for name, body in zip(parts[::2], parts[1::2], strict=True):
        fields = {key: value.strip() for key, value in re.findall(r"(?m)^[#%] (\w+): (.*)$", body)}
        if DENSE.fullmatch(fields.get("type", "")):
            arrays[name] = fields, body
        elif "string" not in fields.get("type", ""):
            others.append(f"{name} (Octave's text for a {fields.get('type')})")
    return stored.in_memory(_array(*arrays[stored.pick(path, arrays, variable, others)]))


def _array(fields: dict[str, str], body: str) -> Array:
    """A matrix is written by rows. An array that states its `ndims` is written by columns."""
    words = re.sub(r"(?m)^[#%].*|[(),]", " ", body).replace("NA", "NaN").split()
    dims = int(fields.get("ndims", 0))
    shape = [int(n) for n in words[:dims] or (fields.get("rows", 1), fields.get("columns", 1))]
    values: Array = np.array(words[dims:], np.float32 if "float" in fields["type"] else np.float64)
    values = values[::2] + 1j * values[1::2] if "complex" in fields["type"] else values
    if values.size != math.prod(shape):
        raise ValueError(f"it is truncated, with {values.size} values for shape {tuple(shape)}")
    return values.reshape(shape, order="F" if dims else "C")
