"""The voxels that stand for a scan, and for each of its slices.

A median over a few hundred voxels is as good as one over all, so the checks fit only
about a tenth of a brain.
"""

import numpy as np

from dipy_design.core._scan import ScanVoxels
from dipy_design.core._threads import map_chunks
from dipy_design.preprocess._noise import b0_scatter, smooth_sigma
from dipy_design.preprocess._reference import Reference
from dipy_design.preprocess._robust import spread
from dipy_design.preprocess.checks._slices import Slice, examine_slice

#: Voxels that stand for the whole scan, and at least for each slice.
_SCAN_VOXELS, _SLICE_VOXELS = 3000, 250


class Survey:
    """Some of the `voxels` that are `tissue` (n,)."""

    def __init__(self, voxels: ScanVoxels, tissue: np.ndarray) -> None:
        self.reference, self._voxels = Reference(voxels.scan._scheme), voxels
        # In the order of the grid, so that no result depends on that of the memory.
        grid = np.full(voxels.mask.size, -1, dtype=np.int32)
        grid[voxels.index[tissue]] = np.flatnonzero(tissue)
        self._chosen = spread(grid[grid >= 0], _SCAN_VOXELS)
        planes, self._slice_of_chosen = grid[None], np.zeros_like(self._chosen)
        if len(voxels.shape) == 3:
            planes = np.moveaxis(grid.reshape(voxels.shape), voxels.scan.slice_axis, 0)
            self._slice_of_chosen = voxels.where(self._chosen)[voxels.scan.slice_axis]
        members = [plane[plane >= 0] for plane in planes]
        filled = sum(len(own) > 0 for own in members)
        size = max(_SLICE_VOXELS, _SCAN_VOXELS // filled)
        self._slices = [spread(own, size) for own in members]

    def values(
        self, gains: np.ndarray | float = 1.0, outliers: np.ndarray | None = None
    ) -> np.ndarray:
        """The scan's voxels (n, N), over their `gains` (N,) and their largest sample.

        Their fit stands in for samples that are not finite, or are `outliers`.
        """
        values = self._read(self._chosen) / gains
        if outliers is not None:
            values[outliers[self._slice_of_chosen]] = np.nan
        if (missing := np.isnan(values)).any():
            values[missing] = self.reference.predict(values)[missing]
            means = np.nanmean(self._read(self._chosen), axis=1, keepdims=True)
            values = np.where(np.isnan(values), means, values)
        return values / np.abs(values).max(axis=1, keepdims=True)

    def slices(self, gains: np.ndarray, threads: int | None) -> list[Slice]:
        """Each slice, examined without its volumes' `gains` (N,)."""

        def work(part: slice) -> Slice:
            values = self._read(self._slices[part.start]) / gains.astype(np.float32)
            with np.errstate(all="ignore"):
                return examine_slice(values, self.reference)

        return map_chunks(work, len(self._slices), 1, threads)

    def sigma(self, slices: list[Slice]) -> np.ndarray:
        """The map of the noise level."""
        index = self._voxels.index[np.concatenate(self._slices)]
        variance, freedom = np.hstack([one.variances for one in slices])
        return smooth_sigma(self._voxels.mask, index, variance, freedom)

    def b0_scatter(
        self, gains: np.ndarray, dropouts: np.ndarray, sigma: np.ndarray
    ) -> float:
        """That of the noise model, from the b=0 volumes that have no `dropouts`."""
        b0 = ~self.reference.weighted & ~dropouts.any(axis=0)
        values = self._read(self._chosen)[:, b0] / gains[b0]
        return b0_scatter(values, self._voxels.get(sigma, self._chosen))

    def _read(self, members: np.ndarray) -> np.ndarray:
        values = self._voxels.samples(members).values
        values[np.isinf(values)] = np.nan
        return values
