"""Weighted, and constrained, least squares for any model ``log S = X theta``."""

from typing import NamedTuple

import numpy as np

from dipy_design._ext import lanes, nls, wls
from dipy_design.core._panels import DesignMatrix, pack_lower, packed_index, to_panels
from dipy_design.core._samples import Samples
from dipy_design.core._scheme import Scheme
from dipy_design.core._status import STATUS, Status
from dipy_design.core._threads import serial_blas
from dipy_design.signals._base import SignalModel
from dipy_design.solvers._projection import Projection

#: Parameters (n, P) and status (n,).
Solution = tuple[np.ndarray, np.ndarray]
#: Holds what a table leaves undetermined at 0, unless a constraint moves it.
_RIDGE = 1e-8
#: Up to this share of b_max, pulsation and moving fluid add to the noise, as at b=0.
_LOW_B = 0.11
#: Ordinary tissue keeps exp(-this) of its signal at b_max.
_USUAL_DECAY = 1.5


class Regressors(NamedTuple):
    """A design matrix X (N, P), in the forms that the kernels take."""

    matrix: DesignMatrix
    pseudo_inverse: np.ndarray
    #: Packed, and added to each normal matrix.
    ridge: np.ndarray
    #: The diagonal (P,) of the Cholesky factor of X'X.
    pivots: np.ndarray


class Residuals(NamedTuple):
    """What a fit measures of the residuals of n voxels."""

    #: For each volume 1 at b=0, 2 at another low b, or else 0; and the degrees of
    #: freedom that the fit takes from group 0.
    groups: np.ndarray
    spent: float
    #: The noise level (n, 2) of group 0 and of the others; 0 if it is unknown.
    sigmas: np.ndarray
    #: The samples that were not used, as ``np.packbits`` holds them.
    left_out: np.ndarray


class LeastSquares:
    """Fits of chunks of samples for the design matrix `rows` (N, P).

    `null` (P, k) is an orthonormal basis of what it leaves undetermined. The noise is
    measured only if the `scheme` of the rows is given.
    """

    def __init__(
        self,
        rows: np.ndarray,
        null: np.ndarray | None = None,
        scheme: Scheme | None = None,
    ) -> None:
        self._n_params = rows.shape[1]
        null = np.empty((self._n_params, 0)) if null is None else null
        self.null, self._n_volumes = null, len(rows)
        with serial_blas():
            if null.size:  # jitter must not pass for information
                rows = rows - rows @ null @ null.T
            gram = rows.T @ rows
            ridge = _RIDGE * np.mean(np.diag(gram)) * null @ null.T
            pivots = np.diag(np.linalg.cholesky(gram + ridge)).copy()
            inverse = to_panels(np.linalg.pinv(rows, rcond=1e-11))
            self._regressors = Regressors(
                DesignMatrix(rows), inverse, pack_lower(ridge), pivots
            )
            if scheme is not None:
                self._group(rows, scheme)

    def _group(self, rows: np.ndarray, scheme: Scheme) -> None:
        low = scheme.b < _LOW_B * scheme.b_max
        self.groups = np.select([~scheme.weighted, low], [1, 2]).astype(np.uint8)
        scaled = rows * np.exp(-_USUAL_DECAY * scheme.b / scheme.b_max)[:, None]
        leverage = np.einsum("ij,ji->i", scaled, np.linalg.pinv(scaled, rcond=1e-9))
        self._spent = float(leverage[self.groups == 0].sum())
        #: The degrees of freedom from which the main noise level is measured.
        self.n_spare = round(np.sum(self.groups == 0) - self._spent)

    @classmethod
    def of(cls, signal: SignalModel, scheme: Scheme) -> "LeastSquares":
        """The fits of one model for one table."""
        with serial_blas():
            return cls(signal.rows(scheme), signal.null_space(scheme), scheme)

    def empty_residuals(self, count: int) -> Residuals:
        """For a fit of `count` voxels to fill in, as its `noise`."""
        bits = np.zeros((count, -(-self._n_volumes // 8)), dtype=np.uint8)
        return Residuals(self.groups, self._spent, np.zeros((count, 2)), bits)

    def fit(
        self,
        samples: Samples,
        n_reweights: int,
        projection: Projection | None = None,
        noise: Residuals | None = None,
    ) -> Solution:
        """Start unweighted, then weight by the predicted signal `n_reweights` times.

        A `projection` constrains each weighted fit. The `noise` is measured without
        it, so that what the constraints cost does not count as noise.
        """
        theta, status = self._empty(len(samples))
        start = wls.Start.UNWEIGHTED
        if noise is not None and not n_reweights:  # only weighted residuals tell it
            self.fit(samples, 1, noise=noise)
            noise = None
        if projection is None:
            self._run(samples, theta, status, start, n_reweights, noise=noise)
            return theta, status
        normal, hints = self._normal(len(samples)), projection.no_hints(len(samples))
        for k in range(1, n_reweights + 1):
            last = noise if k == n_reweights else None
            self._run(samples, theta, status, start, 1, normal, last)
            projection.apply(normal, theta, status, hints=hints)
            start = wls.Start.GIVEN
        return theta, status

    def fit_measured(
        self, samples: Samples, noise: Residuals | None = None
    ) -> Solution:
        """Weight by the measured signal."""
        theta, status = self._empty(len(samples))
        self._run(samples, theta, status, wls.Start.MEASURED, 0, noise=noise)
        return theta, status

    def fit_nonlinear(
        self, samples: Samples, n_reweights: int, noise: Residuals | None = None
    ) -> Solution:
        """Minimise the squared error of the signal itself, starting from `fit`."""
        theta, status = self.fit(samples, n_reweights, noise=noise)
        weights = samples.relative_weights
        nls.refine(self._regressors, samples.values, weights, theta, status)
        return theta, status

    def refit(
        self,
        samples: Samples,
        theta: np.ndarray,
        held: slice,
        values: np.ndarray,
        projection: Projection | None = None,
        bounds: np.ndarray | None = None,
    ) -> Solution:
        """Fit again with the weights of `theta`, and parameters `held` at `values`.

        `projection` and its `bounds` (n, m) are for the other parameters.
        """
        theta, status = theta.copy(), np.zeros(len(theta), dtype=STATUS)
        normal = self._normal(len(samples))
        self._run(samples, theta, status, wls.Start.GIVEN, 1, normal)
        index = packed_index(self._n_params)
        free = np.delete(np.arange(self._n_params), held)
        coupling = normal.take(index[free, held], axis=1)
        shift = np.einsum("nij,nj->ni", coupling, theta[:, held] - values, order="C")
        normal = normal.take(pack_lower(index[np.ix_(free, free)]), axis=1)
        lanes.solve_packed(normal, shift)
        rest = theta.take(free, axis=1) + shift
        status[np.isnan(shift[:, 0])] = Status.FAILED
        if projection is not None:
            projection.apply(normal, rest, status, bounds=bounds)
        theta[:, free], theta[:, held] = rest, values
        theta[status & Status.FAILED.value > 0] = 0
        return theta, status

    def _empty(self, count: int) -> Solution:
        return np.empty((count, self._n_params)), np.zeros(count, dtype=STATUS)

    def _normal(self, count: int) -> np.ndarray:
        return np.empty((count, self._n_params * (self._n_params + 1) // 2))

    def _run(
        self,
        samples: Samples,
        theta: np.ndarray,
        status: np.ndarray,
        start: wls.Start,
        n_reweights: int,
        normal: np.ndarray | None = None,
        noise: Residuals | None = None,
    ) -> None:
        wls.fit(
            self._regressors,
            samples.values,
            samples.relative_weights,
            theta,
            status,
            start,
            n_reweights,
            normal,
            noise,
        )
