"""Samples that hold no signal: whole volumes, and parts that left the field of view."""

import numpy as np

from dipy_design.core._findings import Finding
from dipy_design.core._messages import by_number, counted
from dipy_design.core._scan import ScanVoxels
from dipy_design.core._scheme import B0_THRESHOLD
from dipy_design.core._threads import CHUNK, map_chunks
from dipy_design.preprocess._reference import Reference
from dipy_design.preprocess._robust import spread
from dipy_design.preprocess.checks._voxels import VoxelSummary

#: A b=0 volume holds only noise if it has under these shares of the brightest volume's
#: signal, and of the weighted volumes'.
_OF_BRIGHTEST, _OF_WEIGHTED = 0.2, 0.5
#: A lost sample has under this share of its fitted signal, and lacks this many sigmas.
_NEAR_ZERO, _CERTAIN = 0.15, 5.0
#: A patch that has left the field of view has this many voxels in some volume.
_LEAST_VOXELS = 20
#: And this many times as many as in the median volume.
_RARE = 5
#: A sample is compared with at least so many others, within this range of log b.
_LEAST_VOLUMES, _BAND = 6, 0.4


def empty_volumes(voxels: ScanVoxels) -> np.ndarray:
    """True (N,) for a volume that is all 0 or NaN, or is a b=0 scan without RF."""
    scan = voxels.scan
    values = voxels.samples(spread(np.argsort(voxels.index), 1000)).values
    values = np.nan_to_num(values, posinf=0, neginf=0)
    brightness = np.abs(values).mean(axis=1)
    values = values[brightness >= np.quantile(brightness, 0.75)]  # no air
    if not values.any():
        return np.zeros(len(scan.volumes), dtype=bool)
    empty, weighted = ~values.any(axis=0), scan._scheme.weighted
    empty[empty] = ~np.nan_to_num(
        voxels.values(slice(None), np.flatnonzero(empty))
    ).any(0)
    if (sound := weighted & ~empty).any():
        levels = np.abs(values).mean(axis=0)
        limit = min(
            _OF_BRIGHTEST * levels.max(), _OF_WEIGHTED * np.median(levels[sound])
        )
        empty |= ~weighted & (levels < limit)
    return empty & scan._used


def empty_finding(empty: np.ndarray, numbers: np.ndarray) -> list[Finding]:
    if not empty.any():
        return []
    fact = (
        f"there is no signal in {by_number('volume', numbers[empty])} (counting from "
        "0), as in noise scans without RF or in a scan that was cut short"
    )
    cure = "the fit leaves that out, as `exclude` would"
    volumes = numbers[empty].tolist()
    return [
        Finding("empty", fact, cure, False, {"volumes": volumes}, {"exclude": volumes})
    ]


def lost_samples(
    voxels: ScanVoxels,
    summary: VoxelSummary,
    sigma: np.ndarray,
    reference: Reference,
    threads: int | None,
) -> tuple[np.ndarray | None, list[Finding]]:
    """The samples that are near 0 for no cause in their voxel, as packed bits.

    Resampling fills in so what motion took out of the field of view. A log fit suffers
    most from such samples, and several in one voxel hide each other from a search for
    outliers. Those that are exactly 0 do no harm. There are none without a finding.
    """
    scheme = voxels.scan._scheme
    suspects = np.flatnonzero(summary.least < _NEAR_ZERO * summary.high)
    clear = suspects[(summary.high > 2 * sigma)[suspects] & (sigma[suspects] > 0)]
    bands = np.round(np.log(np.maximum(scheme.nominal.b, B0_THRESHOLD)) / _BAND)
    groups = [np.flatnonzero(bands == band) for band in np.unique(bands)]

    def usual_of(values: np.ndarray) -> np.ndarray:
        """For each sample, its voxel's mean at about that b; 0 if there are too few."""
        means = np.nan_to_num(values)
        for group in groups:
            enough = len(group) >= _LEAST_VOLUMES
            means[:, group] = means[:, group].mean(axis=1, keepdims=True) * enough
        return means

    def count_certain(part: slice) -> np.ndarray:
        values, margin = (
            voxels.samples(clear[part]).values,
            _CERTAIN * sigma[clear[part], None],
        )
        usual = usual_of(values)
        low = values < _NEAR_ZERO * usual
        sure = low & (values > 0) & (usual > margin)
        some = sure.any(axis=1)
        fitted = reference.predict(np.where(low, np.nan, values)[some])
        limit = np.minimum(_NEAR_ZERO * fitted, fitted - margin[some])
        return np.sum(sure[some] & (values[some] < limit), axis=0)

    def near_zero(part: slice) -> np.ndarray:
        values = voxels.samples(suspects[part]).values
        return values < _NEAR_ZERO * usual_of(values)

    if len(clear) < _LEAST_VOXELS:
        return None, []
    # Noise takes samples near 0 too, but not in a few volumes alone.
    counts = np.sum(map_chunks(count_certain, len(clear), CHUNK, threads), axis=0)
    volumes = counts >= max(_LEAST_VOXELS, _RARE * np.median(counts[scheme.weighted]))
    if not volumes.any():
        return None, []
    lost = np.vstack(map_chunks(near_zero, len(suspects), CHUNK, threads))
    # Dimmer volumes show it by being near 0 in the same voxels.
    volumes |= lost[lost[:, volumes].any(axis=1)].mean(axis=0) > 1 / 3
    lost &= volumes
    bits = voxels.zeros(-(-len(scheme) // 8), dtype=np.uint8)
    voxels.put(bits, suspects, np.packbits(lost, axis=1))
    count, numbers = int(lost.any(axis=1).sum()), voxels.scan.volumes[volumes]
    fact = (
        f"{counted(count, 'voxel')} have samples near 0 in "
        f"{by_number('volume', numbers)}, as where tissue has left the field of view"
    )
    cure = 'the fit leaves those samples out, unless `outliers="none"`'
    return bits, [
        Finding("near_zero", fact, cure, False, {"voxels": count, "volumes": numbers})
    ]
