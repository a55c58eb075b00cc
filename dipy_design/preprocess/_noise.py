"""A smooth map of the noise level, from the residuals of the weighted volumes.

The b=0 volumes take part only if the others have none to spare: pulsation and motion
make them scatter up to twice as much as noise does.
"""

import numpy as np

from dipy_design.core import _floor as floor
from dipy_design.core._threads import chunks

#: Below this many sigmas, a fit of the logarithm is too poor to judge residuals by.
_CLEAR = 1.5
#: A residual beyond this many sigmas is an outlier, and counts as if it were there.
_WILD = 3.5
#: The logarithm of a variance of fewer degrees of freedom is too wild to average.
_LEAST_FREEDOM = 2
#: A volume that decides more than 1 minus this of its own fit has no residual to tell.
_LEAST_FREE = 0.1
#: The Gaussian's standard deviation, in spacings of the voxels that are measured.
_WIDTH = 2.0
#: It ends at this many standard deviations.
_REACH = 2.5
_BAND = 128


def voxel_variances(
    values: np.ndarray,
    fitted: np.ndarray,
    free: np.ndarray,
    weighted: np.ndarray,
    n_coils: int,
) -> np.ndarray:
    """The noise variance, and its degrees of freedom (2, n), of voxels (n, N).

    `free` (N,) is 1 minus each volume's leverage, or 0 for a volume to ignore.
    """
    columns = free > _LEAST_FREE
    if free @ (columns & weighted) >= _LEAST_FREEDOM:
        columns &= weighted
    if not columns.any():
        return np.zeros((2, len(values)))
    fitted, free = fitted[:, columns], free[columns].astype(np.float32)
    squares = (values[:, columns] - fitted) ** 2
    finite = np.isfinite(squares)
    squares[~finite] = 0
    used = finite.astype(np.float32)  # as numbers, which NumPy multiplies faster
    shares: np.ndarray | float = 1.0  # of the noise's variance, in a magnitude
    for last in (False, False, True):
        freedom = used @ free
        expected = np.maximum((used * shares) @ free, 1e-9)
        variance = np.einsum("ij,ij->i", squares, used) / expected
        if not last:
            np.minimum(squares, _WILD**2 * variance[:, None], out=squares)
            snr = fitted / np.sqrt(variance)[:, None]
            shares = floor.variance(snr, n_coils) if n_coils else 1.0
            clear = used * (snr > _CLEAR)
            enough = clear @ free >= 2 * _LEAST_FREEDOM
            used = np.where(enough[:, None], clear, used)
    return np.array([variance, freedom])


def smooth_sigma(
    mask: np.ndarray, index: np.ndarray, variance: np.ndarray, freedom: np.ndarray
) -> np.ndarray:
    """Sigma in the `mask`, from the voxels at the flat `index`; 0 if none tells it.

    Logarithms are averaged, so that a few voxels with artefacts do not rule.
    """
    from scipy.special import digamma

    known = (freedom >= _LEAST_FREEDOM) & (variance > 0) & np.isfinite(variance)
    if not known.any():
        return np.zeros(mask.shape, dtype=np.float32)
    half = freedom[known] / 2
    logs = np.log(variance[known]) - (digamma(half) - np.log(half))  # χ²'s mean log
    smooth = local_mean(mask, index[known], logs, half)
    return (mask * np.exp(smooth / 2)).astype(np.float32)


def local_mean(
    mask: np.ndarray, index: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """A smooth image of the `values` that some of the mask's voxels have."""
    # Where no measured voxel is near, the mean of all takes over.
    mean = np.average(values, weights=weights)
    sums = np.zeros((2, *mask.shape), dtype=np.float32)
    if mask.ndim > 1:  # a list of voxels has no neighbours
        sums.reshape(2, -1)[:, index] = weights * (values - mean), weights
        width = _WIDTH * (mask.sum() / len(index)) ** (1 / 3)
        for _ in mask.shape:  # each turn brings another axis to the end
            sums = _blurred_to_front(sums, width)
        sums = np.moveaxis(sums, -1, 0)
    return mean + sums[0] / (sums[1] + 1e-3 * sums[1].max() + 1e-30)


def smoothed(sigma: np.ndarray, known: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """`smooth_sigma`, from a map that is exact where it is `known`."""
    variance = sigma[known].astype(float) ** 2
    return smooth_sigma(
        mask, np.flatnonzero(known), variance, np.full(len(variance), 1e6)
    )


def b0_scatter(b0: np.ndarray, sigma: np.ndarray) -> float:
    """The median voxel's scatter of `b0` (n, k) over its `sigma` (n,), or NaN."""
    from scipy.special import chdtri

    freedom = np.isfinite(b0).sum(axis=1) - 1
    known = (sigma > 0) & (freedom > 0)
    if not known.any():
        return np.nan
    ratios = np.nanvar(b0[known], axis=1, ddof=1, dtype=float) / sigma[known] ** 2
    # A variance's median is that of χ², which lies below its mean.
    typical = np.median(freedom[known])
    return max(1.0, float(np.sqrt(np.median(ratios) * typical / chdtri(typical, 0.5))))


def _blurred_to_front(image: np.ndarray, width: float) -> np.ndarray:
    """The Gaussian along the last axis, which becomes the first; 0 lies beyond it.

    As a matrix product this is five times as fast as SciPy's filter.
    """
    size, reach = image.shape[-1], int(_REACH * width + 0.5)
    rows = image.reshape(-1, size)
    out = np.empty(rows.shape[::-1], dtype=np.float32)
    for part in chunks(size, _BAND):
        near = slice(max(part.start - reach, 0), min(part.stop + reach, size))
        steps = np.r_[part][:, None] - np.r_[near]
        weights = np.exp(-0.5 * (steps / width) ** 2) * (np.abs(steps) <= reach)
        np.matmul(weights.astype(np.float32), rows[:, near].T, out=out[part])
    return out.reshape(size, *image.shape[:-1])
