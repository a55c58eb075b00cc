"""Whether each volume is as bright as its b-value says."""

import numpy as np

from dipy_design.core._findings import Finding
from dipy_design.core._scheme import Scheme
from dipy_design.core._words import by_number
from dipy_design.preprocess._dropouts import DARK
from dipy_design.preprocess.checks._brightness import Brightness

#: Motion only darkens, so a weighted volume that is brighter than its fit by the first
#: factor is suspect, and by the second has another b-value.
_BRIGHT, _OTHER_B = 1.2, 1.35
#: Near the noise floor a fit can be that far off, so the difference must also be this
#: share of the signal at b=0.
_LEAST_CHANGE = 0.05
#: More than this share of dark volumes is a wrong table, and not motion.
_MANY = 0.2
#: A table is not the image's if it leaves this RMS of the volumes' log signal, and this
#: share of its variance, and if a few odd volumes and steps leave the third.
_MISFIT, _UNEXPLAINED, _REST = 0.1, 0.25, 0.06
_CURE = "give the scan's own table, in the order of the image"


def check_b_values(
    brightness: Brightness, scheme: Scheme, numbers: np.ndarray
) -> list[Finding]:
    """Name the volumes that do not fit, but for a few dark ones, which are dropouts."""
    ratios = np.exp(brightness.odd)
    signal = np.exp(brightness.measured - brightness.measured.max())
    clear = signal * np.abs(1 - 1 / ratios) > _LEAST_CHANGE
    bright, dark = clear & (ratios > _BRIGHT), clear & (ratios < DARK)
    poor = brightness.misfit > _MISFIT and brightness.unexplained > _UNEXPLAINED
    # Steps can also mimic the shells of an image that is sorted by b.
    mimicked = (
        np.ptp(brightness.level) > np.std(brightness.measured - brightness.level) * 8
    )
    if poor and (brightness.rest > _REST or mimicked or (bright | dark).mean() > _MANY):
        return _out_of_order(brightness.measured, scheme, numbers)
    if not bright.any() and dark.mean() <= _MANY:
        return []
    fatal = bool((ratios[scheme.weighted] > _OTHER_B).any() or dark.mean() > _MANY)
    wrong = bright | (dark & fatal)
    sizes = dict.fromkeys(
        f"{x:.2f}" for x in (ratios[wrong].min(), ratios[wrong].max())
    )
    fact = (
        f"the signal of {by_number('volume', numbers[wrong])} does not fit the b-value "
        f"in the table: it is {' to '.join(sizes)} times what the other volumes predict"
    )
    return [Finding("b_values", fact, f"{_CURE}, or use --exclude", fatal)]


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
        shifts = [k for k in (-2, -1, 1, 2) if np.mean(np.roll(b, k) == seen) > 0.95]
        if np.mean(np.sort(b) == seen) > 0.95:
            fact += "; the image is sorted by b, as Philips' classic DICOM is"
        elif shifts:
            fact += f"; the image is shifted by {shifts[0]:+d} against the table"
    return [Finding("b_values", fact, _CURE, fatal=True)]
