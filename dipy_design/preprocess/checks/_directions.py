"""Whether the volumes fit their directions.

Within a shell, a voxel's signal varies with direction mostly as a quadratic form. So
the other volumes predict the pattern, over the voxels, in which each one departs from
the shell's mean. A wrong vector predicts another pattern; noise and motion add to a
pattern, but do not take it away.
"""

from typing import NamedTuple

import numpy as np

from dipy_design.core._findings import Finding
from dipy_design.core._messages import by_number
from dipy_design.core._scheme import S_PER_MM2, Scheme
from dipy_design.preprocess._reference import independent_columns
from dipy_design.preprocess.checks._agreement import SHARED, Anisotropy, check_agreement
from dipy_design.signals import _tensors as tensors
from dipy_design.signals._resolution import merged_b

#: Five terms of anisotropy need twice as many volumes to predict any one of them.
_LEAST_VOLUMES = 12
#: A larger shell is judged in parts, to spare time and memory.
_MOST_VOLUMES = 300
#: A slope must be too low by this many standard errors.
_CERTAIN = 4.0
#: Over fewer voxels, patterns correlate by chance.
_LEAST_VOXELS = 50
#: Nearer to spherical than this b_delta, a volume hardly depends on its direction.
_LEAST_SHAPE = 0.3
#: Directions that see one term this much less than another are too few to judge by.
_LEAST_COVERAGE = 0.3
#: A shell stands clear of its noise if a quarter of its volumes correlate this well.
_CLEAR = 0.45
#: A shell seems to ignore its directions if half of its volumes correlate less.
_UNRELATED = 0.25
#: Noise leaves a volume's pattern whole, so under this share of it the vector is wrong.
_WRONG_SHARE = 0.4
#: A wrong volume also has this many times the squared error of the good ones.
_WRONG_ERROR = 2.0
#: And misses this share of the shell's variance, which the model's own errors do not.
_LEAST_ERROR = 0.5
#: More than this share of wrong volumes is a wrong table.
_MANY = 0.2
#: Fibres are parallel if the pattern that all voxels share is so much of the variance.
_PARALLEL = 0.4
#: Anisotropy has principal components of this RMS share of the signal.
_ANISOTROPY = 0.03
#: And at least this many, where a drift or a ghost has one or two.
_LEAST_COMPONENTS = 3
#: Correlated noise reaches beyond the edge of white noise, but not by this factor.
_ABOVE_NOISE = 3
#: A jolt spoils one or two volumes, so a component of tissue is spread over more.
_LEAST_SPREAD = 3
#: The 15 terms of order 4 explain anything in fewer volumes than this.
_FOR_ORDER_4 = 28
_CURE = "give the scan's own vectors in its order, and correct any motion"


class _ShellPatterns(NamedTuple):
    b: float
    volumes: np.ndarray
    #: Each volume's correlation with its predicted pattern, its slope against that,
    #: and its squared error over the shell's variance.
    correlations: np.ndarray
    slopes: np.ndarray
    errors: np.ndarray
    #: The standard error of each slope.
    uncertainties: np.ndarray
    #: Each voxel's anisotropy (n, 6), a traceless tensor in an orthonormal basis.
    anisotropy: np.ndarray
    #: The share of its variance that is not noise.
    reliability: float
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
        usual = min(np.quantile(self.slopes, 0.75), 1)
        poor = self.slopes < _WRONG_SHARE * usual
        poor &= usual - self.slopes > _CERTAIN * self.uncertainties
        poor &= self.errors > max(
            _WRONG_ERROR * np.quantile(self.errors, 0.25), _LEAST_ERROR
        )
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
        wrong = numbers[np.concatenate(scrambled)].tolist()
        fact = (
            f"{by_number('volume', wrong)} do not fit "
            "their directions: the signal varies among them, but not as the table says"
        )
        return [Finding("directions", fact, _CURE, True, {"volumes": wrong})]
    clear = [Anisotropy(s.b, s.anisotropy, s.reliability) for s in shells if s.clear]
    if disagreement := check_agreement(clear):
        return disagreement
    wrong = [int(numbers[volume]) for shell in shells for volume in shell.wrong]
    if not wrong:
        return []
    fact = (
        f"the signal of {by_number('volume', wrong)} does not fit the "
        "direction in the table"
    )
    fatal = bool(len(wrong) > _MANY * scheme.weighted.sum())
    cure, figures = f"{_CURE}, or use `exclude`", {"volumes": wrong}
    return [Finding("directions", fact, cure, fatal, figures, {"exclude": wrong})]


def _groups(scheme: Scheme) -> list[np.ndarray]:
    """The volumes of each shell that is large enough, and is not spherical."""
    directed = np.flatnonzero(scheme.weighted & (np.abs(scheme.b_delta) > _LEAST_SHAPE))
    if len(directed) < _LEAST_VOLUMES or scheme.is_skewed:
        return []
    keys = (
        np.log(merged_b(scheme.b[directed])).round(2),
        scheme.shape_levels()[directed],
    )
    labels = np.unique(np.transpose(keys), axis=0, return_inverse=True)[1].ravel()
    groups = [directed[labels == k] for k in range(labels.max() + 1)]
    return [
        group[k::parts]
        for group in groups
        for parts in [-(-len(group) // _MOST_VOLUMES)]
        for k in range(parts * (len(group) >= _LEAST_VOLUMES))
    ]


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
    if sizes[4] < _LEAST_COVERAGE * sizes[0] or sizes[0] < 1e-6:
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
    anisotropy = departures @ inverse.T
    noise = np.sum(np.mean(errors**2 * free, axis=1)) * np.sum(inverse**2)
    return _ShellPatterns(
        float(part.b.mean() / S_PER_MM2),
        volumes,
        correlations=correlations,
        slopes=np.sum(own * patterns, axis=0) / (np.sum(patterns**2, axis=0) + 1e-300),
        errors=np.mean(errors**2 * free, axis=0) / (np.mean(own**2) + 1e-30),
        uncertainties=np.sqrt(
            np.sum(errors**2, axis=0)
            / (np.sum(patterns**2, axis=0) + 1e-300)
            * SHARED
            / len(values)
        ),
        anisotropy=anisotropy,
        reliability=float(1 - noise / (np.sum(anisotropy**2) + 1e-300)),
        scrambled=unrelated
        and _is_scrambled(departures / signal.mean(), part, isotropic),
        parallel=bool(np.mean(own.mean(axis=0) ** 2) > _PARALLEL * np.mean(own**2)),
    )


def _is_scrambled(departures: np.ndarray, shell: Scheme, isotropic: np.ndarray) -> bool:
    """Whether the principal components of `departures` (n, N) ignore the directions."""
    n_voxels, n = departures.shape
    strengths, patterns = np.linalg.eigh(departures.T @ departures / departures.size)
    # Noise alone gives strengths up to Marchenko and Pastur's edge.
    edge = np.median(strengths) * (1 + np.sqrt(n / n_voxels)) ** 2
    strong = strengths > max(_ABOVE_NOISE * edge, _ANISOTROPY**2)
    strong &= np.sum(patterns**4, axis=0) < 1 / _LEAST_SPREAD
    if strong.sum() < _LEAST_COMPONENTS:
        return False
    for order in (2, 4) if n >= _FOR_ORDER_4 else (2,):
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
