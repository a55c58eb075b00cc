"""Voxels of tissue whose MK is far below that of their neighbours in the slice.

The usual cause is Gibbs ringing beside CSF, which is bright at b=0 alone. Where a
ripple lowers the b=0 signal, MD falls a little and MK a lot.
"""

import warnings
from typing import NamedTuple

import numpy as np

from dipy_design.core._status import NO_TISSUE, Status

#: A dark voxel has under this share of its neighbours' median MK.
DARK_SHARE = 0.6
#: It looks black below this MK.
_BLACK = 0.3
#: Among neighbours below this MK, none stands out.
_LEAST_AROUND = 0.4
#: Tissue has at most this multiple of the median MD. More is mostly fluid.
_FLUID = 2.0
#: A lesion raises MD, so a voxel over this multiple of its neighbours' is never dark.
_HIGH_MD = 1.2
#: A ripple lowers MD, so under this multiple it may be.
_LOW_MD = 0.93
#: Ripples are one voxel wide, so else MK must be under this share of the third lowest.
_PATCH = 0.7
#: The median of fewer neighbours could be a dark one's.
_LEAST_NEIGHBOURS = 3
#: Noise alone darkens up to this share of the tissue, which gets no warning.
_MANY = 0.02
#: Nor do this few voxels, in a small mask.
_LEAST_COUNT = 50
_RING = [(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j]


class DarkVoxelsWarning(UserWarning):
    """Many voxels are dark."""


class TissueMaps(NamedTuple):
    """MK, MD and the voxels of tissue, on a grid of two or three axes."""

    mk: np.ndarray
    md: np.ndarray
    tissue: np.ndarray
    slice_axis: int
    #: How far apart neighbours are: further if the image has been interpolated.
    step: int = 1

    @classmethod
    def of(
        cls,
        mk: np.ndarray,
        md: np.ndarray,
        status: np.ndarray,
        slice_axis: int,
        step: int = 1,
    ) -> "TissueMaps":
        tissue = (md > 0) & (status & NO_TISSUE == 0)
        if tissue.any():
            tissue &= md < _FLUID * np.median(md[tissue])
        return cls(mk, md, tissue, in_plane_of(mk.shape, slice_axis), step)

    def around(self, image: np.ndarray, where: tuple[np.ndarray, ...]) -> np.ndarray:
        """The 8 neighbours (n, 8) of the voxels at the indices `where`, rising.

        Those that are no tissue are NaN.
        """
        plane = [k for k in range(3) if k != self.slice_axis]
        widths = [(self.step * (k in plane),) * 2 for k in range(3)]
        grid = np.atleast_3d(np.where(self.tissue, image, np.nan))
        grid = np.pad(grid, widths, constant_values=np.nan)
        centres = np.array([*where, np.zeros_like(where[0])][:3])
        values = np.empty((centres.shape[1], len(_RING)))
        for k, step in enumerate(_RING):
            places = centres.copy()
            places[plane] += self.step * (1 + np.array(step)[:, None])
            values[:, k] = grid[tuple(places)]
        return np.sort(values, axis=1)

    def dark(self, below: float = np.inf) -> np.ndarray:
        """True for the dark voxels among those with an MK `below` a limit."""
        dark = self.tissue & (self.mk < below)
        own = np.unravel_index(np.flatnonzero(dark), dark.shape)
        mk, md, around = self.mk[own], self.md[own], self.around(self.mk, own)
        usual_mk, usual_md = median_of(around), median_of(self.around(self.md, own))
        dark[own] = (
            (usual_mk > _LEAST_AROUND)
            & (mk < DARK_SHARE * usual_mk)
            & (md < _HIGH_MD * usual_md)
            & ((md < _LOW_MD * usual_md) | (mk < _PATCH * around[:, 2]))
        )
        return dark


def in_plane_of(shape: tuple[int, ...], slice_axis: int) -> int:
    """The slice axis, which for a single slice is the one of length 1."""
    sizes = (*shape, 1)[:3]
    return sizes.index(1) if sizes.count(1) == 1 else slice_axis


def median_of(rising: np.ndarray) -> np.ndarray:
    """The median of each row of `TissueMaps.around`; NaN if it has too few values."""
    count = np.sum(~np.isnan(rising), axis=1, keepdims=True)
    middle = np.take_along_axis(rising, np.hstack([count - 1, count]) // 2, axis=1)
    return np.where(count[:, 0] >= _LEAST_NEIGHBOURS, middle.mean(axis=1), np.nan)


def flag_dark(
    mk: np.ndarray, md: np.ndarray, status: np.ndarray, slice_axis: int, step: int = 1
) -> None:
    """Flag the dark voxels that look black, and warn if they are many."""
    maps = TissueMaps.of(mk, md, status, slice_axis, step)
    dark = maps.dark(_BLACK)
    status[dark] |= Status.DARK.value
    count, total = np.count_nonzero(dark), np.count_nonzero(maps.tissue)
    repaired = np.any(status & Status.REPAIRED.value)
    if count > max(_MANY * total, _LEAST_COUNT) and not repaired:
        warnings.warn(
            f"{count} voxels ({count / total:.1%} of the tissue) are dark, with an MK "
            f"under {_BLACK} and far below their neighbours'; the usual cause is "
            "ringing at b=0, which `repair_dark=True` corrects",
            DarkVoxelsWarning,
            stacklevel=4,
        )
