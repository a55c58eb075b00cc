"""Siemens diffusion vector sets (.dvs): b is the console's b times length²."""

import re
import warnings
from dataclasses import dataclass, field

import numpy as np

from dipy_design.core._scheme import S_PER_MM2
from dipy_design.io._files import about
from dipy_design.io._text import Line, Text, encode, spell_fixed
from dipy_design.io.tables._rows import LENGTH_TOLERANCE, Expected, Rows
from dipy_design.io.tables._series import (
    Series,
    from_scaled_vectors,
    no_such_set,
    scaled_vectors,
    stamp,
)

COUNT = re.compile(r"\[\s*directions\s*=\s*([0-9]{1,9})\s*\]", re.IGNORECASE)
_VECTOR = re.compile(
    r"vector\s*\[\s*([0-9]{1,9})\s*\]\s*=\s*\(([^()]*)\)", re.IGNORECASE
)
_SETTING = re.compile(
    r"(coordinate\s*system|normali[sz]ation|comment)\s*=(.*)", re.IGNORECASE
)
_BRUKER = re.compile(r"\[\s*(shells|bvalue)\s*=", re.IGNORECASE)


@dataclass
class _Set:
    count: int | None = None
    normalisation: str | None = None
    axes: str | None = None
    vectors: list[Line] = field(default_factory=list)


def read(text: Text, expected: Expected) -> Rows:
    refuse_bruker(text)
    sets = _sets(text)
    fitting = [s for s in sets if expected.n_volumes in (None, s.count)]
    if len(fitting) != 1:
        counts = [len(s.vectors) for s in sets]
        raise no_such_set(text, "set", counts, expected.n_volumes)
    vectors = text.numbers(fitting[0].vectors, width=3)
    _check_normalisation(text, fitting[0].normalisation, vectors)
    if fitting[0].axes not in (None, "xyz"):
        message = (
            f"has CoordinateSystem = {str(fitting[0].axes)[:10]}, so its vectors "
            "follow the slices and not the magnet; they are not turned, and a Siemens "
            "file written from them says xyz, so correct that line in it"
        )
        warnings.warn(about(text.path, message), stacklevel=5)
    return from_scaled_vectors(text, vectors, expected)


def refuse_bruker(text: Text) -> None:
    """Bruker's direction files look like these, but give b in another way."""
    for line in text.lines:
        if _BRUKER.search(line.text):
            raise text.error(
                "marks a Bruker direction file, which cannot be read; use the bval and "
                "bvec that are converted with the scan",
                line,
            )


def _sets(text: Text) -> list[_Set]:
    """The sets of a file. A set's header lines may come in any order."""
    sets = [_Set()]
    for line in text.lines:
        content = line.text.strip('"')
        current = sets[-1]
        if vector := _VECTOR.fullmatch(content):
            if int(vector[1]) != len(current.vectors):
                raise text.error(
                    f"has Vector[{vector[1]}] where Vector[{len(current.vectors)}] "
                    "should be; number each set's vectors from 0, without gaps",
                    line,
                )
            current.vectors.append(Line(line.number, vector[2]))
        elif count := COUNT.fullmatch(content):
            if current.vectors or current.count is not None:
                sets.append(_Set())
            sets[-1].count = int(count[1])
        elif setting := _SETTING.fullmatch(content):
            if setting[1].lower().startswith("normali"):
                if current.vectors and current.normalisation is not None:
                    sets.append(_Set())
                sets[-1].normalisation = setting[2].strip().lower()
            elif setting[1].lower().startswith("coordinate"):
                if current.vectors and current.axes is not None:
                    sets.append(_Set())
                sets[-1].axes = setting[2].strip().lower()
        elif current != _Set():
            raise text.error(
                "is neither a header line nor Vector[i] = ( x, y, z ); correct it, "
                "or start it with # if it is a comment",
                line,
            )
    for found in sets:
        if not found.count:
            raise text.error(
                "has a set without a count; start each with [directions=N], or "
                "check the format"
            )
        if found.count != len(found.vectors):
            raise text.error(
                f"announces {found.count} directions but lists {len(found.vectors)}; "
                "correct the count, or check whether the file is cut short"
            )
    return sets


def _check_normalisation(text: Text, setting: str | None, vectors: np.ndarray) -> None:
    """Accept a setting other than none only where it would change nothing."""
    length = np.linalg.norm(vectors, axis=1)
    if setting == "maximum":
        length = length.max(keepdims=True)
    harmless = np.all(np.abs(length[length > 0] - 1) <= LENGTH_TOLERANCE)
    if setting != "none" and not (setting in (None, "unity", "maximum") and harmless):
        found = "no Normalisation" if setting is None else f"Normalisation = {setting}"
        raise text.error(
            f"has {found[:40]}, so its b-values are uncertain; use the scan's bval "
            "and bvec, or set Normalisation = none if b follows the squared length"
        )


def write(series: Series, b_max: float) -> bytes:
    vectors = scaled_vectors(series, b_max)
    header = [
        stamp(series, b_max),
        f"[directions={len(vectors)}]",
        "CoordinateSystem = xyz",
        "Normalisation = none",
    ]
    rows = [f"Vector[{i}] = ( {spell_fixed(v, ', ')} )" for i, v in enumerate(vectors)]
    return encode(header + rows, "\r\n")


def notes(series: Series, b_max: float) -> list[str]:
    short = series.scheme.b_max / S_PER_MM2 < (1 - LENGTH_TOLERANCE) * b_max
    caution = (
        "No vector has a length of 1, and a console may scale the longest to that, "
        "which would raise every b. Without b_max the file is safe from that."
    )
    return [
        f"Set the diffusion mode to Free, import the file, and choose its set of "
        f"{len(series.scheme)} directions.",
        f"Enter one b-value, {b_max:g} s/mm², with one average. The file holds the "
        "b=0 volumes; a b=0 entered at the console comes on top of them.",
        *[caution] * short,
    ]
