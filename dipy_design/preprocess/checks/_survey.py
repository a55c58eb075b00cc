"""The voxels that stand for a scan, and for each of its slices.

A median over a few hundred voxels is as good as one over all, so the checks fit only
about a tenth of a brain.
"""

import numpy as np

from dipy_design.core._noise import NoiseModel
from dipy_design.core._scan import ScanVoxels
from dipy_design.core._threads import map_chunks
from dipy_design.preprocess._noise import b0_scatter, smooth_sigma
from dipy_design.preprocess._reference import Reference
from dipy_design.preprocess._residual_patches import residual_patches
from dipy_design.preprocess._robust import spread
from dipy_design.preprocess.checks import _noise_kind as kind
from dipy_design.preprocess.checks._slices import Slice, examine_slice
from dipy_design.preprocess.checks._voxels import VoxelSummary

#: Voxels that stand for the whole scan, and at least for each slice.
_SCAN_VOXELS, _SLICE_VOXELS = 3000, 250
_FLOOR_VOXELS, _MOST_SAMPLES = 300, 3_000_000


class Survey:
    """Some of the `voxels` that are `tissue` (n,)."""

    def __init__(self, voxels: ScanVoxels, tissue: np.ndarray) -> None:
        self.reference, self._voxels = Reference(voxels.scan._scheme), voxels
        self.scan = voxels.scan
        # In the order of the grid, so that no result depends on that of the memory.
        grid = np.full(voxels.mask.size, -1, dtype=np.int32)
        grid[voxels.index[tissue]] = np.flatnonzero(tissue)
        count = min(_SCAN_VOXELS, _MOST_SAMPLES // len(self.scan.volumes))
        self._chosen = spread(grid[grid >= 0], count)
        planes, self._slice_of_chosen = grid[None], np.zeros_like(self._chosen)
        if len(voxels.shape) == 3:
            planes = np.moveaxis(grid.reshape(voxels.shape), voxels.scan.slice_axis, 0)
            self._slice_of_chosen = voxels.where(self._chosen)[voxels.scan.slice_axis]
        members = [plane[plane >= 0] for plane in planes]
        filled = sum(len(own) > 0 for own in members)
        size = max(_SLICE_VOXELS, count // filled)
        self._slices = [spread(own, size) for own in members]
        self._tissue, self._values = tissue, self._read(self._chosen)
        real = kind.is_real_valued(self._values, self.reference)
        self._n_coils = (
            0 if real or voxels.scan._denoised_here else voxels.scan._n_coils
        )

    def values(
        self, gains: np.ndarray | float = 1.0, outliers: np.ndarray | None = None
    ) -> np.ndarray:
        """The scan's voxels (n, N), over their `gains` (N,) and their largest sample.

        Their fit stands in for samples that are not finite, or are `outliers`.
        """
        values = self._values / gains
        if outliers is not None:
            values[outliers[self._slice_of_chosen]] = np.nan
        if (missing := np.isnan(values)).any():
            values[missing] = self.reference.predict(values)[missing]
            means = np.nanmean(self._values, axis=1, keepdims=True)
            values = np.where(np.isnan(values), means, values)
        return values / np.abs(values).max(axis=1, keepdims=True)

    def slices(self, gains: np.ndarray, threads: int | None) -> list[Slice]:
        """Each slice, examined without its volumes' `gains` (N,)."""

        def work(part: slice) -> Slice:
            values = self._read(self._slices[part.start]) / gains.astype(np.float32)
            with np.errstate(all="ignore"):
                return examine_slice(values, self.reference, self._n_coils)

        return map_chunks(work, len(self._slices), 1, threads)

    def residual_sigma(self, slices: list[Slice]) -> np.ndarray:
        """The smooth map of the noise level that the residuals of `slices` give."""
        index = self._voxels.index[np.concatenate(self._slices)]
        variance, freedom = np.hstack([one.variances for one in slices])
        return smooth_sigma(self._voxels.mask, index, variance, freedom)

    def noise(
        self,
        residual: np.ndarray,
        summary: VoxelSummary,
        gains: np.ndarray,
        dropouts: np.ndarray,
    ) -> NoiseModel:
        """The scan's noise, from its `residual_sigma` and from any map that it has."""
        voxels, scan, given = self._voxels, self.scan, self.scan._noise_map
        sigma = residual if given is None else given

        def snr(image: np.ndarray) -> float:
            ratios = summary.low / voxels.get(image, slice(None))
            found = float(np.median(ratios[summary.typical]))
            return found if np.isfinite(found) else np.nan

        own, left = (voxels.get(image, self._chosen) for image in (sigma, residual))
        patches = residual_patches(voxels, self._tissue, self.reference)
        denoised = scan._denoised_here or kind.is_denoised(
            patches.unevenness,
            snr(residual),
            np.nan if given is None else float(np.median(left / own)),
        )
        known = given is not None or not denoised
        b0 = scan._scheme.repeated_b0
        b0 = b0[~dropouts[:, b0].any(axis=0)]
        snrs = spread(self._values / own[:, None], _FLOOR_VOXELS)
        bias, below = kind.floor_figures(
            snrs, self._n_coils, scan._scheme, self.reference
        )
        b0_values = self._values[:, b0] / gains[b0]
        return NoiseModel(
            sigma,
            snr(sigma) if known and not self.reference.weighted.all() else np.nan,
            np.nan if denoised else b0_scatter(b0_values, left),
            residual,
            self._n_coils,
            already_denoised=denoised,
            from_map=given is not None,
            floor_bias=bias * known,
            below_floor=below * known,
            oversampling=1 if denoised else patches.oversampling,
        )

    def _read(self, members: np.ndarray) -> np.ndarray:
        values = self._voxels.samples(members).values
        values[np.isinf(values)] = np.nan
        return values
