"""Sound scans of the kinds that checks are apt to accuse."""

from functools import cache

import numpy as np
from dipy.core.gradients import gradient_table

from dipy_design import design
from dipy_design.core._scheme import Scheme
from dipy_design.core._sphere import unit_vectors
from tests.preprocess.noisy import magnitude
from tests.preprocess.phantoms import PROTOCOLS, signal
from tests.scans import part_of, real, shells

REAL = ("brain_block", "brain_slice", "prisma_two_shell", "liquid_crystal", "water")


def small_masks(folder, count, seed=0):
    """Squares of 3 to 20 voxels, most of which lie in a real scan's own mask."""
    scan, rng = real(folder), np.random.default_rng(seed)
    voxels = np.argwhere(scan.mask)
    while count:
        width, depth = rng.choice([3, 5, 7, 10, 15, 20]), rng.choice([1, 3])
        corner = np.maximum(
            rng.choice(voxels) - np.array([width, width, depth]) // 2, 0
        )
        box = tuple(
            slice(k, k + n) for k, n in zip(corner, (width, width, depth), strict=True)
        )
        if scan.mask[box].mean() > 0.8:
            count -= 1
            yield scan.data[box], scan.gtab, scan.mask[box]


def _continuous(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([60, 120, 300])
    b = np.where(np.arange(n) % 10, rng.uniform(100, 3000, n).round(), 0)
    return gradient_table(b, bvecs=unit_vectors(rng.normal(size=(n, 3))))


@cache
def designs():
    def made(model, n_volumes, **settings):
        prior = design.TissuePrior.builtin(model, n_samples=30)
        return design.optimize(prior, n_volumes=n_volumes, snr=20, **settings).gtab

    return {
        "dki": made("dki", 60, b_max=2500),
        "free": made("dki", 60, b_max=3000, free=True),
        "dti": made("dti", 30, b_max=1200),
        "qti": made("qti", 70, b_max=2000),
        "dki_fwe": made("dki_fwe", 80, b_max=2500),
    }


def table(name, seed):
    if name == "continuous":
        return _continuous(seed)
    if name == "low_shells":
        low = (10, 20, 30, 40, 50, 80, 150, 400)
        return shells((*low, 1000, 2000), (*[6] * len(low), 30, 30), 2)
    return PROTOCOLS[name]() if name in PROTOCOLS else designs()[name]


def bundle(gtab, rng, grid, spread):
    """Sticks and the space around them, all within about `spread` of one axis."""
    btens = Scheme.from_gtab(gtab).btens
    axes = unit_vectors(
        unit_vectors(rng.normal(size=3)) + spread * rng.normal(size=(*grid, 3))
    )
    along = np.einsum("...i,vij,...j->...v", axes, btens, axes, optimize=True)
    b, share = np.trace(btens, axis1=1, axis2=2), rng.uniform(0.4, 0.6, (*grid, 1))
    return share * np.exp(-2 * along) + (1 - share) * np.exp(-0.6 * b - 1.2 * along)


TABLES = (
    *("blocks", "interleaved", "one_b0", "tensors", "continuous", "low_shells"),
    *("dki", "free", "dti", "qti", "dki_fwe"),
)
KINDS = ("brain", "bundle", "cord", "neonate", "fixed", "perfused")


def simulated_scan(name, kind, seed):
    """The data and the table of a kind of tissue, at some size and SNR."""
    rng, gtab = np.random.default_rng([seed, len(name)]), table(name, seed)
    grid = [(4, 4, 4), (7, 7, 2), (6, 5, 12), (14, 14, 4)][rng.integers(4)]
    snr, n_coils = rng.choice([15, 30, 60]), 1
    if kind in ("bundle", "cord"):
        clean = bundle(gtab, rng, grid, rng.choice([0.03, 0.2]))
        snr, n_coils = (20, 8) if kind == "cord" else (snr, 1)
    elif kind == "neonate":  # fast, and nearly Gaussian
        clean = signal(part_of(gtab, scale=0.5), "brain", seed, grid) ** 3
        clean /= np.median(clean.max(axis=3))
        snr *= 2
    else:
        clean = signal(gtab, kind if kind == "perfused" else "brain", seed, grid)
    if kind == "fixed":  # a quarter of the diffusivity, at four times the b
        gtab = part_of(gtab, scale=4)
        gtab = gradient_table(gtab.bvals, bvecs=gtab.bvecs, btens=gtab.btens)
    return 1000 * magnitude(clean, 1 / snr, seed, n_coils), gtab
