"""Whether each volume is as bright as its b-value says."""

import numpy as np

from dipy_design.core._findings import Finding
from dipy_design.core._messages import by_number
from dipy_design.core._scheme import Scheme
from dipy_design.preprocess.checks._brightness import Brightness
from dipy_design.preprocess.checks._slices import DARK

#: Motion only darkens, so a volume that is this much brighter than its fit is suspect.
_BRIGHT = 1.2
#: No fit misses a weighted volume by this factor, so it has another b-value.
_OTHER_B = 1.35
#: Pulsation changes the log signal of a whole b=0 volume by less than this.
_UNEQUAL_B0 = 0.1
#: Near the noise floor a fit can be that far off, so a change must be this share of S0.
_LEAST_CHANGE = 0.05
#: More than this share of dark volumes is a wrong table, and not motion.
_MANY = 0.2
#: The right table leaves less than this RMS of the volumes' log signal.
_MISFIT = 0.1
#: And less than this share of its variance, which is large in a scan of high b.
_UNEXPLAINED = 0.25
#: If only a few volumes and steps are at fault, under this RMS remains without them.
_REST = 0.06
#: Steps this many times the spread that they leave mimic an image that is sorted by b.
_MIMICRY = 8
#: Noise swaps a few volumes, so an order that explains this share of them is named.
_SAME_ORDER = 0.95
_CURE = "give the scan's own table, in the order of the image"


def check_b_values(
    brightness: Brightness, dropped: np.ndarray, scheme: Scheme, numbers: np.ndarray
) -> list[Finding]:
    """Name the volumes that do not fit, but for a few that have `dropped` out."""
    ratios = np.exp(brightness.odd)
    signal = np.exp(brightness.measured - brightness.measured.max())
    clear = signal * np.abs(1 - 1 / ratios) > _LEAST_CHANGE
    bright, dark = clear & (ratios > _BRIGHT), clear & (ratios < DARK)
    poor = brightness.misfit > _MISFIT and brightness.unexplained > _UNEXPLAINED
    spread = np.std(brightness.measured - brightness.drift)
    mimicked = np.ptp(brightness.drift) > _MIMICRY * spread
    if poor and (brightness.rest > _REST or mimicked or (bright | dark).mean() > _MANY):
        return _out_of_order(brightness.measured, scheme, numbers)
    # The b=0 volumes are repeats, so no misfit excuses a smaller difference there.
    unequal = ~scheme.weighted & ~dropped & (np.abs(brightness.odd) > _UNEQUAL_B0)
    if not (bright | unequal).any() and dark.mean() <= _MANY:
        return []
    fatal = bool((ratios[scheme.weighted] > _OTHER_B).any() or dark.mean() > _MANY)
    wrong = bright | unequal | (dark & fatal)
    sizes = dict.fromkeys(
        f"{x:.2f}" for x in (ratios[wrong].min(), ratios[wrong].max())
    )
    fact = (
        f"the signal of {by_number('volume', numbers[wrong])} does not fit the b-value "
        f"in the table: it is {' to '.join(sizes)} times what the other volumes predict"
    )
    figures = {"volumes": numbers[wrong], "ratios": ratios[wrong]}
    cure, arguments = f"{_CURE}, or use `exclude`", {"exclude": numbers[wrong].tolist()}
    return [Finding("b_values", fact, cure, fatal, figures, arguments)]


def _out_of_order(
    measured: np.ndarray, scheme: Scheme, numbers: np.ndarray
) -> list[Finding]:
    """Give the brightest volumes the lowest b-values, and compare with the table."""
    b = scheme.nominal.b
    seen = np.empty_like(b)
    seen[np.argsort(-measured)] = np.sort(b)
    wrong = seen != b
    fact = "the volumes do not fit their b-values"
    if wrong.any():
        fact = (
            f"{wrong.sum()} of {len(b)} volumes do not fit their b-values: "
            f"{by_number('volume', numbers[wrong])} (counting from 0)"
        )
        shares = {k: np.mean(np.roll(b, k) == seen) for k in (-2, -1, 1, 2)}
        if np.mean(np.sort(b) == seen) > _SAME_ORDER:
            fact += "; the image is sorted by b, as Philips' classic DICOM is"
        elif shifts := [k for k, share in shares.items() if share > _SAME_ORDER]:
            fact += f"; the image is shifted by {shifts[0]:+d} against the table"
    return [Finding("b_values", fact, _CURE, True, {"volumes": numbers[wrong]})]
