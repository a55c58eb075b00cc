"""The likelihood of DKI with free water, and its voxelwise maximum."""

import copy

import numpy as np

from dipy_design._ext import free_water
from dipy_design.core._panels import DesignMatrix
from dipy_design.core._rician import bessel_series
from dipy_design.core._samples import Samples
from dipy_design.core._scan import Scan
from dipy_design.core._scheme import Scheme
from dipy_design.core._sphere import even_directions
from dipy_design.core._status import STATUS, Status
from dipy_design.signals import _tensors as tensors
from dipy_design.signals._base import Constraints
from dipy_design.signals._dki import N_CONSTRAINT_AXES, Dki, V
from dipy_design.signals._dki_fwe import LOGIT_LIMIT, WATER, DkiFwe
from dipy_design.signals._dti import D, mean_diffusivity
from dipy_design.solvers._least_squares import LeastSquares, Solution
from dipy_design.solvers._projection import Projection

#: The highest tissue diffusivity over that of water: the paper's 2.5 of 3 µm²/ms.
HIGHEST_SHARE = 2.5 / 3
#: A fit starts from isotropic tissue with at most this share of water's diffusivity.
_START_SHARE = 0.27
_MAX_STEPS = 300
#: A fit has converged when a step promises less than this in log-likelihood.
_SETTLED = 1e-5


def isotropic(md: np.ndarray, kurtosis: np.ndarray | float) -> np.ndarray:
    """DKI parameters (n, 22) of isotropic tissue with S0 = 1."""
    theta = np.zeros((len(md), 22))
    for part, order, values in ((D, 2, md), (V, 4, kurtosis * md**2)):
        theta[:, part] = np.outer(values, tensors.interpolation(order)[1].sum(axis=0))
    return theta


class Likelihood:
    """The kernels' view of a table; `diso` in µm²/ms is None without water.

    The signal is that of `DkiFwe`, in units of each voxel's sigma. So are the
    parameters, but that the last is the water's amplitude and not its logarithm,
    so that a fit can reach f = 0.
    """

    def __init__(self, scheme: Scheme, diso: float | None, noise: str) -> None:
        self.scheme, self.diso = scheme, diso
        self.n_params = self.model.n_params
        self.matrix = DesignMatrix(Dki().rows(scheme))
        self.water = np.zeros(len(scheme))
        if isinstance(self.model, DkiFwe):
            self.water = self.model.water_signal(scheme)
        #: Of a root sum of squares; 1 for Rician noise, and 0 for Gaussian.
        self.n_coils = int(noise == "rician")
        self._linear = LeastSquares.of(Dki(), scheme)

    def of(self, scan: Scan) -> "Likelihood":
        """With the noise floor that `scan` still has, unless this one ignores it."""
        own = copy.copy(self)
        own.n_coils *= (
            0 if scan.floor_removed else scan.noise.n_coils if scan.noise else 1
        )
        return own

    @property
    def series(self) -> np.ndarray:
        return bessel_series(self.n_coils)

    @property
    def model(self) -> Dki:
        return Dki() if self.diso is None else DkiFwe(self.diso)

    def start(
        self, samples: Samples, sigma: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Isotropic tissue (n, 22) with the whole log(S0 / sigma); f; the status."""
        linear, status = self._linear.fit(samples, 1)
        complete = np.isfinite(samples.values).all(axis=1)
        status[complete] &= Status.FAILED.value  # a sample at or below 0 counts here
        status[~(sigma > 0)] = Status.FAILED
        b_max, f = self.scheme.b_max, np.zeros(len(samples))
        md = np.clip(mean_diffusivity(linear[:, D]), 0.3 / b_max, 10 / b_max)
        if self.diso is not None:
            tissue = np.minimum(md, _START_SHARE * self.diso)
            md, f = tissue, np.clip((md - tissue) / (self.diso - tissue), 0.1, 0.9)
        theta = isotropic(md, np.minimum(0.8, 1.5 / (b_max * md)))
        theta[:, 0] = np.clip(
            linear[:, 0] - np.log(np.where(sigma > 0, sigma, 1)), -1, 40
        )
        return theta, f, status

    def own_start(self, samples: Samples, sigma: np.ndarray) -> Solution:
        """`start` in this likelihood's own parameters."""
        theta, f, status = self.start(samples, sigma)
        if self.diso is not None:
            theta = np.column_stack([theta, f * np.exp(theta[:, 0])])
            theta[:, 0] += np.log1p(-f)
        return theta, status

    def signal(self, theta: np.ndarray) -> np.ndarray:
        """The signal (n, N) in units of sigma."""
        water = np.log(np.maximum(theta[:, WATER:], 1e-300))
        return self.model.signal(np.hstack([theta[:, :WATER], water]), self.scheme)

    def cost(
        self, samples: Samples, sigma: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        """Minus the log-likelihood (n,), up to a constant."""
        cost = np.empty((len(theta), 1))
        free_water.evaluate(
            self, samples.values, samples.weights, sigma[:, None], theta, cost
        )
        return cost[:, 0]

    def maximise(
        self,
        samples: Samples,
        sigma: np.ndarray,
        theta: np.ndarray,
        status: np.ndarray,
        projection: Projection | None = None,
        bounds: np.ndarray | None = None,
    ) -> np.ndarray:
        """Improve a feasible `theta` in place by Levenberg-Marquardt; return the cost.

        Each step is projected onto the constraints, whose `bounds` are (n, m).
        """
        costs, damping = self.cost(samples, sigma, theta), np.full(len(theta), 1e-2)
        hints = projection.no_hints(len(theta)) if projection else None
        busy = np.flatnonzero(status & Status.FAILED.value == 0)
        p = self.n_params
        n_packed = p * (p + 1) // 2
        for _ in range(_MAX_STEPS):
            n = len(busy)
            if not n:
                break
            own, noise, here = samples[busy], sigma[busy], theta[busy]
            normal, trial = np.empty((n, n_packed)), np.empty((n, p))
            outputs = np.empty((n, 1)), damping[busy, None], normal, trial
            free_water.evaluate(
                self, own.values, own.weights, noise[:, None], here, *outputs
            )
            trial += here
            flags = np.zeros(n, dtype=STATUS)
            if projection is not None:
                assert hints is not None and bounds is not None
                likely = hints[busy]
                projection.apply(
                    normal, trial, flags, bounds=bounds[busy], hints=likely
                )
                hints[busy] = likely
            gain = costs[busy] - self.cost(own, noise, trial)
            better = (gain > 0) & (flags != Status.FAILED)
            theta[busy[better]] = trial[better]
            costs[busy[better]] -= gain[better]
            settled = (np.abs(gain) < _SETTLED) & (damping[busy] < 1e-4)
            damping[busy] = np.maximum(damping[busy] * np.where(better, 0.1, 20), 1e-8)
            busy = busy[~settled & (damping[busy] < 1e6)]
        status[busy] |= Status.NOT_CONVERGED.value
        return costs


class ConstrainedFit:
    """The maximum of a likelihood under CAIS's constraints and the paper's limits."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood
        rows, bounds, cones = Dki().constraints(likelihood.scheme.b_max)
        if likelihood.diso is not None:
            limits = np.zeros((N_CONSTRAINT_AXES + 2, 23))
            limits[:-2, D] = -tensors.profile_rows(
                even_directions(N_CONSTRAINT_AXES), 2
            )
            limits[-2, 0] = limits[-1, WATER] = 1
            rows = np.vstack([np.pad(rows, ((0, 0), (0, 1))), limits])
            highest = np.full(N_CONSTRAINT_AXES, -HIGHEST_SHARE * likelihood.diso)
            bounds = np.concatenate([bounds, highest, [0, 0]])
        self._bounds = bounds
        self._projection = Projection(Constraints(rows, bounds, cones))

    def __call__(self, samples: Samples, sigma: np.ndarray) -> Solution:
        theta, status = self._likelihood.own_start(samples, sigma)
        bounds = np.tile(self._bounds, (len(theta), 1))
        if self._likelihood.diso is not None:
            bounds[:, -2] = np.log(np.exp(theta[:, 0]) + theta[:, WATER]) - LOGIT_LIMIT
        self._likelihood.maximise(
            samples, sigma, theta, status, self._projection, bounds
        )
        return theta, status


class WaterTest:
    """The likelihood-ratio test of f = 0 against f > 0, with the tensors free."""

    def __init__(self, scan: Scan, diso: float, noise: str) -> None:
        self._plain = Likelihood(scan._scheme, None, noise).of(scan)
        self._full = Likelihood(scan._scheme, diso, noise).of(scan)
        self._projection = Projection(Constraints(np.eye(23)[WATER:], np.zeros(1)))

    def __call__(
        self, samples: Samples, sigma: np.ndarray, nominal: Samples | None = None
    ) -> np.ndarray:
        """p-values (n,) of a statistic that is 0 or χ²(1), with equal chance.

        Under gradient nonlinearity, the fit with water takes the `nominal` samples.
        """
        from scipy.special import erfc

        theta, _, status = self._plain.start(samples, sigma)
        before = self._plain.maximise(samples, sigma, theta, status)
        after = self._with_water(nominal or samples, sigma, theta, status)[1]
        gain = np.where(status & Status.FAILED.value, 0, before - after)
        return np.where(gain > 10 * _SETTLED, erfc(np.sqrt(np.abs(gain))) / 2, 1)

    def fit(self, samples: Samples, sigma: np.ndarray) -> Solution:
        """The fit with water."""
        theta, _, status = self._plain.start(samples, sigma)
        self._plain.maximise(samples, sigma, theta, status)
        return self._with_water(samples, sigma, theta, status)[0], status

    def _with_water(
        self, samples: Samples, sigma: np.ndarray, plain: np.ndarray, status: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The parameters and the cost, from those of the `plain` fit."""
        # With much water, f = 0 can be a local maximum, so there is a second start.
        starts = (
            np.pad(plain, ((0, 0), (0, 1))),
            self._full.own_start(samples, sigma)[0],
        )
        limits = self._projection, np.zeros((len(plain), 1))
        costs = [
            self._full.maximise(samples, sigma, x, status, *limits) for x in starts
        ]
        return np.where((costs[0] <= costs[1])[:, None], *starts), np.minimum(*costs)
