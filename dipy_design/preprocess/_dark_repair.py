"""The repair of dark voxels, by a factor on each one's b=0 samples.

The weighted samples stay as they are, and the model then fits the repaired data. First
the mean b=0 image is unrung, which corrects bright ripples too. Preprocessing blurs the
ripples, so that some remain; there b=0 is raised until MK nears the neighbours'.
"""

import warnings

import numpy as np

from dipy_design._ext import dki_maps
from dipy_design.core._masked import Masked
from dipy_design.core._messages import counted, logger
from dipy_design.core._samples import Samples
from dipy_design.core._scan import Scan, ScanVoxels
from dipy_design.core._scheme import Scheme
from dipy_design.core._status import STATUS
from dipy_design.core._threads import CHUNK, chunks, map_chunks
from dipy_design.preprocess._dark import DARK_SHARE, TissueMaps, in_plane_of, median_of
from dipy_design.preprocess.checks._check import estimate_noise
from dipy_design.signals._dki import Dki, dipy_params
from dipy_design.solvers._least_squares import LeastSquares
from dipy_design.solvers._projection import Projection

#: Unringing needs this many voxels along each side of a slice, and a smaller change
#: than the second is not made.
_LEAST_SIDE, _LEAST_CHANGE = 16, 0.015
#: b=0 is raised through these factors, until MK is this share of the neighbours'.
_RAISES, _AIM = np.geomspace(1.02, 1.8, 14), 0.9
#: Where dark voxels adjoin, the outer ones are repaired first.
_ROUNDS = 2


def check_repairable(scheme: Scheme) -> None:
    if scheme.weighted.all():
        raise ValueError("repair_dark scales the b=0 volumes, and the table has none")


class _TrialFit:
    """MK and MD of plain DKI, for a trial factor on the b=0 samples."""

    def __init__(
        self, voxels: ScanVoxels, constrained: bool, threads: int | None
    ) -> None:
        scheme = voxels.scan._scheme
        self._voxels, self._scheme, self._threads = voxels, scheme, threads
        self._solver = LeastSquares.of(Dki(), scheme)
        self._projections: list[Projection | None] = [
            Projection(Dki().constraints(scheme.b_max))
        ]
        if not constrained:  # such a fit goes dark where the constrained one does not
            self._projections.append(None)
        #: Each voxel's number in `voxels`.
        self._numbers = voxels.zeros(dtype=np.intp)
        voxels.put(self._numbers, slice(None), np.arange(len(voxels)))

    def __call__(self, where: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """MK and MD (2, n) of the voxels `where`, with their `factors` (n,)."""
        numbers = self._numbers[where]

        def work(part: slice) -> np.ndarray:
            samples = self._voxels.samples(numbers[part])
            samples.values[:, ~self._scheme.weighted] *= factors[part, None]
            found = [self._fit(samples, one) for one in self._projections]
            return np.array([np.min([mk for mk, _ in found], axis=0), found[0][1]])

        parts = map_chunks(work, len(numbers), CHUNK, self._threads, "dark voxels")
        return np.hstack([np.empty((2, 0)), *parts])

    def _fit(
        self, samples: Samples, projection: Projection | None
    ) -> tuple[np.ndarray, np.ndarray]:
        theta, status = self._solver.fit(samples, 2, projection)
        params, mk = dipy_params(theta, status, self._scheme), np.empty(len(theta))
        dki_maps.kurtosis(params, dki_maps.Metric.MK, mk)
        return np.clip(mk, -1, 10), params[:, :3].mean(axis=1)


def repair_dark_voxels(scan: Scan, *, num_threads: int | None = None) -> Scan:
    """Scale the b=0 samples of the voxels in which ringing makes MK far too low.

    The new scan has its `b0_factors`.

    Parameters
    ----------
    scan, num_threads
        As in :func:`prepare`. It must be an image, whole, and its table determine DKI.
    """
    try:
        Dki().check(scan._scheme)
    except ValueError as error:
        warnings.warn(f"`repair_dark=True` has no effect, as {error}", stacklevel=2)
        return scan
    scan = with_b0_repaired(scan, True, num_threads)
    count = int(np.sum(scan.b0_factors != 1))
    logger.info("Repaired the b=0 samples of %s", counted(count, "voxel"))
    return scan


def with_b0_repaired(scan: Scan, constrained: bool, threads: int | None) -> Scan:
    """`repair_dark_voxels` in place of any earlier, for a `constrained` fit or not."""
    if scan.mask.ndim not in (2, 3):
        raise ValueError(
            "repair_dark compares a voxel with its neighbours, so it needs an image "
            f"with 2 or 3 axes of space, not {scan.mask.ndim}"
        )
    scan = scan._with(b0_factors=None)
    voxels, mask, b0 = ScanVoxels(scan), scan.mask, _mean_b0(scan)
    mk, md, sound = voxels.zeros(), voxels.zeros(), voxels.zeros(dtype=STATUS)
    trial, factors = _TrialFit(voxels, constrained, threads), np.ones(mask.shape)
    mk[mask], md[mask] = trial(mask, factors[mask])
    slice_axis = in_plane_of(mask.shape, scan.slice_axis)
    noise = scan.noise or estimate_noise(scan, num_threads=threads).noise
    step = noise.oversampling if noise else 1
    unrung = _unringing(b0, mask, slice_axis, step, threads)
    _adopt(TissueMaps.of(mk, md, sound, slice_axis, step), unrung, trial, factors)
    for _ in range(_ROUNDS):
        _raise(TissueMaps.of(mk, md, sound, slice_axis, step), trial, factors)
    return scan._with(b0_factors=factors)


def _mean_b0(scan: Scan) -> np.ndarray:
    """The mean (...) of the b=0 samples in use, outside the mask too."""
    if isinstance(scan._image, Masked):
        raise ValueError(
            "repair_dark unrings whole slices, so do not read only the mask"
        )
    check_repairable(scan._scheme[scan._used])
    b0 = np.flatnonzero(~scan._scheme.weighted)
    voxels = ScanVoxels(scan._noisy._with(mask=np.ones_like(scan.mask)))
    mean = voxels.zeros()
    for part in chunks(len(voxels), 16 * CHUNK):
        values = voxels.samples(part, b0).values
        used = np.isfinite(values)
        total = np.sum(values, axis=1, where=used, dtype=float)
        voxels.put(mean, part, total / np.maximum(used.sum(axis=1), 1))
    return mean


def _unringing(
    image: np.ndarray, mask: np.ndarray, slice_axis: int, step: int, threads: int | None
) -> np.ndarray:
    """The factor by which DIPY's unringing changes each voxel of the b=0 `image`.

    It needs the acquired grid, so it takes every `step`-th row and column at a time.
    """
    from dipy.denoise.gibbs import gibbs_removal

    factors = np.ones(image.shape)
    planes, inside, found = (
        np.moveaxis(np.atleast_3d(x), slice_axis, 0) for x in (image, mask, factors)
    )

    def work(part: slice) -> None:
        for i, j in np.ndindex(step, step):
            grid = np.s_[part.start, i::step, j::step]
            plane, own = planes[grid], inside[grid] & (planes[grid] > 0)
            if own.any():
                found[grid][own] = gibbs_removal(plane, inplace=False)[own] / plane[own]

    if min(planes.shape[1:]) >= step * _LEAST_SIDE:
        map_chunks(work, len(planes), 1, threads, "unringing")
    return factors


def _adopt(
    maps: TissueMaps, unrung: np.ndarray, trial: _TrialFit, factors: np.ndarray
) -> None:
    """Take the `unrung` factors that bring MK nearer to the neighbours'.

    Unringing also moves edges, and the weighted volumes would not follow.
    """
    changed = maps.tissue & (np.abs(unrung - 1) > _LEAST_CHANGE)
    mk, md = trial(changed, unrung[changed])
    halfway = maps.mk.copy()
    halfway[changed] = (halfway[changed] + mk) / 2
    usual = median_of(maps.around(halfway, changed.nonzero()))
    better = np.abs(mk - usual) < np.abs(maps.mk[changed] - usual)
    changed[changed] = better
    maps.mk[changed], maps.md[changed] = mk[better], md[better]
    factors[changed] = unrung[changed]


def _raise(maps: TissueMaps, trial: _TrialFit, factors: np.ndarray) -> None:
    """Raise the `factors` of the dark voxels, unless none of the raises repairs one."""
    dark = maps.dark()
    usual, start = median_of(maps.around(maps.mk, dark.nonzero())), factors[dark]
    # MK peaks as b=0 rises, so a bisection could miss the aim.
    best, raises = maps.mk[dark], np.ones(len(start))
    for step in _RAISES:
        busy, where = best < _AIM * usual, dark.copy()
        where[dark] = busy
        mk = best.copy()
        mk[busy] = trial(where, step * start[busy])[0]
        raises[mk > best], best = step, np.maximum(mk, best)
    repaired = best > DARK_SHARE * usual
    dark[dark] = repaired
    factors[dark] *= raises[repaired]
    maps.mk[dark], maps.md[dark] = trial(dark, factors[dark])
