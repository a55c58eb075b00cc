"""Tables with a row for each volume: x y z b, named columns, or shell numbers."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dipy_design.core._scheme import MAX_VOLUMES, SHAPE_WORDS
from dipy_design.core._validation import positive
from dipy_design.io._text import Line, Text
from dipy_design.io.tables._rows import LENGTH_TOLERANCE, Rows

#: The headings of each column, in lower case and without punctuation or a unit.
_HEADINGS = {
    **{
        axis: re.compile(f"(g|u|dir|direction|grad|gradient|vec|vector|bvecs?)?{axis}")
        for axis in "xyz"
    },
    "b": re.compile("b(val(ue)?s?)?"),
    "shell": re.compile("shell"),
    "b_delta": re.compile("bdelta|shape"),
    "te": re.compile("te|echotime"),
}
_UNIT = re.compile(r"\s*[(\[][^)\]]*[)\]]")
_MOST_SHELLS = 30


class Header(NamedTuple):
    """A line that names the columns."""

    line: Line
    #: The column of each known heading.
    columns: dict[str, int]
    n_cells: int
    #: None stands for spaces.
    delimiter: str | None


def read(text: Text, shells: Sequence[float] | None = None) -> Rows:
    """The table; `shells` are the b-values of shells that it only numbers."""
    if header := find_header(text):
        return _by_heading(text, header, shells)
    table = text.numbers()
    turned = table.shape[1] != 4 and len(table) == 4
    table = table.T if turned else table
    if table.shape[1] != 4:
        raise text.error(
            f"has rows of {table.shape[1]} numbers, not of x y z b; check the format"
        )
    if _numbers_shells(table):
        return Rows(_b_of_shells(text, table[:, 0], shells), table[:, 1:])
    _no_shells(text, shells)
    if np.any(np.abs(table[:, 0]) > 50) and not np.any(np.abs(table[:, 3]) > 1):
        raise text.error("has b in the first column; put the columns in order x y z b")
    text.check_b_values(np.s_[3] if turned else np.s_[:, 3])
    return Rows(table[:, 3], table[:, :3])


def read_dipys(text: Text) -> Rows | None:
    """Plain rows of b x y z, or of vectors whose length is b; None for any others.

    Only a b above any vector's length tells these from x y z b and from a .bvec.
    """
    if text.titles or text.path.suffix.lower() not in (".txt", ".csv"):
        return None
    widths = {len(line.words) for line in text.lines}
    if widths not in ({3}, {4}) or len(text.lines) < 7:
        return None
    table = text.numbers()
    length = np.linalg.norm(table[:, -3:], axis=1)
    if table.shape[1] == 3:
        if not (length.max() > 50 and np.abs(table).max(axis=0).min() > 2):
            return None
        return Rows(length.round(2), table / np.maximum(length, 1e-9)[:, None])
    if not (table[:, 0].max() > 50 and np.abs(table[:, 1:]).max() <= 1):
        return None
    text.check_b_values(np.s_[:, 0])
    b, directed = table[:, 0], length > 0
    squares = b[directed] / length[directed] ** 2
    if directed.any() and np.ptp(squares) <= 0.01 * squares.mean():  # a grid of q
        return Rows(b, table[:, 1:] / np.maximum(length, 1e-9)[:, None])
    return Rows(b, table[:, 1:])


def find_header(text: Text) -> Header | None:
    """The line that names the columns, unless they are just x y z b."""
    return next(filter(None, (_as_header(text, line) for line in text.titles)), None)


def _as_header(text: Text, line: Line) -> Header | None:
    plain = line._replace(text=_UNIT.sub("", line.text))
    delimiter = next((mark for mark in ";\t," if mark in plain.text), None)
    cells = [re.sub("[^a-z]", "", cell.lower()) for cell in _split(plain, delimiter)]
    found = {
        name: [k for k, cell in enumerate(cells) if heading.fullmatch(cell)]
        for name, heading in _HEADINGS.items()
    }
    if not all(found[axis] for axis in "xyz") or not (found["b"] or found["shell"]):
        return None
    if twice := [name for name, columns in found.items() if len(columns) > 1]:
        raise text.error(f"has two columns for {twice[0]}; keep one", line)
    columns = {name: columns[0] for name, columns in found.items() if columns}
    if len(cells) == 4 and [columns.get(name) for name in "xyzb"] == [0, 1, 2, 3]:
        return None  # the plain layout, whose rows may have any delimiter
    return Header(line, columns, len(cells), delimiter)


def _split(line: Line, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return line.text.split()
    return next(csv.reader([line.text], delimiter=delimiter, skipinitialspace=True))


def _by_heading(text: Text, header: Header, shells: Sequence[float] | None) -> Rows:
    top, columns, count, delimiter = header
    lines = [line for line in text.lines if line.number > top.number]
    if not 0 < len(lines) <= MAX_VOLUMES:
        raise text.error(f"has {len(lines)} rows; give 1 to {MAX_VOLUMES}")
    rows = [_split(line, delimiter) for line in lines]
    for line, row in zip(lines, rows, strict=True):
        # The last cells may be empty, but a cell too many shifts those after it.
        if not max(columns.values()) < len(row) <= count:
            raise text.error(
                f"has {len(row)} cells under {count} headings; check for a missing "
                "value or decimal commas",
                line,
            )

    def values(*names: str) -> np.ndarray:
        cells = [[row[columns[name]].strip() for name in names] for row in rows]
        return text.values(lines, cells, SHAPE_WORDS if names == ("b_delta",) else {})

    vectors = values("x", "y", "z")
    if "b" in columns:
        _no_shells(text, shells)
        b = values("b")[:, 0]
        text.refuse_thousands([row[columns["b"]].strip() for row in rows])
    else:
        b = _b_of_shells(text, values("shell")[:, 0], shells)
    shapes, times = (
        values(name)[:, 0] if name in columns else None for name in ("b_delta", "te")
    )
    return Rows(b, vectors, shapes, times)


def _numbers_shells(table: np.ndarray) -> bool:
    """Whether rows are a small whole number and a unit vector, and not x y z b."""

    def unit_or_zero(vectors: np.ndarray) -> bool:
        length = np.linalg.norm(vectors, axis=1)
        return bool(np.all((np.abs(length - 1) <= LENGTH_TOLERANCE) | (length == 0)))

    return (
        bool(np.isin(table[:, 0], np.arange(_MOST_SHELLS + 1)).all())
        and unit_or_zero(table[:, 1:])
        and not unit_or_zero(table[:, :3])
    )


def _b_of_shells(
    text: Text, numbers: np.ndarray, shells: Sequence[float] | None
) -> np.ndarray:
    """Rows without a vector may have a shell 0, which needs no b-value."""
    distinct = np.unique(numbers)
    if shells is not None and distinct[0] == 0 and len(shells) == len(distinct) - 1:
        shells = [0, *shells]
    if shells is None or len(shells) != len(distinct):
        raise text.error(
            f"has rows of shell number, x, y, z for {len(distinct)} shells, and no "
            "b-values; give one for each shell as `shells`, to read or convert it"
        )
    b = np.array([value and positive("a shell's b-value", value) for value in shells])
    return b[np.searchsorted(distinct, numbers)].astype(float)


def _no_shells(text: Text, shells: Sequence[float] | None) -> None:
    if shells is not None:
        raise text.error("holds its own b-values; leave shells out")
