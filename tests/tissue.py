"""The tissue on which the fits are tested.

It has its own ranges, so that the tests' limits do not move when the built-in tissue
of designs is revised.
"""

from dataclasses import replace

import numpy as np

from dipy_design.core._sphere import random_rotations
from dipy_design.design import TissuePrior
from dipy_design.signals._registry import signal_model
from dipy_design.sims._tissue import draw_compartments, tissue_name

_BOTH = {"slow_share": (0.0, 0.05), "fast_share": (0.0, 0.03)}
RANGES = {
    "white_matter": {
        "stick_share": (0.35, 0.6),
        "stick": (0.95, 2.0),
        "axial": (1.3, 2.3),
        "radial": (0.45, 0.9),
        "concentration": (5.0, 20.0),
        "second_bundle": (0.0, 0.5),
        **_BOTH,
    },
    "grey_matter": {
        "stick_share": (0.15, 0.3),
        "stick": (1.4, 2.2),
        "axial": (0.8, 1.3),
        "radial": (0.65, 1.1),
        "concentration": (1.0, 4.0),
        "second_bundle": (0.0, 0.3),
        **_BOTH,
    },
}


def tissue_for(
    model, count, seed, tissue="brain", b_max=None, f_range=(0.0, 0.6), **settings
):
    """As `TissuePrior.builtin`, with `RANGES` and Poot's own repair."""
    name, rng = tissue_name(tissue), np.random.default_rng(seed)
    if name == "zero_kurtosis":
        return TissuePrior.builtin(model, name, n_samples=count, rng=seed, **settings)
    kinds = np.resize(list(RANGES) if name == "brain" else [name], count)
    parts = draw_compartments([RANGES[kind] for kind in kinds], rng)
    signal = signal_model(model, **settings)
    rotations, moments = random_rotations(count, rng), parts.moments()
    if model == "dki_fwe":
        moments = replace(moments, f=rng.uniform(*f_range, count))
    b_repair = signal.defaults.b_repair if b_max is None else b_max / 1000
    theta = signal.repair(signal.from_tissue(moments), b_repair, 1 / 3)
    theta, parts = signal.rotate(theta, rotations), parts.rotated(rotations)
    return TissuePrior(signal, theta, b_repair, name, compartments=parts)
