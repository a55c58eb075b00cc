"""Protocols in and out of the design commands: tables, printed lines and JSON."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dipy.core.gradients import GradientTable

from dipy_design.core._checks import choice
from dipy_design.core._scheme import shape_name
from dipy_design.design import Design, named_scheme
from dipy_design.design._named import NAMES
from dipy_design.io import read_table, write_table
from dipy_design.io._tables import FORMAT_FILES, console_notes
from dipy_design.signals._base import is_diffusivity
from dipy_design.viz._shells import direction_statistics
from dipy_design.workflows._flow import (
    logger,
)
from dipy_design.workflows._options import File

FORMATS_OPTION = (
    "Formats to write beside FSL's: "
    f"{' '.join(name for name in FORMAT_FILES if name != 'fsl')}."
)
_MOST_SHELLS = 12


def read_protocol(
    bval: File,
    bvec: File | None = None,
    bdelta: File | None = None,
    *,
    keep_b: bool = False,
) -> GradientTable:
    """A table from files, or a published scheme by name."""
    if str(bval) in NAMES and not os.path.exists(bval):
        return named_scheme(str(bval))
    return read_table(bval, bvec, bdelta=bdelta, keep_b=keep_b)


def formats_of(formats: Sequence[str] | None, linear: bool = True) -> list[str]:
    """The formats to write, checked before any long work."""
    names = [choice("format", name, FORMAT_FILES) for name in formats or ()]
    for name in ("mrtrix", "camino"):
        if name in names and not linear:
            raise ValueError(
                f"the {name} format cannot hold planar or spherical b-tensors"
            )
    return list(dict.fromkeys(["fsl", *names]))


def write_tables(
    folder: Path, gtab: GradientTable, formats: list[str]
) -> dict[str, list[str]]:
    """Write a protocol; return, and print, what to enter at each console."""
    console = {}
    for name in formats:
        write_table(gtab, folder / FORMAT_FILES[name], format=name)
        if lines := console_notes(gtab, name):
            console[name] = lines
            logger.info("\nAt the console (%s):\n  %s", name, "\n  ".join(lines))
    return console


def scores(design: Design) -> dict[str, Any]:
    """A design's figures, for report.json."""
    found = {
        "description": design.description,
        "n_volumes": len(design.gtab.bvals),
        "shells": [shell._asdict() for shell in design.shells],
        "directions": direction_statistics(design.gtab),
        "criterion": design.criterion,
        "value": design.value,
        "bound": design.bound,
        "efficiency": design.efficiency,
        "std": dict(design.std),
        "median_std": design.std.median,
    }
    if design.conventional is not None:
        found |= {"gain": design.gain, "volumes_saved": design.volumes_saved}
        found["conventional"] = scores(design.conventional)
    return found


def describe(design: Design) -> str:
    """A design's figures, for the terminal."""
    shells, other = design.shells, design.conventional
    lines = ["  b (s/mm²)  shape  volumes"]
    for b, b_delta, count in shells[:_MOST_SHELLS]:
        lines.append(
            f"  {b:9.0f}  {shape_name(b_delta) if b > 50 else '':>5}  {count:7d}"
        )
    if len(shells) > _MOST_SHELLS:
        lines.append(f"  and {len(shells) - _MOST_SHELLS} more, listed in report.json")
    lines += [
        "",
        "  Predicted standard deviation",
        "  metric   this scheme" + "  conventional" * bool(other),
    ]
    for name, std in design.std.items():
        beside = f"{other.std[name]:14.3g}" if other and name in other.std else ""
        lines.append(
            f"  {name:6}{std:14.3g}{beside}" + "  mm²/s" * is_diffusivity(name)
        )
    lines += [
        "",
        f"  Efficiency: {design.efficiency:.3f} of the proven optimum "
        f"({design.criterion})",
    ]
    if other and design.gain and design.volumes_saved is not None:
        saved = design.volumes_saved
        change = f"{saved} fewer" if saved >= 0 else f"{-saved} more"
        lines.append(
            f"  Gain: {design.gain:.2f}x on a conventional scheme ({other.description})"
        )
        lines.append(f"  That is the same precision in {change} volumes")
    return "\n".join(lines)


def input_files(*inputs: Any) -> list[str]:
    """Every file that these options name, which a forced run must not clear away.

    Each is a file, a list of files, or None.
    """
    lists = (one if isinstance(one, list) else [one] for one in inputs if one)
    paths = [Path(path) for one in lists for path in one]
    return [
        str(path.with_suffix(end))
        for path in paths
        if path.name
        for end in (path.suffix, ".bvec", ".bdelta")
    ]
