"""The order and polarity in which a scheme's volumes are acquired."""

from dataclasses import replace

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_design.core._scheme import Scheme

_GOLDEN = (np.sqrt(5) - 1) / 2
_ACROSS_SHELLS = 0.25
#: Reports give the highest mean b of this many volumes in a row.
RUN = 5


def acquisition_order(gtab: GradientTable) -> GradientTable:
    """Order a table for the scanner.

    A b=0 comes first and the others are spread through the scan. Shells are
    interleaved, which spreads the gradients' heat and any drift: over any n volumes
    in a row, the mean of b is at most the table's mean plus ``b_max / n``. Each volume
    takes the direction farthest from those before it, so a scan that is cut
    short is still even. Signs are flipped until each shell covers the whole
    sphere, as eddy-current correction needs.

    Parameters
    ----------
    gtab : GradientTable
        N volumes.

    Returns
    -------
    GradientTable
        The same volumes in another order, some with their vector negated.
    """
    scheme = ordered(Scheme.from_gtab(gtab))
    return scheme.to_gtab(btens=gtab.btens is not None)


def ordered(scheme: Scheme) -> Scheme:
    """`acquisition_order` for a Scheme."""
    shells = scheme.shells()
    labels, times = np.empty(len(scheme), dtype=int), np.empty(len(scheme))
    directions = scheme.directions.copy()
    for k, (_, _, volumes) in enumerate(shells):
        # Shells differ in phase, or the small ones would all meet in the middle.
        phase = (0.5 + k * _GOLDEN) % 1 if scheme.weighted[volumes].any() else 0
        labels[volumes] = k
        times[volumes] = (np.arange(len(volumes)) + phase) / len(volumes)
        directions[volumes] *= _polarity(directions[volumes])[:, None]

    sizes = np.bincount(labels)
    crowding, order = np.zeros(len(scheme)), []
    due = labels[np.argsort(times, kind="stable")].tolist()
    # The sum of b so far may lead or lag its mean, within a band as wide as b's range.
    # A volume on the other side of the mean always keeps it there.
    excess, lead = scheme.b - scheme.b.mean(), 0.0
    while due:
        after = lead + excess
        allowed = (excess.min() - 1e-9 <= after) & (after <= excess.max() + 1e-9)
        allowed &= np.isfinite(crowding)
        open_shells = set(labels[allowed].tolist())
        shell = next(shell for shell in due if shell in open_shells)
        members = np.flatnonzero(allowed & (labels == shell))
        chosen = members[np.argmin(crowding[members])]
        due.remove(shell)
        order.append(chosen)
        lead = after[chosen]
        if scheme.weighted[chosen] and scheme.b_delta[chosen] != 0:
            cosine = np.abs(directions @ directions[chosen])
            share = (labels == shell) / sizes[shell] + _ACROSS_SHELLS / len(scheme)
            crowding += share / (1.01 - cosine**2)
        crowding[chosen] = np.inf
    return replace(scheme, directions=directions + 0.0)[np.array(order)]


def peak_mean_b(b: np.ndarray, n: int = RUN) -> float:
    """The highest mean of `b` over `n` volumes in a row: the gradients' worst load."""
    n = min(n, len(b))
    return float(np.convolve(b, np.ones(n), "valid").max() / n)


def _polarity(axes: np.ndarray) -> np.ndarray:
    """Signs that keep vectors apart on the whole sphere, and their mean near 0."""
    axes = axes.astype(np.float32)
    signs = np.ones(len(axes), dtype=np.float32)
    for _ in range(20):
        before = signs.copy()
        for i, axis in enumerate(axes):
            cosine = axes @ axis
            cosine[i] = 0
            # The odd part of a soft repulsion, and a pull on the mean.
            if signs[i] * (signs @ (cosine * (4 + 1 / (1.02 - cosine**2)))) > 0:
                signs[i] = -signs[i]
        if np.array_equal(signs, before):
            break
    return signs
