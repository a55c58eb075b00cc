"""What a table resolves, and what only seems so because its volumes are jittered.

Rounding, cross terms and motion correction move b by a few percent and directions
by a few degrees, so nearly any table has full rank on paper. Its precision tells
more: each combination of parameters should get clearly more Fisher information than
such jitter would give it alone. If one does not, volumes that are nearly alike are
taken as repeats, and the table's rank is judged without their differences.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dipy_design.core._scheme import Scheme
from dipy_design.core._sphere import spiral_directions, unit_vectors
from dipy_design.core._threads import chunks

#: A signal's derivatives (N, P) for a table, in typical tissue.
Jacobian = Callable[[Scheme], np.ndarray]

#: Typical jitter (RMS): of b, as a share; of b_delta; of a direction, in radians.
_B_JITTER, _SHAPE_JITTER, _ANGLE_JITTER = 0.03, 0.03, np.radians(3)
#: A table must be this many times as precise as that jitter alone would make it.
#: One shell with 5% of jitter reaches 1.4, and ordinary tables 2 to 11.
_CLEAR = 1.7
#: b-values within this share, and shapes within this b_delta, may be repeats.
_REPEAT = 0.12
#: So may directions within this angle over the root of the number that is needed,
#: which is a third of their spacing if they are even, up to the second angle.
_REPEAT_ANGLE, _WIDEST_ANGLE = np.radians(47), np.radians(12)
#: Precision is judged at this b_max (ms/µm²), where MD = 0.8 µm²/ms suits any table.
_B_MAX = 2.5


def beats_jitter(
    jacobian: Jacobian, degrees: np.ndarray, scheme: Scheme, null: np.ndarray
) -> bool:
    """Whether all but `null` (P, k) is clearly more precise than jitter makes it."""
    if not scheme.weighted.any():
        return True
    scale = (_B_MAX / scheme.b_max) ** degrees
    basis = np.linalg.svd(null / scale[:, None])[0][:, null.shape[1] :]
    plain = _standard(replace(scheme, exact_btens=None))
    axes, step = plain.directions, 1e-4
    across = np.cross(axes, np.eye(3)[np.abs(axes).argmin(axis=1)])
    across /= np.maximum(np.linalg.norm(across, axis=1, keepdims=True), 1e-9)
    tilt = step * _ANGLE_JITTER / np.sqrt(2)
    moved = [
        replace(plain, b=plain.b * (1 + step * _B_JITTER)),
        replace(plain, b_delta=plain.b_delta - step * _SHAPE_JITTER),
        replace(plain, directions=axes + tilt * across),
        replace(plain, directions=axes + tilt * np.cross(axes, across)),
    ]
    start = jacobian(plain)
    jitter = np.vstack([jacobian(one) - start for one in moved]) @ basis / step
    own = jacobian(_standard(scheme)) @ basis
    return _largest_ratio(jitter, own) < 1 / _CLEAR


def noise_gain(jacobian: Jacobian, scheme: Scheme) -> float:
    """The RMS error of the fitted signal, in sigmas, in the worst combination.

    The mean is over every direction and b up to b_max. Ordinary tables give 0.1 to 1.
    """
    b = np.repeat(np.linspace(0, _B_MAX, 5), 60)
    everywhere = jacobian(Scheme.of(b, np.tile(spiral_directions(60), (5, 1))))
    own = jacobian(_standard(scheme))
    return _largest_ratio(everywhere, own) / np.sqrt(len(b))


def as_repeats(scheme: Scheme, n_axes: int) -> Scheme:
    """`scheme` with nearly equal b-values, shapes and directions made equal."""
    weighted = scheme.weighted
    b, shapes, axes = scheme.b.copy(), scheme.b_delta.copy(), scheme.directions.copy()
    b[weighted] = merged_b(b[weighted])
    if scheme.is_skewed:
        return scheme.at_b(b).nominal
    shapes[weighted] = _merged(shapes[weighted])
    directed = weighted & (np.abs(shapes) > _REPEAT / 2)
    angle = min(_REPEAT_ANGLE / np.sqrt(n_axes), _WIDEST_ANGLE)
    axes[directed] = _merged_axes(axes[directed], angle)
    shapes[weighted & ~directed] = 0
    return Scheme(b, axes, shapes, scheme.unit).nominal


def merged_b(b: np.ndarray) -> np.ndarray:
    """b-values above 0, each drawn to the mean of those that may be its repeats."""
    return np.exp(_merged(np.log(b)))


def _merged(values: np.ndarray) -> np.ndarray:
    for _ in range(4):
        ordered = np.sort(values)
        low, high = np.searchsorted(ordered, [values - _REPEAT, values + _REPEAT])
        sums = np.append(0, np.cumsum(ordered))
        values = (sums[high] - sums[low]) / (high - low)
    return values


def _merged_axes(axes: np.ndarray, angle: float) -> np.ndarray:
    for _ in range(3):
        before, axes = axes, axes.copy()
        for part in chunks(len(axes), 512):
            cosines = before[part] @ before.T
            near = np.sign(cosines) * (np.abs(cosines) > np.cos(angle))
            axes[part] = unit_vectors(near @ before)
    return axes


def _standard(scheme: Scheme) -> Scheme:
    return scheme.at_b(scheme.b * _B_MAX / scheme.b_max)


def _largest_ratio(above: np.ndarray, below: np.ndarray) -> float:
    """The largest ``|above @ x| / |below @ x|``."""
    values, vectors = np.linalg.eigh(below.T @ below)
    if values[0] <= 1e-14 * values[-1]:
        return np.inf
    whitened = above @ (vectors / np.sqrt(values))
    return float(np.sqrt(np.linalg.eigvalsh(whitened.T @ whitened)[-1]))
