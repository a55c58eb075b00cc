"""The two phantoms of Yan et al. 2014, section 3.1."""

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_design.core._scheme import Scheme
from dipy_design.core._validation import Seed, generator

_S0 = 200.0
_ADC = np.array([0.4, 0.5, 0.6, 0.8, 0.9, 1.0, 1.2, 1.8, 2.5])
_AKC = np.array([2.0, 1.8, 1.5, 1.2, 1.0, 0.9, 0.8, 0.6, 0.4])


def _one_direction() -> Scheme:
    return Scheme.of(np.linspace(0, 2.5, 6), np.tile([1.0, 0, 0], (6, 1)))


def stripe_phantom(
    *, rng: Seed = 0
) -> tuple[GradientTable, np.ndarray, np.ndarray, np.ndarray]:
    """Nine stripes of known diffusivity and kurtosis, in random order.

    Parameters
    ----------
    rng : int or numpy.random.Generator, optional
        Seed of the order.

    Returns
    -------
    gtab : GradientTable
        One direction at b = 0 to 2500 s/mm².
    signal : ndarray (90, 90, 1, 6)
        Noise-free, with S0 = 200.
    adc : ndarray (90, 90, 1)
        True diffusivity in mm²/s.
    akc : ndarray (90, 90, 1)
        True kurtosis.
    """
    scheme = _one_direction()
    stripe = np.repeat(generator(rng).permutation(len(_ADC)), 10)
    stripe = np.broadcast_to(stripe[:, None], (90, 90, 1))
    decay = _ADC[stripe, None] * scheme.b
    signal = _S0 * np.exp(-decay + decay**2 * _AKC[stripe, None] / 6)
    return scheme.to_gtab(), signal, _ADC[stripe] * scheme.unit, _AKC[stripe]


def biexponential_phantom() -> tuple[GradientTable, np.ndarray]:
    """Equal compartments: one of 0.5e-3 mm²/s, one from 0 to 1e-3 in 21 stripes.

    Returns
    -------
    gtab : GradientTable
        One direction at b = 0 to 2500 s/mm².
    signal : ndarray (90, 105, 1, 6)
        Noise-free, with S0 = 200.
    """
    scheme = _one_direction()
    second = np.repeat(np.linspace(0, 1, 21), 5)[:, None, None]
    signal = _S0 / 2 * (np.exp(-0.5 * scheme.b) + np.exp(-second * scheme.b))
    return scheme.to_gtab(), np.tile(signal, (90, 1, 1, 1))
