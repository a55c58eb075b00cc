"""Scans of Gaussian compartments, which no model of the package fits exactly."""

import numpy as np

from dipy_design.core._scheme import Scheme
from dipy_design.core._sphere import unit_vectors
from dipy_design.design import named_scheme
from dipy_design.sims import add_noise
from tests.scans import part_of, shells

GRID = (12, 12, 6)
TISSUES = ("brain", "csf_heavy", "one_bundle", "liquid", "grey", "perfused")


def _interleaved(gtab):
    """The weighted volumes at random, with the b=0 spread evenly from end to end."""
    b0, rest = np.flatnonzero(gtab.bvals == 0), np.flatnonzero(gtab.bvals > 0)
    rest = np.random.default_rng(0).permutation(rest)
    places = np.linspace(0, len(rest), len(b0)).astype(int)
    return part_of(gtab, np.insert(rest, places, b0))


def _ramp():
    axes = unit_vectors(np.random.default_rng(0).normal(size=(80, 3)))
    b = np.random.default_rng(1).permutation(np.linspace(0.1, 2.8, 80))
    return Scheme.join(Scheme.of(0, np.zeros((2, 3))), Scheme.of(b, axes)).to_gtab()


PROTOCOLS = {
    "blocks": lambda: shells((1000, 2000), (30, 30), 6),
    "interleaved": lambda: _interleaved(shells((700, 1200, 2800), (16, 30, 50), 6)),
    "one_b0": lambda: shells((1000, 2500), (30, 40), 1),
    "no_b0": lambda: shells((100, 1000, 2000), (6, 30, 30), 0),
    "short": lambda: shells((1000, 2000), (9, 18), 2),
    "one_shell": lambda: _interleaved(shells((1000,), (32,), 3)),
    "six": lambda: shells((1000,), (6,), 1),
    "three_axes": lambda: Scheme.of(
        np.repeat([0, 0.2, 0.5, 1, 1.5, 2], 3), np.tile(np.eye(3), (6, 1))
    ).to_gtab(),
    "high_b": lambda: _interleaved(shells((1000, 3000, 10000), (30, 30, 60), 8)),
    "ramp": _ramp,
    "tensors": lambda: named_scheme("Q3"),
}


def signal(gtab, tissue="brain", seed=0, grid=GRID):
    """Sticks, a tensor around them, CSF and blood; the tissue's S0 is about 1."""
    rng, n = np.random.default_rng(seed), np.prod(grid)
    btens = Scheme.from_gtab(gtab).btens
    b = np.trace(btens, axis1=1, axis2=2)
    if tissue == "liquid":
        return np.tile(np.exp(-2.0 * b), (*grid, 1))
    white = rng.random((n, 1)) < {"one_bundle": 1, "grey": 0}.get(tissue, 0.5)
    axes = rng.normal(size=(6, n, 3))
    axes += (
        4 * white * ([3, 1, 1] if tissue == "one_bundle" else rng.normal(size=(n, 3)))
    )
    axes = unit_vectors(axes)
    along = np.einsum("kni,vij,knj->knv", axes, btens, axes, optimize=True)
    share = np.where(white, 0.5, 0.2) + rng.uniform(-0.1, 0.1, (n, 1))
    around = np.exp(-np.where(white, 1.2, 0.2) * along - np.where(white, 0.6, 0.9) * b)
    fibres = np.mean(share * np.exp(-1.8 * along) + (1 - share) * around, axis=0)
    f = rng.beta(*((1, 0.5) if tissue == "csf_heavy" else (0.4, 4)), size=(n, 1))
    blood = 0.3 * (tissue == "perfused") * np.exp(-40 * b)
    mixed = (1 - f) * (fibres + blood) + 2.5 * f * np.exp(-3 * b)
    return (mixed * rng.uniform(0.85, 1.15, (n, 1))).reshape(*grid, -1)


def scan(protocol="interleaved", tissue="brain", snr=30, seed=0, grid=GRID, **noise):
    gtab = PROTOCOLS[protocol]()
    clean = signal(gtab, tissue, seed, grid)
    return gtab, 1000 * add_noise(clean, 1 / snr, rng=seed, **noise)
