"""The voxels of a mask, read chunk by chunk without copying the image."""

from __future__ import annotations

import copy

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from dipy_design.core._masked import Masked
from dipy_design.core._samples import Corrected, Samples, as_weights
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
        data: ArrayLike | Masked | Corrected,
        mask: ArrayLike | None,
        n_volumes: int,
        *,
        weights: ArrayLike | None = None,
        c_order: bool = False,
    ) -> None:
        if not isinstance(data, Corrected):
            data = Corrected(data if isinstance(data, Masked) else np.asarray(data))
        #: The image with its corrections, which another fit can take as its data.
        self.data = data
        image = self.data.image
        if image.dtype.kind not in "iuf":
            raise ValueError(f"the data must be real numbers, not {image.dtype}")
        if image.shape[-1:] != (n_volumes,):
            raise ValueError(
                f"the data have {image.shape[-1] if image.shape else 0} volumes, "
                f"but the gradient table has {n_volumes}"
            )
        self.shape = image.shape[:-1]
        self.mask = as_mask(mask, self.shape)
        self._grid = self.shape or (1,)
        self._weights = None
        #: True for each volume that has a weight anywhere.
        self.used = np.ones(n_volumes, dtype=bool)
        if weights is not None:
            self._weights = np.atleast_2d(as_weights(weights, image.shape))
            self.used &= self._weights.any(axis=tuple(range(self._weights.ndim - 1)))
        #: The volumes as rows (N, n), if the memory holds them so.
        self._rows: np.ndarray | None = None
        if isinstance(image, Masked):
            self._rows, self._source = image.values, image.columns(self.mask)
        elif image.flags.f_contiguous and image.ndim > 1:
            self._rows = image.T.reshape(n_volumes, -1)
            self._source = np.flatnonzero(self.mask.T)
        else:
            self._data = np.atleast_2d(image)
            #: Position of each voxel in the C-ordered, flattened grid.
            self.index = self._source = np.flatnonzero(self.mask)
            return
        self.index = np.arange(self.mask.size).reshape(self._grid).T[self.mask.T]
        #: Whether voxel k is column k of the rows, so that nothing need be gathered.
        self._in_order = len(self) == self._rows.shape[1] and not c_order
        if c_order:
            order = np.argsort(self.index)
            self.index, self._source = self.index[order], self._source[order]

    def __len__(self) -> int:
        return len(self.index)

    @property
    def in_file_order(self) -> bool:
        """Whether the voxels are listed as a `Masked` lists them."""
        return self._rows is not None and bool(np.all(np.diff(self._source) > 0))

    @property
    def has_weights(self) -> bool:
        """Whether any weight is other than 0 or 1."""
        return self._weights is not None and not _is_binary(self._weights)

    def corrected(self, flags: np.ndarray, **corrections: np.ndarray) -> Voxels:
        """The same voxels, with more of the fields of `Corrected`, and more `flags`."""
        other = copy.copy(self)
        flags = flags if self.data.flags is None else flags | self.data.flags
        other.data = self.data._replace(flags=flags, **corrections)
        return other

    def left_out(self) -> np.ndarray:
        """A copy of the `outliers` of `Corrected`, to add to."""
        if self.data.outliers is None:
            return self.zeros(-(-len(self.used) // 8), dtype=np.uint8)
        return self.data.outliers.copy()

    def samples(
        self, chunk: slice | np.ndarray, volumes: np.ndarray | None = None
    ) -> Samples:
        """What a fit takes of some voxels: their signals, with their weights."""
        values = self.values(chunk, volumes)
        if self.data.outliers is not None:
            bits = self.get(self.data.outliers, chunk)
            outliers = np.unpackbits(bits, axis=1, count=len(self.used)).view(bool)
            np.copyto(values, np.nan, where=_of_volumes(outliers, volumes))
        if self._weights is None:
            return Samples(values)
        where = np.unravel_index(self.index[chunk], self._grid)
        weights = np.broadcast_to(self._weights, (*self._grid, len(self.used)))[where]
        weights = _of_volumes(weights, volumes)
        np.copyto(values, np.nan, where=weights == 0)
        # The kernels are faster without weights, and NaN says all that 0 and 1 do.
        if _is_binary(weights):
            return Samples(values)
        return Samples(values, weights.astype(float, copy=False))

    def values(
        self, chunk: slice | np.ndarray, volumes: np.ndarray | None = None
    ) -> np.ndarray:
        """A copy of some voxels' signals (n, n_volumes), as float32 or float64."""
        source = self._source[chunk]
        if self._rows is not None and self._in_order and isinstance(chunk, slice):
            values = np.array(_of_volumes(self._rows[:, chunk].T, volumes), order="F")
        elif self._rows is not None:
            values = (
                self._rows.take(source, axis=1)
                if volumes is None
                else self._rows[volumes[:, None], source]
            ).T
        else:
            data = self._data
            if data.flags.c_contiguous:
                values = data.reshape(-1, data.shape[-1]).take(source, axis=0)
            else:
                values = data[np.unravel_index(source, data.shape[:-1])]
            values = _of_volumes(values, volumes)
        if values.dtype != np.float32:
            values = values.astype(float, copy=False)
        if self.data.level is not None:
            values /= _of_volumes(self.data.level, volumes)
        if self.data.b0_factors is not None and self.data.b0 is not None:
            factors = self.get(self.data.b0_factors, chunk)
            values[:, _of_volumes(self.data.b0, volumes)] *= factors[:, None]
        return values

    def mean_image(self, volumes: np.ndarray) -> np.ndarray:
        """The mean of the samples in use among `volumes` (N,), outside the mask too."""
        assert not isinstance(self.data.image, Masked)
        total, count = self.zeros(), self.zeros()
        for k in np.flatnonzero(volumes & self.used):
            image = self.data.image[..., k]
            used = np.isfinite(image)
            if self._weights is not None:
                used &= self._weights[..., k] > 0
            if self.data.outliers is not None:
                used &= self.data.outliers[..., k // 8] & (128 >> k % 8) == 0
            level = 1 if self.data.level is None else self.data.level[k]
            total += np.where(used, image, 0) / level
            count += used
        return total / np.maximum(count, 1)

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


def _of_volumes(values: np.ndarray, volumes: np.ndarray | None) -> np.ndarray:
    return values if volumes is None else values[..., volumes]


def _is_binary(weights: np.ndarray) -> bool:
    return weights.dtype == bool or bool(np.all((weights == 0) | (weights == 1)))
