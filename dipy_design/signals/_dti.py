"""The diffusion tensor: theta is log S0, then D as xx, xy, yy, xz, yz, zz."""

from dataclasses import dataclass

import numpy as np

from dipy_design.core._scheme import Scheme
from dipy_design.signals import _tensors as tensors
from dipy_design.signals._base import Defaults, Metric, SignalModel, complex_step
from dipy_design.signals._tissue import Tissue

D = slice(1, 7)
_MEAN = np.array([1, 0, 1, 0, 0, 1]) / 3


def mean_diffusivity(diffusion: np.ndarray) -> np.ndarray:
    """MD of tensors (..., 6)."""
    return diffusion @ _MEAN


def fractional_anisotropy(diffusion: np.ndarray) -> np.ndarray:
    """FA of tensors (..., 6)."""
    deviation = diffusion - 3 * _MEAN * mean_diffusivity(diffusion)[..., None]
    counts = tensors.multiplicities(2)
    return np.sqrt(1.5 * (deviation**2 @ counts) / (diffusion**2 @ counts))


@dataclass(frozen=True)
class Dti(SignalModel):
    name = "dti"
    label = "DTI"
    metrics = {"md": 0.1, "fa": 0.1, "ad": 0.1, "rd": 0.1}
    diffusivities = ("md", "ad", "rd")
    defaults = Defaults(("md", "fa"), n_volumes=60, b_max=1.2)
    n_b_values = 2

    @property
    def degrees(self) -> np.ndarray:
        return np.repeat([0, 1], [1, 6])

    def rows(self, scheme: Scheme) -> np.ndarray:
        profile = tensors.profile_rows(scheme.directions, 2)
        return np.column_stack([np.ones(len(scheme)), -scheme.b[:, None] * profile])

    def metric(self, name: str, theta: np.ndarray) -> Metric:
        gradients = np.zeros_like(theta)
        if name == "fa":
            values, gradients[:, D] = complex_step(fractional_anisotropy, theta[:, D])
            return values, gradients
        gradients[:, D] = _MEAN
        if name != "md":
            axis = np.linalg.eigh(tensors.to_matrix(theta[:, D]))[1][:, :, 2]
            axial = tensors.profile_rows(axis, 2)
            gradients[:, D] = axial if name == "ad" else (3 * _MEAN - axial) / 2
        # All three are homogeneous of degree 1 in D.
        return np.sum(gradients * theta, axis=1), gradients

    def from_tissue(self, tissue: Tissue) -> np.ndarray:
        return np.column_stack([np.zeros(len(tissue)), tissue.diffusion])

    def rotate(self, theta: np.ndarray, rotations: np.ndarray) -> np.ndarray:
        theta = theta.copy()
        theta[:, D] = tensors.rotate(theta[:, D], rotations, 2)
        return theta

    def repair(self, theta: np.ndarray, b_max: float, floor: float) -> np.ndarray:
        theta = theta.copy()
        matrices = tensors.floor_eigenvalues(tensors.to_matrix(theta[:, D]), floor)
        theta[:, D] = tensors.from_matrix(matrices)
        return theta
