"""Whether the signal falls with b as diffusion makes it, and far enough."""

from typing import NamedTuple

import numpy as np

from dipy_design.core._findings import Finding
from dipy_design.core._scheme import S_PER_MM2, Scheme
from dipy_design.signals import _tensors as tensors
from dipy_design.signals._resolution import merged_b

#: Drift alone can lower the log signal by this much, so diffusion must do more.
_LEAST_FALL = 0.03
#: A shell may be brighter than one of lower b by this much: its directions differ.
_MOST_RISE = 0.15
#: And by this many standard errors.
_CERTAIN = 6
#: The least b_max MD for kurtosis, and for diffusivity. Brain has 1.6 at b = 2000.
_LOW_B = {True: 0.6, False: 0.25}
#: Free water at body temperature has 3 µm²/ms, and pulsation adds a little.
_HIGHEST_MD = 4.2
#: No mixture of compartments has an MK below 0; noise and flow take it a little lower.
_LOWEST_MK = -0.3
#: Sticks alone have an MK of 2.4, and no tissue has this.
_HIGHEST_MK = 4.0
#: A shell stands for its mean over the sphere from this many volumes on.
_LEAST_DIRECTIONS = 6
_SAME_SERIES = "check the b-values, and that all series have one gain and echo time"


class Decay(NamedTuple):
    """MD (µm²/ms) and MK of the typical voxel; NaN if the table does not tell."""

    md: float
    mk: float


def decay_of(logs: np.ndarray, scheme: Scheme) -> Decay:
    """From the typical log signal (N,), averaged over directions and shapes."""
    degree = min(len(np.unique(_b_groups(scheme))) - 1, 2)
    if degree < 1:
        return Decay(np.nan, np.nan)
    terms = np.polynomial.polynomial.polyfit(
        scheme.b, logs, degree, w=np.exp(logs - logs.max())
    )
    md = -terms[1]
    return Decay(md, 6 * terms[2] / md**2 if degree == 2 and md > 1e-6 else np.nan)


def check_decay(logs: np.ndarray, scheme: Scheme, kurtosis: bool) -> list[Finding]:
    """For the typical log signal (N,); `kurtosis` is whether that will be fitted."""
    groups = _b_groups(scheme)
    b = np.unique(groups)
    if len(b) < 2:
        return []
    high = groups >= max(np.median(groups), b[1])
    fall = logs[groups == b[0]].mean() - logs[high].mean()
    if fall < _LEAST_FALL:
        fact = (
            f"the signal does not decay: from b = {groups[high].min() / S_PER_MM2:.0f} "
            f"s/mm² on it is {np.exp(-fall):.2f} times that at b = "
            f"{b[0] / S_PER_MM2:.0f}"
        )
        cure = "give the diffusion image with its own table, and a mask of its tissue"
        return [Finding("decay", fact, cure, True, {"ratio": np.exp(-fall)})]
    if rise := _check_rise(logs, scheme, groups):
        return rise
    md, mk = decay_of(logs, scheme)
    shown = f"MD is about {md * S_PER_MM2:.2g} mm²/s"
    figures = {"md": md * S_PER_MM2}
    if md > _HIGHEST_MD:
        cure = (
            "check the b-values; `keep_b=True` keeps them if short vectors scaled them"
        )
        return [
            Finding("decay", f"{shown}, above that of free water", cure, False, figures)
        ]
    if scheme.b_max * md < _LOW_B[kurtosis] and md > 0:
        wanted = round((2 if kurtosis else 1) / md / S_PER_MM2, -2)
        fact = (
            f"b is too low for this tissue: {shown}, so b_max × MD is only "
            f"{scheme.b_max * md:.2f}, and {'kurtosis' if kurtosis else 'anisotropy'} "
            "is mostly noise"
        )
        cure = f"scan up to about b = {wanted:.0f} s/mm²"
        return [Finding("low_b", fact, cure, False, figures | {"b_max": wanted})]
    if kurtosis and (mk < _LOWEST_MK or mk > _HIGHEST_MK):
        fact = f"the typical voxel has an MK of {mk:.2f}, which no tissue has"
        return [Finding("decay", fact, _SAME_SERIES, False, {"mk": mk})]
    return []


def _check_rise(logs: np.ndarray, scheme: Scheme, groups: np.ndarray) -> list[Finding]:
    """Name a shell that is brighter than a lower one of its shape."""
    shapes = scheme.shape_levels()
    for shape in np.unique(shapes[scheme.weighted]):
        own = (shapes == shape) | ~scheme.weighted
        b, counts = np.unique(groups[own], return_counts=True)
        b = b[(counts >= _LEAST_DIRECTIONS) | (b == 0)]
        shells = (own & (groups == value) for value in b)
        found = [sphere_mean(logs[x], scheme.directions[x]) for x in shells]
        means, errors = np.reshape(found, (-1, 2)).T
        rises = means[:, None] - means
        certain = np.tril(rises - _CERTAIN * np.hypot(errors[:, None], errors) > 0)
        if (rises := rises * certain).max(initial=0) > _MOST_RISE:
            high, low = np.unravel_index(rises.argmax(), rises.shape)
            fact = (
                f"the signal does not decay: at b = {b[high] / S_PER_MM2:.0f} s/mm² it "
                f"is {np.exp(rises.max()):.2f} times that at b = "
                f"{b[low] / S_PER_MM2:.0f}"
            )
            figures = {"b": b[high] / S_PER_MM2, "ratio": np.exp(rises.max())}
            return [Finding("decay", fact, _SAME_SERIES, True, figures)]
    return []


def sphere_mean(values: np.ndarray, directions: np.ndarray) -> tuple[float, float]:
    """The mean of a shell's `values` (N,) over all directions, and its standard error.

    In a bundle, the plain mean depends on which directions the shell happens to have.
    """
    rows = np.ones((len(values), 1))
    if len(values) >= 2 * _LEAST_DIRECTIONS:
        forms = tensors.profile_rows(directions, 2)
        forms -= np.sum(directions**2, axis=1, keepdims=True) * tensors.from_matrix(
            np.eye(3) / 3
        )
        if np.linalg.svd(forms, compute_uv=False)[4] > 0.1 * np.sqrt(len(values)):
            rows = np.hstack([rows, forms])
    inverse = np.linalg.pinv(rows, rcond=1e-6)
    residuals = values - rows @ (inverse @ values)
    variance = residuals @ residuals / max(len(values) - rows.shape[1], 1)
    return float(inverse[0] @ values), float(
        np.sqrt(variance * inverse[0] @ inverse[0])
    )


def _b_groups(scheme: Scheme) -> np.ndarray:
    """Each volume's b, the same for those that differ only by jitter."""
    b = np.zeros(len(scheme))
    b[scheme.weighted] = np.exp(np.log(merged_b(scheme.b[scheme.weighted])).round(6))
    return b
