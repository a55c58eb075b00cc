"""The voxels of a mask, read chunk by chunk without copying the image."""

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from dipy_design.core._samples import Levelled, Samples, as_weights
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


class Voxels:
    """The masked voxels of `data` (..., n_volumes), as a numbered list.

    They are listed in the order of the memory, which is the fastest to read,
    unless `c_order` asks for an order that does not depend on it. `weights`
    broadcast against the data.
    """

    def __init__(
        self,
        data: ArrayLike | Levelled,
        mask: ArrayLike | None,
        n_volumes: int,
        *,
        weights: ArrayLike | None = None,
        c_order: bool = False,
    ) -> None:
        self._level = None
        if isinstance(data, Levelled):
            data, self._level = data
        image = np.asarray(data)
        if image.dtype.kind not in "iuf":
            raise ValueError(f"the data must be real numbers, not {image.dtype}")
        if image.shape[-1:] != (n_volumes,):
            raise ValueError(
                f"the data have {image.shape[-1] if image.ndim else 0} volumes, "
                f"but the gradient table has {n_volumes}"
            )
        self.shape = image.shape[:-1]
        self.mask = as_mask(mask, self.shape)
        self._data = np.atleast_2d(image)
        self._weights = None
        #: True for each volume that has a weight anywhere.
        self.used = np.ones(n_volumes, dtype=bool)
        if weights is not None:
            self._weights = np.atleast_2d(as_weights(weights, image.shape))
            self.used &= self._weights.any(axis=tuple(range(self._weights.ndim - 1)))
        grid = self._data.shape[:-1]
        self._fortran = image.flags.f_contiguous and image.ndim > 1 and not c_order
        if self._fortran:
            self._source = np.flatnonzero(self.mask.T)
            #: Position of each voxel in the C-ordered, flattened grid.
            self.index = np.ravel_multi_index(
                np.unravel_index(self._source, grid, order="F"), grid
            )
        else:
            self.index = self._source = np.flatnonzero(self.mask)

    def __len__(self) -> int:
        return len(self.index)

    def samples(
        self, chunk: slice | np.ndarray, volumes: np.ndarray | None = None
    ) -> Samples:
        """What a fit takes of some voxels: their signals, with their weights."""
        values = self.values(chunk, volumes)
        if self._weights is None:
            return Samples(values)
        where = np.unravel_index(self.index[chunk], self._data.shape[:-1])
        weights = np.broadcast_to(self._weights, self._data.shape)[where]
        weights = weights if volumes is None else weights[:, volumes]
        np.copyto(values, np.nan, where=weights == 0)
        # The kernels are faster without weights, and NaN says all that 0 and 1 do.
        if weights.dtype == bool or np.all((weights == 0) | (weights == 1)):
            return Samples(values)
        return Samples(values, weights.astype(float, copy=False))

    def values(
        self, chunk: slice | np.ndarray, volumes: np.ndarray | None = None
    ) -> np.ndarray:
        """A copy of some voxels' signals (n, n_volumes), as float32 or float64."""
        data, source = self._data, self._source[chunk]
        if self._fortran:
            flat = data.T.reshape(data.shape[-1], -1)
            values = (
                flat.take(source, axis=1)
                if volumes is None
                else flat[volumes[:, None], source]
            ).T
        else:
            if data.flags.c_contiguous:
                values = data.reshape(-1, data.shape[-1]).take(source, axis=0)
            else:
                values = data[np.unravel_index(source, data.shape[:-1])]
            values = values if volumes is None else values[:, volumes]
        if values.dtype != np.float32:
            values = values.astype(float, copy=False)
        if self._level is not None:
            values /= self._level if volumes is None else self._level[volumes]
        return values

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
