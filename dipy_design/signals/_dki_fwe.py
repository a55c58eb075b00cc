"""DKI with free water: DKI's theta for the tissue, then the water's log amplitude.

The two log amplitudes are ``log(S0 (1 - f))`` and ``log(S0 f)``, so their
difference is the paper's ``F = logit f``.
"""

from dataclasses import dataclass

import numpy as np

from dipy_design.core._scheme import Scheme
from dipy_design.core._validation import positive
from dipy_design.signals._base import Defaults, Metric, complex_step
from dipy_design.signals._dki import Dki, V
from dipy_design.signals._dti import D, mean_diffusivity
from dipy_design.signals._tissue import Tissue

WATER = 22
#: The paper's bound on the size of logit f.
LOGIT_LIMIT = 7.6


def check_diso(diso: float) -> float:
    """`diso`, if it is a diffusivity of a liquid in mm²/s."""
    if not 1e-5 <= positive("diso", diso) <= 2e-2:
        raise ValueError(f"diso is in mm²/s (3e-3 at body temperature), not {diso:g}")
    return float(diso)


def water_fraction(theta: np.ndarray) -> np.ndarray:
    """The signal fraction f of parameters (..., 23)."""
    return 1 / (1 + np.exp(theta[..., 0] - theta[..., WATER]))


@dataclass(frozen=True)
class DkiFwe(Dki):
    #: The diffusivity of free water, in µm²/ms.
    diso: float = 3.0

    name = "dki_fwe"
    label = "DKI-FWE"
    metrics = {"f": 0.3, **Dki.metrics}
    defaults = Defaults(("f", "md", "mk"), n_volumes=186, b_max=2.0, b_repair=2.0)
    n_b_values = 4
    citations = ("collier", "poot")

    @property
    def degrees(self) -> np.ndarray:
        return np.append(super().degrees, 0)

    def rows(self, scheme: Scheme) -> np.ndarray:
        return np.column_stack([super().rows(scheme), np.ones(len(scheme))])

    def offsets(self, scheme: Scheme) -> np.ndarray:
        return np.outer(scheme.b, [0, -self.diso])

    def water_signal(self, scheme: Scheme) -> np.ndarray:
        """The signal (N,) of free water alone, with S0 = 1."""
        return np.exp(self.offsets(scheme)[:, 1])

    def metric(self, name: str, theta: np.ndarray) -> Metric:
        if name == "f":
            return complex_step(water_fraction, theta)
        return super().metric(name, theta)

    def parameter_gradients(self, theta: np.ndarray) -> np.ndarray:
        """Those of the paper's parameters: log S0, D, W and f."""
        gradients = super().parameter_gradients(theta)
        f, gradients[:, WATER] = self.metric("f", theta)
        gradients[:, 0, 0], gradients[:, 0, WATER] = 1 - f, f
        md = mean_diffusivity(theta[:, D])[:, None, None]
        gradients[:, V] /= md**2
        gradients[:, V, D] = (
            -2 * theta[:, V, None] / md**3 * mean_diffusivity(np.eye(6))
        )
        return gradients

    def from_tissue(self, tissue: Tissue) -> np.ndarray:
        least = 1 / (1 + np.exp(LOGIT_LIMIT))
        f = np.clip(tissue.need("f", self.label), least, 1 - least)
        theta = np.column_stack([super().from_tissue(tissue), np.log(f)])
        theta[:, 0] = np.log1p(-f)
        return theta
