"""How bright each volume is, beside what its row of the table predicts.

Each voxel's log signal is linear in the model's columns, and so is its mean over the
voxels. What the columns leave of it is put down to the fewest terms of three kinds:
a drift through the scan, a step between two volumes, and a single odd volume.
"""

from typing import NamedTuple

import numpy as np

from dipy_design.core._scheme import Scheme
from dipy_design.reconst._quality._reference import Reference, independent_columns
from dipy_design.reconst._quality._robust import column_medians, scatter

#: The least size, in log signal, of a drift, a step and an odd volume.
_LEAST_SIZE = {"drift": 0.01, "step": 0.02, "odd": 0.08}
#: A term must be this many standard errors from 0.
_CERTAIN = 5.0
#: No volume's level is known better than this, however many voxels it has.
_LEAST_ERROR = 0.002
#: Where all fibres are parallel, volumes differ much within a shell, and the model
#: misses this share of that; and more, as some of them reach the noise floor.
_MODEL_ERROR = 0.15
#: A series starts with b=0, so where the data cannot place a step, it is put there.
#: This is the gain in χ² that such a step, and a drift, are granted.
_HEAD_START = 6.0
#: Terms for more than this share of the volumes would explain anything.
_MOST_SHARE = 0.3
_MOST_STEPS = 8


class Brightness(NamedTuple):
    """The log signal of N volumes, taken apart."""

    #: The median over voxels, with each voxel's own mean taken away.
    measured: np.ndarray
    #: What the table and the noise leave unexplained, as a share of its variance, and as an RMS.
    unexplained: float
    misfit: float
    #: The sum of the drift and the steps.
    level: np.ndarray
    #: The first volume after each step.
    steps: list[int]
    #: The excess of each odd volume, and 0 for the others.
    odd: np.ndarray
    #: The scatter that all of these leave.
    rest: float


def take_apart(
    logs: np.ndarray, scheme: Scheme, reference: Reference, times: np.ndarray
) -> Brightness:
    """From the log signal (n, N) of some voxels, acquired at `times` (N,)."""
    n = len(scheme)
    shells = [shell.volumes for shell in scheme.shells() if len(shell.volumes) > 2]
    # An offset for each shell keeps the model's own errors from passing for a drift.
    offsets = np.transpose([~scheme.weighted, *(np.isin(range(n), s) for s in shells)])
    table = np.linalg.qr(independent_columns(np.hstack([offsets, reference.rows])))[0]
    measured = column_medians(logs - logs.mean(axis=1, keepdims=True))[0]
    left, errors = column_medians(logs - logs @ table @ table.T)
    left -= table @ (table.T @ left)  # a median is not quite linear
    freedom = max(n - table.shape[1], 1)
    spread = np.zeros(n)
    for shell in shells:
        errors[shell] = np.maximum(errors[shell], np.median(errors[shell]))
        spread[shell] = _spread(measured[shell])
    misfit = float(np.sqrt(max((left @ left - 2 * errors @ errors) / freedom, 0)))

    kinds, terms = _candidates(scheme, times)
    head_start = _HEAD_START * np.r_[1, 0, _series_starts(scheme), np.zeros(n)]
    least = np.array([_LEAST_SIZE[kind] for kind in kinds])
    missed = _MODEL_ERROR * spread * (1 + 3 * spread) * scheme.weighted
    weights = 1 / np.sqrt(errors**2 + _LEAST_ERROR**2 + missed**2)
    basis = np.linalg.qr(table * weights[:, None])[0]
    columns = np.column_stack([terms, left]) * weights[:, None]
    columns -= basis @ (basis.T @ columns)
    columns, target = columns[:, :-1], columns[:, -1]
    most = min(int(_MOST_SHARE * n), freedom // 2)
    chosen = _grow(columns, target, kinds, least, head_start, most)
    # Real volumes scatter more than their errors say, and by how much depends on b.
    while True:
        inverse = np.linalg.pinv(columns[:, chosen])
        sizes = inverse @ target
        residuals = target - columns[:, chosen] @ sizes
        inflation = np.sqrt(n / (freedom - len(chosen)))
        scale = np.full(n, max(inflation * scatter(residuals), 1))
        for shell in shells:
            if len(shell) > 7:
                scale[shell] = max(
                    inflation * scatter(residuals[shell]), scale[shell[0]]
                )
        scores = np.abs(sizes) / np.linalg.norm(inverse * scale, axis=1)
        scores[np.abs(sizes) < least[chosen]] = 0
        if not chosen or scores.min() > _CERTAIN:
            break
        del chosen[np.argmin(scores)]
    parts = terms[:, chosen] * sizes
    odd = kinds[chosen] == "odd"
    return Brightness(
        measured,
        unexplained=misfit**2 / max(measured.var(), 1e-12),
        misfit=misfit,
        level=parts[:, ~odd].sum(axis=1),
        steps=sorted(int(terms[:, k].argmax()) for k in chosen if kinds[k] == "step"),
        odd=parts[:, odd].sum(axis=1),
        rest=float(inflation * np.sqrt(np.mean((residuals / weights) ** 2))),
    )


def _spread(measured: np.ndarray) -> float:
    """The standard deviation of a shell's volumes, without the most extreme."""
    ends = -(-len(measured) // 14) if len(measured) > 3 else 0
    return min(np.ptp(np.sort(measured)[[ends, -1 - ends]]) / 3, 0.8)


def _candidates(scheme: Scheme, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kind (K,) and the column (N, K) of each term; each spans 0 to 1."""
    n, ramp = len(scheme), (times - times[0]) / np.ptp(times)
    steps = np.tri(n)[:, 1:]
    kinds = np.repeat(["drift", "step", "odd"], [2, n - 1, n])
    return kinds, np.column_stack([ramp, 4 * ramp * (1 - ramp), steps, np.eye(n)])


def _series_starts(scheme: Scheme) -> np.ndarray:
    """For each volume but the first, whether it is a b=0 that may begin a series."""
    weighted = scheme.weighted
    followed = np.cumsum(weighted[::-1])[::-1] > 0
    return ~weighted[1:] & weighted[:-1] & followed[1:]


def _grow(
    columns: np.ndarray,
    target: np.ndarray,
    kinds: np.ndarray,
    least: np.ndarray,
    head_start: np.ndarray,
    most: int,
) -> list[int]:
    """Take the term that lowers χ² most, for as long as one is large and certain."""
    columns, target, chosen = columns.copy(), target.copy(), []
    negligible = 1e-6 * np.sum(columns**2, axis=0) + 1e-6
    for _ in range(most):
        squares, products = np.sum(columns**2, axis=0), target @ columns
        sizes = np.where(squares > negligible, products / (squares + 1e-300), 0)
        gains = sizes * products
        worthy = (np.abs(sizes) > least) & (gains > _CERTAIN**2)
        if np.count_nonzero(kinds[chosen] == "step") == _MOST_STEPS:
            worthy &= kinds != "step"
        if not worthy.any():
            break
        # A first or last volume alone is odd, and no step.
        worthy[[2, len(target)]] = False
        best = int(np.argmax(np.where(worthy, gains + head_start, 0)))
        chosen.append(best)
        unit = columns[:, best] / np.sqrt(squares[best])
        target -= unit * (unit @ target)
        columns -= np.outer(unit, unit @ columns)
    return chosen
