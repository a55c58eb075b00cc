"""Kurtosis of the direction-averaged signal: theta is log S0, MSD and MSD² MSK.

MSD is MD. MSK is the mean of the kurtosis tensor, and more in anisotropic tissue, whose
diffusivity also varies among the directions that are averaged.
"""

from dataclasses import dataclass

import numpy as np

from dipy_design.core._scheme import SHAPE_TOLERANCE, Scheme
from dipy_design.signals import _tensors as tensors
from dipy_design.signals._base import Defaults, Metric, SignalModel, complex_step
from dipy_design.signals._dki import isotropic_part
from dipy_design.signals._dti import mean_diffusivity
from dipy_design.signals._tissue import Tissue

#: The map of MSK is clipped to the range of DIPY's MK, since the ratio has no bounds.
MSK_RANGE = -3 / 7, 10.0


@dataclass(frozen=True)
class Msdki(SignalModel):
    name = "msdki"
    label = "mean-signal DKI"
    metrics = {"msd": 0.1, "msk": 0.3}
    diffusivities = ("msd",)
    defaults = Defaults(("msk",), n_volumes=36, b_max=2.0, b_repair=2.0)
    n_b_values = 3

    @property
    def degrees(self) -> np.ndarray:
        return np.arange(3)

    def rows(self, scheme: Scheme) -> np.ndarray:
        return np.column_stack([scheme.b**0, -scheme.b, scheme.b**2 / 6])

    def metric(self, name: str, theta: np.ndarray) -> Metric:
        if name == "msd":
            return complex_step(lambda x: x[..., 1], theta)
        return complex_step(lambda x: x[..., 2] / x[..., 1] ** 2, theta)

    def from_tissue(self, tissue: Tissue) -> np.ndarray:
        md = mean_diffusivity(tissue.diffusion)
        spread = tissue.diffusion**2 @ tensors.multiplicities(2) / 3 - md**2
        kurtosis = tissue.need("kurtosis", self.label) @ isotropic_part()
        return np.column_stack([0 * md, md, kurtosis + 1.2 * spread])

    def rotate(self, theta: np.ndarray, rotations: np.ndarray) -> np.ndarray:
        return theta

    def repair(self, theta: np.ndarray, b_max: float, floor: float) -> np.ndarray:
        msd = np.maximum(theta[:, 1], floor)
        return np.column_stack([0 * msd, msd, np.minimum(theta[:, 2], 3 * msd / b_max)])

    def check_shapes(self, scheme: Scheme) -> None:
        shapes = scheme.b_delta[scheme.weighted & scheme.directions.any(axis=1)]
        if len(shapes) and np.ptp(shapes) > 2 * SHAPE_TOLERANCE:
            raise ValueError(
                f"{self.label} needs one b-tensor shape, since each has its own "
                "kurtosis; leave the others out, or use QTI"
            )
