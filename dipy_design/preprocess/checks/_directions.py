"""Whether the volumes fit their directions.

Within a shell, a voxel's signal varies with direction mostly as a quadratic form. So
the other volumes predict the pattern, over the voxels, in which each one departs from
the shell's mean. A wrong vector predicts another pattern; noise and motion add to a
pattern, but do not take it away.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from dipy_design.core._findings import Finding
from dipy_design.core._scheme import S_PER_MM2, Scheme
from dipy_design.core._words import by_number
from dipy_design.preprocess._reference import independent_columns
from dipy_design.signals import _tensors as tensors
from dipy_design.signals._resolution import merged_b

_LEAST_VOLUMES, _LEAST_VOXELS = 12, 50
#: A shell can be judged if a quarter of its volumes correlate this well with their
#: patterns, and seems to ignore its directions if half are below the second.
_CLEAR, _UNRELATED = 0.45, 0.25
#: A volume is wrong if it holds under this share of its pattern, beside what those
#: volumes hold, and has this many times their squared error.
_WRONG_SHARE, _WRONG_ERROR = 0.4, 2.0
#: More than this share of wrong volumes is a wrong table.
_MANY = 0.2
#: Anisotropy has several principal components, each of this RMS share of the signal.
_ANISOTROPY = 0.03
_CURE = "give the scan's own vectors in its order, and correct any motion"


class _ShellPatterns(NamedTuple):
    b: float
    volumes: np.ndarray
    #: Each volume's correlation with its predicted pattern, its slope against that,
    #: and its squared error over the shell's variance.
    correlations: np.ndarray
    slopes: np.ndarray
    errors: np.ndarray
    #: Each voxel's anisotropy (n, 6), a traceless tensor in an orthonormal basis.
    anisotropy: np.ndarray
    #: Whether the voxels have patterns in common, of which the table explains none.
    scrambled: bool
    #: Whether the fibres are parallel. One sharp pattern is no quadratic form, and a
    #: wrong vector then shows in the volume's brightness.
    parallel: bool

    @property
    def clear(self) -> bool:
        return bool(np.quantile(self.correlations, 0.75) > _CLEAR)

    @property
    def wrong(self) -> np.ndarray:
        poor = self.slopes < _WRONG_SHARE * min(np.quantile(self.slopes, 0.75), 1)
        poor &= self.errors > max(_WRONG_ERROR * np.quantile(self.errors, 0.25), 0.5)
        return self.volumes[poor & (self.clear and not self.parallel)]


def check_directions(
    values: np.ndarray, scheme: Scheme, numbers: np.ndarray
) -> list[Finding]:
    """For finite `values` (n, N), with each voxel's S0 near 1."""
    if len(values) < _LEAST_VOXELS:
        return []
    shells = [
        shell
        for volumes in _groups(scheme)
        if (shell := _examine(values, scheme, volumes))
    ]
    if scrambled := [s.volumes for s in shells if s.scrambled and not s.parallel]:
        fact = (
            f"{by_number('volume', numbers[np.concatenate(scrambled)])} do not fit "
            "their directions: the signal varies among them, but not as the table says"
        )
        return [Finding("directions", fact, _CURE, fatal=True)]
    for one, other in combinations([shell for shell in shells if shell.clear], 2):
        agreement = _cosine(one.anisotropy.ravel(), other.anisotropy.ravel())
        if agreement < 0.5:
            fact = (
                f"the shells at b = {one.b:.0f} and {other.b:.0f} s/mm² disagree on "
                f"the fibres' directions (correlation {agreement:.2f}, not near 1)"
            )
            cure = "check the axes and the b-tensor shape of each series' vectors"
            return [Finding("directions", fact, cure, fatal=True)]
    wrong = [volume for shell in shells for volume in shell.wrong]
    if not wrong:
        return []
    fact = (
        f"the signal of {by_number('volume', numbers[wrong])} does not fit the "
        "direction in the table"
    )
    fatal = bool(len(wrong) > _MANY * scheme.weighted.sum())
    return [Finding("directions", fact, f"{_CURE}, or use --exclude", fatal)]


def _groups(scheme: Scheme) -> list[np.ndarray]:
    """The volumes of each shell that is large enough, and is not spherical."""
    directed = np.flatnonzero(scheme.weighted & (np.abs(scheme.b_delta) > 0.3))
    if len(directed) < _LEAST_VOLUMES or scheme.is_skewed:
        return []
    keys = (
        np.log(merged_b(scheme.b[directed])).round(2),
        scheme.shape_levels()[directed],
    )
    labels = np.unique(np.transpose(keys), axis=0, return_inverse=True)[1].ravel()
    groups = [directed[labels == k] for k in range(labels.max() + 1)]
    return [group for group in groups if len(group) >= _LEAST_VOLUMES]


def _examine(
    values: np.ndarray, scheme: Scheme, volumes: np.ndarray
) -> _ShellPatterns | None:
    part = scheme[volumes]
    isotropic = np.linalg.qr(independent_columns(part.b[:, None] ** np.arange(2)))[0]
    away = np.eye(len(part)) - isotropic @ isotropic.T
    dyads = part.directions[:, :, None] * part.directions[:, None, :] - np.eye(3) / 3
    forms = tensors.from_matrix(dyads) * np.sqrt(tensors.multiplicities(2))
    forms = away @ (forms * np.sign(part.b_delta)[:, None])
    sizes = np.linalg.svd(forms, compute_uv=False)
    if sizes[4] < 0.3 * sizes[0] or sizes[0] < 1e-6:  # too few distinct directions
        return None
    inverse = np.linalg.pinv(forms, rcond=1e-6)
    hat = forms @ inverse
    signal = values[:, volumes].astype(float)
    departures = signal @ away
    # No voxel, however wild, may rule the sums.
    lengths = np.linalg.norm(departures, axis=1, keepdims=True) + 1e-12
    departures *= np.minimum(np.quantile(lengths, 0.9) / lengths, 1)
    free = np.maximum(np.diag(away - hat), 0.05)
    errors = (departures - departures @ hat) / free
    own = departures / np.diag(away)  # from the mean of the other volumes
    patterns = own - errors
    correlations = _cosine(own, patterns)
    unrelated = bool(np.median(correlations) < _UNRELATED)
    return _ShellPatterns(
        float(part.b.mean() / S_PER_MM2),
        volumes,
        correlations=correlations,
        slopes=np.sum(own * patterns, axis=0) / (np.sum(patterns**2, axis=0) + 1e-300),
        errors=np.mean(errors**2 * free, axis=0) / (np.mean(own**2) + 1e-30),
        anisotropy=departures @ inverse.T,
        scrambled=unrelated
        and _is_scrambled(departures / signal.mean(), part, isotropic),
        parallel=bool(np.mean(own.mean(axis=0) ** 2) > 0.4 * np.mean(own**2)),
    )


def _is_scrambled(departures: np.ndarray, shell: Scheme, isotropic: np.ndarray) -> bool:
    """Whether the principal components of `departures` (n, N) ignore the directions."""
    n_voxels, n = departures.shape
    strengths, patterns = np.linalg.eigh(departures.T @ departures / departures.size)
    # Noise alone gives strengths up to Marchenko and Pastur's edge.
    edge = np.median(strengths) * (1 + np.sqrt(n / n_voxels)) ** 2
    strong = strengths > max(3 * edge, _ANISOTROPY**2)
    strong &= np.sum(patterns**4, axis=0) < 1 / 3  # a jolt spoils one or two volumes
    if strong.sum() < 3:
        return False
    for order in (2, 4) if n >= 28 else (2,):
        # Eddy currents distort a volume in proportion to its vector.
        even = tensors.profile_rows(shell.directions, order)
        rows = np.hstack([isotropic, shell.directions, even])
        basis = np.linalg.qr(independent_columns(rows))[0]
        shares = np.sum((basis.T @ patterns[:, strong]) ** 2, axis=0)
        chance = (basis.shape[1] - isotropic.shape[1]) / (n - isotropic.shape[1])
        if np.average(shares, weights=strengths[strong]) > (1 + chance) / 2:
            return False
    return True


def _cosine(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Along the first axis; 0 if either is 0."""
    lengths = np.linalg.norm(one, axis=0) * np.linalg.norm(other, axis=0)
    return np.sum(one * other, axis=0) / (lengths + 1e-300)
