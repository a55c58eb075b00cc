"""Reading and writing gradient tables, whatever their format."""

import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_design.core._messages import logger
from dipy_design.core._scheme import (
    MAX_VOLUMES,
    SAME_ECHO_TIME,
    SHAPE_WORDS,
    are_traces,
    b_unit,
    parse_shapes,
)
from dipy_design.core._validation import choice, positive, whole
from dipy_design.io._files import (
    PathLike,
    about,
    as_path,
    naming,
    refusal,
    write_files,
    writing,
)
from dipy_design.io._text import Text, read_bytes
from dipy_design.io.images._mif import is_mif
from dipy_design.io.tables import (
    _camino,
    _columns,
    _fsl,
    _ge,
    _mddmri,
    _mrtrix,
    _philips,
    _siemens,
)
from dipy_design.io.tables._export import render
from dipy_design.io.tables._formats import (
    FORMAT_FILES,
    format_of_text,
    is_matlab,
    refuse_method_file,
)
from dipy_design.io.tables._rows import (
    Expected,
    Lengths,
    Rows,
    in_ms,
    to_scheme,
    with_b0,
    without_vector,
)

Shapes = PathLike | float | None
#: More weighted volumes without a vector than this share, and than one in each
#: shell, are not trace images but a fault of the table.
_MOST_TRACES = 0.1
_ONE_FILE = (".b", ".dvs", ".scheme", ".scheme1", ".mat")


class Table(NamedTuple):
    """A table of N volumes, with what a GradientTable cannot hold."""

    path: Path
    format: str
    gtab: GradientTable
    #: (N,) in seconds or ms, if the file states them.
    echo_times: np.ndarray | None
    #: True (N,) for the scanner's isotropic images, which stand in `gtab` as b=0.
    traces: np.ndarray

    def plain(self) -> GradientTable:
        """The GradientTable, with a warning if it hides a change of echo time."""
        times = np.zeros(1) if self.echo_times is None else in_ms(self.echo_times)
        if np.ptp(times) > SAME_ECHO_TIME:
            message = (
                f"holds echo times from {times.min():g} to {times.max():g} ms, which "
                "are not kept; the models need volumes of one echo time"
            )
            warnings.warn(about(self.path, message), stacklevel=3)
        return self.gtab


def read_table(
    path: PathLike,
    bvec: PathLike | None = None,
    *,
    bdelta: Shapes = None,
    format: str | None = None,
    b_max: float | None = None,
    n_volumes: int | None = None,
    image: Any = None,
    keep_b: bool = False,
    shells: Sequence[float] | None = None,
    bvec_axes: str = "auto",
) -> GradientTable:
    """Read a gradient table written by a scanner or another tool.

    Parameters
    ----------
    path : str or Path
        The table; for FSL, the file of b-values. It may be a ``.mif`` image.
    bvec : str or Path, optional
        FSL's vectors, by default the ``.bvec`` beside `path`. For a format of
        one file, leave it out, or give `path` again or ``"-"``.
    bdelta : str, Path or float, optional
        b-tensor shapes: a file with one for each volume, or one for all, as
        ``"LTE"``, ``"PTE"``, ``"STE"`` or a number from -0.5 to 1. The default
        is the ``.bdelta`` beside an FSL table, or the shape that `write_table`
        recorded in a scanner's file, or else linear.
    format : str, optional
        "fsl", "mrtrix", "siemens", "ge", "philips", "camino" or "mddmri". By
        default it is recognised from the extension and the content.
    b_max : float, optional
        The console's b-value in s/mm², for Siemens and GE files, which hold
        none. Files from `write_table` record it. Other formats ignore it.
    n_volumes : int, optional
        The number of volumes expected; any other is refused. It chooses among
        the sets of a Siemens file and the blocks of a GE file. A GE block that
        is one short gets the b=0 that the console adds in front, and is
        preferred to a stock block, which has no b=0.
    image : str, Path or nibabel image, optional
        The scan. If it is 4-D it gives `n_volumes`. Its affine turns MRtrix's
        vectors from the scanner's axes to FSL's image axes; without it they
        stay in the scanner's axes. Other formats' vectors are never turned.
    keep_b : bool, optional
        Take the b-values as they stand, whatever the lengths of the vectors.
    shells : sequence of float, optional
        For rows of shell number, x, y, z: each shell's b-value in s/mm².
    bvec_axes : {"auto", "fsl", "voxel"}, optional
        The axes of `image` into which MRtrix's vectors are turned. "auto" is "voxel"
        in a dataset of QSIPrep, and "fsl" elsewhere.

    Returns
    -------
    GradientTable
        `bvals` (N,) in s/mm² and unit `bvecs` (N, 3). It has `btens` (N, 3, 3),
        in s/mm², if shapes were given or the file holds b-tensors.

    Raises
    ------
    ValueError
        If the table is damaged or ambiguous, or not of the expected length.
    OSError
        If a file cannot be read.
    """
    table = load_table(
        path,
        bvec,
        bdelta=bdelta,
        format=format,
        b_max=b_max,
        n_volumes=n_volumes,
        image=image,
        keep_b=keep_b,
        shells=shells,
        bvec_axes=bvec_axes,
    )
    return table.plain()


def load_table(
    path: PathLike,
    bvec: PathLike | None = None,
    *,
    bdelta: Shapes = None,
    format: str | None = None,
    b_max: float | None = None,
    n_volumes: int | None = None,
    image: Any = None,
    keep_b: bool = False,
    shells: Sequence[float] | None = None,
    bvec_axes: str = "auto",
    find_traces: bool = False,
    highest_b0: float = 0,
) -> Table:
    """`read_table`, with all that the file says. Traces are refused unless sought.

    Up to `highest_b0` (s/mm²), a volume without a unit vector is a b=0.
    """
    path = as_path("the table", path)
    format = None if format is None else choice("format", format, FORMAT_FILES)
    if inside := is_mif(path):
        format, image = "mrtrix", path if image is None else image
    axes, in_image = _mrtrix.image_axes(image, bvec_axes)
    expected = _expected(path, b_max, n_volumes, in_image)._replace(shells=shells)
    second = _second_file(path, bvec)
    if second and format not in (None, "fsl"):
        raise _one_file(path, format, second)
    content = b"" if inside else read_bytes(path)
    refuse_method_file(path, content)
    if format == "mddmri" or (format is None and is_matlab(path, content)):
        if second:
            raise _one_file(path, "mddmri", second)
        if bdelta is not None:
            raise refusal(path, "holds its own b-tensors; leave bdelta out")
        scheme, echo_times = _mddmri.read(path, content)
        _check_count(path, len(scheme), expected)
        _check_options(path, "mddmri", keep_b, shells)
        no_traces = np.zeros(len(scheme), dtype=bool)
        return Table(path, "mddmri", scheme.to_gtab(btens=True), echo_times, no_traces)

    text = _mrtrix.embedded(path) if inside else Text.parse(path, content)
    stated = format is not None or path.suffix.lower() == ".b"
    of_dipy = None if stated or second else _columns.read_dipys(text)
    if of_dipy:
        format = "dipy"
    elif format is None:
        plain = second and path.suffix.lower() in ("", ".txt", ".dat", ".csv")
        format = "fsl" if plain else format_of_text(text)
    _check_options(path, format, keep_b, shells)
    source = str(path)
    if format == "fsl":
        second = second or _fsl.find_bvec(text)
        rows, source = _fsl.read(text, Text.read(second)), f"{path} and {second}"
        if bdelta is None and (bdelta := _fsl.sibling(path, "bdelta")):
            logger.info("%s: b-tensor shapes are read from %s", path, bdelta)
    elif second:
        raise _one_file(path, format, second)
    else:
        rows = of_dipy or _read_one_file(text, format, expected, axes)
    _check_count(path, len(rows.b), expected)
    shapes = _shapes(path, bdelta, rows)
    b_delta = 1.0 if shapes is None else shapes
    rows = with_b0(rows, highest_b0)
    undirected = ~np.nan_to_num(rows.vectors).any(axis=1)
    if shapes is None and are_traces(rows.b * b_unit(rows.b), undirected):
        logger.info("%s: no volume has a vector, so they are trace images", path)
        b_delta = shapes = np.zeros(len(rows.b))
    meaning = Lengths.UNSTATED
    if keep_b:
        meaning = Lengths.KEEP_B
    elif format == "mrtrix":
        meaning = Lengths.EXACT if stated else Lengths.SCALE
    traces = np.zeros(len(rows.b), dtype=bool)
    if find_traces and meaning is not Lengths.EXACT:
        traces = _traces(rows, b_delta)
    scheme = to_scheme(source, replace(rows, b=rows.b * ~traces), b_delta, meaning)
    gtab = scheme.to_gtab(btens=shapes is not None)
    return Table(path, format, gtab, rows.echo_times, traces)


def companions(
    path: PathLike, bvec: PathLike | None, bdelta: Shapes
) -> dict[str, Path]:
    """The files beside a table that are read with it, though no one names them."""
    path = as_path("the table", path)
    wanted = {"bvec": _second_file(path, bvec) is None, "bdelta": bdelta is None}
    if wanted["bvec"] and (path.suffix.lower() in _ONE_FILE or is_mif(path)):
        return {}
    found = {kind: _fsl.sibling(path, kind) for kind in wanted if wanted[kind]}
    return {kind: file for kind, file in found.items() if file}


def _traces(rows: Rows, b_delta: np.ndarray | float) -> np.ndarray:
    """A scanner's trace image has its shell's b-value and a zero vector."""
    traces = without_vector(rows, b_delta)
    directed = rows.b[rows.vectors.any(axis=1)]
    in_a_shell = all(np.isclose(b, directed, rtol=0.05).any() for b in rows.b[traces])
    most = max(_MOST_TRACES * len(traces), len(np.unique(rows.b[traces])))
    return traces & (in_a_shell and traces.sum() <= most)


def _check_options(
    path: Path, format: str, keep_b: bool, shells: Sequence[float] | None
) -> None:
    if shells is not None and format not in ("mrtrix", "philips"):
        raise refusal(path, "has no rows of shell number, x, y, z; leave shells out")
    if keep_b and format in ("siemens", "ge", "mddmri"):
        message = f"keep_b has no effect on a table in the format {format}"
        warnings.warn(about(path, message), stacklevel=4)


def _expected(
    path: Path, b_max: float | None, n_volumes: int | None, in_image: int | None
) -> Expected:
    b_max = None if b_max is None else positive("b_max", b_max)
    if n_volumes is not None:
        n_volumes = whole("n_volumes", n_volumes, 1, MAX_VOLUMES)
        if in_image not in (None, n_volumes):
            raise refusal(
                path,
                f"n_volumes is {n_volumes}, but the image has {in_image} volumes; "
                "give only one of them",
            )
    return Expected(b_max, n_volumes or in_image, in_image is not None)


def _second_file(path: Path, bvec: PathLike | None) -> Path | None:
    if bvec is None:
        return None
    second = as_path("bvec", bvec)
    same = str(second) == "-" or os.path.realpath(second) == os.path.realpath(path)
    return None if same else second


def _one_file(path: Path, format: str, second: Path) -> ValueError:
    return refusal(
        path, f'is a whole table in the format {format}; give "-" in place of {second}'
    )


def _read_one_file(
    text: Text, format: str, expected: Expected, axes: np.ndarray | None
) -> Rows:
    if format == "mrtrix":
        return _mrtrix.read(text, axes, expected.shells)
    if format == "camino":
        return _camino.read(text)
    if format == "philips":
        rows = _philips.read(text, expected)
    else:
        rows = (_siemens if format == "siemens" else _ge).read(text, expected)
    if axes is not None:
        message = (
            f"vectors in the format {format} stay in the scanner's axes, so scalar "
            "maps are right but fitted directions may be mirrored or turned; the "
            "scan's own bval and bvec avoid that"
        )
        warnings.warn(about(text.path, message), stacklevel=3)
    return rows


def _check_count(path: Path, count: int, expected: Expected) -> None:
    wanted = expected.n_volumes
    if wanted not in (None, count):
        other = f"the image has {wanted}" if expected.of_scan else None
        raise refusal(
            path,
            f"has {count} volumes, but {other or f'{wanted} are expected'}; give "
            "the table of this scan",
        )


def _shapes(path: Path, bdelta: Shapes | np.ndarray, rows: Rows) -> np.ndarray | None:
    """b_delta for one or all volumes, or None if nothing states it."""
    if bdelta is None:
        hint = re.search(r"(?<![A-Za-z])[PS]TE(?![A-Za-z])", path.name)
        if rows.b_delta is None and hint:
            message = f"is read as linear encoding; if it is {hint[0]}, give bdelta"
            warnings.warn(about(path, message), stacklevel=3)
        bdelta = rows.b_delta
        if bdelta is None:
            return None
    if isinstance(bdelta, Real | np.ndarray) or (
        isinstance(bdelta, str) and _is_shape(bdelta)
    ):
        with naming(path, "correct bdelta"):
            return parse_shapes(np.asarray(bdelta))
    file = as_path("bdelta", bdelta)
    if not file.suffix and not os.path.exists(file):
        raise FileNotFoundError(
            about(file, "is no file and no shape; give LTE, PTE, STE or a number")
        )
    shapes = _fsl.read_shapes(Text.read(file), len(rows.b))
    with naming(file, "correct it"):
        return parse_shapes(shapes)


def _is_shape(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return word.upper() in SHAPE_WORDS
    return True


def write_table(
    gtab: GradientTable,
    path: PathLike,
    *,
    format: str | None = None,
    b_max: float | None = None,
    image: Any = None,
    bvec_axes: str = "auto",
) -> list[Path]:
    """Write a gradient table for a scanner or another tool.

    Files are written under a temporary name and renamed, and replace any that
    exist. FSL gets ``.bval``, ``.bvec`` and, if the table has b-tensors,
    ``.bdelta``; otherwise an earlier ``.bdelta`` is removed. Siemens, GE and
    Philips get one file for each b-tensor shape, each with a b=0; if there are
    several, their names end in ``_LTE``, ``_PTE`` and so on. A warning tells of
    any volume that is added or moved.

    Parameters
    ----------
    gtab : GradientTable
        N volumes, with b in s/mm², ms/µm² or s/m².
    path : str or Path
        The file to write, in a folder that exists.
    format : str, optional
        "fsl", "mrtrix", "siemens", "ge", "philips", "camino" or "mddmri". By
        default it follows from the extension, which is, in that order,
        ``.bval``, ``.b``, ``.dvs``, ``.dat``, ``.txt``, ``.scheme`` or ``.mat``.
    b_max : float, optional
        The b-value in s/mm² that will be entered at a Siemens or GE console; by
        default the largest, rounded up, of each Siemens file, or of all GE files.
        Other formats ignore it.
    image : str, Path or nibabel image, optional
        The scan. Its affine turns vectors from FSL's image axes to the scanner's
        axes for MRtrix; without it they are written as they are. Other formats'
        vectors are never turned.
    bvec_axes : {"auto", "fsl", "voxel"}, optional
        The axes of `image` in which the table has its vectors, as in `read_table`.

    Returns
    -------
    list of Path
        The files written.

    Raises
    ------
    ValueError
        If the table is invalid, or the format cannot hold its b-tensors.
    OSError
        If a file cannot be written.
    """
    path = as_path("the table", path)
    export = render(gtab, path, format, b_max, image, bvec_axes)
    write_files(export.files)
    if export.format == "fsl":
        # Shapes left from another table would be read as this one's.
        stale = _fsl.file_of(path, "bdelta")
        if stale not in export.files and stale.is_file():
            with writing(stale):
                stale.unlink()
            logger.info("%s: removed, since the new table is linear", stale)
    for change in export.changes:
        warnings.warn(change, stacklevel=2)
    return list(export.files)
