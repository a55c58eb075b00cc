"""The samples that a fit is given, with their weights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Samples:
    """Some voxels' `values` (n, N), of which those that are left out are NaN.

    `weights` (n, N) multiply each sample's term in a cost; None is 1 for all.
    """

    values: np.ndarray
    weights: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, voxels: slice | np.ndarray) -> Samples:
        weights = None if self.weights is None else self.weights[voxels]
        return Samples(self.values[voxels], weights)

    def of_volumes(self, volumes: np.ndarray) -> Samples:
        weights = None if self.weights is None else self.weights[:, volumes]
        return Samples(self.values[:, volumes], weights)

    @property
    def relative_weights(self) -> np.ndarray | None:
        """The weights over each voxel's largest, for fits that ignore their scale."""
        if self.weights is None:
            return None
        largest = self.weights.max(axis=1, keepdims=True, initial=0)
        return self.weights / np.where(largest > 0, largest, 1)


def as_weights(weights: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """A user's weights, checked against data of `shape`, with as many axes."""
    values = np.asarray(weights)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"weights must be real numbers, not {values.dtype}")
    # NumPy would line up a map's last axis, or a slice axis, with the wrong one.
    aligned = values.ndim in (1, len(shape)) and values.shape[-1] == shape[-1]
    sizes = zip(values.shape[::-1], shape[::-1], strict=False)
    if not aligned or any(own not in (1, size) for own, size in sizes):
        raise ValueError(
            f"the weights have shape {values.shape}, but the data {shape}; give one "
            "for each volume, or the data's axes with a length of 1 where they repeat"
        )
    if values.size and not (values.min() >= 0 and np.isfinite(values.max())):
        raise ValueError("weights must be finite, and at least 0")
    if not values.any():
        raise ValueError("every weight is 0")
    return values.reshape((1,) * (len(shape) - values.ndim) + values.shape)
