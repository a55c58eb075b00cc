"""An image of which only the voxels in a mask are held."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Masked:
    """Stands for an image (X, Y, Z, ...) inside `mask` (X, Y, Z): a scan, or a map.

    `values` (..., n) is in the order of a NIfTI file, with the mask's voxels last.
    """

    values: np.ndarray
    mask: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.mask.shape, *self.values.T.shape[1:])

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def volumes(self) -> Iterator[np.ndarray]:
        """Each volume (Z, Y, X), with 0 outside the mask; the next overwrites it."""
        volume = np.zeros(self.mask.T.shape, self.dtype)
        inside = np.flatnonzero(self.mask.T)
        for row in self.values.reshape(-1, len(inside)):
            volume.reshape(-1)[inside] = row
            yield volume

    def whole(self) -> np.ndarray:
        """The image, with 0 outside the mask."""
        image = np.zeros(self.shape, self.dtype, order="F")
        image.T[..., self.mask.T] = self.values
        return image

    def columns(self, mask: np.ndarray) -> np.ndarray:
        """The column of `values` for each voxel of `mask`, in the file's order."""
        if np.any(mask & ~self.mask):
            raise ValueError("the mask reaches beyond the voxels that were read")
        return np.flatnonzero(mask.T[self.mask.T])
