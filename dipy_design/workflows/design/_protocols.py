"""Protocols in and out of the design commands: tables, printed lines and JSON."""

import os
import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from dipy.core.gradients import GradientTable

from dipy_design.core._messages import logger
from dipy_design.core._scheme import S_PER_MM2, Scheme
from dipy_design.core._validation import choice
from dipy_design.design import Scanner, named_scheme
from dipy_design.design._named import NAMES, published_name
from dipy_design.design.search._shells import CONSOLE_STEP
from dipy_design.io import read_table, write_table
from dipy_design.io.tables._export import console_notes
from dipy_design.io.tables._formats import FORMAT_FILES
from dipy_design.signals._base import SignalModel
from dipy_design.workflows._options import File

FORMATS_OPTION = (
    "Formats to write beside FSL's: "
    f"{' '.join(name for name in FORMAT_FILES if name != 'fsl')}."
)
FSL_FILES = "scheme.bval", "scheme.bvec", "scheme.bdelta"
COMPARE_OPTION = (
    "Protocols to score beside it: BVAL BVEC, a table of one file and -, or any of "
    f"{' '.join(NAMES)}."
)


def read_protocol(
    bval: File,
    bvec: File | None = None,
    bdelta: File | None = None,
    *,
    keep_b: bool = False,
) -> GradientTable:
    """A table from files, or a published scheme by name."""
    if _is_name(bval):
        return named_scheme(str(bval))
    return read_table(bval, bvec, bdelta=bdelta, keep_b=keep_b)


def read_protocols(
    words: Sequence[File] | None, keep_b: bool, taken: Collection[str] = ()
) -> dict[str, GradientTable]:
    """The protocols of --compare, by names that differ from those `taken`."""
    tables: dict[str, GradientTable] = {}
    rest = list(words or ())
    while rest:
        first, second = rest.pop(0), None
        if rest and (str(rest[0]) == "-" or not (_is_name(first) or _is_name(rest[0]))):
            second = rest.pop(0)
        if not (_is_name(first) or os.path.lexists(first) or Path(first).suffix):
            raise ValueError(
                f"--compare: {first} is neither a file nor one of {', '.join(NAMES)}"
            )
        name = str(first)
        while name in tables or name in taken:
            name += "'"
        tables[name] = read_protocol(first, second, keep_b=keep_b)
    return tables


def check_tables(
    tables: Mapping[str, GradientTable],
    model: SignalModel,
    metrics: Sequence[str] | None,
    scanner: Scanner,
) -> None:
    """Refuse, before any long work, a protocol that cannot be scored."""
    for name, gtab in tables.items():
        try:
            model.usable_metrics(Scheme.from_gtab(gtab), metrics)
            scanner.echo_time(gtab)
        except ValueError as error:
            few = "distinct directions" in str(error) and model.name == "dki"
            cure = "; --mean_signal takes fewer" * few
            raise ValueError(f"{name}: {error}{cure}") from None


def _is_name(word: File) -> bool:
    return published_name(word) is not None and not os.path.isfile(word)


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
    b_max, step = round(float(gtab.bvals.max())), round(CONSOLE_STEP / S_PER_MM2)
    if console and b_max % step:
        warnings.warn(
            f"the highest b, {b_max}, is no multiple of {step}, to which some consoles "
            "round it; check the b-values of a phantom scan",
            stacklevel=1,
        )
    return console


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
