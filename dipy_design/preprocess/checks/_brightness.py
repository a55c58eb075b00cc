"""How bright each volume is, beside what its row of the table predicts.

Each voxel's log signal is linear in the model's columns, and so is its mean over the
voxels. What the columns leave of it is put down to the fewest terms of three kinds:
a drift through the scan, a step between two volumes, and a single odd volume.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from dipy_design.core._scheme import Scheme
from dipy_design.preprocess._reference import Reference, independent_columns
from dipy_design.preprocess._robust import column_medians
from dipy_design.preprocess.checks._stepwise import Terms, select

#: The least size of each kind of term, in log signal: sound scans have smaller ones.
_LEAST_SIZE = {"drift": 0.01, "step": 0.02, "odd": 0.08}
#: No volume's brightness is known better than this, however many voxels it has.
_LEAST_ERROR = 0.002
#: Where all fibres are parallel, volumes differ much within a shell, and the model
#: misses this share of that.
_MODEL_ERROR = 0.15
#: That share grows at this rate with their spread, as some reach the noise floor.
_FLOOR_ERROR = 3
#: A series starts with b=0, so where the data cannot place a step, it is put there.
#: This is the gain in χ² that such a step, and a drift, are granted.
_HEAD_START = 6.0
#: Elsewhere a step can look exactly like one odd volume, and this decides for that.
_TIE_BREAK = 0.1
#: Terms for more than this share of the volumes would explain anything.
_MOST_SHARE, _MOST_TERMS = 0.3, 200
#: Steps are rare, so odd volumes are preferred if they leave up to this much more.
_AS_GOOD = 1.1
#: A step that sets apart no more volumes than this is as well explained by odd ones.
_FEW_VOLUMES = 3
#: No tissue spreads a shell's log signal by more; that is a wrong table.
_MOST_SPREAD = 0.8


class Brightness(NamedTuple):
    """The log signal of N volumes, taken apart."""

    #: The median over voxels, with each voxel's own mean taken away.
    measured: np.ndarray
    #: What the table and the noise leave unexplained, as a share of its variance
    #: and as an RMS.
    unexplained: float
    misfit: float
    #: The sum of the drift and the steps.
    drift: np.ndarray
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
    groups = [*scheme.b0_groups(), *(s for s in shells if scheme.weighted[s[0]])]
    # An offset for each shell keeps the model's own errors from passing for a drift.
    offsets = np.transpose(
        [np.isin(range(n), s) for s in groups] or [np.ones(n, dtype=bool)]
    )
    # The decay within a shell may be little beside that between shells, and still show.
    table = np.linalg.qr(
        independent_columns(np.hstack([offsets, reference.rows]), 1e-4)
    )[0]
    measured = column_medians(logs - logs.mean(axis=1, keepdims=True))[0]
    left, errors = column_medians(logs - logs @ table @ table.T)
    left -= table @ (table.T @ left)  # a median is not quite linear
    freedom = max(n - table.shape[1], 1)
    # The noise is the same in all volumes, and few voxels can hide it by chance.
    fitted = measured - left
    pooled = np.median(errors * np.exp(fitted)) / np.exp(fitted)
    errors = np.maximum(errors, np.minimum(pooled, errors.max()))
    misfit = float(np.sqrt(max((left @ left - 2 * errors @ errors) / freedom, 0)))
    spread = np.zeros(n)
    for shell in shells:
        spread[shell] = min(_spread(measured[shell]), np.std(fitted[shell]))
    missed = _MODEL_ERROR * spread * (1 + _FLOOR_ERROR * spread) * scheme.weighted
    errors = np.sqrt(errors**2 + _LEAST_ERROR**2 + missed**2)

    terms = Terms(times)
    kinds = terms.kinds
    least = np.array([_LEAST_SIZE[kind] for kind in kinds])
    least[kinds == "step"] = np.where(
        _can_step(scheme, terms, offsets), _LEAST_SIZE["step"], np.inf
    )
    explain = partial(
        select,
        *(terms, left, errors, table),
        head_start=_HEAD_START * np.r_[1, 0, _series_starts(scheme), np.zeros(n)]
        + _TIE_BREAK * (kinds == "odd"),
        most=min(int(_MOST_SHARE * n), freedom // 2, _MOST_TERMS),
        scale_of=reference.scale,
    )
    found = explain(least)
    if {"step", "odd"} <= set(kinds[found.chosen]):
        # A few dropouts in a row can start a false step, which odd volumes then undo.
        plain = explain(np.where(kinds == "step", np.inf, least))
        as_good = np.std(plain.residuals) < _AS_GOOD * np.std(found.residuals)
        if as_good and len(plain.chosen) <= len(found.chosen):
            found = plain
    parts, own = terms.columns(found.chosen) * found.sizes, kinds[found.chosen]
    odd = parts[:, own == "odd"].sum(axis=1)
    for group in scheme.b0_groups():
        if len(group) == 2:  # either explains their difference, and motion only darkens
            odd[group] -= odd[group].max()
    return Brightness(
        measured,
        unexplained=misfit**2 / max(measured.var(), 1e-12),
        misfit=misfit,
        drift=parts[:, own != "odd"].sum(axis=1),
        steps=sorted(terms.volumes[found.chosen][own == "step"].tolist()),
        odd=odd,
        rest=float(np.sqrt(np.mean((found.residuals * errors) ** 2))),
    )


def _spread(measured: np.ndarray) -> float:
    """The standard deviation of a shell's volumes, but for dropouts and one bright."""
    low, median, high = np.quantile(measured, [0.25, 0.5, 0.75])
    top = np.sort(measured)[-2 - len(measured) // 15]
    return min(max((high - low) / 1.35, (top - median) / 1.5), _MOST_SPREAD)


def _can_step(scheme: Scheme, terms: Terms, offsets: np.ndarray) -> np.ndarray:
    """For each of the N - 1 steps, whether it differs from a few odd volumes.

    Beside the end of the scan, or of a shell, only b=0 volumes can tell.
    """
    ones, steps = np.ones(len(scheme)), terms.kinds == "step"
    known = np.linalg.qr(independent_columns(np.column_stack([offsets, ones])))[0]
    n_distinct = (terms.products(ones) - np.sum(terms.products(known) ** 2, 1))[steps]
    b0_after = terms.products(1.0 * ~scheme.weighted)[steps]
    between_b0 = (b0_after > 0) & (b0_after < np.sum(~scheme.weighted))
    between_b0[[0, -1]] = False
    return between_b0 | (n_distinct > _FEW_VOLUMES)


def _series_starts(scheme: Scheme) -> np.ndarray:
    """For each volume but the first, whether it is a b=0 that may begin a series."""
    weighted = scheme.weighted
    followed = np.cumsum(weighted[::-1])[::-1] > 0
    return ~weighted[1:] & weighted[:-1] & followed[1:]
