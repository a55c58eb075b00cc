"""A diffusivity tensor of even order: log S0, then its distinct elements."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from dipy_design.core._scheme import Scheme
from dipy_design.core._sphere import even_directions, quadrature
from dipy_design.core._validation import whole
from dipy_design.signals import _tensors as tensors
from dipy_design.signals._base import (
    Constraints,
    Defaults,
    Metric,
    SignalModel,
    complex_step,
)
from dipy_design.signals._tissue import Tissue

#: Kurtosis becomes an apparent diffusivity profile at this b, the paper's.
_PROFILE_B = 1.5


@cache
def _moments(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The linear and quadratic forms of a profile's mean and variance."""
    points, weights = quadrature()
    rows = tensors.profile_rows(points, order)
    mean = weights @ rows
    return mean, (rows - mean).T * weights @ (rows - mean)


def profile_mean(coefficients: np.ndarray) -> np.ndarray:
    """The mean over the sphere of the profiles of tensors (..., n_elements)."""
    return coefficients @ _moments(tensors.order_of(coefficients.shape[-1]))[0]


def generalised_anisotropy(coefficients: np.ndarray) -> np.ndarray:
    """Özarslan, Vemuri and Mareci's GA, from the normalised profile's variance."""
    form = _moments(tensors.order_of(coefficients.shape[-1]))[1]
    spread = np.sum(coefficients @ form * coefficients, axis=-1)
    variance = (
        np.where(spread.real > 0, spread, 0) / profile_mean(coefficients) ** 2 / 9
    )
    return 1 - 1 / (1 + (250 * variance) ** (1 + 1 / (1 + 5000 * variance)))


@dataclass(frozen=True)
class Hot(SignalModel):
    order: int = 4

    name = "hot"
    label = "the higher-order tensor"
    metrics = {"md": 0.1, "ga": 0.1}
    diffusivities = ("md",)
    defaults = Defaults(("md", "ga"), n_volumes=60, b_max=1.5)
    n_b_values = 2
    citations = ("alipoor", "poot")

    def __post_init__(self) -> None:
        if whole("order", self.order, 2, 8) % 2:
            raise ValueError(
                f"order must be even, not {self.order}: diffusion is the same "
                "in opposite directions"
            )

    @property
    def degrees(self) -> np.ndarray:
        return np.repeat([0, 1], [1, len(tensors.exponents(self.order))])

    def rows(self, scheme: Scheme) -> np.ndarray:
        profile = tensors.profile_rows(scheme.directions, self.order)
        return np.column_stack([np.ones(len(scheme)), -scheme.b[:, None] * profile])

    def metric(self, name: str, theta: np.ndarray) -> Metric:
        function = profile_mean if name == "md" else generalised_anisotropy
        return complex_step(lambda theta: function(theta[..., 1:]), theta)

    def from_tissue(self, tissue: Tissue) -> np.ndarray:
        profile = tissue.profile
        if profile is None:
            profile = tensors.change_order(tissue.diffusion, 4)
            if tissue.kurtosis is not None:
                profile -= _PROFILE_B / 6 * tissue.kurtosis
        return np.pad(tensors.change_order(profile, self.order), ((0, 0), (1, 0)))

    def rotate(self, theta: np.ndarray, rotations: np.ndarray) -> np.ndarray:
        turned = tensors.rotate(theta[:, 1:], rotations, self.order)
        return np.column_stack([theta[:, 0], turned])

    def repair(self, theta: np.ndarray, b_max: float, floor: float) -> np.ndarray:
        rows = tensors.profile_rows(quadrature()[0], self.order)
        lift = np.maximum(floor - np.min(theta[:, 1:] @ rows.T, axis=1), 0)
        isotropic = tensors.interpolation(self.order)[1].sum(axis=0)
        return theta + np.outer(lift, np.append(0, isotropic))

    def constraints(self) -> Constraints:
        """A diffusivity of at least 0 on 300 even axes."""
        rows = -self.rows(Scheme.of(1.0, even_directions(300)))
        rows[:, 0] = 0
        return Constraints(rows, np.zeros(len(rows)))
