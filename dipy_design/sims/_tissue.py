"""Built-in tissue, made from distributions of Gaussian compartments.

White matter is sticks within axisymmetric extra-axonal tensors, on one or two
dispersed bundles. Its ranges hold the values of Fieremans et al. 2011 that DIPY
simulates with: an axonal fraction of 0.49, diffusivities of 0.99 µm²/ms in the
axon, and 2.26 along and 0.87 across it. Grey matter is nearly isotropic sticks and
tensors. Both have some slow isotropic water, and only a trace of free water: each
percent of that adds about 0.2 to the true MK, which no usual shell can see.

As a DKI prior, after Poot's repair, the ranges give the apparent diffusivities at
b = 1 ms/µm² of Helenius et al. 2002 (AJNR 23:194): 0.70 µm²/ms in white matter, and
0.75 (deep) to 0.89 (cortex) in grey. MK spans the regional values of Lätt et al. 2013
(JMRI 37:610), from 0.66 in the caudate, as in our grey matter, to 1.38 in the splenium.
As a QTI prior, nine samples in ten have an isotropic kurtosis of 0.09 to 0.56, and
the median is 0.24.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from dipy_design.core._sphere import random_rotations
from dipy_design.core._validation import choice
from dipy_design.signals._tissue import Tissue
from dipy_design.sims._compartments import Compartments
from dipy_design.sims._presets import PRESETS

TISSUES = ("brain", "white_matter", "grey_matter", "zero_kurtosis")
_SPELLINGS = {
    **{"wm": "white_matter", "gm": "grey_matter", "gray_matter": "grey_matter"},
    **dict.fromkeys(("neonate", "neonatal"), "neonatal_brain"),
    **{"stroke": "acute_stroke", "cord": "spinal_cord", "fixed": "fixed_brain"},
}

#: Uniform ranges; diffusivities in µm²/ms, `concentration` is Watson's kappa.
_RANGES = {
    "white_matter": {
        "stick_share": (0.35, 0.6),
        "stick": (0.95, 2.0),
        "axial": (1.3, 2.3),
        "radial": (0.45, 0.9),
        "concentration": (5.0, 20.0),
        "second_bundle": (0.0, 0.5),
        "slow_share": (0.0, 0.08),
        "fast_share": (0.0, 0.005),
    },
    "grey_matter": {
        "stick_share": (0.2, 0.36),
        "stick": (1.4, 2.2),
        "axial": (0.9, 1.45),
        "radial": (0.8, 1.25),
        "concentration": (1.0, 4.0),
        "second_bundle": (0.0, 0.3),
        "slow_share": (0.0, 0.12),
        "fast_share": (0.0, 0.005),
    },
}
#: Every other sample has these instead. Its compartments' mean diffusivities are
#: more alike, so its isotropic kurtosis is low.
_LOW_MK_I = {
    "white_matter": {"stick": (1.8, 2.5), "axial": (1.3, 2.1), "radial": (0.4, 0.8)},
    "grey_matter": {"stick_share": (0.25, 0.42), "stick": (1.8, 2.5)},
}
#: Every third sample of white matter is a coherent tract. Its low radial diffusivity
#: makes kurtosis hard to measure, and such voxels rule the mean CRLB of real brains.
_DENSE_TRACT = {
    "stick_share": (0.25, 0.5),
    "stick": (1.5, 2.2),
    "axial": (1.4, 2.1),
    "radial": (0.25, 0.5),
    "concentration": (10.0, 20.0),
    "second_bundle": (0.0, 0.2),
}
_SLOW, _FAST = 0.3, 3.0

#: Poot et al. 2010, table I: grey matter, white matter and CSF.
_POOT_EIGENVALUES = np.array(
    [
        [0.955, 1.076, 1.287],
        [0.940, 1.103, 1.309],
        [0.525, 0.687, 2.813],
        [0.631, 1.250, 1.839],
        [0.522, 0.680, 2.570],
        [0.525, 0.782, 2.317],
        [4.057, 4.349, 4.877],
        [3.217, 3.441, 3.944],
    ]
)


def tissue_name(name: str) -> str:
    """One of TISSUES or PRESETS, from any of its usual spellings."""
    plain = str(name).lower().replace(" ", "_").replace("-", "_")
    return choice("tissue", _SPELLINGS.get(plain, plain), (*TISSUES, *PRESETS))


def builtin_tissue(
    name: str, n: int, rng: np.random.Generator
) -> tuple[Tissue, Compartments | None]:
    """`n` samples of a named tissue: their moments, and their compartments.

    The brain is half white, half grey matter. Poot's tensors are Gaussian, and need
    no compartments.
    """
    if name == "zero_kurtosis":
        diagonals = np.pad(np.resize(_POOT_EIGENVALUES, (n, 3)), ((0, 0), (0, 3)))
        return Tissue.from_moments(diagonals, np.zeros((n, 21))), None
    if name in PRESETS:
        compartments = PRESETS[name].draw(n, rng)
    else:
        kinds = list(_RANGES) if name == "brain" else [name]
        ranges = [_ranges(kinds[k % len(kinds)], k // len(kinds)) for k in range(n)]
        compartments = draw_compartments(ranges, rng)
    return compartments.moments(), compartments


def _ranges(kind: str, count: int) -> dict[str, tuple[float, float]]:
    """The ranges for the sample of `kind` that follows `count` others."""
    ranges = _RANGES[kind]
    if count % 2:
        ranges = ranges | _LOW_MK_I[kind]
    if kind == "white_matter" and count % 3 == 2:
        ranges = ranges | _DENSE_TRACT
    return ranges


def draw_compartments(
    ranges: Sequence[Mapping[str, tuple[float, float]]], rng: np.random.Generator
) -> Compartments:
    """Sticks, the space around them, and isotropic water, from each sample's ranges."""
    n = len(ranges)
    drawn = {
        key: rng.uniform(*np.transpose([one[key] for one in ranges]))
        for key in ranges[0]
    }
    slow, fast, sticks = drawn["slow_share"], drawn["fast_share"], drawn["stick_share"]
    fibres, zero = 1 - slow - fast, np.zeros(n)
    second = drawn["second_bundle"]
    return Compartments(
        shares=np.column_stack([fibres * sticks, fibres * (1 - sticks), slow, fast]),
        along=np.column_stack(
            [drawn["stick"], drawn["axial"] - drawn["radial"], zero, zero]
        ),
        across=np.column_stack([zero, drawn["radial"], zero + _SLOW, zero + _FAST]),
        bundles=random_rotations(2 * n, rng)[:, 0].reshape(2, n, 3).transpose(1, 0, 2),
        bundle_shares=np.column_stack([1 - second, second]),
        concentration=drawn["concentration"],
    )
