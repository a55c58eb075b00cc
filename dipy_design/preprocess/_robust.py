"""Medians and scatter that wild values do not move, and even samples of voxels."""

import numpy as np

#: A normal distribution's standard deviation over its median absolute value.
_NORMAL_MAD = 1.4826


def median(values: np.ndarray) -> float:
    """``np.nanmedian`` of a short array, in a tenth of its time."""
    ordered = np.sort(values[~np.isnan(values)])
    count = len(ordered)
    return (ordered[(count - 1) // 2] + ordered[count // 2]) / 2 if count else np.nan


def scatter(residuals: np.ndarray) -> float:
    """The standard deviation of the bulk of `residuals` about 0, without NaN."""
    typical = float(median(np.abs(residuals)))
    return 0.0 if np.isnan(typical) else _NORMAL_MAD * typical


def column_medians(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The median (N,) of each column of (n, N) without its NaN, and its error."""
    ordered = np.array(values.T, order="C")
    ordered.sort(axis=1)  # NaN goes last
    count = np.full(len(ordered), len(values))
    if np.isnan(ordered[:, -1]).any():
        count -= np.isnan(ordered).sum(axis=1)
    quarters = np.maximum(count - 1, 0) * np.array([[1], [2], [3]])
    own = np.arange(len(ordered))
    below, above = ordered[own, quarters // 4], ordered[own, (quarters + 3) // 4]
    low, middle, high = (below + above) / 2
    # For normal values the error is 1.25 standard deviations over the root of n.
    return middle, _NORMAL_MAD / 2 * (high - low) * 1.25 / np.sqrt(np.maximum(count, 1))


def spread(members: np.ndarray, count: int) -> np.ndarray:
    """At most `count`, by the golden ratio, which no row length falls in step with."""
    if len(members) <= count:
        return members
    places = np.arange(count) * (np.sqrt(5) - 1) / 2 % 1
    return members[np.unique((places * len(members)).astype(int))]
