"""The prior that a region's voxels share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dipy_design._ext import posterior
from dipy_design.core._panels import DesignMatrix
from dipy_design.core._sphere import even_directions
from dipy_design.reconst.free_water._likelihood import HIGHEST_SHARE, Likelihood
from dipy_design.signals import _tensors as tensors
from dipy_design.signals._dti import D, mean_diffusivity
from dipy_design.solvers._gaussian import Gaussian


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


def as_public(prior: Gaussian, scatter: np.ndarray | None) -> ShrinkagePrior:
    """The solver's `prior` without S0."""
    rest = slice(1 - prior.first, None)
    covariance = prior.covariance[rest, rest]
    return ShrinkagePrior(prior.mean[rest], (covariance + covariance.T) / 2, scatter)


class SoftLimits(NamedTuple):
    """Limits beyond which the prior falls as a half Gaussian of the given width.

    They stand for the paper's box, which depends on how the fibres lie.
    """

    #: Of D's eigenvalues.
    lowest: float
    highest: float
    width: float
    #: Rows that give V(n) plus its mean, in widths of a limit at 0, along even axes.
    #: A limit on V(n) alone would cut into the prior of healthy tissue, and bias it.
    kurtosis: DesignMatrix
    #: Keeps S0 finite where there is only noise.
    log_snr: float = 0.0
    log_snr_width: float = 0.5

    @classmethod
    def of(cls, likelihood: Likelihood) -> SoftLimits:
        b_max, diso = likelihood.scheme.b_max, likelihood.diso
        rows = tensors.profile_rows(even_directions(posterior.N_LIMIT_AXES), 4)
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
