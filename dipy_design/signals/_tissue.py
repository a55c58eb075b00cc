"""Tissue samples in a form from which every signal model takes its parameters."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from dipy_design.signals import _tensors as tensors
from dipy_design.signals import _voigt as voigt


@dataclass(frozen=True, eq=False)
class Tissue:
    """M samples, in µm²/ms, with as much as their source knows.

    Attributes
    ----------
    diffusion : ndarray (M, 6)
        The diffusion tensor.
    kurtosis : ndarray (M, 15) or None
        MD² times the kurtosis tensor.
    covariance : ndarray (M, 21) or None
        QTI's covariance tensor, in DIPY's order.
    profile : ndarray (M, n_elements) or None
        A higher-order diffusivity tensor.
    f : ndarray (M,) or None
        The signal fraction of free water.
    """

    diffusion: np.ndarray
    kurtosis: np.ndarray | None = None
    covariance: np.ndarray | None = None
    profile: np.ndarray | None = None
    f: np.ndarray | None = None

    @classmethod
    def from_moments(cls, mean: np.ndarray, covariance: np.ndarray) -> Tissue:
        """From the mean (M, 6) and covariance (M, 21) of tensors in Voigt form."""
        directions, fit = tensors.interpolation(4)
        profile = covariance @ voigt.square(voigt.square(directions)).T
        return cls(
            tensors.from_matrix(voigt.unpack(mean)), 3 * profile @ fit, covariance
        )

    @classmethod
    def from_dipy(cls, params: np.ndarray) -> Tissue:
        """From DIPY's DTI or DKI parameters (M, 12 or 27), in their unit."""
        values, vectors = params[:, :3], params[:, 3:12].reshape(-1, 3, 3)
        matrices = (vectors * values[:, None, :]) @ vectors.transpose(0, 2, 1)
        diffusion = tensors.from_matrix(matrices)
        if params.shape[1] < 27:
            return cls(diffusion)
        return cls(diffusion, params[:, 12:27] * values.mean(axis=1)[:, None] ** 2)

    @classmethod
    def isotropic(cls, md: np.ndarray, mk: np.ndarray) -> Tissue:
        """The same diffusivity (M,) and kurtosis (M,) in every direction."""
        ones = (tensors.interpolation(order)[1].sum(axis=0) for order in (2, 4))
        return cls(*map(np.outer, (md, mk * md**2), ones))

    def __len__(self) -> int:
        return len(self.diffusion)

    def __getitem__(self, index: Any) -> Tissue:
        return Tissue(**{name: part[index] for name, part in self._parts().items()})

    def scaled(self, factor: float) -> Tissue:
        """The same tissue with every diffusivity multiplied by `factor`."""
        powers = {"diffusion": 1, "profile": 1, "kurtosis": 2, "covariance": 2, "f": 0}
        parts = self._parts()
        return Tissue(**{name: parts[name] * factor ** powers[name] for name in parts})

    def need(self, part: str, model: str) -> np.ndarray:
        """A part without which `model` cannot be built."""
        if getattr(self, part) is None:
            raise ValueError(
                f"a {model} prior needs tissue with a {part} tensor, which this "
                f"source lacks; fit {model} to the pilot, or use built-in tissue"
            )
        return getattr(self, part)

    def _parts(self) -> dict[str, np.ndarray]:
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: part for name, part in parts.items() if part is not None}
