"""MRtrix's .b: rows of x y z b, in the scanner's axes."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dipy_design.core._axes import to_scanner_axes
from dipy_design.core._messages import logger
from dipy_design.core._scheme import S_PER_MM2, Scheme
from dipy_design.io._files import refusal
from dipy_design.io._text import Text, encode, spell
from dipy_design.io.images._mif import read_header
from dipy_design.io.images._nifti import geometry
from dipy_design.io.images._sidecars import table_axes
from dipy_design.io.tables import _columns
from dipy_design.io.tables._rows import Rows


def read(text: Text, axes: np.ndarray | None, shells: Sequence[float] | None) -> Rows:
    """`axes` take the vectors that are wanted to the scanner's axes."""
    rows = _columns.read(text, shells)
    return replace(rows, vectors=rows.vectors @ _known(text.path, axes))


def embedded(path: Path) -> Text:
    """The table in the header of an image."""
    if not (rows := read_header(path).fields.get("dw_scheme")):
        raise refusal(path, "holds no gradient table; give the files of its table")
    return Text.parse(path, "\n".join(rows).encode())


def write(scheme: Scheme, path: Path, axes: np.ndarray | None) -> bytes:
    vectors = scheme.directions @ _known(path, axes).T
    return encode(map(spell, np.column_stack([vectors, scheme.b / S_PER_MM2])))


def image_axes(image: Any, bvec_axes: str) -> tuple[np.ndarray | None, int | None]:
    """The `axes` of an image's own table, and its volume count if it is a series."""
    (affine, count), axes = geometry(image), table_axes(bvec_axes, image)
    return None if affine is None else to_scanner_axes(affine, axes), count


def _known(path: Path, axes: np.ndarray | None) -> np.ndarray:
    if axes is None:
        logger.info(
            "%s: without an image, vectors are not turned between MRtrix's scanner "
            "axes and FSL's image axes",
            path,
        )
    return np.eye(3) if axes is None else axes
