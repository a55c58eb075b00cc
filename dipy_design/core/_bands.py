"""A table's shells as a reader wants them."""

from typing import NamedTuple

import numpy as np

from dipy_design.core._scheme import S_PER_MM2, SHAPE_TOLERANCE, Scheme, shape_name

_MOST_SHELLS, _FEW_SHELLS, _SMALL_SHELL = 20, 8, 6
_BANDS, _MOST_SHAPES = 6, 9
_SHAPE_WORDS = {"LTE": "linear", "PTE": "planar", "STE": "spherical"}


class Band(NamedTuple):
    """One shell, or neighbouring small ones; b is in s/mm²."""

    b: np.ndarray
    b_delta: float
    volumes: np.ndarray
    weighted: bool
    #: Whether the table's shapes are so many that b_delta is to the nearest 0.5.
    rounded: bool

    @property
    def directed(self) -> bool:
        """Whether its directions have any effect."""
        return self.weighted and (self.rounded or abs(self.b_delta) > SHAPE_TOLERANCE)

    @property
    def b_text(self) -> str:
        """Its b-value, or their range if they differ by more than jitter."""
        if np.ptp(self.b) <= max(10, 0.01 * self.b.max()):
            return f"{self.b.mean():.0f}"
        return f"{self.b.min():.0f}–{self.b.max():.0f}"

    @property
    def shape(self) -> str:
        """Its b-tensor shape in words."""
        if not self.weighted:
            return "unweighted"
        if self.rounded:
            return f"bΔ ≈ {self.b_delta:g}"
        name = shape_name(self.b_delta)
        return _SHAPE_WORDS.get(name, f"bΔ = {name}")


def bands(scheme: Scheme) -> list[Band]:
    """The shells by rising b; ranges of b if they are many, or many and small."""
    groups = [shell.volumes for shell in scheme.shells()]
    small = np.median([len(volumes) for volumes in groups]) < _SMALL_SHELL
    shapes = scheme.shape_levels()
    rounded = len(np.unique(shapes)) > _MOST_SHAPES
    if rounded:
        shapes = np.round(2 * shapes) / 2 + 0.0
    if rounded or len(groups) > (_FEW_SHELLS if small else _MOST_SHELLS):
        step = np.ceil(scheme.b / scheme.b_max * _BANDS - 1e-9) * scheme.weighted
        keys = np.column_stack([step, shapes])
        groups = [
            np.flatnonzero((keys == key).all(axis=1)) for key in np.unique(keys, axis=0)
        ]
    return [
        Band(
            scheme.b[volumes] / S_PER_MM2,
            float(shapes[volumes].mean()),
            volumes,
            bool(scheme.weighted[volumes].any()),
            rounded,
        )
        for volumes in groups
    ]
