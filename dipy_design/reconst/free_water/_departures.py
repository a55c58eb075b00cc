"""Which voxels depart from their region's prior, and in what direction.

A voxel's departure is its posterior mean less the prior's, in rotation invariants:
MD, the mean of V = MD² W, and logit f. It is judged alone, and averaged with its
neighbours', by a χ² against the scatter that the region shows in such values. The
neighbours say whether and along which line a voxel's prior is widened; they do not
move its mean, so nothing is smoothed.
"""

from itertools import product

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.special import chdtri

from dipy_design.core._sphere import quadrature
from dipy_design.reconst.free_water._likelihood import isotropic
from dipy_design.signals import _tensors as tensors
from dipy_design.signals._dki import V
from dipy_design.signals._dki_fwe import WATER
from dipy_design.signals._dti import D
from dipy_design.solvers._gaussian import Gaussian

#: Widening begins at the first p-value and is whole at the second. The ramp keeps
#: the fit a continuous function of the data.
_WIDEN = 1e-3, 1e-5
#: It adds this many of the prior's standard deviations, along the departure.
_WIDTH = 6
#: And it multiplies the rest of the covariance by this, since what ties D to W in
#: normal tissue need not hold in a lesion.
_INFLATION = 2
#: A voxel contradicts the prior if its p-value is below the first; or below the
#: second, while its neighbourhood's is below the first.
_CERTAIN, _SUSPECT = 1e-5, 0.05
#: In the region's scatter, a voxel weighs exp(-χ² / (2 _TOLERANCE)).
_TOLERANCE, _REWEIGHTINGS = 4, 8
#: So many voxels, from all over a larger region, tell its scatter well enough.
_MOST_VOXELS = 20_000


class Departures:
    """The departures of a region's voxels, at the flat `index` (n,) of a `grid`.

    Only those that are `judged` (n,) take part. The methods take `offsets` (n, 1 + k)
    from `invariants`; k is 3, or 2 without water. A `scatter` (2, k, k) is the
    covariance of the voxels' departures, then the part of it that neighbours share.
    """

    def __init__(
        self,
        index: np.ndarray,
        grid: tuple[int, ...],
        judged: np.ndarray,
        has_water: bool,
    ) -> None:
        self._judged, self._k = judged, 3 if has_water else 2
        self._average = neighbourhoods(index[judged], grid)
        self._sizes = np.diff(self._average.indptr)
        self._rows, self._steps = (part[: 1 + self._k] for part in _invariants())

    def invariants(self, phi: np.ndarray) -> np.ndarray:
        """log S0, MD, the mean of V and logit f (..., 1 + k) of `phi` (..., 23)."""
        return phi @ self._rows.T

    def scatter(self, offsets: np.ndarray, prior: Gaussian) -> np.ndarray:
        """The scatter of the region's ordinary voxels."""
        own, floor = offsets[self._judged, 1:], 1e-3 * self.widest_scatter(prior)[0]
        total = _robust_covariance(own, floor)
        # The mean of m voxels has the covariance shared + (total - shared) / m.
        chance = np.mean(1 / self._sizes)
        if chance > 0.5:  # too few neighbours to tell
            return np.array([total, total])
        ratios, axes = eigh(_robust_covariance(self._average @ own, floor), total)
        shares, back = np.clip((ratios - chance) / (1 - chance), 0, 1), total @ axes
        return np.array([total, (back * shares) @ back.T])

    def widest_scatter(self, prior: Gaussian) -> np.ndarray:
        """What `prior` alone implies: noise-free voxels, with neighbours all alike."""
        return np.array(2 * [self._covariance(prior)[-self._k :, -self._k :]])

    def contradict(self, offsets: np.ndarray, scatter: np.ndarray) -> np.ndarray:
        """Whether each voxel's data (n,) contradict the prior."""
        alone, together = self._chi_squares(offsets, scatter)
        certain, suspect = chdtri(self._k, [_CERTAIN, _SUSPECT])
        found = np.zeros_like(self._judged)
        found[self._judged] = (alone > certain) | (
            (together > certain) & (alone > suspect)
        )
        return found

    def widening(
        self,
        offsets: np.ndarray,
        widened_offsets: np.ndarray,
        scatter: np.ndarray,
        prior: Gaussian,
    ) -> tuple[np.ndarray, np.ndarray]:
        """u (n, 23) and w (n, 1) of each voxel's covariance, ``prior's / w + u u'``.

        `offsets` under the plain prior decide which voxels depart, so that a widened
        voxel's greater noise does not keep it so. Those under the widened prior, which
        are shrunk less, give the direction.
        """
        begin, whole = chdtri(self._k, _WIDEN)
        alone, together = (
            np.clip((chi_square[:, None] - begin) / (whole - begin), 0, 1) ** 2
            for chi_square in self._chi_squares(offsets, scatter)
        )
        precision = np.linalg.inv(self._covariance(prior))

        def unit(x: np.ndarray) -> np.ndarray:
            return x / np.sqrt(np.sum(x @ precision * x, axis=1, keepdims=True) + 1e-12)

        extent = together + (1 - together) * alone
        some = np.flatnonzero(extent)
        own = widened_offsets[self._judged, prior.first :]
        line = together[some] * unit(self._average[some] @ own)
        line += (extent - together)[some] * unit(own[some])
        count, rows = len(self._judged), np.flatnonzero(self._judged)[some]
        directions, weights = np.zeros((count, 23)), np.ones((count, 1))
        directions[rows] = _WIDTH * line @ self._steps[prior.first :]
        weights[rows] = 1 / (1 + (_INFLATION - 1) * extent[some])
        return directions, weights

    def _covariance(self, prior: Gaussian) -> np.ndarray:
        """The covariance of those invariants that `prior` covers."""
        rows = self._rows[prior.first :, prior.covered]
        return rows @ prior.covariance @ rows.T

    def _chi_squares(
        self, offsets: np.ndarray, scatter: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of each judged voxel alone, and of its neighbourhood's mean."""
        shares, axes = eigh(scatter[1], scatter[0])
        own = offsets[self._judged, 1:] @ axes  # uncorrelated, and of variance 1
        variance = shares + np.outer(1 / self._sizes, 1 - shares)
        together = (self._average @ own) ** 2 / variance
        return np.sum(own**2, axis=1), np.sum(together, axis=1)


def neighbourhoods(index: np.ndarray, grid: tuple[int, ...]) -> sparse.csr_array:
    """The matrix that averages each voxel with those of `index` that touch it.

    The first three axes are space. A grid of one axis is a list, in which no voxel
    touches another.
    """
    count = len(index)
    if len(grid) < 2 or not count:
        return sparse.eye_array(count, format="csr")
    places = np.array(np.unravel_index(index, grid))
    places -= places.min(axis=1, keepdims=True) - 1  # in a box with an empty margin
    box = np.full(places.max(axis=1) + 2, -1, dtype=np.int32)
    box[tuple(places)] = np.arange(count)
    moves = product(*[(-1, 0, 1) if axis < 3 else (0,) for axis in range(len(grid))])
    found = np.column_stack([box[tuple((places.T + move).T)] for move in moves])
    sizes = np.count_nonzero(found >= 0, axis=1)
    starts = np.append(0, np.cumsum(sizes))
    return sparse.csr_array(
        (np.repeat(1 / sizes, sizes), found[found >= 0], starts), shape=(count, count)
    )


def _invariants() -> tuple[np.ndarray, np.ndarray]:
    """Rows (4, 23) that give the invariants, and isotropic steps that add 1 to each."""
    points, weights = quadrature()
    rows, steps = np.zeros((2, 4, 23))
    rows[0, 0] = steps[0, 0] = rows[3, WATER] = steps[3, WATER] = 1
    for k, part, order in ((1, D, 2), (2, V, 4)):
        rows[k, part] = weights @ tensors.profile_rows(points, order)
        steps[k, part] = isotropic(np.ones(1), 1.0)[0, part]
    return rows, steps


def _robust_covariance(values: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """The covariance about 0 of `values` (n, k), with little say for outliers."""
    chosen = np.linspace(0, len(values) - 1, min(len(values), _MOST_VOXELS))
    x = np.ascontiguousarray(values[np.round(chosen).astype(int)].T)
    products = x[:, None] * x
    covariance = products.mean(axis=2) + floor
    for _ in range(_REWEIGHTINGS):
        chi_squares = np.tensordot(np.linalg.inv(covariance), products)
        weights = np.exp(-chi_squares / (2 * _TOLERANCE))
        # The last factor undoes what these weights take from a Gaussian's covariance.
        covariance = products @ weights / weights.sum() * (1 + 1 / _TOLERANCE) + floor
    return covariance
