"""Signals in which single samples have dropped out, with their truth."""

from typing import NamedTuple

import numpy as np

from dipy_design.reconst import AisDkiModel
from dipy_design.sims import add_noise
from tests.scans import real, shells

#: 8 of b=0, 30 at 1000 and 60 at 2500.
TABLE = ((1000, 2500), (30, 60), 8)


class Trial(NamedTuple):
    data: np.ndarray
    #: True for the samples that have dropped out.
    dropped: np.ndarray


def with_dropouts(clean, gtab, share, sigma, seed=0):
    """A `share` of the weighted samples is multiplied by U(0.1, 0.6) before noise."""
    rng = np.random.default_rng(seed)
    dropped = (rng.random(clean.shape) < share) & ~gtab.b0s_mask
    factors = np.where(dropped, rng.uniform(0.1, 0.6, clean.shape), 1)
    return Trial(add_noise(clean * factors, sigma, rng=seed), dropped)


def real_tissue(data_dir, count, table=TABLE):
    """A table, and the signals (S0 = 100) and fit of voxels of `brain_slice`."""
    scan, gtab = real(data_dir / "brain_slice"), shells(*table)
    truth = AisDkiModel(scan.gtab).fit(scan.data[scan.mask])
    truth = truth[truth.status & 17 == 0]
    truth = truth[np.linspace(0, truth.shape[0] - 1, count).astype(int)]
    return gtab, truth.predict(gtab, 100), truth
