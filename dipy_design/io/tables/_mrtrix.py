"""MRtrix's .b: rows of x y z b, in the scanner's axes."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dipy_design.core._messages import logger
from dipy_design.core._scheme import S_PER_MM2, Scheme
from dipy_design.io._text import Text, encode, spell
from dipy_design.io.tables import _columns
from dipy_design.io.tables._rows import Rows


def read(text: Text, affine: np.ndarray | None, shells: Sequence[float] | None) -> Rows:
    rows = _columns.read(text, shells)
    return replace(rows, vectors=rows.vectors @ _to_scanner(text.path, affine))


def write(scheme: Scheme, path: Path, affine: np.ndarray | None) -> bytes:
    vectors = scheme.directions @ _to_scanner(path, affine).T
    return encode(map(spell, np.column_stack([vectors, scheme.b / S_PER_MM2])))


def _to_scanner(path: Path, affine: np.ndarray | None) -> np.ndarray:
    """The orthogonal matrix that takes FSL's vectors to the scanner's axes."""
    if affine is None:
        logger.info(
            "%s: without an image, vectors are not turned between MRtrix's scanner "
            "axes and FSL's image axes",
            path,
        )
        return np.eye(3)
    left, _, right = np.linalg.svd(
        affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    )
    axes = left @ right
    return axes * [-1, 1, 1] if np.linalg.det(axes) > 0 else axes
