"""Tissue other than healthy adult brain, by its medians; the manual has the sources."""

from dataclasses import fields
from typing import NamedTuple

import numpy as np

from dipy_design.sims._compartments import Compartments
from dipy_design.sims._described import Values, described_tissue


class Preset(NamedTuple):
    """Equal parts of one or two `kinds`; T2 in ms at 3 T, and b in s/mm²."""

    kinds: dict[str, Values]
    t2: float | None
    b_max: float
    #: Which values come from papers, and which have no source.
    published: str
    rough: str
    #: Whether perfusion adds much to the signal below a b of about 200.
    perfused: bool = False

    @classmethod
    def of(cls, values: Values) -> "Preset":
        """A user's own. Its b_max stays below where DKI's signal would rise again."""
        b_max = min(max(2.5 / values.md, 2000), 2.7 / (max(values.mk, 0.1) * values.md))
        return cls({"given": values}, None, min(round(b_max, -2), 10_000), "", "")

    def draw(self, n: int, rng: np.random.Generator) -> Compartments:
        """The kinds take turns."""
        count = len(self.kinds)
        parts = [described_tissue(x, -(-n // count), rng) for x in self.kinds.values()]

        def joined(name: str) -> np.ndarray:
            values = np.stack([getattr(part, name) for part in parts], axis=1)
            return values.reshape(-1, *values.shape[2:])[:n]

        return Compartments(*(joined(one.name) for one in fields(Compartments)))


PRESETS = {
    "neonatal_brain": Preset(
        {
            "internal capsule": Values(1.14e-3, 0.39, 0.6),
            "unmyelinated white matter": Values(1.6e-3, 0.17, 0.33),
        },
        t2=185,
        b_max=2500,
        published="the internal capsule's MD and FA",
        rough="all of MK, unmyelinated white matter, T2 and b_max",
    ),
    "acute_stroke": Preset(
        {
            "white matter": Values(0.57e-3, 0.48, 1.5),
            "grey matter": Values(0.66e-3, 0.14, 0.95),
        },
        t2=95,
        b_max=2000,
        published=(
            "b_max, and the ratios to healthy brain: 0.73 for MD, 1.08 for FA and, in "
            "rodents, 1.47 for MK"
        ),
        rough="the healthy values that they multiply, and T2",
    ),
    "glioma": Preset(
        {
            "low grade": Values(1.78e-3, 0.15, 0.47),
            "high grade": Values(1.16e-3, 0.15, 0.72),
        },
        t2=160,
        b_max=2000,
        published="MD, though by DTI",
        rough="FA, MK, T2 and b_max",
    ),
    "spinal_cord": Preset(
        {"white matter": Values(0.92e-3, 0.75, 1.05, 0.08)},
        t2=73,
        b_max=2000,
        published="MD and FA",
        rough="MK, T2 and b_max",
    ),
    "prostate": Preset(
        {
            "peripheral zone": Values(2.2e-3, 0.17, 0.6, 0.1),
            "cancer": Values(1.3e-3, 0.25, 1.04),
        },
        t2=123,
        b_max=1500,
        published="MK, b_max and T2 (149 ms, and 97 in cancer)",
        rough="MD and FA",
        perfused=True,
    ),
    "breast": Preset(
        {
            "benign lesions": Values(1.97e-3, 0.22, 0.47, 0.15),
            "malignant lesions": Values(1.2e-3, 0.22, 0.88, 0.2),
        },
        t2=80,
        b_max=2000,
        published="MD, MK and b_max",
        rough="FA and T2",
        perfused=True,
    ),
    "liver": Preset(
        {"parenchyma": Values(1.65e-3, 0.22, 0.95, 0.1)},
        t2=34,
        b_max=1500,
        published="T2",
        rough="MD, FA, MK and b_max",
        perfused=True,
    ),
    "fixed_brain": Preset(
        {
            "white matter": Values(0.16e-3, 0.6, 1.6),
            "grey matter": Values(0.19e-3, 0.3, 0.8),
        },
        t2=45,
        b_max=8000,
        published="MD, as a fifth of that in life",
        rough="FA, MK, T2 and b_max",
    ),
}
