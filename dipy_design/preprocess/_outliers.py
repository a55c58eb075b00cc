"""Single samples that their voxel's other samples contradict.

The kernel weighs each sample's evidence of being an outlier. What it needs to know is
first learnt from some of the voxels: a smooth map of the noise level, how far voxels
depart from that map, and how common outliers are. So a clean scan loses hardly a
sample, and a bad one loses those that are only probably wrong.
"""

import warnings
from typing import NamedTuple

import numpy as np

from dipy_design._ext import outliers as kernel
from dipy_design.core._panels import DesignMatrix, to_panels
from dipy_design.core._samples import Samples
from dipy_design.core._scheme import Scheme
from dipy_design.core._status import STATUS, Status
from dipy_design.core._threads import map_chunks, serial_blas
from dipy_design.core._voxels import Voxels
from dipy_design.preprocess._noise import smooth_sigma
from dipy_design.preprocess._reference import Reference, independent_columns
from dipy_design.preprocess._robust import scatter
from dipy_design.preprocess._survey import spread
from dipy_design.solvers._least_squares import LeastSquares

_CHUNK = 1024
#: The most columns that the kernels take.
_MOST_COLUMNS = 48
#: The scan is learnt from this many voxels, or a tenth if that is more, in rounds.
_SURVEYED, _ROUNDS = 5000, 3
#: The shares of outliers that a scan may have.
_SHARES = np.geomspace(0.002, 0.25, 15)
#: An outlier that is kept does more harm than a sound sample that is lost, so they are
#: taken to be this much more common than they seem.
_CAUTION = 1.5
#: A voxel must keep this share of its samples, and this many more than parameters.
_LEAST_KEPT, _SPARE = 0.6, 2


class VolumeNoise(NamedTuple):
    """What the kernel knows of each of N volumes."""

    #: 1 if its residual tells the noise level, and 0 for b=0.
    counted: np.ndarray
    #: Its variance over the weighted volumes', and the model's error as a share of
    #: its signal. Pulsation and motion make both larger at b=0.
    noise_factor: np.ndarray
    model_error: np.ndarray

    @classmethod
    def of(cls, scheme: Scheme) -> "VolumeNoise":
        weighted = scheme.weighted
        return cls(
            1.0 * weighted, np.where(weighted, 1.0, 4), np.where(weighted, 0.01, 0.05)
        )


class Beliefs(NamedTuple):
    """What is known of a scan of n voxels; see the kernel's arguments."""

    sigma: np.ndarray
    trust: float
    share: float


class Judge:
    """Outliers of the checks' reference model, widened to hold a model's `rows`."""

    def __init__(self, scheme: Scheme, rows: np.ndarray) -> None:
        rows = independent_columns(np.hstack([Reference(scheme).rows, rows]))
        self.rows, self.volumes = rows[:, :_MOST_COLUMNS], VolumeNoise.of(scheme)
        self._matrix, self._solver = DesignMatrix(self.rows), LeastSquares(self.rows)
        self._forms = to_panels(self._matrix.products.of(self.rows))

    def evidence(
        self, values: np.ndarray, beliefs: Beliefs
    ) -> tuple[np.ndarray, np.ndarray]:
        """The kernel's `evidence` (n, N) and `noise` (n, 2)."""
        evidence, noise = np.empty(values.shape), np.empty((len(values), 2))
        kernel.weigh_evidence(
            self._matrix,
            self._forms,
            self.volumes,
            values,
            beliefs.sigma[:, None],
            beliefs.trust,
            beliefs.share,
            evidence,
            noise,
        )
        return evidence, noise

    def can_spare(self, values: np.ndarray, outliers: np.ndarray) -> np.ndarray:
        """True (n,) for a voxel that is still determined without its `outliers`."""
        rest = np.where(outliers, np.nan, values)
        before, after = np.sum(values > 0, axis=1), np.sum(rest > 0, axis=1)
        status = self._solver.fit(Samples(rest), 0)[1]
        return (
            (after >= _LEAST_KEPT * before)
            & (after >= self.rows.shape[1] + _SPARE)
            & (status != Status.FAILED)
        )


def without_outliers(
    voxels: Voxels, scheme: Scheme, rows: np.ndarray, threads: int
) -> Voxels:
    """`voxels` without their outliers, for a model whose design matrix is `rows`."""
    with serial_blas():
        judge = Judge(scheme, rows)
        beliefs = _learn(judge, voxels, threads)
    if beliefs is None:
        warnings.warn(
            "the table has too few volumes to spare to find outliers in single voxels",
            stacklevel=5,
        )
        return voxels.corrected(voxels.zeros(dtype=STATUS), outliers=voxels.left_out())
    bits, flags = voxels.left_out(), voxels.zeros(dtype=STATUS)

    def work(part: slice) -> None:
        values = voxels.samples(part).values
        own = beliefs._replace(sigma=beliefs.sigma[part])
        outliers = judge.evidence(values, own)[0] * own.share > 1 - own.share
        kept = outliers.any(axis=1)
        kept[kept] = ~judge.can_spare(values[kept], outliers[kept])
        outliers[kept] = False
        voxels.put(bits, part, voxels.get(bits, part) | np.packbits(outliers, axis=1))
        voxels.put(flags, part, kept * Status.OUTLIERS_KEPT.value)

    map_chunks(work, len(voxels), _CHUNK, threads, "finding outliers")
    return voxels.corrected(flags, outliers=bits)


def _learn(judge: Judge, voxels: Voxels, threads: int) -> Beliefs | None:
    """Start from each voxel's own residuals; None if they tell no noise level."""
    chosen = spread(np.argsort(voxels.index), max(_SURVEYED, len(voxels) // 10))
    beliefs = Beliefs(np.zeros(len(voxels)), 0, _SHARES[-1])

    def work(part: slice) -> tuple[np.ndarray, np.ndarray]:
        own = beliefs._replace(sigma=beliefs.sigma[chosen[part]])
        evidence, noise = judge.evidence(voxels.samples(chosen[part]).values, own)
        some = evidence[::4, judge.volumes.counted > 0]
        # The log-likelihood of each share is the sum of log(1 - share + share * ratio).
        excess = some[some > 0].astype(np.float32) - 1
        return noise, np.log1p(np.outer(_SHARES.astype(np.float32), excess)).sum(axis=1)

    for _ in range(_ROUNDS):
        noises, scores = zip(
            *map_chunks(work, len(chosen), _CHUNK, threads), strict=True
        )
        level, freedom = np.vstack(noises).T
        smooth = smooth_sigma(voxels.mask, voxels.index[chosen], level**2, freedom)
        if not smooth.any():
            return None
        sigma = voxels.get(smooth, slice(None)).astype(float)
        share = _CAUTION * _SHARES[np.argmax(np.sum(scores, axis=0))]
        beliefs = Beliefs(
            sigma, _trust(level / sigma[chosen], freedom), min(share, _SHARES[-1])
        )
    return beliefs


def _trust(ratios: np.ndarray, freedom: np.ndarray) -> float:
    """The degrees of freedom that a map is worth, from voxels' own levels over it.

    The logarithm of a variance with ν degrees of freedom has a variance of 2 / ν.
    """
    known = (ratios > 0) & (freedom >= 1)
    logs = 2 * np.log(ratios[known])
    excess = scatter(logs - np.median(logs)) ** 2 - 2 / np.median(freedom[known])
    return 2 / max(float(excess), 0.01)
