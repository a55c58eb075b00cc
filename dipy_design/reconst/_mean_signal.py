"""Diffusivity and kurtosis of the direction-averaged signal."""

from __future__ import annotations

from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.reconst.msdki import MeanDiffusionKurtosisFit
from numpy.typing import ArrayLike

from dipy_design.core._samples import Samples
from dipy_design.core._scan import ScanVoxels
from dipy_design.core._scheme import Scheme
from dipy_design.core._status import STATUS, Status, flag_high_kurtosis, flag_no_decay
from dipy_design.core._threads import CHUNK, map_chunks
from dipy_design.reconst._base import Model
from dipy_design.reconst._error_bars import NoiseLog
from dipy_design.reconst._fit import LeastSquaresFit, amplitude, ratio
from dipy_design.reconst._maps import S0_MAP, Map, attribute_maps, error_maps
from dipy_design.signals._msdki import MSK_RANGE, Msdki
from dipy_design.solvers._least_squares import LeastSquares

MEAN_SIGNAL_MAPS = {
    **attribute_maps("msd"),
    "msk": Map("msk", lambda fit: np.clip(fit.msk, *MSK_RANGE)),
    **S0_MAP,
    **error_maps(Msdki.metrics),
}


class MeanSignalDkiFit(LeastSquaresFit, MeanDiffusionKurtosisFit):
    """DIPY's ``MeanDiffusionKurtosisFit``, with its `msd` and `msk`, and a status.

    Its `std` and `sigma` are None unless a prepared Scan was fitted, since a voxel's
    own residuals hold its anisotropy.

    Attributes
    ----------
    model_params : ndarray (..., 2)
        MSD, in the reciprocal of the table's unit, and MSK. That has no bounds here, as
        in DIPY; its saved map and its regional means are clipped to -3/7 and 10.
    S0_hat : ndarray (...)
        The fitted signal at b=0.
    status, n_outliers, grad_dev
        As in :class:`KurtosisFit`.
    """

    _voxelwise = ("model_params", "model_S0", "status")

    def __init__(
        self,
        model: MeanSignalDkiModel,
        model_params: np.ndarray,
        S0_hat: np.ndarray,
        status: np.ndarray,
    ) -> None:
        self.model, self.model_params = model, model_params
        self.model_S0, self.status = S0_hat, status

    def predict(self, gtab: GradientTable, S0: ArrayLike = 1.0) -> np.ndarray:
        """The mean signal (..., N) at a table's b-values, which are not rounded."""
        signal = Msdki().predict(self._theta(), gtab)
        return signal.reshape(*self.shape, signal.shape[1]) * np.asarray(S0)[..., None]

    def _theta(self) -> np.ndarray:
        msd, msk = self.model_params.reshape(-1, 2).T
        msd = msd / self.model._scheme.unit
        return np.column_stack([0 * msd, msd, msk * msd**2])

    def _fitted_signal(self) -> np.ndarray:
        theta = self._theta()
        if self.grad_dev is not None:
            theta *= _b_factor(self.grad_dev)[:, None] ** np.arange(3)
        return self.S0_hat[:, None] * Msdki().signal(theta, self.model._scheme)


class MeanSignalDkiModel(Model[MeanSignalDkiFit]):
    """``log S = log S0 - b MSD + b² MSD² MSK / 6``, for the mean of each shell.

    As in DIPY's ``MeanDiffusionKurtosisModel``, a shell's weight is its number of
    samples times the square of its mean. Samples at or below 0 count in that mean.

    Parameters
    ----------
    gtab : GradientTable
        Three or more b-values, counting b=0, with any directions, and of one b-tensor
        shape. If every vector is 0, the volumes are trace images.
    outliers, num_threads : optional
        As in :class:`AisDkiModel`.

    Raises
    ------
    ValueError
        If the table has too few b-values.
    """

    _compares = "signal"
    _std_metrics, _weighs_by_signal, _projection = list(Msdki.metrics), True, None

    def __init__(
        self,
        gtab: GradientTable,
        *,
        outliers: str = "none",
        num_threads: int | None = None,
    ) -> None:
        super().__init__(gtab, num_threads, outliers)
        signal = self._signal = Msdki()
        scheme = self._scheme
        self._check(scheme)
        shells = scheme.shells()
        #: 1 (N, n_shells) where a volume is in a shell.
        self._members = np.zeros((len(scheme), len(shells)), dtype=np.float32)
        for k, shell in enumerate(shells):
            self._members[shell.volumes, k] = 1
        levels = Scheme.of([shell.b for shell in shells], np.zeros((len(shells), 3)))
        self._of_means = LeastSquares(signal.rows(levels))
        self._solver = LeastSquares.of(signal, scheme)

    def _check(self, scheme: Scheme) -> None:
        Msdki().check_precision(scheme)

    def _maps(self, **settings: Any) -> dict[str, Map]:
        return MEAN_SIGNAL_MAPS

    def _fit(self, voxels: ScanVoxels, threads: int) -> MeanSignalDkiFit:
        scan, scheme = voxels.scan, self._scheme
        status = voxels.zeros(dtype=STATUS)
        fit = MeanSignalDkiFit(self, voxels.zeros(2), voxels.zeros(), status)
        log = NoiseLog(voxels) if scan.noise else None

        def work(part: slice) -> None:
            samples = voxels.samples(part)
            means, incomplete = self._means(samples)
            theta, flags = self._of_means.fit_measured(means)
            flags[incomplete & (flags == 0)] = Status.SAMPLES_LEFT_OUT
            msd, msk = theta[:, 1], ratio(theta[:, 2], theta[:, 1] ** 2)
            if scan.grad_dev is not None:
                msd = msd / _b_factor(voxels.get(scan.grad_dev, part))
            flag_no_decay(flags, msd, scheme.b_max)
            flag_high_kurtosis(flags, np.abs(msk))
            params = np.column_stack([msd * scheme.unit, msk])
            voxels.put(fit.model_params, part, params)
            voxels.put(fit.S0_hat, part, amplitude(theta[:, 0], flags))
            voxels.put(status, part, flags)
            if log:
                log.put_known(part, samples)

        map_chunks(work, len(voxels), 4 * CHUNK, threads, "mean signal")
        fit._noise = log.arrays if log else None
        return fit

    @np.errstate(all="ignore")
    def _means(self, samples: Samples) -> tuple[Samples, np.ndarray]:
        """The shells' means with their counts, and the voxels that lack a sample."""
        values, members = samples.values, self._members
        sums = values @ members
        counts = np.tile(members.sum(axis=0, dtype=float), (len(values), 1))
        incomplete = ~np.isfinite(sums.sum(axis=1))
        rest = incomplete if samples.weights is None else slice(None)
        weights = known = np.isfinite(values[rest])
        if samples.weights is not None:
            weights = known * samples.weights
        sums[rest] = np.where(known, weights * values[rest], 0) @ members
        counts[rest] = weights @ members
        return Samples(sums / counts, counts), incomplete


def _b_factor(grad_dev: np.ndarray) -> np.ndarray:
    """The mean (n,) over all directions of ``|(I + L) g|²``, for L (n, 9)."""
    return np.sum((grad_dev + np.eye(3).ravel()) ** 2, axis=1) / 3
