"""What scanner formats share: a series for each shape, and the console's b."""

import re
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dipy_design.core._scheme import S_PER_MM2, Scheme, shape_name
from dipy_design.core._sphere import spiral_directions
from dipy_design.io._files import about
from dipy_design.io._text import Text
from dipy_design.io.tables._rows import Expected, Rows, check_range, lengths

_STAMP = re.compile(
    r"dipy_design: console b = (\d+(?:\.\d+)?) s/mm2, b_delta = (-?\d\.\d+)[\s,;\"]*"
)


class Series(NamedTuple):
    """Volumes that a scanner runs in one go, and how they differ from the table."""

    scheme: Scheme
    b_delta: float
    changes: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return shape_name(self.b_delta)


def split(scheme: Scheme) -> list[Series]:
    """One series for each shape, linear first, each with a b=0 and in table order."""
    scheme = replace(scheme, exact_btens=None)
    if not scheme.weighted.any():
        raise ValueError("the table has only b=0 volumes; give a weighted one")
    levels = scheme.shape_levels()
    shapes = np.unique(levels[scheme.weighted])[::-1]
    # Shapes that lie on either side of LTE, PTE or STE share its name and file.
    shapes = np.array(list({shape_name(shape): shape for shape in shapes}.values()))
    owner = np.abs(scheme.b_delta[:, None] - shapes).argmin(axis=1)
    # A true b=0 has no shape, so these are dealt out in turn.
    zeros = np.flatnonzero(scheme.b == 0)
    owner[zeros] = np.arange(len(zeros)) % len(shapes)
    series = []
    for index, shape in enumerate(shapes):
        part = _with_vectors(scheme[owner == index])
        changes: tuple[str, ...] = ()
        if part.weighted.all():
            part = Scheme.join(Scheme.of(0, [0, 0, 0]), part)
            changes = ("a b=0 volume is added in front",)
        series.append(Series(part, float(shape), changes))
    return series


def _with_vectors(scheme: Scheme) -> Scheme:
    """Give spherical volumes a vector, without which a scanner plays no gradient."""
    undirected = ~scheme.directions.any(axis=1) & (scheme.b > 0)
    if not undirected.any():
        return scheme
    directions = scheme.directions.copy()
    directions[undirected] = spiral_directions(int(undirected.sum()))
    return replace(scheme, directions=directions)


def console_b(scheme: Scheme, b_max: float | None) -> float:
    """The b (s/mm²) to enter at the console: `b_max`, or the largest, rounded up."""
    largest = round(scheme.b_max / S_PER_MM2, 3)
    if b_max is None:
        return float(np.ceil(largest))
    if b_max < largest * (1 - 1e-3):
        raise ValueError(
            f"b_max is {b_max:g} s/mm², but the table reaches {largest:g}; give at "
            "least that, or leave b_max out"
        )
    return b_max


def scaled_vectors(series: Series, b_max: float) -> np.ndarray:
    """Vectors whose squared length is each volume's share of the console's b."""
    share = np.minimum(series.scheme.b / S_PER_MM2 / b_max, 1)
    return series.scheme.directions * np.sqrt(share)[:, None]


def stamp(series: Series, b_max: float) -> str:
    """A comment that records what the format itself cannot."""
    b = np.format_float_positional(b_max, precision=6, trim="-")
    return f"# dipy_design: console b = {b} s/mm2, b_delta = {series.b_delta:.6f}"


def from_scaled_vectors(text: Text, vectors: np.ndarray, expected: Expected) -> Rows:
    """Undo `scaled_vectors`, with the caller's b or else that of the stamp."""
    stamps = {m.groups() for line in text.comments if (m := _STAMP.fullmatch(line))}
    if len(stamps) > 1:
        raise text.error(
            "joins files for different b-values or shapes; read each on its own"
        )
    b_max, b_delta = expected.b_max, None
    if stamps:
        stated, b_delta = map(float, stamps.pop())
        if b_max is None:
            b_max = stated
        elif abs(b_max - stated) > 1e-3 * stated:
            message = f"was written for a console b of {stated:g}, but is read at"
            warnings.warn(about(text.path, f"{message} {b_max:g}"), stacklevel=5)
    if b_max is None:
        raise text.error(
            "holds no b-values; give the console's b in s/mm² as b_max (for a fit, "
            "convert the file to FSL's format first)"
        )
    if np.isnan(vectors).any():
        volume = np.argmax(np.isnan(vectors).any(axis=1))
        raise text.error(
            f"volume {volume} (counting from 0) has a NaN vector; write 0 0 0 for b=0"
        )
    length = lengths(text.path, vectors)
    check_range(text.path, b_max * length**2)
    # The files' six decimals do not determine b any more closely.
    b = np.round(b_max * length**2, 2)
    directions = vectors / np.where(length > 0, length, 1)[:, None]
    return Rows(b, directions, None if b_delta == 1 else b_delta)


def no_such_set(
    text: Text, noun: str, counts: Iterable[int], wanted: int | None
) -> ValueError:
    """The error for a file of which no one set or block can be chosen."""
    sizes = [str(count) for count in counts]
    listed = ", ".join(sizes if len(sizes) <= 8 else [*sizes[:3], "...", sizes[-1]])
    holds = (
        f"holds {f'a {noun}' if len(sizes) == 1 else f'{noun}s'} of {listed} vectors"
    )
    if wanted is None:
        return text.error(f"{holds}; choose one by its count with n_volumes")
    if sizes.count(str(wanted)) > 1:
        return text.error(f"{holds}; keep only one {noun} of {wanted} in the file")
    return text.error(
        f"{holds}, but {wanted} volumes are expected; give the table of this scan"
    )
