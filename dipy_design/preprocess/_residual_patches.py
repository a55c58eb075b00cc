"""What the residuals of neighbouring voxels have in common.

In a raw scan they are correlated alike everywhere, by the scanner's reconstruction. A
denoiser leaves in each patch only the few patterns that it took for signal, and those
differ from place to place.
"""

from typing import NamedTuple

import numpy as np

from dipy_design.core._scan import ScanVoxels
from dipy_design.preprocess._neighbours import Neighbours
from dipy_design.preprocess._reference import Reference
from dipy_design.preprocess._robust import column_medians, scatter, spread

_PATCHES, _LEAST_PATCHES = 500, 40
#: With more dimensions than the first, the least unevenness of raw noise would show.
_MOST_DIMENSIONS, _LEAST_DIMENSIONS = 48, 4
#: The neighbours that share a side in a patch of 3 x 3.
_PAIRS = np.array(
    [[k, k + 1] for k in range(9) if k % 3 < 2] + [[k, k + 3] for k in range(6)]
).T
_MOST_VOLUMES = 128


class ResidualPatches(NamedTuple):
    #: The noise's correlation (9, 9) in a patch, and (3, 2) between voxels that are one
    #: and two apart along each axis.
    correlation: np.ndarray = np.eye(9)
    along_axes: np.ndarray = np.zeros((3, 2))
    #: How much the patches differ in their correlations, where white noise has 1.
    unevenness: float = 1.0

    @property
    def oversampling(self) -> int:
        """Zero filling by k gives neighbours a correlation of sinc(1 / k), or more."""
        near, far = self.correlation[0, [[1, 3], [2, 6]]].min(axis=1)
        return int(1 + (near > 0.55) * (1 + (far > 0.35) + (far > 0.55)))


def residual_patches(
    voxels: ScanVoxels, tissue: np.ndarray, reference: Reference
) -> ResidualPatches:
    """From some patches of the `voxels` that are `tissue` (n,), if there are enough."""
    if len(voxels.shape) not in (2, 3):
        return ResidualPatches()
    neighbours = Neighbours(voxels, tissue)
    centres = spread(np.arange(tissue.sum()), 4 * _PATCHES)
    centres = spread(centres[(neighbours.patches(centres) >= 0).all(axis=1)], _PATCHES)
    if not len(centres):
        return ResidualPatches()
    members = np.hstack([neighbours.patches(centres), neighbours.across(centres)])
    chosen, places = np.unique(members, return_inverse=True)
    white = _white_residuals(
        voxels.samples(neighbours.voxels[chosen]).values, reference
    )
    white = white[places.reshape(members.shape)] * (members >= 0)[..., None]
    white = white[white[:, :9].any(axis=2).all(axis=1)]
    if white.shape[2] < _LEAST_DIMENSIONS or not len(white):
        return ResidualPatches()
    own = white @ white.transpose(0, 2, 1)
    mean = own.sum(axis=0) / np.maximum(np.count_nonzero(own, axis=0), 1)
    in_plane = [mean[0, [3, 6]], mean[0, [1, 2]]]
    along_axes = np.insert(in_plane, neighbours.slice_axis, mean[4, 9:], axis=0)
    found = ResidualPatches(mean[:9, :9], along_axes)
    if len(white) < _LEAST_PATCHES:
        return found
    noise = _unit(np.random.default_rng(0).standard_normal(white[:, :9].shape))
    ratios = _unevenness(own[:, :9, :9]) / _unevenness(noise @ noise.transpose(0, 2, 1))
    return found._replace(unevenness=float(np.nan_to_num(ratios.min(), nan=1)))


def _white_residuals(values: np.ndarray, reference: Reference) -> np.ndarray:
    """Unit vectors without what all voxels share, such as the model's misfit."""
    fitted = reference.predict(values)
    typical = np.nan_to_num(column_medians(spread(fitted, _MOST_VOLUMES))[0])
    volumes = spread(np.flatnonzero(reference.weighted), _MOST_VOLUMES)
    freedom = int(np.sum(1 - reference.leverage(typical)[volumes]))
    residuals = np.nan_to_num((values - fitted)[:, volumes], posinf=0, neginf=0)
    residuals = _unit(residuals.astype(float))
    variances, axes = np.linalg.eigh(residuals.T @ residuals)
    kept = np.flatnonzero(variances > 1e-9 * variances[-1])[::-1]
    kept = kept[: min(freedom, _MOST_DIMENSIONS, len(values) // 4)]
    return _unit(residuals @ (axes[:, kept] / np.sqrt(variances[kept])))


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / (np.linalg.norm(rows, axis=-1, keepdims=True) + 1e-300)


def _unevenness(correlations: np.ndarray) -> np.ndarray:
    """Two measures of how far (n, 9, 9) lie from their mean; either alone misleads.

    They are the variance of Fisher's z between neighbours, which edges raise, and the
    spread of the eigenvalues, which zero filling raises.
    """
    z = np.arctanh(np.clip(correlations[:, _PAIRS[0], _PAIRS[1]], -0.9999, 0.9999))
    variances, axes = np.linalg.eigh(correlations.mean(axis=0))
    whiten = axes / np.sqrt(np.maximum(variances, 1e-9))
    own = np.maximum(np.linalg.eigvalsh(whiten.T @ correlations @ whiten), 1e-9)
    spreads = np.log(own.mean(axis=1)) - np.log(own).mean(axis=1)
    return np.array(
        [scatter((z - np.median(z, axis=0)).ravel()) ** 2, np.median(spreads)]
    )
