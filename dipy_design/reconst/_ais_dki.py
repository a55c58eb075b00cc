"""The tensor form of Yan et al.'s AIS."""

from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import ArrayLike

from dipy_design.core._scan import ScanVoxels
from dipy_design.core._scheme import Scheme
from dipy_design.core._status import STATUS, Status
from dipy_design.core._threads import CHUNK, map_chunks, serial_blas
from dipy_design.core._validation import choice, positive, whole
from dipy_design.core._voxels import Listed
from dipy_design.preprocess._dark_repair import check_repairable
from dipy_design.reconst._base import Model
from dipy_design.reconst._error_bars import NoiseLog
from dipy_design.reconst._fit import amplitude, ratio
from dipy_design.reconst._kurtosis_fit import KurtosisFit, predict_tissue
from dipy_design.reconst._kurtosis_maps import KURTOSIS_MAPS, PAM
from dipy_design.reconst._maps import Map, error_maps
from dipy_design.reconst._smoothing import AIS_METHODS, blur, check_grid
from dipy_design.signals._dki import Dki, V, dipy_params
from dipy_design.signals._dti import D, Dti, mean_diffusivity
from dipy_design.solvers._least_squares import LeastSquares
from dipy_design.solvers._projection import Projection, holding

_UNUSABLE = (Status.FAILED | Status.NOT_POSITIVE).value
#: A constraint with less slack than this, relative to its size, is active.
_ON_BOUND = 1e-4


class AisDkiModel(Model[KurtosisFit]):
    """Diffusion and kurtosis tensors by weighted, constrained least squares.

    The cost and constraints are those of Yan et al. 2014, applied to the tensors,
    and the optimum is found directly, not by alternation.

    Parameters
    ----------
    gtab : GradientTable
        Linear encoding, with at least three b-values (counting b=0) and 15
        directions. Shells may have different directions.
    fit_method : {"CAIS", "UAIS", "SCAIS", "SUAIS"}, optional
        UAIS is unconstrained. CAIS holds ``0 <= K(n) <= 3 / (b_max D(n))`` on 100
        even axes, and each eigenvalue above ``0.01 / b_max`` and 4e-7 mm²/s. The S
        forms then fit W again, against a smoothed D; they report the unsmoothed D.
    fwhm : float, optional
        Width of the 3 x 3 x 3 Gaussian of the S forms, in voxels.
    n_reweights : int, optional
        Weighted fits after the unweighted one, each with the square of the last
        predicted signal as weights. UAIS with 1 is DIPY's WLS, and with 0 its OLS.
    upper_bound : bool, optional
        False drops the upper bound on K. It keeps the fitted signal falling up to
        b_max, but squeezes high kurtosis as b_max rises.
    outliers, repair_dark : optional
        Steps that the fit takes first, as :func:`dipy_design.preprocess.prepare` does.
        By default it takes none. ``fit.n_outliers`` counts what was left out.
    num_threads : int, optional
        By default, all cores.

    Raises
    ------
    ValueError
        If the table does not determine the tensors.
    """

    def __init__(
        self,
        gtab: GradientTable,
        fit_method: str = "CAIS",
        *,
        fwhm: float = 1.0,
        n_reweights: int = 2,
        upper_bound: bool = True,
        outliers: str = "none",
        repair_dark: bool = False,
        num_threads: int | None = None,
    ) -> None:
        super().__init__(gtab, num_threads, outliers)
        self.fit_method = choice("fit_method", fit_method, AIS_METHODS)
        self.fwhm = positive("fwhm", fwhm)
        fewest = int(self.fit_method != "UAIS")
        self.n_reweights = whole("n_reweights", n_reweights, fewest, 100)
        self.upper_bound, self.repair_dark = bool(upper_bound), bool(repair_dark)
        self._signal, self._weighs_by_signal = Dki(), self.n_reweights > 0
        # A smoothed D ties the kurtosis to the neighbours' noise.
        self._std_metrics = list((Dti if self.fit_method[0] == "S" else Dki).metrics)
        self._check(self._scheme)
        if self.repair_dark:
            check_repairable(self._scheme)
        self._solver = LeastSquares.of(Dki(), self._scheme)
        self._projection, self._goes_darker = None, self.fit_method.endswith("UAIS")
        self._compares = "free logs" if self._goes_darker else "logs"
        if self.fit_method.endswith("CAIS"):
            self._constraints = Dki().constraints(self._scheme.b_max, self.upper_bound)
            self._projection = Projection(self._constraints)

    def _check(self, scheme: Scheme) -> None:
        Dki().check_precision(scheme)

    def _maps(self, **settings: Any) -> dict[str, Map]:
        return KURTOSIS_MAPS | {"pam": PAM} | error_maps(self._std_metrics)

    def _fit(self, voxels: ScanVoxels, threads: int) -> KurtosisFit:
        if smoothed := self.fit_method.startswith("S"):
            check_grid(voxels.shape, self.fit_method)
        params, log = Listed(voxels, 27), NoiseLog(voxels)
        s0 = voxels.zeros()
        status = voxels.zeros(dtype=STATUS)
        fit = KurtosisFit(self, params, model_S0=s0, status=status)
        fit._noise = log.arrays
        first = np.empty((len(voxels) if smoothed else 0, self._signal.n_params))
        if self._projection is not None:
            names = ("k_min", "k_max") if self.upper_bound else ("k_min",)
            fit.on_bound = {name: voxels.zeros(dtype=bool) for name in names}

        def work(part: slice) -> None:
            samples = voxels.samples(part)
            noise = self._solver.empty_residuals(len(samples))
            theta, flags = self._solver.fit(
                samples, self.n_reweights, self._projection, noise
            )
            log.put(part, samples, noise)
            self._mark_bounds(fit, voxels, part, theta)
            if smoothed:
                first[part] = theta
            params.values[part] = dipy_params(theta, flags, self._scheme)
            voxels.put(s0, part, amplitude(theta[:, 0], flags))
            voxels.put(status, part, flags)

        map_chunks(work, len(voxels), CHUNK, threads, self.fit_method)
        if smoothed:
            self._refit_kurtosis(fit, first, voxels, threads)
        fit._remove_nonlinearity(voxels, threads)
        return fit

    def predict(self, dki_params: np.ndarray, S0: ArrayLike = 1.0) -> np.ndarray:
        """The signal (..., N) of parameters (..., 27) for this model's table."""
        return predict_tissue(self, dki_params, self.gtab, S0)

    def _mark_bounds(
        self, fit: KurtosisFit, voxels: ScanVoxels, part: slice, theta: np.ndarray
    ) -> None:
        if fit.on_bound is not None:
            slack = self._constraints.rows.astype("f4") @ theta.T.astype("f4")
            least = slack.reshape(len(fit.on_bound), -1, len(theta)).min(axis=1)
            size = np.abs(mean_diffusivity(theta[:, D])) / self._scheme.b_max
            for image, own in zip(fit.on_bound.values(), least, strict=True):
                voxels.put(image, part, own < _ON_BOUND * size)

    @serial_blas()
    def _refit_kurtosis(
        self, fit: KurtosisFit, first: np.ndarray, voxels: ScanVoxels, threads: int
    ) -> None:
        """Fit W again, against the smoothed D of the `first` theta (n, 22)."""
        params, image = fit._parameters, voxels.zeros()
        usable = voxels.mask & (fit.status & _UNUSABLE == 0)
        weight = blur(usable, self.fwhm)
        smooth = np.empty((len(voxels), 6), dtype=float)
        for k in range(6):
            voxels.put(image, slice(None), first[:, D.start + k])
            total = blur(image * usable, self.fwhm)
            smooth[:, k] = voxels.get(ratio(total, weight), slice(None))
        projection = None
        if self._projection is not None:
            projection, kept = holding(self._constraints, D)

        def work(part: slice) -> None:
            theta = first[part]
            flags = voxels.get(fit.status, part)
            good = np.flatnonzero(flags & _UNUSABLE == 0)
            own, held = theta[good, D], smooth[part][good]
            # W is V over the smoothed MD², and must suit the D that is reported.
            scale = (mean_diffusivity(held) / mean_diffusivity(own))[:, None] ** 2
            bounds = None
            if projection is not None:
                bounds = -(own * scale) @ self._constraints.rows[kept, D].T
            samples = voxels.samples(part)[good]
            again, more = self._solver.refit(
                samples, theta[good], D, held, projection, bounds
            )
            theta[good, V] = again[:, V] / scale
            flags[good] |= more
            self._mark_bounds(fit, voxels, part, theta)
            params.values[part] = dipy_params(theta, flags, self._scheme)
            voxels.put(fit.model_S0, part, amplitude(theta[:, 0], flags))
            voxels.put(fit.status, part, flags)

        map_chunks(work, len(voxels), CHUNK, threads, "smoothed refit")
