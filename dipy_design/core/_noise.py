"""What is known of a scan's noise."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The noise of a scan, for its checks, outliers, fits, error bars and pilot's SNR.

    Attributes
    ----------
    sigma : ndarray (...)
        The noise level of the scan as it was acquired, in the mask and in the data's
        unit: its `noise_map` if it has one, and otherwise `residual`.
    snr : float
        The median S0 over sigma; NaN if either is unknown.
    b0_scatter : float
        The median voxel's scatter among the b=0 volumes, without their drift, in
        units of `residual`. It is at least 1, or NaN if it is unknown.
    residual : ndarray (...)
        A smooth map of the noise level that the residuals of the weighted volumes
        show. It is 0 if there are too few volumes.
    n_coils : int
        The image is the root sum of squares of this many channels: 1 for Rician
        noise, and 0 without a noise floor, as in real-valued data.
    already_denoised : bool
        Whether the scan had been denoised before it was read. Without a `noise_map`
        its `sigma` is then only the noise that is left, and its SNR is unknown.
    from_map : bool
        Whether `sigma` is a `noise_map`.
    floor_bias : float
        About how far the noise floor raises the tissue's mean kurtosis in a fit without
        constraints; with only two b-values, the share by which it lowers MD. It is 0 if
        that is unknown.
    below_floor : float
        The share of the tissue's fitted signal that lies far below the floor that
        `sigma` and `n_coils` imply. It is near 0 if they are right.
    oversampling : int
        Voxels in the slice for each one that was acquired, along an axis, as their
        correlation shows it: 2 after zero filling to twice the matrix.
    """

    sigma: np.ndarray = field(repr=False)
    snr: float
    b0_scatter: float
    residual: np.ndarray = field(default=None, repr=False)  # type: ignore[arg-type]
    n_coils: int = 1
    already_denoised: bool = False
    from_map: bool = False
    floor_bias: float = 0.0
    below_floor: float = 0.0
    oversampling: int = 1

    def __post_init__(self) -> None:
        if self.residual is None:
            vars(self)["residual"] = self.sigma

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"residual": state["sigma"], **state})

    @property
    def known(self) -> bool:
        """Whether `sigma` is that of the scan as it was acquired."""
        return self.from_map or (not self.already_denoised and bool(self.sigma.any()))
