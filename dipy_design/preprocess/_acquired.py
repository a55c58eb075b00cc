"""A scan's samples at the gain and with the noise that they were acquired with."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from dipy_design.core._masked import Masked
from dipy_design.core._samples import Samples
from dipy_design.core._scan import Scan, ScanVoxels
from dipy_design.core._threads import CHUNK, map_chunks
from dipy_design.preprocess._reference import Reference


class Acquired:
    """There all volumes have one noise level. Outliers are still left out."""

    def __init__(self, scan: Scan) -> None:
        self.voxels = ScanVoxels(scan._noisy._with(drift=None, b0_factors=None))
        self.reference = Reference(scan._scheme)
        self._gains = np.float32(1) if scan.drift is None else scan.drift.astype("f4")
        self._has_floor = bool(scan.noise and scan.noise.n_coils)

    def fitted(self, samples: Samples, logs: bool = True) -> np.ndarray:
        """The reference fit (n, N), of the `logs` or of the signal; NaN if it fails."""
        level = samples.values / self._gains
        return self.reference.predict(level, samples.weights, logs) * self._gains

    def filled(self, part: slice | np.ndarray) -> np.ndarray:
        """Some voxels' signals (n, N), with their fit for what is left out.

        A sample that has a lower weight than the others moves that far toward the fit.
        A voxel that needs its fit, and has none, is NaN.
        """
        samples = self.voxels.samples(part)
        values = samples.values.astype(np.float32, copy=False)
        used = np.isfinite(values)
        if self._has_floor:  # a magnitude of 0 is padding
            used &= values != 0
        weights = samples.relative_weights
        trust = used if weights is None else used * weights
        if len(some := np.flatnonzero(trust.min(axis=1) < 1)):
            own, fitted = (
                np.where(used[some], values[some], 0),
                self.fitted(samples[some]),
            )
            # Without a sample, a fit of few volumes can be anything there.
            highest = np.where(
                self.reference.weighted, own.max(1, keepdims=True), np.inf
            )
            fitted = np.minimum(fitted, highest)
            values[some] = fitted + trust[some] * (own - fitted)
        return values

    @cached_property
    def columns(self) -> np.ndarray:
        """Each voxel's column (n,) in the values of an `image`."""
        columns = self.voxels.zeros(dtype=np.intp)
        columns.T[self.voxels.mask.T] = np.arange(len(self.voxels))
        return self.voxels.get(columns, slice(None))

    def image(
        self,
        signals: Callable[[slice], np.ndarray],
        threads: int | None,
        label: str | None = None,
    ) -> Masked:
        """An image of the `signals` (n, N) that are given for each chunk of voxels."""
        voxels = self.voxels
        values = np.empty((voxels.scan.shape[-1], len(voxels)), dtype=np.float32)
        columns = self.columns
        in_order = bool(np.all(np.diff(columns) == 1))

        def work(part: slice) -> None:
            with np.errstate(all="ignore"):
                values[:, part if in_order else columns[part]] = signals(part).T

        map_chunks(work, len(voxels), CHUNK, threads, label)
        return Masked(values, voxels.mask)
