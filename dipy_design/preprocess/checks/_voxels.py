"""Checks of every voxel: whether it holds magnitudes, and more than noise."""

from typing import NamedTuple

import numpy as np

from dipy_design.core._findings import Finding
from dipy_design.core._scheme import Scheme
from dipy_design.core._threads import map_chunks
from dipy_design.core._voxels import Voxels
from dipy_design.core._words import counted

_CHUNK = 4096
#: Masks take in a little air at their edges; more than this share gets a warning.
_MUCH_NOISE = 0.05
#: Noise, and ringing after interpolation, stay above minus this many sigmas, or
#: minus this share of a typical S0.
_NEGATIVE_SIGMAS, _NEGATIVE_SHARE = 8, 0.5
#: If more than this share of the voxels has such a sample, it is no accident of one
#: edge; and if more than the second, the image is no magnitude.
_SOME, _MOSTLY = 0.002, 0.5
#: This many voxels at the very same largest value are no coincidence.
_CLIPPED = 8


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
        return self.low - self.high > 3 * self.error + 0.02 * np.abs(self.low)

    @property
    def typical(self) -> np.ndarray:
        """The voxels that stand for the tissue: those that decay, or are bright."""
        if self.decays.mean() > 0.03:
            return self.decays
        size = np.nan_to_num(np.fmax(self.most, -self.least))
        return size >= min(size.mean(), size.max())


def summarise(voxels: Voxels, scheme: Scheme, threads: int) -> VoxelSummary:
    """Read every voxel once."""
    b = scheme.nominal.b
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
        (drop < 0.3 * np.nanquantile(drop[typical], 0.25))
        & (summary.low < 0.5 * np.nanquantile(summary.low[typical], 0.25))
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
    level = np.nanmedian(np.abs(summary.most[summary.typical]))
    limit = np.clip(_NEGATIVE_SIGMAS * sigma, _NEGATIVE_SHARE * level, 0.8 * level)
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
    # Simulations without noise have few distinct values, and none just below.
    just_below = np.count_nonzero(~at_top & (summary.most > 0.9 * top))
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
        found.append(Finding("not_magnitude", fact, cure, fatal))
    if above.any():
        fact = (
            f"{above.sum()} of {counted(total, 'voxel')} are clipped at "
            f"{summary.most[above][0]:.5g}, which lowers their diffusivity"
        )
        cure = "convert the scan to a wider type, or scan with a lower gain"
        found.append(Finding("clipped", fact, cure))
    if noise.sum() > max(_MUCH_NOISE * total, 2):
        fact = (
            f"{noise.sum()} of {counted(total, 'voxel')} hold only noise, so their "
            "maps mean nothing"
        )
        found.append(Finding("noise", fact, "use a tighter mask, and this scan's own"))
    return found
