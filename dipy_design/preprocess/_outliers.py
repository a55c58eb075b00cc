"""Single samples that their voxel's other samples contradict.

The kernel weighs each sample's evidence of being an outlier. What it needs to know is
first learnt from some of the voxels: the scan's noise level without its outliers, how
far voxels depart from that map, and how common outliers are. So a clean scan loses
hardly a sample, and a bad one loses those that are only probably wrong.
"""

import warnings
from typing import NamedTuple

import numpy as np

from dipy_design._ext import outliers as kernel
from dipy_design.core._panels import DesignMatrix, to_panels
from dipy_design.core._samples import Samples
from dipy_design.core._scan import Scan, ScanVoxels
from dipy_design.core._scheme import Scheme
from dipy_design.core._status import Status
from dipy_design.core._threads import map_chunks, serial_blas
from dipy_design.preprocess._noise import smooth_sigma
from dipy_design.preprocess._reference import Reference, independent_columns
from dipy_design.preprocess._robust import scatter, spread
from dipy_design.preprocess._steps import require_noisy
from dipy_design.preprocess.checks._check import estimate_noise
from dipy_design.solvers._least_squares import LeastSquares

_CHUNK = 1024
#: The most columns that the kernels take.
_MOST_COLUMNS = 48
#: The scan is learnt from this many voxels, or a tenth if that is more, in rounds.
_SURVEYED, _ROUNDS = 5000, 3
#: Outliers still inflate the scan's noise level, so at first it is worth few samples.
_FIRST_TRUST = 2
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


class OutlierPrior(NamedTuple):
    """What is known of a scan of n voxels; see the kernel's arguments."""

    sigma: np.ndarray
    trust: float
    share: float


class OutlierTest:
    """Outliers of a fit with the design matrix `rows` (N, P)."""

    def __init__(self, scheme: Scheme, rows: np.ndarray) -> None:
        self.rows, self.volumes = rows, VolumeNoise.of(scheme)
        self._matrix, self._solver = DesignMatrix(rows), LeastSquares(rows)
        self._forms = to_panels(self._matrix.products.of(rows))

    def evidence(
        self, values: np.ndarray, prior: OutlierPrior
    ) -> tuple[np.ndarray, np.ndarray]:
        """The kernel's `evidence` (n, N) and `noise` (n, 2)."""
        evidence, noise = np.empty(values.shape), np.empty((len(values), 2))
        kernel.weigh_evidence(
            self._matrix,
            self._forms,
            self.volumes,
            values,
            prior.sigma[:, None],
            prior.trust,
            prior.share,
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


def leave_out_outliers(scan: Scan, *, num_threads: int | None = None) -> Scan:
    """Leave out each sample that the rest of its voxel contradicts.

    A voxel that would be left undetermined keeps its samples, and is flagged.

    The new scan has `weights` of 0 for them, and its `noise` measured without them.

    Parameters
    ----------
    scan, num_threads
        As in :func:`prepare`. Leave out the dropouts first.
    """
    require_noisy(scan, "leave out outliers")
    return without_outliers(scan, None, num_threads)


def wider_rows(scheme: Scheme, rows: np.ndarray) -> np.ndarray | None:
    """The reference's rows with a model's, if those add to them."""
    reference = Reference(scheme).rows
    joined = independent_columns(np.hstack([reference, rows]))
    return joined if joined.shape[1] > reference.shape[1] else None


@serial_blas()
def without_outliers(scan: Scan, rows: np.ndarray | None, threads: int | None) -> Scan:
    """`leave_out_outliers` in place of any earlier; `rows` are any `wider_rows`."""
    rows = Reference(scan._scheme).rows if rows is None else rows
    scan = scan._with(_outliers=None, _outliers_kept=False)
    if scan.noise is None:
        scan = estimate_noise(scan, num_threads=threads)
    voxels, test = ScanVoxels(scan), OutlierTest(scan._scheme, rows[:, :_MOST_COLUMNS])
    bits = voxels.zeros(-(-len(rows) // 8), dtype=np.uint8)
    spoilt, prior = voxels.zeros(dtype=bool), _learn(test, voxels, threads)
    if prior is None:
        warnings.warn(
            "the table has too few volumes to spare to find outliers in single voxels",
            stacklevel=4,
        )
        return scan._with(_outliers=bits)

    def work(part: slice) -> None:
        values = voxels.samples(part).values
        own = prior._replace(sigma=prior.sigma[part])
        outliers = test.evidence(values, own)[0] * own.share > 1 - own.share
        kept = outliers.any(axis=1)
        kept[kept] = ~test.can_spare(values[kept], outliers[kept])
        outliers[kept] = False
        voxels.put(bits, part, np.packbits(outliers, axis=1))
        voxels.put(spoilt, part, kept)

    map_chunks(work, len(voxels), _CHUNK, threads, "finding outliers")
    scan = scan._with(_outliers=bits, _outliers_kept=spoilt)
    return estimate_noise(scan, num_threads=threads)


def _learn(
    test: OutlierTest, voxels: ScanVoxels, threads: int | None
) -> OutlierPrior | None:
    """Start from the scan's noise; None if the residuals tell no noise level."""
    assert voxels.scan.noise
    chosen = spread(np.argsort(voxels.index), max(_SURVEYED, len(voxels) // 10))
    sigma = voxels.get(voxels.scan.noise.residual, slice(None)).astype(float)
    prior = OutlierPrior(sigma, _FIRST_TRUST, _SHARES[-1])

    def work(part: slice) -> tuple[np.ndarray, np.ndarray]:
        own = prior._replace(sigma=prior.sigma[chosen[part]])
        evidence, noise = test.evidence(voxels.samples(chosen[part]).values, own)
        some = evidence[::4, test.volumes.counted > 0]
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
        prior = OutlierPrior(
            sigma, _trust(level / sigma[chosen], freedom), min(share, _SHARES[-1])
        )
    return prior


def _trust(ratios: np.ndarray, freedom: np.ndarray) -> float:
    """The degrees of freedom that a map is worth, from voxels' own levels over it.

    The logarithm of a variance with ν degrees of freedom has a variance of 2 / ν.
    """
    known = (ratios > 0) & (freedom >= 1)
    logs = 2 * np.log(ratios[known])
    excess = scatter(logs - np.median(logs)) ** 2 - 2 / np.median(freedom[known])
    return 2 / max(float(excess), 0.01)
