"""Collier's hierarchical model for one region: empirical Bayes, then MCMC."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from typing import NamedTuple, Protocol

import numpy as np

from dipy_design._ext import posterior
from dipy_design.core._panels import packed_index
from dipy_design.core._threads import chunks, progress_bar
from dipy_design.solvers._gaussian import Gaussian, draw_prior

#: EM stops when a round moves the prior by less than this divergence. What it
#: would still do is to shrink variances on which the data say next to nothing.
_EM_SETTLED, _EM_ROUNDS = 0.005, 40
#: Gauss-Newton steps to the modes at the end of EM, and in the middle of burn-in.
_FINAL_STEPS, _FOLLOWING_STEPS = 30, 5
#: Sweeps between two draws of the prior share each voxel's factorisation. There is
#: one for every so many voxels, up to a limit: a small region's prior is uncertain,
#: and its chain needs every draw.
_VOXELS_PER_SWEEP, _MOST_SWEEPS = 500, 5
#: Under a prior that is given, nothing is drawn; this only paces the progress bar.
_FIXED_SWEEPS = 25
#: Rounds of EM before departures are judged; and rounds in which their directions
#: settle under a prior that is given.
_PLAIN_ROUNDS, _WIDENING_ROUNDS = 2, 6
_PACKED = packed_index(23)


class ChainSummary(NamedTuple):
    """A chain's results for n voxels, with those of four metrics."""

    phi: np.ndarray  # (n, 23)
    means: np.ndarray  # (n, 4)
    std: np.ndarray  # (n, 4)
    #: The second half's mean minus the first's, in standard deviations (n, 4).
    shift: np.ndarray
    r_hat: np.ndarray  # (n,)
    acceptance: np.ndarray  # (n,)


class Widening(Protocol):
    """What a model says of the voxels that depart from its prior."""

    def invariants(self, phi: np.ndarray) -> np.ndarray: ...

    def scatter(self, offsets: np.ndarray, prior: Gaussian) -> np.ndarray: ...

    @property
    def widening(self) -> Callable[..., tuple[np.ndarray, np.ndarray]]: ...


class Region:
    """The voxels that share a prior, in patches that threads take in turn.

    If it is `adaptive`, the prior is widened for voxels that depart from it.
    """

    def __init__(
        self,
        patches: list[posterior.Patch],
        pool: Executor,
        departures: Widening,
        adaptive: bool,
    ) -> None:
        self.patches, self._pool = patches, pool
        self._departures, self._adaptive = departures, adaptive
        self._count = sum(patch.count for patch in patches)
        #: The sum of the voxels' weights in the prior; a widened one has less than 1.
        self._weight = float(self._count)
        self._ends = np.cumsum([patch.count for patch in patches])[:-1]
        #: From the last `find_modes`, each voxel's invariants less the prior's: under
        #: its own prior, and under the plain Gaussian.
        self._widened_offsets = self.offsets = np.empty(0)
        #: The directions and weights of the voxels' widening, once there is any.
        self._widening: tuple[np.ndarray, ...] = ()

    def part(self, chosen: np.ndarray, patches: list[posterior.Patch]) -> Region:
        """The `chosen` voxels in new `patches`, each widened as it is here."""
        part = Region(patches, self._pool, self._departures, self._adaptive)
        if self._widening:
            part._set_widening(*(values[chosen] for values in self._widening))
        return part

    def learn(self, prior: Gaussian) -> Gaussian:
        """Expectation-maximisation of the prior; it ends at the voxels' modes."""
        with progress_bar(_EM_ROUNDS, "learning the prior") as bar:
            for done in range(_EM_ROUNDS):
                last, prior = prior, self.find_modes(prior, 1)
                if self._adaptive and done >= _PLAIN_ROUNDS:
                    self._widen(last, self._departures.scatter(self.offsets, last))
                if last.divergence(prior) < _EM_SETTLED:
                    break
                bar.update()
        self.find_modes(prior)
        return prior

    def adopt(self, prior: Gaussian, scatter: np.ndarray | None) -> None:
        """Find the voxels' modes under a prior that was learnt before."""
        self.find_modes(prior)
        if scatter is not None:
            for remaining in reversed(range(_WIDENING_ROUNDS)):
                self._widen(prior, scatter)
                self.find_modes(prior, 2 if remaining else _FINAL_STEPS)

    def find_modes(self, prior: Gaussian, n_steps: int = _FINAL_STEPS) -> Gaussian:
        """Move toward each voxel's mode; return the pooled posterior moments."""
        given, found = prior.for_kernel(), [np.empty(0)] * len(self.patches)

        def work(k: int) -> np.ndarray:
            offsets = np.empty((2, self.patches[k].count, 23))
            sums = self.patches[k].find_modes(given, n_steps, *offsets)
            found[k] = self._departures.invariants(offsets)
            return sums

        moments = self._moments(prior, work)
        self._widened_offsets, self.offsets = np.concatenate(found, axis=1)
        return moments

    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The modes (n, 23), and the predicted gain (n,) of one more step."""
        phi, gain = zip(*(patch.modes() for patch in self.patches), strict=True)
        return np.concatenate(phi), np.concatenate(gain)

    def _widen(self, prior: Gaussian, scatter: np.ndarray) -> None:
        offsets = self.offsets, self._widened_offsets
        self._set_widening(*self._departures.widening(*offsets, scatter, prior))

    def _set_widening(self, directions: np.ndarray, weights: np.ndarray) -> None:
        self._widening, self._weight = (directions, weights), float(weights.sum())
        parts = np.split(directions, self._ends), np.split(weights, self._ends)
        for patch, *own in zip(self.patches, *parts, strict=True):
            patch.widen(*own)

    def sample(
        self, prior: Gaussian, fixed: bool, n_burn: int, n_samples: int, seed: list[int]
    ) -> Gaussian:
        """Run the chains from the modes; return the prior's posterior mean.

        Unless it is `fixed`, the prior is drawn anew between sweeps. Proposals adapt
        during burn-in only.

        Under the single Gaussian, a seed must give the maps that users have stored.
        So it takes NumPy's random numbers and a draw after every sweep, at about twice
        the cost.
        """
        rng, *generators = (
            np.random.Generator(np.random.SFC64(child))
            for child in np.random.SeedSequence(seed).spawn(1 + len(self.patches))
        )
        seeds = np.random.PCG64(seed).random_raw((self._count, 3))
        for patch, own in zip(self.patches, np.split(seeds, self._ends), strict=True):
            patch.start_chains(own)
        centre, kept, between_draws = prior.covariance, [], 1
        if self._adaptive and fixed:
            between_draws = _FIXED_SWEEPS
        elif self._adaptive:
            between_draws = min(max(self._count // _VOXELS_PER_SWEEP, 1), _MOST_SWEEPS)

        def run(n_sweeps: int, half: int | None = None) -> None:
            nonlocal prior
            for part in chunks(n_sweeps, between_draws):
                n_steps = part.stop - part.start
                moments = self._sweep(prior, n_steps, half, generators)
                if not fixed:
                    prior = draw_prior(moments, self._count, self._weight, centre, rng)
                if half is not None:
                    kept.append(prior)
                bar.update(n_steps)

        with progress_bar(n_burn + n_samples, "sampling") as bar:
            run(n_burn // 2)
            if not fixed:  # the prior has moved, and the proposals follow it
                self.find_modes(prior, _FOLLOWING_STEPS)
            run(n_burn - n_burn // 2)
            for half, length in enumerate(_halves(n_samples)):
                run(length, half)
        means, covariances, _ = zip(*kept, strict=True)
        return Gaussian(np.mean(means, 0), np.mean(covariances, 0), prior.first)

    def _sweep(
        self,
        prior: Gaussian,
        n_steps: int,
        half: int | None,
        generators: list[np.random.Generator],
    ) -> Gaussian:
        given = prior.for_kernel()

        def work(k: int) -> np.ndarray:
            patch = self.patches[k]
            numbers = None if self._adaptive else _numbers(generators[k], patch.count)
            return patch.sweep(given, n_steps, half, numbers)

        return self._moments(prior, work)

    def _moments(self, prior: Gaussian, work: Callable[[int], np.ndarray]) -> Gaussian:
        """Pool the sums of w e and w e e' that `work` gives for each patch.

        The mean is that of e, weighted by w; the covariance is the mean of w times
        the squared distance from it, since a voxel's covariance is the prior's over w.
        """
        sums = np.sum(list(self._pool.map(work, range(len(self.patches)))), axis=0)
        shift = sums[:23][prior.covered] / self._weight
        second = sums[23:][_PACKED[prior.covered, prior.covered]] / self._count
        covariance = second - np.outer(shift, shift) * (self._weight / self._count)
        return Gaussian(prior.mean + shift, covariance, prior.first)


def _numbers(rng: np.random.Generator, count: int) -> np.ndarray:
    """The random numbers (count, 31) of one sweep."""
    normal = rng.standard_normal((posterior.NORMALS_PER_STEP, count))
    exponential = rng.standard_exponential((posterior.EXPONENTIALS_PER_STEP, count))
    return np.vstack([normal, exponential]).T


def _halves(n_samples: int) -> tuple[int, int]:
    return n_samples - n_samples // 2, n_samples // 2


def summarise(patches: list[posterior.Patch], n_samples: int) -> ChainSummary:
    """Posterior moments, and the split R-hat of the worst metric."""
    records = zip(*(patch.records() for patch in patches), strict=True)
    total, moments, accepted = map(np.concatenate, records)
    lengths = np.array(_halves(n_samples))[:, None]
    halves, squares = moments[:, :, 0] / lengths, moments[:, :, 1] / lengths
    means = moments[:, :, 0].sum(axis=1) / n_samples
    std = np.sqrt(np.maximum(moments[:, :, 1].sum(axis=1) / n_samples - means**2, 0))
    within = np.maximum(np.mean(squares - halves**2, axis=1), 1e-12)
    shift = (halves[:, 1] - halves[:, 0]) / np.sqrt(within)
    r_hat = np.sqrt(1 + np.max(shift**2, axis=1) / 2)
    # A chain that never moved has equal halves, and has not settled.
    r_hat = np.where(accepted > 1, np.minimum(r_hat, 100), 100)
    return ChainSummary(
        total / n_samples, means, std, shift, r_hat, accepted / n_samples
    )
