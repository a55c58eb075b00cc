"""Philips' dti_vectors_input.txt: an optional name, then rows of x y z b."""

import re
import warnings
from collections import Counter
from dataclasses import replace

import numpy as np

from dipy_design.core._scheme import S_PER_MM2
from dipy_design.core._sphere import spiral_directions
from dipy_design.io._files import about
from dipy_design.io._text import Text, encode, spell_fixed
from dipy_design.io.tables import _columns
from dipy_design.io.tables._rows import Expected, Rows
from dipy_design.io.tables._series import Series

_NAME = re.compile(r"dipy_design_bdelta_(-?\d\.\d+)")
#: Rows are kept distinct at the four decimals of the files that sites use.
_DECIMALS = 4
_ORDER = (
    "Philips' classic DICOM groups volumes by b-value, so the image need not follow "
    "the rows of this file; fit with the bval and bvec that come with the image"
)
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def read(text: Text, expected: Expected) -> Rows:
    rows = _columns.read(text, expected.shells)
    if expected.of_scan and np.any(np.diff(rows.b) < 0):
        warnings.warn(about(text.path, _ORDER), stacklevel=5)
    for line in text.titles:
        if name := _NAME.fullmatch(line.words[0]):
            return replace(rows, b_delta=float(name[1]))
    return rows


def arrange(series: Series) -> Series:
    """The series with a b=0 first, a direction for every row, and no row twice."""
    scheme, changes = series.scheme, list(series.changes)
    zero = scheme.b == 0
    first = int(np.argmax(zero if zero.any() else ~scheme.weighted))
    if first:
        scheme = scheme[np.r_[first, np.delete(np.arange(len(scheme)), first)]]
        changes.append(
            f"volume {first} (counting from 0), a b=0, is moved to the front"
        )
    b, directions = (scheme.b / S_PER_MM2).round(3), scheme.directions.copy()
    if b[0]:
        changes.append(f"the first b-value, {b[0]:g}, is written as 0")
        b[0] = 0
    directions[b == 0] = spiral_directions(int(np.sum(b == 0)))
    _part_repeats(b, directions)
    scheme = replace(scheme, b=b * S_PER_MM2, directions=directions)
    return Series(scheme, series.b_delta, tuple(changes))


def _part_repeats(b: np.ndarray, directions: np.ndarray) -> None:
    """Turn each repeated row, in place, by hundredths of a degree."""

    def key(volume: int) -> tuple[float, ...]:
        return (round(b[volume], 1), *directions[volume].round(6).round(_DECIMALS))

    taken: set[tuple[float, ...]] = set()
    turns: Counter[tuple[float, ...]] = Counter()
    for volume, axis in enumerate(directions.copy()):
        original = key(volume)
        while key(volume) in taken:
            turns[original] += 1
            across = np.cross(axis, np.eye(3)[np.argmin(np.abs(axis))])
            angle = _GOLDEN_ANGLE * turns[original]
            step = np.cos(angle) * across + np.sin(angle) * np.cross(axis, across)
            turned = axis + 2 * 10.0**-_DECIMALS * np.sqrt(turns[original]) * step
            directions[volume] = turned / np.linalg.norm(turned)
        taken.add(key(volume))


def write(series: Series, b_max: float) -> bytes:
    name = "dipy_design"
    if series.b_delta != 1:
        name += f"_bdelta_{series.b_delta:.6f}"
    scheme = series.scheme
    rows = [
        f"{spell_fixed(direction)} {b:.3f}"
        for direction, b in zip(scheme.directions, scheme.b / S_PER_MM2, strict=True)
    ]
    return encode([name, *rows], "\r\n")


def notes(series: Series, b_max: float) -> list[str]:
    scheme = series.scheme
    return [
        "Copy the file to the scanner as dti_vectors_input.txt, and set the "
        'directional resolution to "from file".',
        f"The file gives all {len(scheme)} volumes and their b-values, up to "
        f"{scheme.b_max / S_PER_MM2:g} s/mm².",
        f"{_ORDER}.",
    ]
