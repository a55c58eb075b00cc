"""How evenly each shell of a table covers the sphere."""

from typing import TypedDict

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_design.core._bands import bands
from dipy_design.core._scheme import Scheme
from dipy_design.signals._tensors import profile_rows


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
