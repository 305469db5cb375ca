"""HDF5, and MATLAB's v7.3 and Octave's files, which are built on it."""

import importlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from gpucs.backend import Array
from gpucs.errors import require
from gpucs.io import stored

NUMERIC = {"double", "single", "logical", "sparse"}  # MATLAB's classes
NUMERIC |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
PAIRS = ("real", "imag"), ("real", "imaginary"), ("r", "i"), ("re", "im")


def _library() -> Any:
    with suppress(ImportError):
        importlib.import_module("hdf5plugin")  # which registers more filters
    return require("h5py", "files", "Reading HDF5 or a v7.3 .mat file")


def opened(path: Path) -> Any:
    return _library().File(path, "r")


def read_hdf5(path: Path, variable: str | None) -> stored.Stored:
    with opened(path) as file:
        name = _find(path, file, variable and variable.strip("/"))
        item = file[name]
        if "MATLAB_empty" in item.attrs:
            raise ValueError(f"{name} is empty")
        if "MATLAB_sparse" in item.attrs:
            return stored.in_memory(_sparse(item))
        sources_of(item)
        by_columns = "MATLAB_class" in item.attrs or _is_octaves(item.parent)
        flip = -1 if by_columns else 1
        shape, dtype = item.shape[::flip], _joined(np.empty(0, item.dtype)).dtype

    def read(key: Any) -> Array:
        key = () if key is ... else key if isinstance(key, tuple) else (key,)
        key = (*key, *[slice(None)] * (len(shape) - len(key)))[::flip]
        with opened(path) as file:
            try:
                values = _joined(np.asarray(file[name][key]))
            except OSError:
                _require_filters(file[name])
                raise
        return values.T if by_columns else values

    return stored.Stored(shape, dtype, read)


def text(value: Any) -> str:
    """A string, however it was stored."""
    value = np.ravel(value)[0]
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def follow(group: Any, name: str) -> Any:
    """The item of that name, or None if there is none. A broken link on the way is an error."""
    item = group
    for step in name.split("/"):
        if not hasattr(item, "get") or (link := item.get(step, getlink=True)) is None:
            return None
        parent, item = item, item.get(step)
        if item is None:
            if not hasattr(link, "filename"):  # a soft link may lead to a broken external one
                follow(parent.file if link.path.startswith("/") else parent, link.path.strip("/"))
            target = f"{getattr(link, 'filename', '')}:{link.path}".lstrip(":")
            raise ValueError(f"{name} is a link to {target}, which is missing")
    return item


def sources_of(dataset: Any) -> list[Path]:
    """The files that hold its values. HDF5 would read zeros in place of a missing one."""
    files = [home := Path(dataset.file.filename)]
    parts = dataset.virtual_sources() if dataset.is_virtual else []
    for name, inner in dict.fromkeys((part.file_name, part.dset_name) for part in parts):
        places = [home] if name == "." else [home.parent / name, home.parent / Path(name).name]
        if (path := next((place for place in places if place.is_file()), None)) is not None:
            with opened(path) as file:
                if (source := follow(file, inner.strip("/"))) is not None:
                    files += sources_of(source)
                    continue
        raise ValueError(f"{dataset.name} is a link to {name}:{inner}, which is missing")
    return files


def _find(path: Path, file: Any, variable: str | None) -> str:
    """The name of a dataset, or of a sparse matrix's group."""
    if variable and _is_array(follow(file, variable)):
        return variable
    found: dict[str, str] = {}

    def note(name: str, item: Any) -> None:
        if not (name.startswith("#") or name.rpartition("/")[0] in found) and _is_array(item):
            found[name.replace("/value", "") if _is_octaves(item.parent) else name] = name

    file.visititems(note)
    if not found:  # it may hold only links to other files
        file.visititems_links(lambda name, _: note(name, file.get(name)))
    return found[stored.pick(path, found, variable)]


def _is_array(item: Any) -> bool:
    kind = getattr(item, "attrs", {}).get("MATLAB_class", "double")
    if item is None or (kind.decode() if isinstance(kind, bytes) else kind) not in NUMERIC:
        return False
    if not hasattr(item, "shape"):
        return "MATLAB_sparse" in item.attrs
    if _is_octaves(item.parent) and b"string" in item.parent["type"][()]:
        return False
    return item.shape is not None and (item.dtype.kind in "biufc" or bool(_parts(item.dtype)))


def _is_octaves(group: Any) -> bool:
    """It keeps each variable in a group, as a type and a value."""
    return "OCTAVE_NEW_FORMAT" in group.attrs and "type" in group


def _require_filters(item: Any) -> None:
    layout = item.id.get_create_plist()
    for number, _, _, name in map(layout.get_filter, range(layout.get_nfilters())):
        if not _library().h5z.filter_avail(number):
            raise ValueError(
                f"it is compressed by HDF5 filter {number} {name.decode()[:30]}, which h5py lacks; "
                "pip install hdf5plugin, or save it with gzip"
            )


def _parts(dtype: np.dtype) -> list[str]:
    """The fields of a complex number's real and imaginary part, if it is one."""
    names = {name.lower(): name for name in dtype.names or ()}
    return next(([names[n] for n in pair] for pair in PAIRS if set(pair) == names.keys()), [])


def _joined(values: Array) -> Array:
    parts = _parts(values.dtype)
    return values[parts[0]] + 1j * values[parts[1]] if parts else values


def _sparse(group: Any) -> Any:
    """One of zeros has neither values nor rows."""
    import scipy.sparse

    for part in group.values():
        stored.require_memory(part.shape, part.dtype)
    values, rows, starts = (np.asarray(group.get(key, ())) for key in ("data", "ir", "jc"))
    parts = _joined(values), rows.astype(int), starts.astype(int)
    return scipy.sparse.csc_array(parts, (int(group.attrs["MATLAB_sparse"]), len(starts) - 1))
