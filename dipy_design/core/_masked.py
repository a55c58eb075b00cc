"""An image of which only the voxels in a mask are held."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Masked:
    """Stands for an image (X, Y, Z, N) as the data of a fit inside `mask` (X, Y, Z).

    `values` (N, n) lists the mask's voxels in the order of a NIfTI file.
    """

    values: np.ndarray
    mask: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.mask.shape, len(self.values))

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def columns(self, mask: np.ndarray) -> np.ndarray:
        """The column of `values` for each voxel of `mask`, in the file's order."""
        if mask is self.mask:
            return np.arange(self.values.shape[1])
        if np.any(mask & ~self.mask):
            raise ValueError("the mask reaches beyond the voxels that were read")
        return np.flatnonzero(mask.T[self.mask.T])
