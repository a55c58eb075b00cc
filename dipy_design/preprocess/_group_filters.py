"""The denoiser's filters, for components (n, K) whose noise has a variance of 1.

The patches of a group of neighbouring voxels span few dimensions, and noise spans all.
A first estimate keeps the dimensions that are stronger than noise can be. The second
is Wiener's filter for the covariance of the first (Lebrun, Buades and Morel 2013).
Last, some of what they removed is put back where neighbours agree on it.
"""

import numpy as np

from dipy_design._ext import denoise as kernel
from dipy_design.core._threads import CHUNK, chunks, each_chunk, map_chunks

#: The first estimate keeps what has this many times the most power that noise can have.
THRESHOLD = 2.5
#: That lacks weak signal, so the second takes the noise to have only this variance.
WIENER_NOISE = 0.5
#: It takes at most this many components at a time, as a group has too few voxels to
#: tell the covariance of more.
WIENER_COMPONENTS = 16
#: This share of a patch's mean residual is put back. Small lesions, and fibres that
#: turn, are too rare in a group to have a dimension of their own.
RETURNED = 0.55
#: Correlated noise is weak in fine detail. Taking it to be weaker than this there would
#: keep any that the estimate of the correlation misses.
LEAST_VARIANCE = 0.7
_BINOMIAL = np.outer([1, 2, 1], [1, 2, 1]).ravel().astype(np.float32)
_CHUNK = 384


class GroupFilters:
    """For `groups` (g, 64) of `patches` (n, P) whose noise has this `correlation`."""

    def __init__(
        self,
        groups: np.ndarray,
        patches: np.ndarray,
        correlation: np.ndarray,
        threads: int | None,
    ) -> None:
        self._groups, self._patches, self._threads = groups, patches, threads
        variances, axes = np.linalg.eigh(correlation)
        sizes = np.sqrt(np.maximum(variances, LEAST_VARIANCE))
        self._whiten, self._colour = (axes / sizes) @ axes.T, (axes * sizes) @ axes.T
        # Each patch of each group is one estimate of its voxels.
        times = np.bincount(groups[groups >= 0], minlength=len(patches) + 1)
        self._counts = times[patches].sum(axis=1, keepdims=True, dtype=np.float32)

    def denoised(self, values: np.ndarray) -> np.ndarray:
        """All three steps, for patches of 3 x 3."""
        width = values.shape[1]
        sets = chunks(width, -(-width // -(-width // WIENER_COMPONENTS)))
        pilot = self.filtered(values, None, THRESHOLD)
        clean = np.empty_like(values)
        for own in sets:
            clean[:, own] = self.filtered(values[:, own], pilot[:, own], WIENER_NOISE)
        removed = np.subtract(values, clean, out=pilot)

        def work(part: slice) -> None:
            patches = self._patches[part]
            weights = (_BINOMIAL * (patches >= 0))[:, None]
            weights *= RETURNED / weights.sum(axis=2, keepdims=True)
            clean[part] += (weights @ removed.take(patches, axis=0))[:, 0]

        map_chunks(work, len(values), CHUNK, self._threads)
        return clean

    def filtered(
        self, values: np.ndarray, pilot: np.ndarray | None, strength: float
    ) -> np.ndarray:
        """The mean of the kernel's estimates."""
        values = np.ascontiguousarray(values)
        pilot = None if pilot is None else np.ascontiguousarray(pilot)
        shared = self._patches, self._whiten, self._colour, strength

        def work(part: slice) -> tuple[int, np.ndarray]:
            groups = self._groups[part]
            reached = self._patches[groups[groups >= 0]]
            first = reached[reached >= 0].min()
            sums = np.zeros((reached.max() + 1 - first, values.shape[1]), np.float32)
            kernel.filter_groups(values, pilot, groups, *shared, sums, first)
            return first, sums

        total, count = np.zeros(values.shape, np.float32), len(self._groups)
        for first, sums in each_chunk(work, count, _CHUNK, self._threads, "denoising"):
            total[first : first + len(sums)] += sums  # in one order, for any threads
        total /= self._counts
        return total
