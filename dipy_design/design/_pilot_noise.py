"""The scatter among a pilot's b=0 volumes, which is more than its noise."""

import numpy as np

#: For a pilot with one b=0. Three real brains had 1.3 to 2.
USUAL_B0_SCATTER = 1.5


def b0_scatter(b0: np.ndarray, sigma: np.ndarray) -> float:
    """The median voxel's scatter of `b0` (n, k) over its `sigma` (n,); at least 1."""
    from scipy.special import chdtri

    known = (sigma > 0) & np.isfinite(b0).all(axis=1)
    freedom = b0.shape[1] - 1
    if freedom < 1 or not known.any():
        return USUAL_B0_SCATTER
    ratios = b0[known].var(axis=1, ddof=1, dtype=float) / sigma[known] ** 2
    # A variance's median is that of χ², which lies below its mean.
    return max(1.0, float(np.sqrt(np.median(ratios) * freedom / chdtri(freedom, 0.5))))
