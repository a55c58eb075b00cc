"""Medians and scatter that a few wild values do not move."""

import numpy as np

#: A normal distribution's standard deviation over its median absolute value.
_NORMAL_MAD = 1.4826


def scatter(residuals: np.ndarray) -> float:
    """The standard deviation of the bulk of `residuals` about 0, without NaN."""
    residuals = residuals[~np.isnan(residuals)]
    return _NORMAL_MAD * float(np.median(np.abs(residuals))) if residuals.size else 0.0


def column_medians(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The median (N,) of each column of (n, N) without its NaN, and its error."""
    ordered = np.sort(np.ascontiguousarray(values.T), axis=1)  # NaN goes last
    count = np.count_nonzero(~np.isnan(ordered), axis=1)
    place = np.maximum(count - 1, 0)[:, None] * np.array([0.25, 0.5, 0.75])
    sides = (np.floor(place).astype(int), np.ceil(place).astype(int))
    low, median, high = np.mean([np.take_along_axis(ordered, k, 1) for k in sides], 0).T
    # For normal values the error is 1.25 standard deviations over the root of n.
    return median, _NORMAL_MAD / 2 * (high - low) * 1.25 / np.sqrt(np.maximum(count, 1))
