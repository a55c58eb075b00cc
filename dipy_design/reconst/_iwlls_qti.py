"""Morez et al.'s estimators for q-space trajectory imaging."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_design.core._samples import Samples
from dipy_design.core._scan import ScanVoxels
from dipy_design.core._scheme import Scheme
from dipy_design.core._status import STATUS, Status, flag_no_decay
from dipy_design.core._threads import CHUNK, map_chunks
from dipy_design.core._validation import choice, whole
from dipy_design.core._voxels import Listed
from dipy_design.reconst._base import Model
from dipy_design.reconst._error_bars import NoiseLog
from dipy_design.reconst._maps import Map
from dipy_design.reconst._nonlinearity import Nonlinearity
from dipy_design.reconst._qti_fit import QTI_MAPS, IwllsQtiFit, metric_of
from dipy_design.signals._base import Constraints, Undetermined
from dipy_design.signals._qti import CONSTRAINTS, C, D, Invariants, Qti, e_bulk, e_shear
from dipy_design.solvers._least_squares import LeastSquares, Residuals, Solution
from dipy_design.solvers._projection import Projection, holding

_DIRECTIONAL = ("d_positive", "c_positive", "decay")
METHODS = {
    "LLS": (),
    "WLLS": (),
    "IWLLS": (),
    "NLS": (),
    "CIWLLS1": ("d_psd", "c_psd"),
    "CIWLLS2": _DIRECTIONAL,
    "CIWLLS3": (*_DIRECTIONAL, "mk_i", "mk_a"),
}


class IwllsQtiModel(Model[IwllsQtiFit]):
    """QTI by iteratively weighted, constrained least squares (Morez et al. 2023).

    Parameters
    ----------
    gtab : GradientTable
        With b-tensors of any shape; see :func:`dipy_design.core.btensor_table`.
        Linear and spherical encoding together determine every metric, though not
        the whole covariance.
    fit_method : str, optional
        "LLS" is unweighted. "WLLS" weights by the measured signal, and is biased.
        "IWLLS" weights by the predicted one. "NLS" fits the signal itself, at or
        below 0 too.
        "CIWLLS1" is IWLLS with the constraints d_psd and c_psd; "CIWLLS2" with
        d_positive, c_positive and decay; "CIWLLS3" with those, mk_i and mk_a.
    n_reweights : int, optional
        Weighted fits after the unweighted one. With 1, IWLLS is DIPY's WLS and
        CIWLLS1 its SDPdc.
    constraints : sequence of str, optional
        More constraints, for IWLLS or a constrained method. "d_psd", "c_psd": D,
        or the 6 x 6 C, is positive semidefinite. "d_positive", "c_positive":
        D(n), or C(n), is at least 0 on 100 even axes. "decay": so is
        ``D(n) - b_max C(n)``. "mk_i", "mk_a": that kurtosis is at least 0.
    min_mk_i : float, optional
        A lower bound on MKi, in place of the 0 of "mk_i".
    limit_ufa : bool, optional
        Keep µFA at or below 1. This bound and a `min_mk_i` other than 0 are not
        linear in D, so a voxel that breaks one is fitted again with its D held. Under
        `grad_dev`, the limits on MKi, MKa and µFA hold only to the order of L.
    metrics : sequence of str, optional
        Refuse a table that does not determine these. By default md, fa, ufa, mk_i
        and mk_a; give ``["md", "fa", "mk"]`` to fit linear encoding alone.
    outliers, num_threads : optional
        As in :class:`AisDkiModel`.

    Attributes
    ----------
    determined : list of str
        The metrics that the table determines.
    rank : int
        How many of the 28 parameters it determines.

    Raises
    ------
    ValueError
        If the table does not determine `metrics`.
    """

    def __init__(
        self,
        gtab: GradientTable,
        fit_method: str = "CIWLLS3",
        *,
        n_reweights: int = 2,
        constraints: Sequence[str] = (),
        min_mk_i: float | None = None,
        limit_ufa: bool = False,
        metrics: Sequence[str] = ("md", "fa", "ufa", "mk_i", "mk_a"),
        outliers: str = "none",
        num_threads: int | None = None,
    ) -> None:
        super().__init__(gtab, num_threads, outliers)
        self.fit_method = choice("fit_method", fit_method, METHODS)
        self.n_reweights = whole("n_reweights", n_reweights, 1, 100)
        listed = [constraints] if isinstance(constraints, str) else constraints
        self.constraints = tuple(
            choice("constraint", name, CONSTRAINTS) for name in listed
        )
        if min_mk_i is not None and not np.isfinite(min_mk_i):
            raise ValueError(f"min_mk_i must be a finite number, not {min_mk_i}")
        self.min_mk_i, self.limit_ufa = min_mk_i, bool(limit_ufa)
        limited = self.constraints or limit_ufa or min_mk_i is not None
        if limited and self.fit_method in ("LLS", "WLLS", "NLS"):
            raise ValueError(
                f"{self.fit_method} takes no constraints; use IWLLS or a CIWLLS method"
            )
        signal = self._signal = Qti()
        scheme = self._scheme
        try:
            self.metrics = signal.usable_metrics(scheme, metrics)
        except Undetermined as error:
            cure = ", and give the shapes with `bdeltas`" * (gtab.btens is None)
            raise ValueError(f"{error}{cure}") from None
        signal.usable_metrics(
            scheme,
            ["md", *(["ufa"] if limit_ufa else []), *(["mk_i"] if min_mk_i else [])],
        )
        self._weighs_by_signal = self.fit_method != "LLS"
        self.determined = self._std_metrics = signal.determined_metrics(scheme)
        self.rank = signal.n_params - signal.null_space(scheme).shape[1]
        self._solver = LeastSquares.of(signal, scheme)

        names = {*METHODS[self.fit_method], *self.constraints}
        if min_mk_i is not None:
            names = names - {"mk_i"} if min_mk_i < 0 else names | {"mk_i"}
        first = signal.constraints(names, scheme.b_max)
        self._projection = Projection(first) if names else None
        logs = "logs" if names else "free logs"
        self._compares = "signal" if self.fit_method == "NLS" else logs
        # MKi >= m is 3 c_bulk >= m MD²; µFA <= 1 is 2 bulk >= shear.
        extra = np.zeros((2, signal.n_params))
        extra[:, C] = 3 * e_bulk(), 2 * e_bulk() - e_shear()
        self._wanted = np.array([bool(min_mk_i), self.limit_ufa])
        if self._wanted.any():
            rows = np.vstack([first.rows, extra[self._wanted]])
            second = Constraints(rows, np.zeros(len(rows)), first.cones)
            self._second, kept = holding(second, D)
            self._rows = rows[kept]

    def _check(self, scheme: Scheme) -> None:
        Qti().usable_metrics(scheme, self.determined)

    def _maps(self, **settings: Any) -> dict[str, Map]:
        return {k: x for k, x in QTI_MAPS.items() if metric_of(k) in self.determined}

    def _fit(self, voxels: ScanVoxels, threads: int) -> IwllsQtiFit:
        grad_dev = voxels.scan.grad_dev
        params, status = Listed(voxels, 28), voxels.zeros(dtype=STATUS)
        units, log = self._scheme.unit ** Qti().degrees, NoiseLog(voxels)

        def work(part: slice) -> None:
            samples = voxels.samples(part)
            noise = self._solver.empty_residuals(len(samples))
            theta, flags = self._estimate(samples, noise)
            log.put(part, samples, noise)
            if self._wanted.any():
                self._limit(samples, theta, flags)
            if grad_dev is not None:
                theta = Nonlinearity.of(voxels.get(grad_dev, part)).true(Qti(), theta)
            flag_no_decay(flags, theta[:, 1:4].mean(axis=1), self._scheme.b_max)
            params.values[part] = theta * units
            voxels.put(status, part, flags)

        map_chunks(work, len(voxels), CHUNK, threads, self.fit_method)
        fit = IwllsQtiFit(self, params, status)
        fit._noise = log.arrays
        return fit

    def predict(self, params: np.ndarray) -> np.ndarray:
        """The signal (..., N) of parameters (..., 28) for this model's table."""
        status = np.zeros(params.shape[:-1], dtype=STATUS)
        return IwllsQtiFit(self, params, status).predict(
            self.gtab, np.exp(params[..., 0])
        )

    def _estimate(self, samples: Samples, noise: Residuals) -> Solution:
        solver = self._solver
        if self.fit_method == "NLS":
            return solver.fit_nonlinear(samples, self.n_reweights, noise)
        if self.fit_method == "WLLS":
            return solver.fit_measured(samples, noise)
        n_reweights = 0 if self.fit_method == "LLS" else self.n_reweights
        return solver.fit(samples, n_reweights, self._projection, noise)

    def _limit(self, samples: Samples, theta: np.ndarray, status: np.ndarray) -> None:
        """Fit C again, with D held, where MKi or µFA is beyond its bound."""
        t = Invariants.of(theta)
        least = np.column_stack(
            [(self.min_mk_i or 0) * t.md**2, t.d_shear - 2 * t.md**2]
        )
        least = least[:, self._wanted]
        n = least.shape[1]
        broken = (theta @ self._rows[-n:].T < least).any(axis=1) & (
            status != Status.FAILED
        )
        held = theta[broken, D]
        bounds = -held @ self._rows[:, D].T
        bounds[:, -n:] = least[broken]
        theta[broken], flags = self._solver.refit(
            samples[broken], theta[broken], D, held, self._second, bounds
        )
        status[broken] = np.where(flags == Status.FAILED, flags, status[broken] | flags)
