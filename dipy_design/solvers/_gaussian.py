"""The Gaussian prior that a region's voxels share, and the Gibbs step that draws it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dipy_design.core._panels import pack_lower


class PackedPrior(NamedTuple):
    """A Gaussian over all 23 parameters, as the kernel takes it."""

    mean: np.ndarray  # (23,)
    precision: np.ndarray  # (276,), the lower triangle


class Gaussian(NamedTuple):
    """A prior of the last parameters of log(S0 / sigma), D, V and perhaps F."""

    mean: np.ndarray
    covariance: np.ndarray
    #: The first parameter that it covers: 1 leaves S0 free.
    first: int = 0

    @property
    def covered(self) -> slice:
        return slice(self.first, self.first + len(self.mean))

    def for_kernel(self) -> PackedPrior:
        """An S0 that it does not cover is free, and such an F is standard normal."""
        mean, precision = np.zeros(23), np.diag(np.arange(23) == 22).astype(float)
        mean[self.covered] = self.mean
        precision[self.covered, self.covered] = np.linalg.inv(self.covariance)
        return PackedPrior(mean, pack_lower(precision))

    def divergence(self, other: Gaussian) -> float:
        """The Kullback-Leibler divergence of `other` from this."""
        relative = np.linalg.solve(self.covariance, other.covariance)
        shift = other.mean - self.mean
        spread = np.trace(relative) - len(shift) - np.linalg.slogdet(relative)[1]
        return float(spread + shift @ np.linalg.solve(self.covariance, shift)) / 2


def draw_prior(
    sample: Gaussian,
    count: int,
    weight: float,
    centre: np.ndarray,
    rng: np.random.Generator,
) -> Gaussian:
    """The Gibbs step: a mean and covariance, given `count` voxels' `sample` moments.

    Each voxel has w times the prior's precision, and `weight` is the sum of w.
    The mean has a flat hyperprior. The covariance has an inverse Wishart about
    `centre` that weighs as much as P + 2 voxels, the least with a finite mean.
    Jeffreys' improper one lets it drift without limit where the data are silent.
    """
    p = len(sample.mean)
    root = np.linalg.cholesky(count * sample.covariance + (p + 2) * centre)
    bartlett = np.tril(rng.standard_normal((p, p)), -1)
    bartlett += np.diag(np.sqrt(rng.chisquare(count + p + 1 - np.arange(p))))
    factor = np.linalg.solve(bartlett, root.T).T
    mean = sample.mean + factor @ rng.standard_normal(p) / np.sqrt(weight)
    return Gaussian(mean, factor @ factor.T)
