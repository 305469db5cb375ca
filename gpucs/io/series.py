"""A folder of TIFFs, or those that match a pattern, as one array with the files first."""

import glob
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gpucs.backend import Array
from gpucs.io import stored, tiff

SUFFIXES = ".tif", ".tiff"
NUMBER = re.compile(r"(\d+(?:\.\d+)?)")
GAP = 1.5  # usual steps between two numbers, from which a file is missing


def is_series(source: Any) -> bool:
    if not isinstance(source, str | os.PathLike):
        return False
    path = Path(source).expanduser()
    return path.is_dir() or (not path.exists() and glob.escape(str(path)) != str(path))


def files_of(source: Path, but: Iterable[Path] = ()) -> list[Path]:
    """Its TIFFs, without the hidden ones that some systems leave."""
    found = source.iterdir() if source.is_dir() else map(Path, glob.glob(str(source)))
    others = {path.resolve() for path in but}
    files = [
        path
        for path in sorted(found)
        if path.suffix.lower() in SUFFIXES
        and not path.name.startswith(".")
        and path.resolve() not in others
    ]
    if not files:
        cause = "it is a folder without" if source.is_dir() else "that pattern matches no"
        raise ValueError(f"{cause} TIFF files; check its name")
    return files


def in_order(files: Sequence[Path]) -> list[Path]:
    """By their numbers, which must rise in even steps."""
    if len(files) == 1:
        return list(files)
    pieces = [NUMBER.split(str(path.with_suffix(""))) for path in files]
    forms = [tuple(piece[::2]) for piece in pieces]
    usual = Counter(forms).most_common(1)[0][0]
    model = files[forms.index(usual)]
    for path, form in zip(files, forms, strict=True):
        if form != usual:
            pattern = model.with_name(NUMBER.sub("*", model.stem) + model.suffix)
            raise ValueError(
                f"{path.name} is not named like the others, such as {model.name}. Move it away, or "
                f"name the series by a pattern in quotes, such as '{pattern}'"
            )
    fields = np.array([piece[1::2] for piece in pieces], float).T
    if not fields.size:
        raise ValueError(f"its files, such as {model.name}, have no numbers to give their order")
    field = max(range(len(fields)), key=lambda k: len(np.unique(fields[k])))
    order = np.argsort(fields[field], kind="stable")
    files, numbers = [files[k] for k in order], fields[field][order]
    steps = np.diff(numbers)
    if (twins := np.flatnonzero(steps == 0)).size:
        first, second = files[twins[0] : twins[0] + 2]
        raise ValueError(f"{first.name} and {second.name} have the same number; move one away")
    step = np.sort(steps)[(len(steps) - 1) // 2]
    if (uneven := np.flatnonzero((steps >= GAP * step) | (GAP * steps <= step))).size:
        at = uneven[0]
        pair = f"between {files[at].name} and {files[at + 1].name}"
        if steps[at] < step:
            raise ValueError(f"the numbers rise by {step:g}, but not {pair}; is one of them extra?")
        piece = list(pieces[order[at]])
        piece[2 * field + 1] = f"{numbers[at] + step:.12g}".zfill(len(piece[2 * field + 1]))
        raise ValueError(
            f"{Path(''.join(piece)).name}{files[at].suffix} is missing {pair}. Restore it, or "
            "number the files anew if it was left out on purpose"
        )
    return files


def read_series(files: Sequence[Path]) -> stored.Stored:
    """Each file is checked now, and read only as far as an index asks."""
    planes = []
    for path in files:
        with _naming(path):
            planes.append(tiff.plane_of(path))
    shape, dtype = Counter((p.shape, p.dtype) for p in planes).most_common(1)[0][0]
    for path, plane in zip(files, planes, strict=True):
        if (plane.shape, plane.dtype) != (shape, dtype):
            raise ValueError(
                f"{path.name} is {plane.dtype} of size {plane.shape}, but the other files are "
                f"{dtype} of {shape}. Frames must be alike; replace it, or move it away"
            )

    def read(key: Any) -> Array:
        first, *rest = (slice(None),) if key is ... else key if isinstance(key, tuple) else (key,)
        chosen = np.arange(len(files))[first]
        out = np.empty((chosen.size, *np.broadcast_to(0, shape)[tuple(rest)].shape), dtype)
        for index, number in enumerate(chosen.reshape(-1).tolist()):
            with _naming(files[number]):
                out[index] = planes[number][tuple(rest)]
        return out.reshape((*chosen.shape, *out.shape[1:]))

    return stored.Stored((len(files), *shape), dtype, read, levels=dtype)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """An error names the one file that causes it."""
    try:
        yield
    except (ImportError, PermissionError, Warning):
        raise
    except FileNotFoundError as error:
        cause = f"a link to {path.readlink()}, which is missing" if path.is_symlink() else "gone"
        raise ValueError(f"{path.name} is {cause}") from error
    except Exception as error:  # tifffile and its codecs have errors of their own
        raise ValueError(f"{path.name} is no sound TIFF of one grey picture: {error}") from error
