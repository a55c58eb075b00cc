"""From tissue to the samples of a prior: water is added, and each is repaired."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dipy_design.core._scheme import S_PER_MM2, b_unit
from dipy_design.core._sphere import random_rotations
from dipy_design.core._threads import serial_blas
from dipy_design.core._validation import positive
from dipy_design.design.tissue._repair import (
    N_JUDGED,
    medians,
    mild_limits,
    repair_floor,
    repaired,
)
from dipy_design.design.tissue._samples import TissueSamples
from dipy_design.signals._base import SignalModel
from dipy_design.signals._dki_fwe import DkiFwe
from dipy_design.signals._dti import mean_diffusivity
from dipy_design.signals._tissue import Tissue
from dipy_design.sims._compartments import Compartments
from dipy_design.sims._presets import Preset

#: Simulated tissue is repaired up to this multiple of b_max. The repair looks along 600
#: axes, and the kurtosis of a coherent tract can peak between them.
_MARGIN = 1.02


def prepared_samples(
    signal: SignalModel,
    tissue: Tissue,
    b_max: float | None,
    f_range: tuple[float, float],
    rng: np.random.Generator,
    parts: Compartments | None = None,
    preset: Preset | None = None,
    b_fitted: float = np.inf,
) -> TissueSamples:
    """The samples of `tissue` and its compartments, repaired and turned."""
    rotations = random_rotations(len(tissue), rng)
    if isinstance(signal, DkiFwe) and tissue.f is None:
        check_f_range(f_range)
        tissue = replace(tissue, f=rng.uniform(*f_range, len(tissue)))
    margin, some = _MARGIN if parts else 1.0, tissue[:N_JUDGED]
    floor = repair_floor(mean_diffusivity(tissue.diffusion))
    usual = preset.b_max * S_PER_MM2 if preset else signal.defaults.b_repair
    b_repair = min(usual, b_fitted)
    with serial_blas():
        if preset or b_fitted < np.inf:  # the usual limits are for healthy adult brain
            floor, b_repair = mild_limits(signal, some, floor, b_repair)
        if b_max is not None:
            b_repair = positive("b_max", b_max) * b_unit(b_max)
        before = medians(signal, signal.from_tissue(some))
        theta = repaired(signal, tissue, margin * b_repair, floor)
        theta = signal.rotate(theta, rotations)
    parts = parts and parts.rotated(rotations)
    return TissueSamples(signal, theta, b_repair, parts, b_fitted, before, preset)


def check_f_range(f_range: Sequence[float]) -> None:
    if len(f_range) != 2 or not 0 <= f_range[0] <= f_range[1] <= 1:
        raise ValueError(f"f_range must rise within 0 to 1, not {tuple(f_range)}")
