"""The prior that a region's voxels share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dipy_design.core._panels import pack_lower


@dataclass(frozen=True, eq=False)
class ShrinkagePrior:
    """The distribution of a region's tissue parameters and free water.

    Take one from ``fit.priors``, and give it to ``model.fit`` for other voxels.
    It says nothing of S0, so it suits any signal scale, but its tensors are in
    the axes of the table that it was learnt with.

    Attributes
    ----------
    mean : ndarray (22,)
        D (xx, xy, yy, xz, yz, zz) in µm²/ms, then MD² W in DIPY's order in
        µm⁴/ms², then logit f. Without free water there are 21 elements.
    covariance : ndarray (22, 22)
        Positive definite.
    scatter : ndarray (2, 3, 3) or None
        An adaptive prior has this, and a single Gaussian does not. It is the
        covariance of the region's estimates of MD, the mean of MD² W and logit f,
        then the part of it that neighbours share. Without free water it is (2, 2, 2).
    """

    mean: np.ndarray
    covariance: np.ndarray
    scatter: np.ndarray | None = None

    def __post_init__(self) -> None:
        mean, covariance = (
            np.array(x, dtype=float) for x in (self.mean, self.covariance)
        )
        if mean.shape not in ((21,), (22,)) or covariance.shape != 2 * mean.shape:
            raise ValueError(
                "a prior needs a mean of 21 or 22 elements and a covariance to match, "
                f"not shapes {mean.shape} and {covariance.shape}"
            )
        if not (np.isfinite(mean).all() and _is_positive_definite(covariance)):
            raise ValueError(
                "a prior must be finite, with a positive definite covariance"
            )
        object.__setattr__(self, "mean", mean)
        object.__setattr__(self, "covariance", covariance)
        if self.scatter is None:
            return
        scatter, k = np.array(self.scatter, dtype=float), 2 if len(mean) == 21 else 3
        if not (
            scatter.shape == (2, k, k)
            and _is_positive_definite(scatter[0])
            and _is_positive_definite(scatter[1] + 1e-6 * scatter[0])
        ):
            raise ValueError(
                f"a prior's scatter must be two covariances of shape {(k, k)}, or None"
            )
        object.__setattr__(self, "scatter", scatter)

    def to_dict(self) -> dict[str, Any]:
        """Lists for JSON; ``ShrinkagePrior(**that)`` gives the prior back."""
        parts = vars(self).items()
        return {name: part.tolist() for name, part in parts if part is not None}


def _is_positive_definite(matrix: np.ndarray) -> bool:
    return bool(
        np.isfinite(matrix).all()
        and np.allclose(matrix, matrix.T)
        and np.linalg.eigvalsh(matrix)[0] > 0
    )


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

    def public(self, scatter: np.ndarray | None) -> ShrinkagePrior:
        rest = slice(1 - self.first, None)
        covariance = self.covariance[rest, rest]
        return ShrinkagePrior(self.mean[rest], (covariance + covariance.T) / 2, scatter)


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
