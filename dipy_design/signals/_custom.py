"""A user's own signal model, and its translation for the shared design code."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_design.core._scheme import S_PER_MM2, Scheme
from dipy_design.core._sphere import spiral_directions
from dipy_design.core._validation import positive, whole
from dipy_design.signals._base import Defaults, Metric, SignalModel

#: The kernels' limits.
_MOST_COMPARTMENTS, _MOST_PARAMS = 4, 48
_MOST_B_VALUES = 12


class CustomModel(ABC):
    """A signal model of your own, for which protocols can be designed and checked.

    The signal is a sum of up to four compartments, each ``exp(columns @ parameters)``,
    under linear encoding. `theta` (M, P) holds the parameters of M samples, one
    compartment after the other. b is in s/mm², and diffusivities are in mm²/s.
    Subclass this, and give an instance to :meth:`TissuePrior.from_model`.

    Attributes
    ----------
    name : str
        For messages.
    metrics : mapping of str to float
        Each metric's name, and the least size by which a relative error divides. A
        design aims for all of them unless it is told otherwise.
    diffusivities : sequence of str
        The metrics that are in mm²/s. They follow a table that has another unit.
    n_volumes : int
        The default length of a protocol.
    b_max : float
        Its default highest b.
    """

    name: str = "custom"
    metrics: Mapping[str, float] = {}
    diffusivities: Sequence[str] = ()
    n_volumes: int = 60
    b_max: float = 1000.0

    @abstractmethod
    def columns(self, b: np.ndarray, directions: np.ndarray) -> Sequence[np.ndarray]:
        """Each compartment's design matrix.

        Parameters
        ----------
        b : ndarray (N,)
            b-values.
        directions : ndarray (N, 3)
            Unit vectors; zero at b=0.

        Returns
        -------
        sequence of ndarray (N, n_parameters)
            The first column is 1, for the logarithm of the compartment's amplitude.
            Those in proportion to b follow, and then any in proportion to b².
        """

    @abstractmethod
    def metric(self, name: str, theta: np.ndarray) -> np.ndarray:
        """One of `metrics`, which must be smooth in the parameters.

        Parameters
        ----------
        name : str
            The metric.
        theta : ndarray (M, P)
            Parameters.

        Returns
        -------
        ndarray (M,)
        """

    @abstractmethod
    def tissue(self, n_samples: int, rng: np.random.Generator) -> np.ndarray:
        """Samples of the tissue. If it is anisotropic, turn them at random.

        Parameters
        ----------
        n_samples : int
            M.
        rng : numpy.random.Generator
            The source of random numbers.

        Returns
        -------
        ndarray (M, P)
            Parameters whose signal is 1 at b=0.
        """

    def fit(self, gtab: GradientTable, data: np.ndarray) -> np.ndarray:
        """The estimator, which only :func:`simulate` and :func:`choose_b_max` need.

        Parameters
        ----------
        gtab : GradientTable
            N volumes.
        data : ndarray (M, N)
            Noisy signals whose S0 is 1.

        Returns
        -------
        ndarray (M, P)
            Parameters.
        """
        raise ValueError(f"{self.name} has no fit; define one, or give an estimator")


class Custom(SignalModel):
    """A `CustomModel` in the kernels' units, checked on samples of its tissue."""

    def __init__(self, own: CustomModel, samples: np.ndarray) -> None:
        if not own.metrics or not set(own.diffusivities) <= set(own.metrics):
            raise ValueError(
                f"{own.name} needs metrics, and its diffusivities must be among them"
            )
        self.own = own
        self.name = self.label = own.name
        self.diffusivities = tuple(own.diffusivities)
        self.metrics = {
            name: positive(f"the least size of {name}", size) / self.unit(name)
            for name, size in own.metrics.items()
        }
        self.defaults = Defaults(
            tuple(own.metrics),
            whole("n_volumes", own.n_volumes, 1),
            positive("b_max", own.b_max) * S_PER_MM2,
            b_repair=np.inf,
        )
        self._degrees = _degrees(own)
        #: The user's parameters, over those of the kernels.
        self._scale = S_PER_MM2**self._degrees
        self.theta = self._checked(samples, "tissue") / self._scale
        b0 = Scheme.of(0, np.zeros(3))
        if not np.allclose(self.signal(self.theta, b0), 1, atol=1e-3):
            raise ValueError(f"the tissue of {own.name} must have a signal of 1 at b=0")
        self.n_b_values = self._fewest_b_values()

    @property
    def degrees(self) -> np.ndarray:
        return self._degrees

    @property
    def n_axes(self) -> int:
        shell = self.rows(Scheme.of(1, spiral_directions(200)))
        return int(max(np.linalg.matrix_rank(shell[:, c]) for c in self.compartments))

    def rows(self, scheme: Scheme) -> np.ndarray:
        columns = self.own.columns(scheme.b / S_PER_MM2, scheme.directions)
        return np.hstack(columns) * self._scale

    def offsets(self, scheme: Scheme) -> np.ndarray:
        return np.zeros((len(scheme), len(self.compartments)))

    def metric(self, name: str, theta: np.ndarray) -> Metric:
        def value(theta: np.ndarray) -> np.ndarray:
            found = np.asarray(self.own.metric(name, theta * self._scale), dtype=float)
            if found.shape != (len(theta),):
                raise ValueError(f"{name} of {self.name} must be one value a sample")
            return found / self.unit(name)

        step = 1e-5  # in the kernels' units, parameters are of the order of 1
        slopes = [
            (value(theta + shift) - value(theta - shift)) / (2 * step)
            for shift in step * np.eye(self.n_params)
        ]
        return value(theta), np.column_stack(slopes)

    def rotate(self, theta: np.ndarray, rotations: np.ndarray) -> np.ndarray:
        return theta

    def estimate(self, scheme: Scheme, data: np.ndarray) -> np.ndarray:
        found = self._checked(self.own.fit(scheme.to_gtab(), data), "fit")
        if len(found) != len(data):
            raise ValueError(f"the fit of {self.name} must give a row for each voxel")
        return found / self._scale

    def _checked(self, theta: np.ndarray, source: str) -> np.ndarray:
        theta = np.asarray(theta, dtype=float)
        if theta.shape[1:] != (self.n_params,) or not np.isfinite(theta).all():
            raise ValueError(
                f"the {source} of {self.name} must give finite parameters of shape "
                f"(M, {self.n_params}); their shape is {theta.shape}"
            )
        return theta

    def _resolved(self, scheme: Scheme) -> tuple[Scheme, np.ndarray]:
        # The built-in models' test for jitter assumes living brain.
        return scheme.nominal, self._exact_null_space(scheme.nominal)

    def _identified(self, scheme: Scheme) -> tuple[slice, np.ndarray]:
        return slice(None), self.jacobian(self.theta[:1], scheme)[0]

    def _fewest_b_values(self) -> int:
        axes = spiral_directions(2 * self.n_axes)
        for count in range(2, _MOST_B_VALUES + 1):
            b = self.defaults.b_max * np.linspace(0, 1, count) ** 2
            probe = Scheme.join(*(Scheme.of(level, axes) for level in b))
            if not self._exact_null_space(probe).size:
                return count
        raise ValueError(
            f"no protocol up to b = {self.own.b_max:g} determines {self.name}: some "
            "of its parameters have the same effect in this tissue"
        )


def _degrees(own: CustomModel) -> np.ndarray:
    """The power of b in each column, from what doubling b does to it."""
    b, axes = np.full(20, 500.0), spiral_directions(20)
    found = []
    for low, high in zip(own.columns(b, axes), own.columns(2 * b, axes), strict=True):
        low, high = np.asarray(low), np.asarray(high)
        if low.ndim != 2 or len(low) != len(b):
            raise ValueError(f"the columns of {own.name} must be matrices of N rows")
        degrees = [
            next((k for k in range(3) if np.allclose(y, 2**k * x)), -1)
            for x, y in zip(low.T, high.T, strict=True)
        ]
        in_order = degrees == sorted(degrees) and degrees.count(0) == 1
        if not (in_order and degrees[0] == 0 and np.all(low[:, 0] == 1)):
            raise ValueError(
                f"each compartment of {own.name} needs a column of 1, then those in "
                "proportion to b, then any in proportion to b²"
            )
        found += degrees
    if not 1 <= found.count(0) <= _MOST_COMPARTMENTS or len(found) > _MOST_PARAMS:
        raise ValueError(
            f"a model has 1 to {_MOST_COMPARTMENTS} compartments, and at most "
            f"{_MOST_PARAMS} parameters"
        )
    return np.array(found)
