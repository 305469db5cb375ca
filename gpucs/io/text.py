"""Numbers as CSV or plain text, in the many ways that people and spreadsheets save them."""

import codecs
import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpucs.io import headings, stored
from gpucs.io.headings import Line, Table

Row = tuple[int, list[str]]  # a line's number and its cells

_REAL = r"(?:(?:\d++\.?\d*+|\.\d++)(?:e[-+]?\d+)?|nan|inf|infinity)"
_NUMBER = re.compile(rf"[-+]?{_REAL}|\(?(?:[-+]?{_REAL}(?=[-+]))?[-+]?{_REAL}[ij]\)?", re.ASCII)
_PIECE = re.compile(r"(\d+(e\d*)?|nan|inf|infinity)[ij]?")
_COMMENT = re.compile(r"\s*(%|//|#(?!N/A|[A-Z/0]+[!?]))")  # but not a spreadsheet's #DIV/0!
_REMARK = re.compile(r"#(?!N/A|[A-Z/0]+[!?])|//|%\s*[^\W\d]{2}")  # but not the % of a share
MOST_BYTES = 2**32
_TIDY = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\ufeff": "", "\x1a": ""})
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, decimal: str | None) -> stored.Stored:
    """A table of numbers; one row or one column is a vector. Words above it are skipped."""
    require_size(path)
    table = _clean_table(path, decimal) or _any_table(path, decimal)
    values = headings.numbers_of(path, table)
    return stored.in_memory(values.reshape(-1) if 1 in values.shape else values)


def require_size(path: Path) -> None:
    if (size := path.stat().st_size) > MOST_BYTES:
        raise ValueError(
            f"it has {size / 2**30:.1f} GiB, and text may have {MOST_BYTES // 2**30}; save it as "
            ".npy or HDF5"
        )


def _content(lines: Iterable[str]) -> Iterator[Line]:
    """Those that are neither blank nor comments, without any remark after their numbers."""
    for number, line in enumerate(lines, 1):
        line = line.rstrip("\r\n")
        if (line.strip(' \t,;|"') or line == '""') and not _COMMENT.match(line):
            bare = _REMARK.split(line, 1)[0] if "#" in line or "%" in line or "/" in line else line
            yield number, bare.rstrip(" \t") if bare != line and _is_data(bare) else line


def _clean_table(path: Path, decimal: str | None) -> Table | None:
    """By NumPy's parser, if the first numbers leave no doubt and it takes all the rest."""
    above: list[Line] = []
    body: list[Line] = []
    try:
        with path.open(encoding="utf-8-sig") as file:
            for line in itertools.islice(_content(file), 50):
                if body or _is_data(re.sub(r"(?<=[\s,;|])[^\s,;|]*$", "", line[1][:200])):
                    body.append(line)
                else:
                    above.append(line)
                if len(body) == 3:
                    break
        start = body[0][1][:200] if body else ""
        delimiter = next((mark for mark in ";\t|," if mark in start), " ")
        doubtful = "," in start and (delimiter != "," or _is_tight([start]))
        if not body or doubtful or decimal == ",":
            return None
        options: dict[str, Any] = {"comments": None, "ndmin": 2, "encoding": "utf-8-sig"}
        values = np.loadtxt(
            path, delimiter=delimiter.strip(" ") or None, skiprows=body[0][0] - 1, **options
        )
    except ValueError:
        return None
    cells = [(number, line, _cells(line, delimiter)) for number, line in above]
    return Table(values, cells, body, delimiter)


def _any_table(path: Path, decimal: str | None) -> Table:
    lines = list(_content(_decoded(path.read_bytes()).translate(_TIDY).splitlines()))
    first = next((k for k, (_, line) in enumerate(lines) if _is_data(line)), None)
    if first is None:
        where = f" (line {lines[-1][0]} is {lines[-1][1][:40]!r})" if lines else ""
        raise ValueError(f"it holds no line of only numbers{where}; remove any column of labels")
    first += headings.is_pandas_index(lines[first : first + 2])
    above, body = lines[:first], lines[first:]
    delimiter = _delimiter([line for _, line in body], above[-1][1] if above else "", decimal)
    rows = [(number, _cells(line, delimiter)) for number, line in body]
    indent = min(next(k for k, cell in enumerate(cells) if cell) for _, cells in rows if cells)
    rows = [(number, cells[indent:]) for number, cells in rows]
    mark = decimal or _decimal_mark(rows)
    values = np.array([_parsed(row, len(rows[0][1]), mark) for row in rows])
    cells = [(number, line, _cells(line, delimiter)[indent:]) for number, line in above]
    return Table(values, cells, body[:3], delimiter)


def _decoded(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    if b"\0" in raw[:200]:
        return raw.decode("utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")  # digits are the same in every code page


def _is_data(line: str) -> bool:
    """Whether a line holds only numbers, whatever its delimiter and decimal mark turn out to be."""
    pieces = [piece for piece in re.split(r"[-+\s,;|\"'.()]", _plain(line)) if piece]
    return bool(pieces) and all(_PIECE.fullmatch(piece) for piece in pieces)


def _plain(text: str) -> str:
    return re.sub(r"(?<=[\d.])d(?=[-+]?\d)", "e", text.lower())  # Fortran writes 1.5D+03


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # a cell too long for it, and for any number
        cells = line.split(delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _delimiter(lines: list[str], header: str, decimal: str | None) -> str:
    bare = [re.sub(r'"[^"]*"', "q", line).strip() for line in lines]
    for delimiter in ";\t|":
        if any(delimiter in line for line in bare):
            return delimiter
    if not any("," in line for line in bare) or (
        decimal == "," and not any("q" in b for b in bare)
    ):
        return " "
    if decimal or not _is_tight(bare):
        return ","
    if any(" " in b or "," not in b or re.search(r",0\d|^-0,", b) for b in bare):
        return " "
    if len(_cells(header, ",")) == 2:
        return ","
    raise ValueError(
        f"{lines[0].strip()[:40]!r} may be two numbers, or one with a decimal comma; say which "
        "with decimal='.' or ',' (--decimal)"
    )


def _is_tight(lines: list[str]) -> bool:
    """Whether each word is like 12,5: two whole numbers, or one with a decimal comma."""
    words = (word for line in lines for word in line.split())
    return all(re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", word) for word in words)


def _decimal_mark(rows: list[Row]) -> str:
    """A mark with other than three digits after it cannot be grouping thousands."""
    cells = [(number, cell) for number, row in rows for cell in row if "," in cell]
    if not cells:
        return "."
    for _, cell in cells:
        if "." in cell:
            return "." if cell.rindex(".") > cell.rindex(",") else ","
        if not re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+", cell):
            return ","
    raise ValueError(
        f"in line {cells[0][0]}, the comma of {cells[0][1][:40]!r} may mark decimals or thousands; "
        "say which with decimal=',' or '.' (--decimal)"
    )


def _parsed(row: Row, width: int, mark: str) -> list[complex]:
    number, cells = row
    if len(cells) != width:
        raise ValueError(
            f"line {number} has {len(cells)} value(s) but the first has {width}; even them out"
        )
    other = "," if mark == "." else "."
    grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other} ']\d{{3}})+([{mark}]\d*)?")
    values: list[complex] = []
    for cell in cells:
        text = re.sub(f"[{other} ']", "", cell) if grouped.fullmatch(cell) else cell
        text = re.sub(r" ?([-+]) ?", r"\1", _plain(text))
        if other in text or not _NUMBER.fullmatch(text := text.replace(mark, ".")):
            raise ValueError(
                f"line {number} holds {cell[:40]!r} where a number should be; mend or remove it"
            )
        imaginary = text.rstrip(")")[-1] in "ij"
        values.append(complex(re.sub(r"i(\)?)$", r"j\1", text)) if imaginary else float(text))
    return values
