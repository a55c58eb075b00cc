"""DIPY's Voigt vectors for QTI, on plain trailing axes and in real or complex type.

DIPY's own conversions want a last axis of length 1, test for symmetry at every call,
and are slow to import. So they are asked once, at first use, where each element goes.
"""

from functools import cache

import numpy as np


@cache
def matrix_layout(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Index into the vector, and its factor, for each element of the matrix."""
    from dipy.reconst.qti import from_6x1_to_3x3, from_21x1_to_6x6

    convert = {3: from_6x1_to_3x3, 6: from_21x1_to_6x6}[size]
    basis = convert(np.eye(size * (size + 1) // 2)[..., None])
    return basis.argmax(axis=0), basis.max(axis=0)


@cache
def _layout(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Row, column and weight of each element of the vector."""
    index, factor = matrix_layout(size)
    row, column = np.divmod(np.unique(index, return_index=True)[1], size)
    return row, column, 1 / factor[row, column]


def pack(matrices: np.ndarray) -> np.ndarray:
    """Symmetric (..., 3, 3) to (..., 6), or (..., 6, 6) to (..., 21)."""
    row, column, weight = _layout(matrices.shape[-1])
    return matrices[..., row, column] * weight


def unpack(vectors: np.ndarray) -> np.ndarray:
    """The inverse of `pack`."""
    index, factor = matrix_layout(3 if vectors.shape[-1] == 6 else 6)
    return vectors[..., index] * factor


def square(vectors: np.ndarray) -> np.ndarray:
    """The packed outer product of each vector (..., 3 or 6) with itself."""
    row, column, weight = _layout(vectors.shape[-1])
    return vectors[..., row] * vectors[..., column] * weight


def rotation_matrices(rotations: np.ndarray) -> np.ndarray:
    """The matrices (M, 6, 6) that turn packed tensors by `rotations` (M, 3, 3)."""
    turn = rotations[:, None]
    turned = turn @ unpack(np.eye(6)) @ turn.transpose(0, 1, 3, 2)
    return pack(turned).transpose(0, 2, 1)
