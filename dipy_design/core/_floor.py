"""The noise floor of a magnitude image, in units of sigma.

The root sum of squares of n coils has a noncentral χ distribution with 2 n degrees of
freedom. For one coil, or coils that were combined as complex numbers, that is Rice's.
"""

from functools import cache

import numpy as np

MOST_COILS = 128
#: No signal is told from the floor below this, times the fourth root of the coils. A
#: lower limit leaves more scatter in the logarithm, and a higher one more bias.
_LEAST_AMPLITUDE = 0.35
#: The same for single samples, whose logarithms a fit has not averaged.
_LEAST_SAMPLE = 0.6
_ENTRIES = 4096


def amplitude(mean: np.ndarray, n_coils: int) -> np.ndarray:
    """The signal whose magnitudes have this `mean`."""
    square, index = _look_up(mean, n_coils)
    found = np.sqrt(square - _tables(n_coils)[1][index])
    return np.maximum(found, _LEAST_SAMPLE * n_coils**0.25)


def gain(mean: np.ndarray, n_coils: int, logs: bool) -> np.ndarray:
    """The `mean` of magnitudes over their signal; their geometric mean if `logs`."""
    square, index = _look_up(mean, n_coils)
    _, arithmetic, geometric = _tables(n_coils)
    excess = (geometric if logs else arithmetic)[index]
    return np.sqrt(1 + excess / (square - arithmetic[index]))


def height(n_coils: int) -> float:
    """About the mean magnitude where there is no signal."""
    return (2 * n_coils - 0.5) ** 0.5


def clear_mean(n_coils: int) -> float:
    """About the mean magnitude of the least signal that is clear of the floor.

    The gain of a lower one is so noisy that a fit without constraints bends to it.
    """
    return (height(n_coils) ** 2 + 1.2 * n_coils**0.5) ** 0.5


def variance(mean: np.ndarray, n_coils: int) -> np.ndarray:
    """The variance, at most 1, of magnitudes that have this `mean`."""
    return 2 * n_coils - _tables(n_coils)[1][_look_up(mean, n_coils)[1]]


def _look_up(mean: np.ndarray, n_coils: int) -> tuple[np.ndarray, np.ndarray]:
    """Its square, or the least that the tables have, and its place in them."""
    least = _tables(n_coils)[0]
    square = np.fmax(np.square(np.maximum(mean, 0)), least)
    return square, (least * (_ENTRIES - 1) / square).astype(np.intp)


@cache
def _tables(n_coils: int) -> tuple[float, np.ndarray, np.ndarray]:
    """The least mean², and by how much mean² and geometric mean² exceed signal².

    The entries are at even steps of the least mean² over the mean², from 0 to 1.
    """
    from scipy.special import digamma, gammaln

    # Half the squared magnitude has a gamma distribution whose shape is n_coils + k,
    # where k has Poisson's distribution with a mean of half the squared signal.
    least = _LEAST_AMPLITUDE * n_coils**0.25
    half = np.geomspace(least, 16 + 3 * n_coils**0.5, 100)[:, None] ** 2 / 2
    k = np.arange(int(1.5 * half.max()) + 50)
    chances, shape = np.exp(k * np.log(half) - half - gammaln(k + 1)), n_coils + k
    arithmetic = 2 * (chances @ np.exp(gammaln(shape + 0.5) - gammaln(shape))) ** 2
    geometric = 2 * np.exp(chances @ digamma(shape))
    steps = np.minimum((np.arange(_ENTRIES) + 0.5) / (_ENTRIES - 1), 1)

    def table(square: np.ndarray, limit: int) -> np.ndarray:
        known = (
            np.r_[arithmetic[0] / arithmetic, 0],
            np.r_[square - 2 * half.T[0], limit],
        )
        return np.interp(steps, known[0][::-1], known[1][::-1]).astype(np.float32)

    tables = table(arithmetic, 2 * n_coils - 1), table(geometric, 2 * n_coils - 2)
    return float(arithmetic[0]), *tables
