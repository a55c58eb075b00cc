"""A table's shells as a reader wants them, and how evenly each covers the sphere."""

from typing import NamedTuple, TypedDict

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_design.core._scheme import S_PER_MM2, SHAPE_TOLERANCE, Scheme, shape_name
from dipy_design.signals._tensors import profile_rows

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


class DirectionStatistics(TypedDict):
    """One shell's row of `direction_statistics`."""

    b: float
    b_range: list[float]
    b_delta: float
    n_volumes: int
    smallest_angle: float | None
    mean_angle: float | None
    polarity_imbalance: float
    condition_number_order_2: float | None
    condition_number_order_4: float | None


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


def direction_statistics(gtab: GradientTable) -> list[DirectionStatistics]:
    """How evenly each shell covers the sphere, in values that JSON can hold.

    There is a row for each of `bands` but b=0 and spherical ones. b is in s/mm².
    Angles are in degrees, from each axis to its nearest neighbour; None for a
    single direction. The polarity imbalance is the length of the mean vector: 0 on
    the whole sphere, about 0.5 on half of it. A condition number is that of the
    shell's design matrix for a tensor of that order; None if it is singular.
    """
    scheme = Scheme.from_gtab(gtab)
    rows = []
    for band in bands(scheme):
        if not band.directed:
            continue
        vectors = scheme.directions[band.volumes]
        angles = _neighbour_angles(vectors) if len(vectors) > 1 else None
        rows.append(
            DirectionStatistics(
                b=round(float(band.b.mean()), 1),
                b_range=[round(float(b), 1) for b in (band.b.min(), band.b.max())],
                b_delta=round(band.b_delta, 3),
                n_volumes=len(vectors),
                smallest_angle=None if angles is None else float(angles.min()),
                mean_angle=None if angles is None else float(angles.mean()),
                polarity_imbalance=float(np.linalg.norm(vectors.mean(axis=0))),
                condition_number_order_2=_condition_number(vectors, 2),
                condition_number_order_4=_condition_number(vectors, 4),
            )
        )
    return rows


def _neighbour_angles(vectors: np.ndarray) -> np.ndarray:
    from scipy.spatial import KDTree

    chords = KDTree(np.vstack([vectors, -vectors])).query(vectors, k=2)[0][:, 1]
    return np.degrees(2 * np.arcsin(chords / 2))


def _condition_number(vectors: np.ndarray, order: int) -> float | None:
    rows = profile_rows(vectors, order)
    value = float(np.linalg.cond(rows))
    return value if len(rows) >= rows.shape[1] and value < 1e6 else None
