"""What a `TissuePrior` holds, in the form that the rest of `design` reads."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dipy_design.core._scheme import S_PER_MM2, Scheme
from dipy_design.core._sphere import random_rotations
from dipy_design.core._threads import serial_blas
from dipy_design.signals._base import SignalModel
from dipy_design.signals._dki_fwe import DkiFwe
from dipy_design.signals._fisher import falling_exponents
from dipy_design.signals._msdki import Msdki
from dipy_design.sims._compartments import Compartments
from dipy_design.sims._presets import Preset

#: A pilot's tissue serves up to this multiple of the highest b that was fitted.
_PILOT_REACH = 1.1
#: b × MD at which a model without kurtosis is usually scanned.
_TENSOR_DECAY = 1.1


@dataclass(frozen=True, eq=False)
class TissueSamples:
    """M tissue samples with S0 = 1; b is in ms/µm²."""

    model: SignalModel
    #: The model's parameters (M, P), after the repair.
    theta: np.ndarray
    #: The model's signal falls up to this b.
    b_repair: float
    #: What the samples were made from, if that is known.
    compartments: Compartments | None = None
    #: The highest b of the pilot that they came from.
    b_fitted: float = np.inf
    #: The medians of the main metrics before the repair, if they are known.
    unrepaired: dict[str, float] | None = None
    #: The values that they were made from, unless they are healthy adult brain.
    preset: Preset | None = None
    #: Samples of so many kinds of tissue take turns.
    n_kinds: int = 1

    @property
    def b_served(self) -> float:
        """The highest b, in s/mm², of which they can tell."""
        return round(_PILOT_REACH * self.b_fitted / S_PER_MM2, 6)

    @property
    def default_b_max(self) -> float:
        """The b_max of a design that is given none."""
        if self.preset is None:
            return self.model.defaults.b_max
        b_max = self.preset.b_max * S_PER_MM2
        if self.model.n_b_values > 2:
            return b_max
        md = np.mean([one.md for one in self.preset.kinds.values()]) / S_PER_MM2
        return min(b_max, float(np.round(_TENSOR_DECAY / md, 1)))

    def warn_beyond(self, b_max: float) -> None:
        if b_max / S_PER_MM2 > self.b_served + 1e-3:
            warnings.warn(
                f"the pilot was fitted up to b = {self.b_fitted / S_PER_MM2:.0f} "
                f"s/mm², so its tissue above {self.b_served:.0f} is extrapolated; "
                "lower b_max, or use built-in tissue",
                stacklevel=3,
            )

    def turned(self, rng: np.random.Generator) -> TissueSamples:
        """The same samples in new orientations."""
        rotations, parts = random_rotations(len(self.theta), rng), self.compartments
        with serial_blas():
            theta = self.model.rotate(self.theta, rotations)
        return replace(
            self, theta=theta, compartments=parts and parts.rotated(rotations)
        )

    def model_signal(self, scheme: Scheme) -> np.ndarray:
        """The signal (M, N) of the parameters."""
        exponents = falling_exponents(self.model, self.theta, scheme, self.b_repair)
        return np.exp(exponents).sum(axis=0)

    def true_signal(self, scheme: Scheme) -> np.ndarray:
        """The signal (M, N) of the compartments, or else of the parameters."""
        if self.compartments is None:
            return self.model_signal(scheme)
        with serial_blas():
            if isinstance(self.model, Msdki) and scheme.is_trace:
                along = (self.compartments.signal(x) for x in scheme.along_xyz())
                return np.cbrt(np.prod([*along], axis=0))
            tissue, f = self.compartments.signal(scheme), self._water()
        if f is None:
            return tissue
        water = np.exp(self.model.offsets(scheme)[:, -1])
        return (1 - f[:, None]) * tissue + f[:, None] * water

    def true_metrics(self, names: Sequence[str]) -> np.ndarray:
        """The metrics (n_names, M) behind `true_signal`; diffusivities in mm²/s."""
        theta = self.theta
        with serial_blas(), np.errstate(invalid="ignore"):
            if self.compartments is not None:
                tissue = replace(self.compartments.moments(), f=self._water())
                theta = self.model.from_tissue(tissue)
            return np.array([self.model.values(name, theta) for name in names])

    def _water(self) -> np.ndarray | None:
        """The fraction of free water beside the compartments, if the model has it."""
        if isinstance(self.model, DkiFwe):
            return self.model.values("f", self.theta)
        return None
