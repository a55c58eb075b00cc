"""The repair of tissue samples, so that their signal falls up to some b.

It follows Poot et al. 2010, section III-C, who scale all of a sample's kurtosis down
for the sake of one direction. That costs white matter a quarter of its MK. Here the
kurtosis or covariance tensor is changed as little as will do, and MK is kept if it
can be.
"""

from collections.abc import Mapping

import numpy as np

from dipy_design.core._panels import pack_lower
from dipy_design.core._scheme import Scheme
from dipy_design.core._sphere import even_directions, quadrature
from dipy_design.core._status import STATUS
from dipy_design.core._threads import chunks
from dipy_design.signals import _qti as qti
from dipy_design.signals import _tensors as tensors
from dipy_design.signals._base import Constraints, SignalModel
from dipy_design.signals._dki import Dki, V
from dipy_design.signals._dti import D, Dti
from dipy_design.signals._tissue import Tissue
from dipy_design.solvers._projection import Projection, holding

#: Poot's floor on eigenvalues, 1 / (3000 s/mm²).
_FLOOR = 1 / 3
#: The squared change of MK counts so many times the mean squared change of K.
_MK_WEIGHT = 30
#: A mild repair changes no median by more than the first share, or its floor by the
#: second.
_MILD, _BY_FLOOR = 0.035, 0.025
#: The metrics whose medians describe a tissue, as far as its model has them.
MAIN_METRICS = ("md", "fa", "mk", "msd", "msk", "ufa", "mk_i", "mk_a")
#: Their medians are taken over so many samples at most.
N_JUDGED = 1000


def repaired(
    signal: SignalModel, tissue: Tissue, b_max: float, floor: float
) -> np.ndarray:
    """The parameters of `tissue`, with every diffusivity at or above the `floor`."""
    theta = signal.from_tissue(tissue)
    if isinstance(signal, Dki):
        theta = Dti().repair(theta, b_max, floor)
        for part in chunks(len(theta), 2048):
            _bound_kurtosis(theta[part], b_max)
    elif isinstance(signal, qti.Qti):
        theta[:, qti.D] = signal.repair(theta, b_max, floor)[:, qti.D]
        for part in chunks(len(theta), 2048):
            _bound_covariance(theta[part], b_max)
    return signal.repair(theta, b_max, floor)


def repair_floor(md: np.ndarray) -> float:
    """Poot's floor, lowered for slow tissue such as fixed brain."""
    return min(_FLOOR, 0.4 * float(np.median(md)))


def mild_limits(
    signal: SignalModel, tissue: Tissue, floor: float, b_max: float
) -> tuple[float, float]:
    """`floor` and `b_max`, lowered until the repair hardly changes the `medians`."""
    before = medians(signal, signal.from_tissue(tissue))

    def change(floor: float, b_max: float) -> float:
        found = changes(signal, before, repaired(signal, tissue, b_max, floor))
        return max(map(abs, found.values()))

    for _ in range(6):
        if change(floor, 1e-3) <= _BY_FLOOR:
            break
        floor *= 0.75
    allowed = max(_MILD, change(floor, 1e-3) + _MILD - _BY_FLOOR)
    for _ in range(40):
        if change(floor, b_max) <= allowed:
            break
        b_max *= 0.93
    return floor, b_max


def medians(signal: SignalModel, theta: np.ndarray) -> dict[str, float]:
    """Those of the main metrics; diffusivities are in mm²/s."""
    with np.errstate(all="ignore"):
        return {
            name: float(np.median(np.nan_to_num(signal.values(name, theta[:N_JUDGED]))))
            for name in MAIN_METRICS
            if name in signal.metrics
        }


def changes(
    signal: SignalModel, before: Mapping[str, float], theta: np.ndarray
) -> dict[str, float]:
    """Of the `medians`, as shares; those near 0 are shares of a metric's least size."""
    after = medians(signal, theta) if before else {}
    return {
        name: (after[name] - x) / max(abs(x), signal.metrics[name] * signal.unit(name))
        for name, x in before.items()
    }


def in_words(shares: Mapping[str, float]) -> str:
    return ", ".join(f"{name.upper()} by {x:+.1%}" for name, x in shares.items())


def _bound_kurtosis(theta: np.ndarray, b_max: float) -> None:
    """Move the samples whose signal would rise to ``0 <= K <= 3 / (b_max D)``."""
    points, weights = quadrature()
    fourth = tensors.profile_rows(points, 4)
    diffusivity = theta[:, D] @ tensors.profile_rows(points, 2).T
    rising = np.any(b_max * theta[:, V] @ fourth.T > 3 * diffusivity, axis=1)
    if not rising.any():
        return
    diffusivity, kurtosis = diffusivity[rising], theta[rising, V]
    slopes = (weights / diffusivity**2) @ fourth  # of MK
    normal = (weights / diffusivity**4) @ pack_lower(
        fourth[:, None] * fourth[..., None]
    )
    normal += _MK_WEIGHT * pack_lower(slopes[:, None] * slopes[..., None])
    rows, status = np.vstack([fourth, -fourth]), np.zeros(len(normal), dtype=STATUS)
    bounds = np.hstack([0 * diffusivity, -3 / b_max * diffusivity])
    Projection(Constraints(rows, bounds)).apply(normal, kurtosis, status)
    theta[rising, V] = kurtosis


def _bound_covariance(theta: np.ndarray, b_max: float) -> None:
    """The same for QTI's linear and planar signals; C stays positive semidefinite."""
    signal, axes = qti.Qti(), even_directions(100)
    rows = signal.rows(Scheme.join(*(Scheme.of(1, axes, x) for x in (1, -0.5))))
    falls = -rows * signal.degrees * b_max ** (signal.degrees - 1.0)
    if not (rising := np.any(theta @ falls.T < 0, axis=1)).any():
        return
    cones = signal.constraints(["c_psd"], b_max).cones
    held = slice(0, qti.C.start)
    projection, _ = holding(Constraints(falls, np.zeros(len(falls)), cones), held)
    kurtoses = np.array([3 * qti.e_bulk(), 1.2 * qti.e_shear()])
    normal = pack_lower(np.eye(21) + _MK_WEIGHT * kurtoses.T @ kurtoses)
    covariance, status = theta[rising, qti.C], np.zeros(rising.sum(), dtype=STATUS)
    bounds = -theta[rising, held] @ falls[:, held].T
    projection.apply(
        np.tile(normal, (len(status), 1)), covariance, status, bounds=bounds
    )
    theta[rising, qti.C] = covariance
