"""What is known of a scan's noise."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The noise of a scan, for its checks, outliers, fits, error bars and pilot's SNR.

    Attributes
    ----------
    sigma : ndarray (...)
        A smooth map of the noise level in the mask, in the data's unit, from the
        residuals of the weighted volumes. It is 0 if there are too few volumes.
    snr : float
        The median S0 over sigma; NaN if either is unknown.
    b0_scatter : float
        The median voxel's scatter among the b=0 volumes, without their drift, in
        sigmas. It is at least 1, or NaN if it is unknown.
    """

    sigma: np.ndarray = field(repr=False)
    snr: float
    b0_scatter: float
