"""The voxels of a mask, read chunk by chunk without copying the image."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from dipy_design.core._masked import Masked
from dipy_design.core._status import Status as Status  # version 1 pickled it from here


def as_mask(mask: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray:
    """A boolean mask of `shape` from booleans, floats or labels; NaN is outside."""
    if mask is None:
        return np.ones(shape, dtype=bool)
    values = np.asarray(mask)
    if values.shape == (*shape, 1):
        values = values[..., 0]
    if values.shape != shape:
        raise ValueError(f"the mask has shape {values.shape}, but the data {shape}")
    inside = values if values.dtype == bool else (values != 0) & ~np.isnan(values)
    if not inside.any():
        raise ValueError("the mask is empty")
    return inside


class Listed:
    """Stands for an image (..., P) that is 0 but for some voxels' `values` (n, P).

    A brain fills a quarter of its image, and parameters take much memory.
    """

    def __init__(self, voxels: Voxels, size: int) -> None:
        self._table = np.zeros((len(voxels) + 1, size))
        self._rows = voxels.zeros(dtype=np.intp)
        voxels.put(self._rows, slice(None), 1 + np.arange(len(voxels)))
        self.values, self.shape = self._table[1:], (*voxels.shape, size)

    def __getitem__(self, index: Any) -> np.ndarray:
        """Of the axes of space alone."""
        return self._table.take(self._rows[index], axis=0)


class Voxels:
    """The voxels of `image` (..., N) in `mask` (...), as a numbered list.

    They are listed in the order of the memory, which is the fastest to read,
    unless `c_order` asks for an order that does not depend on it.
    """

    def __init__(
        self, image: np.ndarray | Masked, mask: np.ndarray, *, c_order: bool = False
    ) -> None:
        self.shape, self.mask = mask.shape, mask
        #: The volumes as rows (N, n), if the memory holds them so.
        self._rows: np.ndarray | None = None
        if isinstance(image, Masked):
            self._rows, self._source = image.values, image.columns(mask)
        elif image.flags.f_contiguous and image.ndim > 1:
            self._rows = image.T.reshape(image.shape[-1], -1)
            self._source = np.flatnonzero(mask.T)
        else:
            self._image = np.atleast_2d(image)
            #: Position of each voxel in the C-ordered, flattened grid.
            self.index = self._source = np.flatnonzero(mask)
            return
        self.index = np.arange(mask.size).reshape(mask.shape).T[mask.T]
        #: Whether voxel k is column k of the rows, so that nothing need be gathered.
        self._in_order = len(self) == self._rows.shape[1] and not c_order
        if c_order:
            order = np.argsort(self.index)
            self.index, self._source = self.index[order], self._source[order]

    def __len__(self) -> int:
        return len(self.index)

    def where(self, chunk: slice | np.ndarray) -> tuple[np.ndarray, ...]:
        """Some voxels' indices along each axis."""
        return np.unravel_index(self.index[chunk], self.shape or (1,))

    def values(
        self, chunk: slice | np.ndarray, volumes: np.ndarray | None = None
    ) -> np.ndarray:
        """A copy of some voxels' signals (n, n_volumes), as float32 or float64."""
        source = self._source[chunk]
        if self._rows is not None and self._in_order and isinstance(chunk, slice):
            values = np.array(of_volumes(self._rows[:, chunk].T, volumes), order="F")
        elif self._rows is not None:
            values = (
                self._rows.take(source, axis=1)
                if volumes is None
                else self._rows[volumes[:, None], source]
            ).T
        elif self._image.flags.c_contiguous:
            listed = self._image.reshape(-1, self._image.shape[-1])
            values = of_volumes(listed.take(source, axis=0), volumes)
        else:
            values = of_volumes(self._image[self.where(chunk)], volumes)
        exact = values.dtype == np.float32
        return values if exact else values.astype(float, copy=False)

    def zeros(self, *trailing: int, dtype: DTypeLike = float) -> np.ndarray:
        """An output image."""
        return np.zeros(self.shape + trailing, dtype=dtype)

    def put(
        self, image: np.ndarray, chunk: slice | np.ndarray, values: ArrayLike
    ) -> None:
        """Write the values of some voxels into an image from `zeros`."""
        self._flat(image)[self.index[chunk]] = values

    def get(self, image: np.ndarray, chunk: slice | np.ndarray) -> np.ndarray:
        """The values of some voxels in a C-ordered image."""
        return self._flat(image)[self.index[chunk]]

    def _flat(self, image: np.ndarray) -> np.ndarray:
        return image.reshape(-1, *image.shape[len(self.shape) :])


def of_volumes(values: np.ndarray, volumes: np.ndarray | None) -> np.ndarray:
    """Some of the last axis; None is all of it."""
    return values if volumes is None else values[..., volumes]
