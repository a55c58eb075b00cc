"""Diffusion kurtosis: DTI's theta, then V = MD² W in DIPY's order.

``log S = log S0 - b D(n) + b² V(n) / 6``, and ``K(n) = V(n) / D(n)²``.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from dipy_design._ext import dki_maps
from dipy_design.core._scheme import Scheme
from dipy_design.core._sphere import even_directions, quadrature
from dipy_design.core._status import flag_no_decay
from dipy_design.signals import _tensors as tensors
from dipy_design.signals._base import Cone, Constraints, Defaults, Metric, complex_step
from dipy_design.signals._dti import D, Dti, mean_diffusivity
from dipy_design.signals._tissue import Tissue

V = slice(7, 22)
N_CONSTRAINT_AXES = 100
_N_RADIAL = 32


def diffusivity_floor(b_max: float) -> float:
    """The least diffusivity of a constrained fit.

    It attenuates by 1% at b_max, and is at least twice DIPY's cut-off of
    2e-7 mm²/s, below which DIPY reports a kurtosis of 0.
    """
    return max(0.01 / b_max, 4e-4)


@cache
def isotropic_part() -> np.ndarray:
    """The row (15,) that takes a tensor of order 4 to its mean over the sphere."""
    points, weights = quadrature()
    return weights @ tensors.profile_rows(points, 4)


def dipy_params(theta: np.ndarray, status: np.ndarray, scheme: Scheme) -> np.ndarray:
    """DIPY's parameters (n, 27) from a DKI `theta`; updates `status`."""
    params = np.empty((len(theta), 27))
    dki_maps.to_dipy(theta[:, :22], 1e-6 / scheme.b_max, scheme.unit, params, status)
    flag_no_decay(status, params[:, :3].mean(axis=1) / scheme.unit, scheme.b_max)
    return params


@dataclass(frozen=True)
class Dki(Dti):
    name = "dki"
    label = "DKI"
    metrics = {**Dti.metrics, "mk": 0.3, "ak": 0.3, "rk": 0.3, "ka": 0.1, "mkt": 0.3}
    defaults = Defaults(("mk",), n_volumes=120, b_max=2.5)
    n_b_values = 3

    @property
    def degrees(self) -> np.ndarray:
        return np.repeat([0, 1, 2], [1, 6, 15])

    def rows(self, scheme: Scheme) -> np.ndarray:
        profile = tensors.profile_rows(scheme.directions, 4)
        return np.hstack([super().rows(scheme), scheme.b[:, None] ** 2 / 6 * profile])

    def metric(self, name: str, theta: np.ndarray) -> Metric:
        if name in Dti.metrics:
            return super().metric(name, theta)
        if name == "mkt":
            mean = isotropic_part()
            return complex_step(
                lambda x: x[..., V] @ mean / mean_diffusivity(x[..., D]) ** 2, theta
            )
        if name in ("mk", "ka"):
            return _over_sphere(theta, spread=name == "ka")
        return _in_eigenframe(theta, radial=name == "rk")

    def from_tissue(self, tissue: Tissue) -> np.ndarray:
        kurtosis = tissue.need("kurtosis", self.label)
        return np.hstack([super().from_tissue(tissue), kurtosis])

    def rotate(self, theta: np.ndarray, rotations: np.ndarray) -> np.ndarray:
        theta = super().rotate(theta, rotations)
        theta[:, V] = tensors.rotate(theta[:, V], rotations, 4)
        return theta

    def repair(self, theta: np.ndarray, b_max: float, floor: float) -> np.ndarray:
        theta = super().repair(theta, b_max, floor)
        points = quadrature()[0]
        diffusivity = theta[:, D] @ tensors.profile_rows(points, 2).T
        rise = b_max / 3 * theta[:, V] @ tensors.profile_rows(points, 4).T
        theta[:, V] /= np.maximum(np.max(rise / diffusivity, axis=1), 1)[:, None]
        return theta

    def constraints(self, b_max: float, upper_bound: bool = True) -> Constraints:
        """D above its floor, and ``0 <= K(n) <= 3 / (b_max D(n))`` on even axes.

        The rows of the lower bound come first.
        """
        axes = even_directions(N_CONSTRAINT_AXES)
        rows = np.zeros((2, len(axes), self.n_params))
        rows[0, :, V] = tensors.profile_rows(axes, 4)
        rows[1, :, V] = -rows[0, :, V]
        rows[1, :, D] = 3 / b_max * tensors.profile_rows(axes, 2)
        cone = Cone(np.arange(D.start, D.stop), np.ones(6), diffusivity_floor(b_max))
        kept = np.vstack([*rows]) if upper_bound else rows[0]
        return Constraints(kept, np.zeros(len(kept)), (cone,))


def _over_sphere(theta: np.ndarray, *, spread: bool) -> Metric:
    """The mean of K over the sphere, or its standard deviation (Poot's eq. 21)."""
    points, weights = quadrature()
    second, fourth = tensors.profile_rows(points, 2), tensors.profile_rows(points, 4)
    diffusivity = theta[:, D] @ second.T
    kurtosis = theta[:, V] @ fourth.T / diffusivity**2
    values = kurtosis @ weights
    if spread:
        deviation = kurtosis - values[:, None]
        values = np.sqrt(deviation**2 @ weights)
        # At a spread of 0 there is no gradient; NaN says so.
        weights = weights * deviation / np.where(values > 1e-9, values, np.nan)[:, None]
    gradients = np.zeros_like(theta)
    gradients[:, D] = (-2 * weights * kurtosis / diffusivity) @ second
    gradients[:, V] = (weights / diffusivity**2) @ fourth
    return values, gradients


def _in_eigenframe(theta: np.ndarray, *, radial: bool) -> Metric:
    """K along the principal axis, or its mean around that axis."""
    eigenvalues, frame = np.linalg.eigh(tensors.to_matrix(theta[:, D]))
    if radial:
        angle = np.pi * np.arange(_N_RADIAL) / _N_RADIAL
        local = np.column_stack([np.cos(angle), np.sin(angle), 0 * angle])
    else:
        local = np.array([[0.0, 0.0, 1.0]])

    def profiles(points: np.ndarray) -> tuple[np.ndarray, ...]:
        turned = points @ frame.transpose(0, 2, 1)
        second, fourth = (tensors.profile_rows(turned, order) for order in (2, 4))
        diffusivity = second @ theta[:, D, None]
        return second, fourth, diffusivity, fourth @ theta[:, V, None] / diffusivity**2

    second, fourth, diffusivity, kurtosis = profiles(local)
    gradients = np.zeros_like(theta)
    gradients[:, D] = np.mean(-2 * kurtosis / diffusivity * second, axis=1)
    gradients[:, V] = np.mean(fourth / diffusivity**2, axis=1)
    # A change dD also tips the principal axis toward each other eigenvector, by
    # v_k' dD v / (gap in eigenvalue). K's slope in that angle is a complex step.
    for k in (0, 1):
        tip = np.zeros((3, 3))
        tip[2, k], tip[k, 2] = 1, -1
        slope = profiles(local + 1e-30j * local @ tip)[3].imag.mean(axis=1) / 1e-30
        pair = frame[:, :, k, None] * frame[:, None, :, 2]
        angle = tensors.from_matrix(pair + pair.transpose(0, 2, 1)) / 2
        gap = np.maximum(eigenvalues[:, 2] - eigenvalues[:, k], 1e-9)[:, None]
        gradients[:, D] += slope * angle * tensors.multiplicities(2) / gap
    return kurtosis.mean(axis=(1, 2)), gradients
