"""Checks of every voxel: whether it holds magnitudes, and more than noise."""

from typing import NamedTuple

import numpy as np

from dipy_design.core._findings import Finding
from dipy_design.core._messages import counted
from dipy_design.core._scan import ScanVoxels
from dipy_design.core._threads import map_chunks

_CHUNK = 4096
#: Noise alone makes a signal fall by under this many standard errors.
_DECAY_ERRORS = 3
#: And drift by under this share.
_LEAST_DECAY = 0.02
#: Even a mask of the whole image has more than this share of voxels that decay.
_LEAST_TISSUE = 0.03
#: Air falls by less than this share of what dim tissue falls.
_AIR_FALL = 0.3
#: And has less than this share of its signal, whatever the number of coils.
_AIR_SIGNAL = 0.5
#: Masks take in a little air at their edges; more than this share gets a warning.
_MUCH_NOISE = 0.05
#: Noise stays above minus this many sigmas.
_NEGATIVE_SIGMAS = 8
#: Ringing after interpolation stays above minus this share of a typical S0.
_RINGING = 0.5
#: A phase image's sigma is huge, so minus this share of S0 is too low in any case.
_SURELY_NEGATIVE = 0.8
#: More than this share of voxels with such a sample is no accident of one edge.
_SOME = 0.002
#: With more than this share, the image is no magnitude.
_MOSTLY = 0.5
#: This many times the usual count of voxels at the very largest value is no chance.
_CLIPPED = 8
#: A clipped scan has samples above this share of its ceiling; a noise-free one has not.
_NEAR_CEILING = 0.9


class VoxelSummary(NamedTuple):
    """Figures (n,) of each voxel in the mask; NaN if it has no finite sample."""

    #: The mean of the volumes of the lowest b, and of the half with the highest.
    low: np.ndarray
    high: np.ndarray
    #: The standard error of ``low - high``, if the voxel holds only noise.
    error: np.ndarray
    least: np.ndarray
    most: np.ndarray

    @property
    def decays(self) -> np.ndarray:
        least = _DECAY_ERRORS * self.error + _LEAST_DECAY * np.abs(self.low)
        return self.low - self.high > least

    @property
    def typical(self) -> np.ndarray:
        """The voxels that stand for the tissue: those that decay, or are bright."""
        if self.decays.mean() > _LEAST_TISSUE:
            return self.decays
        size = np.nan_to_num(np.fmax(self.most, -self.least))
        return size >= min(size.mean(), size.max())


def summarise(voxels: ScanVoxels, threads: int | None) -> VoxelSummary:
    """Read every voxel once."""
    b = voxels.scan._scheme.nominal.b
    groups = np.column_stack(
        [b == b.min(), b >= max(np.median(b), np.unique(b)[:2][-1])]
    )
    groups = groups.astype(np.float32)

    def work(part: slice) -> np.ndarray:
        values = voxels.samples(part).values
        counts = groups.sum(axis=0)
        least, most = values.min(axis=1), values.max(axis=1)
        with np.errstate(all="ignore"):
            if not np.isfinite(least + most).all():
                finite = np.isfinite(values)
                values[~finite] = np.nan
                least, most = np.fmin.reduce(values, 1), np.fmax.reduce(values, 1)
                values[~finite], counts = 0, finite @ groups
            means = values @ groups / counts
            square = np.square(values, out=values) @ groups[:, 1] / counts[..., 1]
            variance = np.maximum(square - means[:, 1] ** 2, 0)
            error = np.sqrt(variance * np.sum(1 / counts, axis=-1))
        return np.array([*means.T, error, least, most])

    return VoxelSummary(*np.hstack(map_chunks(work, len(voxels), _CHUNK, threads)))


def only_noise(summary: VoxelSummary) -> np.ndarray:
    """True (n,) for a voxel that is dim, and no brighter at low b than at high b.

    This needs no sigma, so it holds for any number of coils and after denoising.
    """
    typical, drop = summary.typical, summary.low - summary.high
    if not summary.decays[typical].any():
        return np.zeros(len(drop), dtype=bool)
    # The lower quartile is that of tissue, even in a mask that is mostly CSF.
    return (
        (drop < _AIR_FALL * np.nanquantile(drop[typical], 0.25))
        & (summary.low < _AIR_SIGNAL * np.nanquantile(summary.low[typical], 0.25))
        & ~summary.decays
        & (summary.most > summary.least)
    )


def tissue(summary: VoxelSummary, noise: np.ndarray) -> np.ndarray:
    """True (n,) for the voxels by which to judge the scan; there is at least one."""
    finite = np.isfinite(summary.most) & ((summary.most != 0) | (summary.least != 0))
    if not finite.any():
        raise ValueError("the mask holds no signal: every sample is 0 or not finite")
    sound = finite & ~noise & (summary.most > np.abs(summary.least))
    return sound if sound.any() else finite


def negative(summary: VoxelSummary, sigma: np.ndarray) -> np.ndarray:
    """True (n,) for a voxel with a sample further below 0 than noise can take it."""
    s0 = np.nanmedian(np.abs(summary.most[summary.typical]))
    limit = np.clip(_NEGATIVE_SIGMAS * sigma, _RINGING * s0, _SURELY_NEGATIVE * s0)
    found = summary.least < -limit
    if found.mean() < _SOME:
        return found
    # Integers have wrapped round, and the very largest have come to lie just below 0.
    return (
        found
        | (summary.least < -_NEGATIVE_SIGMAS * sigma)
        | ((summary.low < 0) & (summary.high > _NEGATIVE_SIGMAS * sigma))
    )


def clipped(summary: VoxelSummary) -> np.ndarray:
    """True (n,) for a voxel that reaches a ceiling at which values pile up."""
    top = np.fmax.reduce(summary.most)
    at_top = summary.most == top
    just_below = np.count_nonzero(~at_top & (summary.most > _NEAR_CEILING * top))
    next_value = np.max(summary.most, where=summary.most < top, initial=-np.inf)
    usual = max(int(np.sum(summary.most == next_value)), 1)
    return at_top & (at_top.sum() >= _CLIPPED * usual and just_below > usual)


def findings(
    summary: VoxelSummary, noise: np.ndarray, below: np.ndarray, above: np.ndarray
) -> list[Finding]:
    """What to say of the voxels that are only `noise`, `negative` or `clipped`."""
    found, total = [], len(noise)
    if below.any():
        lowest = summary.least[below].min()
        fact = (
            f"{below.sum()} of {counted(total, 'voxel')} have negative samples, down "
            f"to {lowest:.5g}, which cannot be magnitudes"
        )
        fatal = bool(below[summary.typical].mean() > _MOSTLY)
        cure = (
            "if unsigned integers were stored as signed, convert the scan again; give "
            "a magnitude image, not a phase or a difference"
        )
        figures = {"voxels": below.sum(), "lowest": lowest}
        found.append(Finding("not_magnitude", fact, cure, fatal, figures))
    if above.any():
        fact = (
            f"{above.sum()} of {counted(total, 'voxel')} are clipped at "
            f"{summary.most[above][0]:.5g}, which lowers their diffusivity"
        )
        cure = "convert the scan to a wider type, or scan with a lower gain"
        figures = {"voxels": above.sum(), "ceiling": summary.most[above][0]}
        found.append(Finding("clipped", fact, cure, False, figures))
    if noise.sum() > max(_MUCH_NOISE * total, 2):
        fact = (
            f"{noise.sum()} of {counted(total, 'voxel')} hold only noise, so their "
            "maps mean nothing"
        )
        cure = "use a tighter mask, and this scan's own"
        found.append(Finding("noise", fact, cure, False, {"voxels": noise.sum()}))
    return found
