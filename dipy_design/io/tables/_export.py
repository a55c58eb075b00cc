"""The files that a table becomes in each format, and what to tell the operator."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_design.core._scheme import MAX_VOLUMES, SHAPE_TOLERANCE, Scheme
from dipy_design.core._validation import choice, positive
from dipy_design.io._files import about, naming, refusal
from dipy_design.io.tables import (
    _camino,
    _fsl,
    _ge,
    _mddmri,
    _mrtrix,
    _philips,
    _siemens,
)
from dipy_design.io.tables._formats import FORMAT_FILES, format_to_write
from dipy_design.io.tables._rows import in_s_per_mm2
from dipy_design.io.tables._series import Series, console_b, split

_SCANNERS = {"siemens": _siemens, "ge": _ge, "philips": _philips}


class Export(NamedTuple):
    """The content of each file, and how the files differ from the table."""

    format: str
    files: dict[Path, bytes]
    changes: list[str]


def render(
    gtab: GradientTable,
    path: Path,
    format: str | None,
    b_max: float | None = None,
    image: Any = None,
    bvec_axes: str = "auto",
) -> Export:
    """Check a table and lay it out, without writing anything."""
    if format is None:
        format = format_to_write(path)
    format = choice("format", format, FORMAT_FILES)
    axes, in_image = _mrtrix.image_axes(image, bvec_axes)
    with naming(path):
        scheme = _checked(gtab, format)
    scheme = in_s_per_mm2(path, scheme)
    if format in _SCANNERS:
        with naming(path):
            all_series = _plan(scheme, format, b_max)
        export = Export(format, {}, [])
        for series, own_b in all_series:
            file = path
            if len(all_series) > 1:
                file = path.parent / f"{path.stem}_{series.name}{path.suffix}"
            export.files[file] = _SCANNERS[format].write(series, own_b)
            export.changes.extend(about(file.name, change) for change in series.changes)
        return export
    if in_image not in (None, len(scheme)):
        raise refusal(
            path,
            f"the table has {len(scheme)} volumes, but the image has {in_image}; "
            "give the image of this table",
        )
    if format == "fsl":
        return Export(format, _fsl.write(scheme, path), [])
    if format == "mrtrix":
        content = _mrtrix.write(scheme, path, axes)
    else:
        content = (_camino if format == "camino" else _mddmri).write(scheme)
    return Export(format, {path: content}, [])


def console_notes(
    gtab: GradientTable, format: str, b_max: float | None = None
) -> list[str]:
    """What to enter at the console to run the table; nothing for a tool's format."""
    format = choice("format", format, FORMAT_FILES)
    if format not in _SCANNERS:
        return []
    all_series = _plan(_checked(gtab, format), format, b_max)
    notes = []
    if any(series.name != "LTE" for series, _ in all_series):
        notes.append(
            "The files do not set the b-tensor shape: run each as its own series, "
            "with the waveform of its shape and the same TE, TR and receiver gain."
        )
    for series, own_b in all_series:
        label = f"{series.name}: " if len(all_series) > 1 else ""
        changes = [f"In the file, {change}." for change in series.changes]
        notes += [label + n for n in _SCANNERS[format].notes(series, own_b) + changes]
    return [*notes, "Try the file on a phantom, and check that scan's b-values."]


def _plan(
    scheme: Scheme, format: str, b_max: float | None
) -> list[tuple[Series, float]]:
    """The series of a scanner's format, each with its b at the console.

    A Siemens console may give its b to the file's longest vector, or to one of length
    1. If each file has its own largest b, both rules agree.
    """
    all_series = split(scheme)
    if format == "philips":
        return [(_philips.arrange(s), console_b(scheme, None)) for s in all_series]
    b_max = None if b_max is None else positive("b_max", b_max)
    own = format == "siemens" and b_max is None
    return [(s, console_b(s.scheme if own else scheme, b_max)) for s in all_series]


def _checked(gtab: GradientTable, format: str) -> Scheme:
    """The table as a scheme, if the format can hold it."""
    if not isinstance(gtab, GradientTable):
        raise ValueError(f"give a DIPY GradientTable, not {type(gtab).__name__}")
    scheme = Scheme.from_gtab(gtab)
    if len(scheme) > MAX_VOLUMES:
        raise ValueError(
            f"{len(scheme)} volumes are above the limit of {MAX_VOLUMES}; split the "
            "scan"
        )
    if format in ("mrtrix", "camino") and not scheme.is_linear:
        raise ValueError(
            f"the format {format} holds only linear encoding; use fsl or mddmri for "
            "planar and spherical b-tensors"
        )
    axisymmetric = Scheme.of(scheme.b, scheme.directions, scheme.b_delta).btens
    misfit = np.abs(scheme.btens - axisymmetric).max(axis=(1, 2))
    skewed = scheme.weighted & (misfit > SHAPE_TOLERANCE * scheme.b)
    if format != "mddmri" and skewed.any():
        raise ValueError(
            f"volume {np.argmax(skewed)} (counting from 0) has a b-tensor without an "
            f"axis of symmetry, which the format {format} cannot hold; use mddmri"
        )
    return scheme
