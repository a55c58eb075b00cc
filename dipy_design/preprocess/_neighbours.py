"""Each voxel's patch in its slice, and groups of voxels that lie together."""

from functools import cached_property

import numpy as np

from dipy_design._ext import denoise as kernel
from dipy_design.core._scan import ScanVoxels
from dipy_design.preprocess._dark import in_plane_of

#: A group reaches this many voxels along an axis at most.
_REACH = 8


class Neighbours:
    """Of the `voxels` that are `chosen` (n,), in an image with two or three axes.

    They get new numbers, in an order that does not depend on that of the memory.
    """

    def __init__(self, voxels: ScanVoxels, chosen: np.ndarray) -> None:
        scan = voxels.scan
        self._shape = np.array((*voxels.shape, 1)[:3])
        self.slice_axis = in_plane_of(voxels.shape, scan.slice_axis)
        self._sizes = np.linalg.norm(scan.affine[:3, :3], axis=0)
        self._margin = np.clip(self._shape, 2, _REACH)
        padded = self._shape + 2 * self._margin
        self._strides = np.cumprod([1, *padded[:2]])
        where = np.unravel_index(voxels.index[chosen], tuple(self._shape))
        places = (np.column_stack(where) + self._margin) @ self._strides
        order = np.argsort(places, kind="stable")
        #: Each one's number in `voxels`.
        self.voxels, self._places = np.flatnonzero(chosen)[order], places[order]
        self._numbers = np.full(padded.prod(), -1, dtype=np.intc)
        self._numbers[self._places] = np.arange(len(order))

    def patches(self, centres: slice | np.ndarray = slice(None)) -> np.ndarray:
        """The 3 x 3 voxels (n, 9) around each, row by row; -1 if one is not chosen."""
        plane = np.delete(self._strides, self.slice_axis)
        steps = (np.indices((3, 3)).reshape(2, -1).T - 1) @ plane
        return self._numbers[self._places[centres, None] + steps]

    def across(self, centres: np.ndarray) -> np.ndarray:
        """The same voxel (n, 2) in the next two slices, or -1."""
        steps = np.array([1, 2]) * self._strides[self.slice_axis]
        return self._numbers[self._places[centres, None] + steps]

    @cached_property
    def groups(self) -> np.ndarray:
        """Overlapping groups (g, 64), each of the voxels that are nearest to one."""
        steps = np.indices(tuple(2 * self._margin + 1)).reshape(3, -1).T - self._margin
        distances = np.linalg.norm(steps * self._sizes / self._sizes.max(), axis=1)
        nearest = np.lexsort([np.abs(steps).sum(axis=1), distances.round(2)])
        return kernel.find_groups(
            self._numbers, self._places, steps[nearest] @ self._strides
        )
