"""The axes in which a gradient table gives its vectors."""

import numpy as np

#: FSL's are the voxel axes, with x negated if the affine's determinant is positive.
BVEC_AXES = ("auto", "fsl", "voxel")


def to_voxel_axes(affine: np.ndarray, axes: str) -> np.ndarray:
    """The signs (3,) that take a table's vectors to the voxel axes, and back."""
    mirrored = axes == "fsl" and np.linalg.det(affine[:3, :3]) > 0
    return np.array([-1.0 if mirrored else 1.0, 1, 1])


def to_scanner_axes(affine: np.ndarray, axes: str) -> np.ndarray:
    """The orthogonal matrix that takes a table's vectors to the scanner's RAS+ axes."""
    columns = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    left, _, right = np.linalg.svd(columns)
    return left @ right * to_voxel_axes(affine, axes)
