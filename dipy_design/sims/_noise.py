"""Measurement noise."""

import numpy as np
from numpy.typing import ArrayLike

from dipy_design.core._rician import NOISE_MODELS
from dipy_design.core._validation import Seed, choice, generator, positive


def add_noise(
    signal: ArrayLike, sigma: float, *, noise: str = "rician", rng: Seed = None
) -> np.ndarray:
    """Add noise to a signal.

    Parameters
    ----------
    signal : array_like (...)
        The noise-free signal.
    sigma : float
        Standard deviation in each channel, in the signal's unit.
    noise : {"rician", "gaussian"}, optional
        Magnitude of complex noise, or real noise.
    rng : int or numpy.random.Generator, optional
        Seed.

    Returns
    -------
    ndarray (...)
        The noisy signal.
    """
    sigma, random = positive("sigma", sigma), generator(rng)
    real = np.asarray(signal) + sigma * random.standard_normal(np.shape(signal))
    if choice("noise model", noise, NOISE_MODELS) == "gaussian":
        return real
    return np.hypot(real, sigma * random.standard_normal(real.shape))
