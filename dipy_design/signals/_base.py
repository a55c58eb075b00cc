"""What a signal model brings to the shared fitting and design code."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_design.core._messages import counted
from dipy_design.core._scheme import S_PER_MM2, Scheme, shape_name
from dipy_design.core._validation import choice
from dipy_design.signals._resolution import as_repeats, beats_jitter, noise_gain
from dipy_design.signals._tissue import Tissue

#: A metric's values (M,) and their gradients (M, P).
Metric = tuple[np.ndarray, np.ndarray]
_RANK_TOLERANCE = 1e-6
#: At SNR 20, this `noise_gain` makes the error of the fitted signal half of S0.
_MOST_GAIN = 10
ONLY_TRACES = (
    "every volume has a zero vector, as trace images do; the mean-signal fit takes "
    "those (dipy_fit_dki_ais --mean_signal, or the model msdki)"
)


class Cone(NamedTuple):
    """``matrix - floor * I``, of size 3 or 6, is positive semidefinite.

    Packed element ``k`` of the matrix's lower triangle is
    ``scale[k] * theta[index[k]]``.
    """

    index: np.ndarray  # type: ignore[assignment]  # hides tuple.index
    scale: np.ndarray
    floor: float = 0.0

    @property
    def size(self) -> int:
        return int(np.sqrt(2 * len(self.index)))


class Constraints(NamedTuple):
    """``rows @ theta >= bounds``, and the cones.

    `rows` is (m, P); `bounds` is (m,), or (n_voxels, m).
    """

    rows: np.ndarray
    bounds: np.ndarray
    cones: tuple[Cone, ...] = ()


class Defaults(NamedTuple):
    """What a design aims for unless told otherwise; b in ms/µm²."""

    metrics: tuple[str, ...]
    n_volumes: int
    b_max: float
    #: A prior's signal falls up to this b.
    b_repair: float = 3.0
    shapes: tuple[float, ...] = (1.0,)


class SignalModel:
    """A signal that is a sum of exponentials of linear forms.

    ``S = sum over compartments c of exp(rows[c] @ theta[c] + offsets[c])``, where
    each compartment owns a run of parameters that begins with its log amplitude.
    With one compartment this is ``log S = X theta``. b is in ms/µm² and
    diffusivity in µm²/ms. `theta` has shape (M, P) throughout.
    """

    name: str
    label: str
    #: Each metric, and the least size by which a relative variance divides.
    metrics: dict[str, float]
    #: The metrics that are in µm²/ms; the others have no unit.
    diffusivities: tuple[str, ...]
    defaults: Defaults
    #: Distinct b-values that the model needs, b=0 included.
    n_b_values: int
    citations: tuple[str, ...] = ("poot",)

    @property
    def degrees(self) -> np.ndarray:
        """The power of b (P,) in each column of `rows`."""
        raise NotImplementedError

    def rows(self, scheme: Scheme) -> np.ndarray:
        """The design matrix (N, P)."""
        raise NotImplementedError

    def metric(self, name: str, theta: np.ndarray) -> Metric:
        """One of `metrics`."""
        raise NotImplementedError

    def from_tissue(self, tissue: Tissue) -> np.ndarray:
        """Parameters (M, P) with S0 = 1."""
        raise NotImplementedError

    def rotate(self, theta: np.ndarray, rotations: np.ndarray) -> np.ndarray:
        """Turn each sample by its rotation (M, 3, 3)."""
        raise NotImplementedError

    def repair(self, theta: np.ndarray, b_max: float, floor: float) -> np.ndarray:
        """Make every diffusivity at least `floor`, and the signal fall up to b_max."""
        raise NotImplementedError

    def estimate(self, scheme: Scheme, data: np.ndarray) -> np.ndarray:
        """Parameters (M, P) fitted to `data` (M, N), if the model has its own fit."""
        raise ValueError(f"give the estimator that fits {self.label}")

    def unit(self, name: str, b_unit: float = S_PER_MM2) -> float:
        """The factor from `metric` to the unit that goes with a table's `b_unit`."""
        return b_unit if name in self.diffusivities else 1.0

    def values(self, name: str, theta: np.ndarray) -> np.ndarray:
        """A metric (M,) that a user names; diffusivities are in mm²/s."""
        (name,) = self.metric_names([name])
        return self.metric(name, theta)[0] * self.unit(name)

    @property
    def n_params(self) -> int:
        return len(self.degrees)

    @property
    def n_axes(self) -> int:
        """Distinct directions that the model needs."""
        return int(np.count_nonzero(self.degrees == self.degrees.max()))

    @property
    def compartments(self) -> list[slice]:
        edges = [*np.flatnonzero(self.degrees == 0), self.n_params]
        return [slice(a, b) for a, b in zip(edges, edges[1:], strict=False)]

    @property
    def owner(self) -> np.ndarray:
        """The compartment (P,) of each parameter."""
        return np.cumsum(self.degrees == 0, dtype=np.intc) - 1

    def offsets(self, scheme: Scheme) -> np.ndarray:
        """The known part (N, n_compartments) of each compartment's exponent."""
        return np.zeros((len(scheme), 1))

    def parameter_gradients(self, theta: np.ndarray) -> np.ndarray:
        """Gradients (M, P, P) of the parameters that the trace criterion sums."""
        return np.tile(np.eye(self.n_params), (len(theta), 1, 1))

    def exponents(self, theta: np.ndarray, scheme: Scheme) -> np.ndarray:
        """The logarithm (n_compartments, M, N) of each compartment's signal."""
        rows, offsets = self.rows(scheme), self.offsets(scheme)
        exponents = np.empty((offsets.shape[1], len(theta), len(scheme)))
        for c, part in enumerate(self.compartments):
            np.matmul(theta[:, part], rows[:, part].T, out=exponents[c])
            if offsets[:, c].any():
                exponents[c] += offsets[:, c]
        return exponents

    def signal(self, theta: np.ndarray, scheme: Scheme) -> np.ndarray:
        """The signal (M, N)."""
        return np.exp(self.exponents(theta, scheme)).sum(axis=0)

    def jacobian(self, theta: np.ndarray, scheme: Scheme) -> np.ndarray:
        """The signal's derivatives (M, N, P)."""
        amplitudes = np.exp(self.exponents(theta, scheme)).transpose(1, 2, 0)
        return amplitudes[:, :, self.owner] * self.rows(scheme)

    def null_space(self, scheme: Scheme) -> np.ndarray:
        """An orthonormal basis (P, k) of what `scheme` leaves undetermined."""
        return self._resolved(scheme)[1]

    def _resolved(self, scheme: Scheme) -> tuple[Scheme, np.ndarray]:
        """`scheme` without the differences that are only jitter, and its null space."""
        null = self._exact_null_space(scheme.nominal)
        jacobian = self._typical_jacobian
        if scheme.jitter_counts or beats_jitter(jacobian, self.degrees, scheme, null):
            return scheme.nominal, null
        repeats = as_repeats(scheme, self.n_axes)
        wider = self._exact_null_space(repeats)
        return repeats, wider if wider.shape[1] > null.shape[1] else null

    def _typical_jacobian(self, scheme: Scheme) -> np.ndarray:
        """The signal's derivatives (N, P) in isotropic tissue of MD 0.8 and MK 0.75."""
        exponents = self.offsets(scheme).copy()
        exponents[:, 0] += -0.8 * scheme.b + 0.08 * scheme.b**2
        return self.rows(scheme) * np.exp(exponents)[:, self.owner]

    def _identified(self, scheme: Scheme) -> tuple[slice, np.ndarray]:
        """The parameters whose rank decides, and the matrix that has that rank."""
        first = self.compartments[0]
        return first, self.rows(scheme)[:, first]

    def _exact_null_space(self, scheme: Scheme) -> np.ndarray:
        part, rows = self._identified(scheme)
        scale = (scheme.b_max or 1.0) ** self.degrees[part]
        _, values, vectors = np.linalg.svd(np.linalg.qr(rows / scale, mode="r"))
        rank = np.count_nonzero(values > _RANK_TOLERANCE * values[0])
        basis = np.zeros((self.n_params, len(scale) - rank))
        basis[part] = np.linalg.qr((vectors[rank:] / scale).T)[0]
        return basis

    def predict(self, theta: np.ndarray, gtab: GradientTable) -> np.ndarray:
        """The signal (M, N) for a user's table."""
        scheme = Scheme.from_gtab(gtab)
        self.check_shapes(scheme)
        return self.signal(theta, scheme)

    def metric_names(self, names: Sequence[str]) -> tuple[str, ...]:
        """Check a user's list of metrics."""
        listed = [names] if isinstance(names, str) else list(names)
        if not listed:
            raise ValueError(f"name at least one metric of {', '.join(self.metrics)}")
        checked = (choice(f"{self.name} metric", name, self.metrics) for name in listed)
        return tuple(dict.fromkeys(checked))

    def usable_metrics(
        self, scheme: Scheme, names: Sequence[str] | None = None
    ) -> Sequence[str]:
        """Check that `scheme` determines the model and `names` (by default, any)."""
        self.check(scheme)
        determined = self.determined_metrics(scheme)
        names = determined if names is None else self.metric_names(names)
        missing = [name for name in names if name not in determined]
        if missing:
            raise undetermined(missing, scheme)
        return names

    def determined_metrics(self, scheme: Scheme) -> list[str]:
        """The metrics that a scheme which passes `check` determines."""
        return list(self.metrics)

    def check(self, scheme: Scheme) -> None:
        """Refuse a scheme that does not determine the model, naming the cure."""
        self.check_shapes(scheme)
        fault = self._shortfall(scheme)
        if fault:
            raise ValueError(f"the table does not determine {self.label}: {fault}")

    def check_precision(self, scheme: Scheme) -> None:
        """`check`, and refuse a scheme whose fit is only noise at any usual SNR."""
        self.check(scheme)
        gain = 0 if scheme.jitter_counts else noise_gain(self._typical_jacobian, scheme)
        if gain > _MOST_GAIN:
            raise ValueError(
                f"the table does not determine {self.label}: a fit would amplify the "
                f"noise {gain:.0f} times, where ordinary tables give less than 1; "
                "spread its directions over the sphere, and its b-values from 0"
            )

    def check_shapes(self, scheme: Scheme) -> None:
        if scheme.is_trace:
            raise ValueError(f"{self.label} needs directions, but {ONLY_TRACES}")
        if not scheme.is_linear:
            raise ValueError(
                f"{self.label} needs linear encoding, but the table has planar or "
                "spherical b-tensors; leave those volumes out, or use QTI"
            )

    def _shortfall(self, scheme: Scheme) -> str | None:
        resolved, null = self._resolved(scheme)
        n_b, n_axes = len(np.unique(resolved.b)), _count_axes(resolved)
        if n_b < self.n_b_values:
            return (
                f"it has {counted(n_b, 'distinct b-value')}, and at least "
                f"{self.n_b_values} are needed, counting b=0"
                f"{_jitter_in_b(scheme, resolved)}; add a shell"
            )
        if max(n_axes, 1) < self.n_axes:
            merged = n_axes < _count_axes(scheme.nominal)
            return (
                f"it has {n_axes} distinct directions, and at least {self.n_axes} are "
                "needed"
                + (" (those a few degrees apart count as one)" if merged else "")
            )
        if len(scheme) < self.n_params:
            return f"it has {len(scheme)} volumes for {self.n_params} parameters"
        missing = null.shape[1]
        if missing:
            return (
                f"its rank is {self.n_params - missing} of {self.n_params}; "
                "give each shell at least 6 well-spread directions"
            )
        return None


def _count_axes(scheme: Scheme) -> int:
    return len(np.unique(scheme.directions[scheme.directions.any(axis=1)], axis=0))


def _jitter_in_b(scheme: Scheme, resolved: Scheme) -> str:
    """A remark on the first shell whose b-values differ visibly, if there is one."""
    for level in np.unique(resolved.b[resolved.weighted]):
        b = scheme.b[resolved.b == level] / scheme.unit
        if b.max() > 1.02 * b.min():
            return f" (b from {b.min():.4g} to {b.max():.4g} is one shell)"
    return ""


class Undetermined(ValueError):
    """A table determines the model's main terms, but not some metric."""


def undetermined(names: Sequence[str], scheme: Scheme) -> Undetermined:
    shapes = {shape_name(d) for d in scheme.shape_levels()[scheme.weighted]}
    cure = (
        f"it has one b-tensor shape ({shapes.pop()}); add volumes of another"
        if len(shapes) == 1
        else "give each shape two b-values, and at least 15 directions if not spherical"
    )
    listed = ", ".join("ufa (µFA)" if name == "ufa" else name for name in names)
    return Undetermined(f"the table does not determine {listed}: {cure}")


def complex_step(
    function: Callable[[np.ndarray], np.ndarray], theta: np.ndarray
) -> Metric:
    """An analytic function of (..., P), and its gradient, exact to rounding."""
    step = 1e-30
    shifted = function(theta[:, None, :] + 1j * step * np.eye(theta.shape[1]))
    return shifted[:, 0].real, shifted.imag / step
