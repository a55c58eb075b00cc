"""What every reader is asked and gives back, and the checks that they share."""

import enum
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dipy_design.core._messages import logger
from dipy_design.core._scheme import (
    B0_THRESHOLD,
    S_PER_MM2,
    SHAPE_TOLERANCE,
    UNIT_NAMES,
    Scheme,
    b_unit,
)
from dipy_design.io._files import about, naming, refusal

#: Rounding to two decimals changes the length of a unit vector by less than this.
LENGTH_TOLERANCE = 0.02
#: The corner of the gradient cube, which some schemes use for their top shell.
_LONGEST = np.sqrt(3) + LENGTH_TOLERANCE
_KEEP_B = "use `keep_b=True` if the b-values are right as they stand"


class Expected(NamedTuple):
    """What the caller knows: the console's b, and the count that it expects."""

    b_max: float | None = None
    n_volumes: int | None = None
    #: True if `n_volumes` is that of an image.
    of_scan: bool = False
    #: The b-values of shells that a file only numbers.
    shells: Sequence[float] | None = None


@dataclass(frozen=True)
class Rows:
    """b-values (N,) and vectors (N, 3) as a file holds them."""

    b: np.ndarray
    vectors: np.ndarray
    #: The shape that the file states, if it does, for all volumes or for each.
    b_delta: float | np.ndarray | None = None
    #: Each volume's echo time, in seconds or ms, if the file states it.
    echo_times: np.ndarray | None = None


class Lengths(enum.Enum):
    """What the lengths of a file's vectors mean."""

    #: Nothing: the b-values are right.
    KEEP_B = enum.auto()
    #: As in MRtrix3: b is scaled by the squared length, however near 1, or 0.
    EXACT = enum.auto()
    #: The same, unless rounding explains the lengths.
    SCALE = enum.auto()
    #: The b-values tell.
    UNSTATED = enum.auto()


def in_ms(echo_times: np.ndarray) -> np.ndarray:
    """Echo times in ms, from seconds or ms."""
    return np.where(echo_times < 1, 1000 * echo_times, echo_times)


def lengths(path: Path | str, vectors: np.ndarray, cure: str = "") -> np.ndarray:
    """The length of each vector, if a scanner could play it; 0 for NaN."""
    length = np.nan_to_num(np.linalg.norm(vectors, axis=1))
    if np.any(length > _LONGEST):
        volume = np.argmax(length > _LONGEST)
        raise refusal(
            path,
            f"volume {volume} (counting from 0) has a vector of length "
            f"{length[volume]:.4g}; check the columns, and give unit vectors{cure}",
        )
    return length


def to_scheme(
    path: Path | str, rows: Rows, b_delta: np.ndarray | float, meaning: Lengths
) -> Scheme:
    """Check the rows, and settle the unit and vectors that are not of unit length."""
    b = rows.b
    if meaning is Lengths.EXACT and (zero := without_vector(rows, b_delta)).any():
        b = np.where(zero, 0, b)
        message = (
            f"volume {np.argmax(zero)} (counting from 0) and any other with a zero "
            "vector is read as b=0, as MRtrix3 does; if it is a trace image, exclude it"
        )
        warnings.warn(about(path, message), stacklevel=4)
    cure, zero = "correct the table", without_vector(rows, b_delta)
    directed = b[rows.vectors.any(axis=1) & (b * b_unit(b) > B0_THRESHOLD)]
    if zero.any() and len(directed) and 0 < b[zero].min() < directed.min():
        highest = b[zero & (b < directed.min())].max() * b_unit(b) / S_PER_MM2
        cure = f"for a b=0 give `b0_threshold={np.ceil(highest):.0f}`, or else {cure}"
    with naming(path, cure):
        scheme = Scheme.from_arrays(b, rows.vectors, b_delta)
    if meaning is not Lengths.KEEP_B:
        scheme = replace(scheme, b=scheme.b * _b_factors(path, rows, scheme, meaning))
    return in_s_per_mm2(path, scheme)


def with_b0(rows: Rows, highest: float) -> Rows:
    """The rows, with b=0 where b is at most `highest` s/mm² and has no unit vector."""
    b = rows.b * b_unit(rows.b)
    unit = np.abs(np.linalg.norm(rows.vectors, axis=1) - 1) <= LENGTH_TOLERANCE
    zero = (b > B0_THRESHOLD) & (b <= highest * S_PER_MM2) & ~unit
    return replace(rows, b=np.where(zero, 0, rows.b))


def without_vector(rows: Rows, b_delta: np.ndarray | float) -> np.ndarray:
    """True for each weighted volume whose shape needs a vector, and whose is 0."""
    weighted = rows.b * b_unit(rows.b) > B0_THRESHOLD
    return weighted & ~rows.vectors.any(axis=1) & (np.abs(b_delta) > SHAPE_TOLERANCE)


def _b_factors(
    path: Path | str, rows: Rows, scheme: Scheme, meaning: Lengths
) -> np.ndarray | float:
    """The factor on each b-value that the length of its vector stands for."""
    length = lengths(path, rows.vectors * scheme.weighted[:, None], f", or {_KEEP_B}")
    directed = length > 1e-6
    squares = np.where(directed, length**2, 1)
    odd = directed & (np.abs(length - 1) > LENGTH_TOLERANCE)
    if not odd.any():  # six decimals leave a unit vector's length open to 1e-6
        scaled = meaning is Lengths.EXACT and np.abs(squares - 1).max() > 1e-5
        return squares if scaled else 1.0
    fact = (
        f"volume {np.argmax(odd)} (counting from 0) has a vector of length "
        f"{length[np.argmax(odd)]:.3g}, not 1"
    )
    b = scheme.b[directed]
    if meaning is not Lengths.UNSTATED or _all_alike(b):
        action = f"each b-value is scaled by its vector's squared length; {_KEEP_B}"
        warnings.warn(about(path, f"{fact}; {action}"), stacklevel=5)
        return squares
    if not _all_alike(b / squares[directed]):
        raise refusal(
            path,
            f"{fact}, and with several b-values it is unclear whether they allow for "
            f"that; give unit vectors and the true b-values, or {_KEEP_B}",
        )
    action = "the b-values already follow the lengths, and are kept"
    warnings.warn(about(path, f"{fact}; {action}"), stacklevel=5)
    return 1.0


def _all_alike(values: np.ndarray) -> bool:
    return bool(values.max() <= 1.1 * values.min())


def in_s_per_mm2(path: Path | str, scheme: Scheme) -> Scheme:
    """The scheme with s/mm² as its unit, with a notice if it had another."""
    check_range(path, scheme.b / S_PER_MM2)
    if scheme.unit != S_PER_MM2:
        unit = UNIT_NAMES[scheme.unit]
        logger.info("%s: b-values are in %s; converted to s/mm²", path, unit)
    return replace(scheme, unit=S_PER_MM2)


def check_range(path: Path | str, b: np.ndarray) -> None:
    """Refuse b-values in s/mm² that would be taken for another unit."""
    if b_unit(b) != S_PER_MM2:
        raise refusal(
            path,
            f"the largest b-value comes to {b.max():.4g} s/mm², outside "
            f"{B0_THRESHOLD / S_PER_MM2:g} to 1e6; check the units",
        )
