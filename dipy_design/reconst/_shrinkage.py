"""Collier's hierarchical model for one region: empirical Bayes, then MCMC."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from dipy_design._ext import posterior
from dipy_design.core._panels import DesignMatrix, packed_index
from dipy_design.core._sphere import even_directions
from dipy_design.core._threads import progress_bar
from dipy_design.reconst._departures import Departures
from dipy_design.reconst._likelihood import HIGHEST_SHARE, Likelihood
from dipy_design.reconst._prior import Gaussian, draw_prior
from dipy_design.signals import _tensors as tensors
from dipy_design.signals._dti import D, mean_diffusivity

#: The metrics whose moments a chain keeps.
METRICS = ("f", "fa", "md", "mk")
#: EM stops when a round moves the prior by less than this divergence. What it
#: would still do is to shrink variances on which the data say next to nothing.
_EM_SETTLED, _EM_ROUNDS = 0.005, 40
_FINAL_STEPS = 30
#: Rounds of EM before departures are judged; and rounds in which their directions
#: settle under a prior that is given.
_PLAIN_ROUNDS, _WIDENING_ROUNDS = 2, 6


class Summary(NamedTuple):
    """A chain's results for n voxels; the metrics are those of METRICS."""

    phi: np.ndarray  # (n, 23)
    means: np.ndarray  # (n, 4)
    std: np.ndarray  # (n, 4)
    #: The second half's mean minus the first's, in standard deviations (n, 4).
    shift: np.ndarray
    r_hat: np.ndarray  # (n,)
    acceptance: np.ndarray  # (n,)


class Walls(NamedTuple):
    """Limits beyond which the prior falls as a half Gaussian of the given width.

    They stand for the paper's box, which depends on how the fibres lie.
    """

    #: Of D's eigenvalues.
    lowest: float
    highest: float
    width: float
    #: Rows that give V(n) plus its mean, in widths of a wall at 0, along even axes.
    #: A wall on V(n) alone would cut into the prior of healthy tissue, and bias it.
    kurtosis: DesignMatrix
    #: Keeps S0 finite where there is only noise.
    log_snr: float = 0.0
    log_snr_width: float = 0.5

    @classmethod
    def of(cls, likelihood: Likelihood) -> "Walls":
        b_max, diso = likelihood.scheme.b_max, likelihood.diso
        rows = tensors.profile_rows(even_directions(posterior.N_WALL_AXES), 4)
        highest = 1e300 if diso is None else HIGHEST_SHARE * diso
        # Isotropic kurtosis of minus one width lowers the log signal at b_max by 0.1.
        kurtosis = DesignMatrix((rows + rows.mean(axis=0)) / 2 * b_max**2 / 6 / 0.1)
        return cls(0.1 / b_max, highest, 0.03 / b_max, kurtosis)


def first_guess(phi: np.ndarray, n_params: int) -> Gaussian:
    """A prior around isotropic starts `phi` that favours no orientation."""
    md = np.median(mean_diffusivity(phi[:, D]))
    variances = [
        [phi[:, 0].var() + 0.1],
        0.2 * md**2 / tensors.multiplicities(2),
        0.4 * md**4 / tensors.multiplicities(4),
        [4.0],
    ]
    mean = np.median(phi[:, :n_params], axis=0)
    return Gaussian(mean, np.diag(np.concatenate(variances)[:n_params]))


class Region:
    """The voxels that share a prior, in patches that threads take in turn.

    If it is `adaptive`, the prior is widened for voxels that depart from it.
    """

    def __init__(
        self,
        patches: list[posterior.Patch],
        pool: Executor,
        departures: Departures,
        adaptive: bool,
    ) -> None:
        self.patches, self._pool = patches, pool
        self._departures, self._adaptive = departures, adaptive
        self._count = sum(patch.count for patch in patches)
        #: The sum of the voxels' weights in the prior; a widened one has less than 1.
        self._weight = float(self._count)
        self._ends = np.cumsum([patch.count for patch in patches])[:-1]
        #: From the last `climb`, each voxel's invariants less the prior's: under its
        #: own prior, and under the plain Gaussian.
        self._widened_offsets = self.offsets = np.empty(0)

    def learn(self, prior: Gaussian) -> Gaussian:
        """Expectation-maximisation of the prior; it ends at the voxels' modes."""
        with progress_bar(_EM_ROUNDS, "learning the prior") as bar:
            for done in range(_EM_ROUNDS):
                last, prior = prior, self.climb(prior, 1)
                if self._adaptive and done >= _PLAIN_ROUNDS:
                    self._widen(last, self._departures.scatter(self.offsets, last))
                if last.divergence(prior) < _EM_SETTLED:
                    break
                bar.update()
        self.climb(prior)
        return prior

    def adopt(self, prior: Gaussian, scatter: np.ndarray | None) -> None:
        """Find the voxels' modes under a prior that was learnt before."""
        self.climb(prior)
        if scatter is not None:
            for remaining in reversed(range(_WIDENING_ROUNDS)):
                self._widen(prior, scatter)
                self.climb(prior, 2 if remaining else _FINAL_STEPS)

    def climb(self, prior: Gaussian, n_steps: int = _FINAL_STEPS) -> Gaussian:
        """Move toward each voxel's mode; return the pooled posterior moments."""
        given, found = prior.for_kernel(), [np.empty(0)] * len(self.patches)

        def work(k: int) -> np.ndarray:
            offsets = np.empty((2, self.patches[k].count, 23))
            sums = self.patches[k].climb(*given, n_steps, *offsets)
            found[k] = self._departures.invariants(offsets)
            return sums

        moments = self._moments(prior, work)
        self._widened_offsets, self.offsets = np.concatenate(found, axis=1)
        return moments

    def _widen(self, prior: Gaussian, scatter: np.ndarray) -> None:
        directions, weights = self._departures.widening(
            self.offsets, self._widened_offsets, scatter, prior
        )
        self._weight = float(weights.sum())
        parts = np.split(directions, self._ends), np.split(weights, self._ends)
        for patch, *own in zip(self.patches, *parts, strict=True):
            patch.widen(*own)

    def sample(
        self, prior: Gaussian, fixed: bool, n_burn: int, n_samples: int, seed: list[int]
    ) -> Gaussian:
        """Run the chains from the modes; return the prior's posterior mean.

        Unless it is `fixed`, the prior is drawn after each sweep. Proposals adapt
        during burn-in only.
        """
        rng, *own = (
            np.random.Generator(np.random.SFC64(child))
            for child in np.random.SeedSequence(seed).spawn(1 + len(self.patches))
        )
        centre = prior.covariance
        mean = 0 * prior.mean
        covariance = 0 * prior.covariance

        def advance(k: int) -> np.ndarray:
            patch = self.patches[k]
            if sweep == n_burn // 2 and not fixed:
                patch.climb(*given, 5)
            if sweep in (0, n_burn // 2):
                patch.anchor(sweep == 0)
            normal = own[k].standard_normal((posterior.N_NORMAL, patch.count))
            limits = own[k].standard_exponential((posterior.N_EXPONENTIAL, patch.count))
            half = -1 if sweep < n_burn else 2 * (sweep - n_burn) // n_samples
            drawn = self._adaptive and not fixed
            departure = own[k].standard_normal((patch.count, 1)) if drawn else None
            rate = 0.2 * (half < 0)
            return patch.sweep(*given, normal.T, limits.T, rate, half, departure)

        with progress_bar(n_burn + n_samples, "sampling") as bar:
            for sweep in range(n_burn + n_samples):
                given = prior.for_kernel()
                moments = self._moments(prior, advance)
                if not fixed:
                    prior = draw_prior(moments, self._count, self._weight, centre, rng)
                if sweep >= n_burn:
                    mean, covariance = mean + prior.mean, covariance + prior.covariance
                bar.update()
        return Gaussian(mean / n_samples, covariance / n_samples, prior.first)

    def _moments(self, prior: Gaussian, work: Callable[[int], np.ndarray]) -> Gaussian:
        sums = np.sum(list(self._pool.map(work, range(len(self.patches)))), axis=0)
        shift = sums[:23][prior.covered] / self._weight
        second = sums[23:][packed_index(23)[prior.covered, prior.covered]] / self._count
        covariance = second - np.outer(shift, shift) * (self._weight / self._count)
        return Gaussian(prior.mean + shift, covariance, prior.first)


def summarise(patch: posterior.Patch, n_samples: int) -> Summary:
    """Posterior moments, and the split R-hat of the worst metric."""
    total, moments, accepted = patch.records()
    lengths = np.array([(n_samples + 1) // 2, n_samples // 2])[:, None]
    halves, squares = moments[:, :, 0] / lengths, moments[:, :, 1] / lengths
    means = moments[:, :, 0].sum(axis=1) / n_samples
    std = np.sqrt(np.maximum(moments[:, :, 1].sum(axis=1) / n_samples - means**2, 0))
    within = np.maximum(np.mean(squares - halves**2, axis=1), 1e-12)
    shift = (halves[:, 1] - halves[:, 0]) / np.sqrt(within)
    r_hat = np.sqrt(1 + np.max(shift**2, axis=1) / 2)
    # A chain that never moved has equal halves, and has not settled.
    r_hat = np.where(accepted > 1, np.minimum(r_hat, 100), 100)
    return Summary(total / n_samples, means, std, shift, r_hat, accepted / n_samples)
