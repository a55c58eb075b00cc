"""A signal that drifts or steps during the scan, and what b=0 volumes show of it."""

import numpy as np

from dipy_design.core._findings import Finding
from dipy_design.core._scheme import Scheme
from dipy_design.preprocess._robust import column_medians
from dipy_design.preprocess.checks._brightness import Brightness
from dipy_design.preprocess.checks._decay import decay_of

#: Sound scans drift by up to 3%, so a change gets a warning from this size on.
_LARGE = 0.04
#: Half of that will do if it moves MK by this much, which studies look for.
_MK_SHIFT = 0.05
#: b=0 volumes within this share of the scan's length tell the drift at one time.
_SAME_TIME = 0.05
#: A line is extrapolated over the whole scan if the b=0 volumes span this share of it.
_LINE_SPAN = 0.3
#: A parabola runs away sooner, so it needs this share.
_PARABOLA_SPAN = 0.7
#: The b=0 volumes show the drift if they miss less than this share of it.
_MISSED = 0.3
#: With fewer, the weighted volumes alone cannot tell a step from the model's errors.
_ENOUGH_VOLUMES = 25


def drift_from_b0(
    logs: np.ndarray,
    brightness: Brightness,
    scheme: Scheme,
    times: np.ndarray,
    used: np.ndarray,
) -> np.ndarray:
    """Each volume's gain (N,) over the first's, from the log signal (n, N) at b=0.

    It has the steps that were found, if there is a b=0 on both sides, and a drift of
    as high a degree, up to 2, as the spread of the b=0 volumes allows.
    """
    b0 = scheme.repeated_b0
    b0 = b0[used[b0] & (brightness.odd[b0] == 0)]
    if len(b0) < 2:
        return np.ones(len(scheme))
    steps: dict[int, int] = {}
    for step in brightness.steps:  # of those between the same two b=0, the first
        if b0[0] < step <= b0[-1]:
            steps.setdefault(int(np.searchsorted(b0, step)), step)
    ramp = (times - times[0]) / np.ptp(times)
    same_series = ~np.isin(np.arange(1, len(b0)), list(steps))
    gaps = np.diff(ramp[b0])[same_series]
    spare, reach = np.count_nonzero(gaps > _SAME_TIME), gaps.sum()
    degree = 2 if spare > 2 and reach > _PARABOLA_SPAN else int(reach > _LINE_SPAN)
    columns = np.column_stack(
        [ramp[:, None] ** np.arange(degree + 1)]
        + [np.arange(len(scheme)) >= step for step in steps.values()]
    )
    measured = column_medians(logs[:, b0] - logs[:, b0].mean(axis=1, keepdims=True))[0]
    drift = columns @ np.linalg.lstsq(columns[b0], measured)[0]
    return np.exp(drift - drift[0])


def check_drift(
    brightness: Brightness, shown: np.ndarray, scheme: Scheme, numbers: np.ndarray
) -> list[Finding]:
    """What to say of the drift, of which the b=0 volumes have `shown` some."""
    found = brightness.drift - brightness.drift[0]
    removable = np.ptp(found - np.log(shown)) < max(_LARGE, _MISSED * np.ptp(found))
    change = np.log(shown) if removable else found
    corrected = brightness.measured - brightness.odd - change
    shift = decay_of(corrected + change, scheme).mk - decay_of(corrected, scheme).mk
    size = min(np.ptp(found), np.ptp(change))
    if size < _LARGE / 2 or (size < _LARGE and not abs(shift) > _MK_SHIFT):
        return []
    if not removable and len(scheme) < _ENOUGH_VOLUMES:
        return []
    jumps = {k: change[k] - change[k - 1] for k in brightness.steps}
    jumps = {k: jump for k, jump in jumps.items() if abs(jump) > _LARGE / 4}
    parts = [f"steps by {_percent(x)} at volume {numbers[k]}" for k, x in jumps.items()]
    drift = change - sum(x * (np.arange(len(change)) >= k) for k, x in jumps.items())
    if np.ptp(drift) > _LARGE / 2 or not parts:
        rising = drift.argmax() > drift.argmin()
        parts.append(f"drifts by {_percent(np.ptp(drift) * (1 if rising else -1))}")
    fact = f"the signal level {' and '.join(parts)} during the scan"
    cure = (
        "`level=True` removes it"
        if removable
        else "`level=True` cannot remove it without b=0 volumes all through the scan, "
        "so scale the volumes alike, or use `exclude`"
    )
    figures = {
        "change": np.expm1(np.ptp(change)),
        "steps": numbers[list(jumps)],
        "mk_shift": shift if removable else np.nan,
    }
    arguments = {"level": True} if removable else {}
    return [Finding("level", fact, cure, False, figures, arguments)]


def _percent(log_change: float) -> str:
    return f"{np.expm1(log_change):+.1%}"
