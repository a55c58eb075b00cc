"""A command's image is read in a thread, while Python is still importing DIPY.

The two take about as long, and nothing here needs more than NumPy and nibabel. This
thread reports no fault: the ordinary reading then meets it again, and names it.
"""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from dipy_design.io._files import PathLike
from dipy_design.io.images._grids import read_mask
from dipy_design.io.images._nifti import Nifti

#: Each piece costs the imports a few turns at the GIL, so the pieces are large.
_N_BLOCKS = 8
_started: list["_Reading"] = []


class _Reading(threading.Thread):
    def __init__(self, image: Nifti, mask: np.ndarray) -> None:
        super().__init__(daemon=True)
        self.image, self.mask = image, mask
        self.cancelled = threading.Event()
        self.values: np.ndarray | None = None

    def run(self) -> None:
        with suppress(ValueError, OSError, MemoryError):
            values = self.image.allocate(self.mask, self.image.n_volumes)
            everything = np.ones(len(values), dtype=bool)
            for _ in self.image.fill(values, everything, self.mask, _N_BLOCKS):
                if self.cancelled.is_set():
                    return
            self.values = values


@contextmanager
def reading_ahead(dwi: PathLike, mask: PathLike) -> Iterator[None]:
    """Read the voxels of `dwi` in `mask` meanwhile, if both are sound files."""
    with suppress(ValueError, OSError), warnings.catch_warnings(action="ignore"):
        image = Nifti.open(dwi)
        if image.compressed and image.n_volumes > 1:
            _started.append(_Reading(image, read_mask(mask, image, quiet=True)))
            _started[-1].start()
    try:
        yield
    finally:
        while _started:
            _started.pop().cancelled.set()


def is_reading() -> bool:
    return any(reading.is_alive() for reading in _started)


def take(image: Nifti, mask: np.ndarray, keep: np.ndarray) -> np.ndarray | None:
    """The values (N, n) of the volumes to `keep`, if they have been read ahead."""
    if not _started or not os.path.samefile(_started[0].image.path, image.path):
        return None
    reading = _started[0]
    reading.join()
    _started.clear()
    if reading.values is None or not np.array_equal(reading.mask, mask):
        return None
    kept = np.flatnonzero(keep)
    for row, volume in enumerate(kept):  # in place, since a copy would double them
        if row != volume:
            reading.values[row] = reading.values[volume]
    return reading.values[: len(kept)]
