"""Fisher information and likelihood of a Rician sample."""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

NOISE_MODELS = ("rician", "gaussian")
#: The series is in ``(a - SERIES_CENTRE) / (a + SERIES_CENTRE)``, a = A / sigma.
SERIES_CENTRE = 2.0


def _integrate(snr: np.ndarray) -> np.ndarray:
    """Poot et al. 2010, eq. 14, with sigma = 1, by Gauss-Legendre quadrature."""
    from scipy.special import i0e, i1e

    nodes, weights = legendre.leggauss(96)
    a = snr[:, None]
    low = np.maximum(a - 9, 0)
    half = (a + 9 - low) / 2
    y = low + half * (nodes + 1)
    density = y * np.exp(-((y - a) ** 2) / 2) * i0e(a * y)
    score = y * i1e(a * y) / i0e(a * y) - a
    return (half * density * score**2) @ weights


@cache
def information_series(noise: str) -> np.ndarray:
    """Chebyshev series of ``information * (1 + a²) / a²``; empty if Gaussian."""
    if noise == "gaussian":
        return np.empty(0)

    def ratio(t: np.ndarray) -> np.ndarray:
        a = SERIES_CENTRE * (1 + t) / (1 - t)
        return _integrate(a) * (1 + 1 / a**2)

    return chebyshev.chebinterpolate(ratio, 27)


@cache
def bessel_series(n_coils: int) -> np.ndarray:
    """Two power series (2, 16), good to 3e-6, of the likelihood; empty for 0 coils.

    With c = 2 n_coils + 2 and ``t = (z - c) / (z + c)`` they give, for one coil,
    ``exp(-z) I0(z) sqrt(z + c)`` and ``(1 - I1(z) / I0(z)) (z + c)``, both smooth for
    every z from 0 to infinity. See likelihood.pxd for more coils.
    """
    if not n_coils:
        return np.empty((0, 16))
    from scipy.special import ive

    t, centre = chebyshev.chebpts1(16), 2 * n_coils + 2
    z = centre * (1 + t) / (1 - t)
    low, high = ive(n_coils - 1, z), ive(n_coils, z)
    root = np.exp((np.log(low) - (n_coils - 1) * np.log(z)) / (2 * n_coils - 1))
    values = root * np.sqrt(z + centre), (1 - high / low) * (z + centre)
    return np.array([chebyshev.cheb2poly(chebyshev.chebfit(t, y, 15)) for y in values])
