"""Telling a text table's numbers from the headings above it and the row names beside it."""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpucs.backend import Array

Line = tuple[int, str]  # its number and its text

_LOOKS_NUMERIC = re.compile(r"[(\s]*+[-+]?([.,]?\d|(nan|inf|infinity)$)", re.IGNORECASE)
_BROKEN_VALUE = re.compile(r"|n/?a|null|none|-+|\?|#.*|.*\d[.,]\d++", re.IGNORECASE)


class Table(NamedTuple):
    values: Array  # from the first line of only numbers on
    above: list[tuple[int, str, list[str]]]  # each line before that, with its cells
    first: list[Line]  # the first few from there
    delimiter: str


def is_pandas_index(lines: list[Line]) -> bool:
    """Whether the first of two lines is like ",0,1,2", and the second starts with a row's name."""
    found = re.match(r'(?:"")?([,;\t])"?0"?(\1|$)', lines[0][1])
    return found is not None and len(lines) > 1 and not lines[1][1].startswith(found[1])


def numbers_of(path: Path, table: Table) -> Array:
    values, above, first, delimiter = table
    width = values.shape[1]
    for number, line, cells in above:
        _require_header(number, line, cells, width)
    if above and above[-1][1].count(delimiter) == first[0][1].count(delimiter):
        for heading in above[-1][2][width:]:
            raise ValueError(f"its column {heading[:40]!r} is empty; fill it or remove it")
    if width > 1 and _has_row_names(table):
        return values[:, 1:]
    return values[1:] if not above and _has_column_numbers(path, table) else values


def _require_header(number: int, line: str, cells: list[str], width: int) -> None:
    """A damaged first row must not be skipped as if it were a header."""
    cells = cells if width > 1 else [line.strip(' "')]
    if len(cells) != width:
        leading = all(map(_LOOKS_NUMERIC.match, cells[:width])) and len(cells) > width
        doubtful = leading or bool(re.fullmatch(r"[-+]?\d*+[.,]\d\S*", "".join(cells[:1])))
    else:
        like = sum(bool(_LOOKS_NUMERIC.match(c) or _BROKEN_VALUE.fullmatch(c)) for c in cells)
        doubtful = 2 * like >= width and (width == 1 or bool(cells[0]))
    if doubtful:
        raise ValueError(
            f"line {number}, {line[:40]!r}, is neither a header nor all numbers; mend it, or start "
            "it with #"
        )


def _has_row_names(table: Table) -> bool:
    """As pandas and R write them: under a blank heading, or under none."""
    values, above, first, delimiter = table
    (_, line, cells), width = above[-1] if above else (0, "", []), values.shape[1]
    quoted = all(re.fullmatch(r'\s*"[^"]*"[^"]+', text) for _, text in first)
    blank = len(cells) == width and not cells[0] or cells[:1] == ["Unnamed: 0"]
    counts = values[0, 0] in (0, 1) and bool((np.diff(values[:, 0]) == 1).all())
    short = len(cells) == width - 1 and (quoted or (counts and width > 2 and delimiter in line))
    if (blank or short) and (counts or quoted) and (delimiter != " " or quoted):
        return True
    if blank or (quoted and counts and len(values) > 1):
        raise ValueError("its first column has no heading, so may be row numbers; remove it")
    if short:
        raise ValueError("it lacks a heading, so may hold row numbers; add it, or remove them")
    return False


def _has_column_numbers(path: Path, table: Table) -> bool:
    """pandas heads its columns 0, 1, 2, and always writes a point in a real number."""
    values, _, first, _ = table
    width, (number, line) = values.shape[1], first[0]
    if len(values) < 2 or (values[0] != np.arange(width)).any() or re.search("[.eE]", line):
        return False
    pointed = all(text.count(".") >= width / 2 for _, text in first[1:])
    if width > 2 and pointed:
        verdict = "is taken for a header; write 0.0 if it is data"
    elif pointed or (width > 2 and values[1, 0] != width):
        verdict = "is taken for data; start it with # if it is a header"
    else:
        return False
    warnings.warn(f"{path}: line {number} counts the columns, and {verdict}.", stacklevel=2)
    return width > 2 and pointed
