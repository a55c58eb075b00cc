"""Fisher information, a sum over volumes of ``w j j'``, for any signal model."""

from functools import cache
from typing import NamedTuple

import numpy as np

from dipy_design._ext import fisher, lanes
from dipy_design.core._panels import Products, distinct_products
from dipy_design.core._rician import NOISE_MODELS, SERIES_CENTRE, information_series
from dipy_design.core._scheme import Scheme
from dipy_design.core._sphere import unit_vectors
from dipy_design.core._validation import choice, positive
from dipy_design.signals._base import SignalModel

#: In µm²/ms.
_FLUID_DIFFUSIVITY = 3.0


class Volumes(NamedTuple):
    """Volumes prepared for one set of samples; one entry for each compartment pair."""

    weights: list[np.ndarray]  # (M, N)
    products: list[np.ndarray]  # (N, U)


class Means(NamedTuple):
    """The mean information of each of G groups of volumes; one entry for each pair.

    It stands for `Volumes` where the groups stay whole, and is faster to sum.
    """

    moments: list[np.ndarray]  # (G, M, U)

    @classmethod
    def of(cls, volumes: Volumes, labels: np.ndarray) -> "Means":
        """From `volumes`, and each one's group (N,)."""
        groups = [np.flatnonzero(labels == k) for k in range(labels.max() + 1)]
        return cls(
            [
                np.array([w[:, group] @ x[group] / len(group) for group in groups])
                for w, x in zip(*volumes, strict=True)
            ]
        )


@cache
def jacobian_products(model: SignalModel) -> Products:
    """The distinct products in ``j j'``, found on random Jacobians."""
    rng = np.random.default_rng(0)
    roots = rng.standard_normal((64, 3, 3))
    btens = roots @ roots.transpose(0, 2, 1) / 9
    b = np.trace(btens, axis1=1, axis2=2)
    probe = Scheme(b, unit_vectors(roots[:, 0]), np.ones(64), exact_btens=btens)
    amplitudes = rng.uniform(1, 2, (64, len(model.compartments)))
    return distinct_products(model.rows(probe) * amplitudes[:, model.owner])


@cache
def _layout(model: SignalModel) -> list[tuple[int, int, np.ndarray, np.ndarray]]:
    """For each compartment pair: its products, and their map into the matrix."""
    products, n = jacobian_products(model), model.n_params
    row, column = np.tril_indices(n)
    spread = np.zeros((len(products.left), n, n))
    spread[products.index, row, column] = products.factor
    spread[products.index, column, row] = products.factor
    pairs = model.owner[np.column_stack([products.left, products.right])]
    layout = []
    for pair in np.unique(pairs, axis=0):
        members = np.flatnonzero((pairs == pair).all(axis=1))
        layout.append((pair[0], pair[1], members, spread[members].reshape(-1, n * n)))
    return layout


def falling_exponents(
    model: SignalModel, theta: np.ndarray, scheme: Scheme, b_falls: float
) -> np.ndarray:
    """`model.exponents`, but above `b_falls` none rises again from its lowest point.

    With kurtosis, an exponent is a parabola in b. Tissue does not follow it upwards.
    """
    exponents, beyond = model.exponents(theta, scheme), scheme.b > b_falls
    if not beyond.any():
        return exponents
    rows = model.rows(scheme[beyond])
    for c in np.unique(model.owner[model.degrees == 2]):
        linear, square = (
            theta @ (rows * ((model.degrees == k) & (model.owner == c))).T
            for k in (1, 2)
        )
        slope = np.maximum(linear + 2 * square, 0)
        exponents[c][:, beyond] -= slope**2 / (4 * np.maximum(square, 1e-12))
    return exponents


def relative_sigma(scheme: Scheme, b0_scatter: float) -> np.ndarray:
    """Each volume's scatter (N,) in sigmas, if that of b=0 is `b0_scatter`.

    The excess comes from moving fluid, so it fades with b as free water does.
    """
    fluid = np.exp(-_FLUID_DIFFUSIVITY * scheme.b * scheme.weighted)
    return np.sqrt(1 + (b0_scatter**2 - 1) * fluid**2)


class Information:
    """The information that volumes give about samples `theta` (M, P) with S0 = 1.

    `b_falls` is that of `falling_exponents`, and `b0_scatter` of `relative_sigma`.
    """

    def __init__(
        self,
        model: SignalModel,
        theta: np.ndarray,
        snr: float,
        noise: str,
        *,
        b_falls: float = np.inf,
        b0_scatter: float = 1.0,
    ) -> None:
        self.model, self.b_falls, self.b0_scatter = model, b_falls, b0_scatter
        self.theta = np.ascontiguousarray(theta)
        series = information_series(choice("noise model", noise, NOISE_MODELS))
        #: The kernels' description of the noise.
        self.noise = (positive("snr", snr), SERIES_CENTRE, series)
        self._layout = _layout(model)
        self._spread = np.vstack([entry[3] for entry in self._layout])
        # Each element of a matrix is a multiple of one product.
        self._source = np.abs(self._spread).argmax(axis=0)
        self._factor = self._spread.sum(axis=0)
        self._edges = np.cumsum([len(entry[2]) for entry in self._layout])[:-1]

    def offsets(self, scheme: Scheme) -> np.ndarray:
        """The model's offsets, lowered where a volume scatters more than sigma."""
        excess = np.log(relative_sigma(scheme, self.b0_scatter))
        return self.model.offsets(scheme) - excess[:, None]

    def volumes(self, scheme: Scheme) -> Volumes:
        amplitudes = falling_exponents(self.model, self.theta, scheme, self.b_falls)
        if self.b0_scatter != 1:
            amplitudes -= np.log(relative_sigma(scheme, self.b0_scatter))
        fisher.weighted_amplitudes(amplitudes.reshape(len(amplitudes), -1), *self.noise)
        products = jacobian_products(self.model).of(self.model.rows(scheme))
        return Volumes(
            [amplitudes[c] * amplitudes[d] for c, d, _, _ in self._layout],
            [products[:, members] for _, _, members, _ in self._layout],
        )

    def matrices(
        self, volumes: Volumes | Means, counts: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """Fisher matrices (M, P, P), with each volume taken `counts` times."""
        counts = np.reshape(counts, (-1, 1))
        if isinstance(volumes, Means):
            parts = [np.tensordot(counts[:, 0], one, 1) for one in volumes.moments]
        else:
            parts = [w @ (counts * x) for w, x in zip(*volumes, strict=True)]
        matrices, n = np.hstack(parts).take(self._source, axis=1), self.model.n_params
        matrices *= self._factor
        return matrices.reshape(-1, n, n)

    def of(self, scheme: Scheme) -> np.ndarray:
        """Fisher matrices (M, P, P) of a scheme."""
        return self.matrices(self.volumes(scheme))

    def compress(self, forms: np.ndarray) -> list[np.ndarray]:
        """Prepare symmetric `forms` (M, P, P) for `contract`."""
        return np.hsplit(forms.reshape(len(forms), -1) @ self._spread.T, self._edges)

    def contract(self, volumes: Volumes | Means, forms: list[np.ndarray]) -> np.ndarray:
        """For each volume, the sum over samples of ``w j' form j``."""
        if isinstance(volumes, Means):
            pairs = zip(volumes.moments, forms, strict=True)
            return np.sum([np.tensordot(one, a, 2) for one, a in pairs], axis=0)
        parts = zip(*volumes, forms, strict=True)
        return np.sum([np.einsum("nu,nu->n", w.T @ a, x) for w, x, a in parts], axis=0)


def invert(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Inverses and log-determinants of (M, P, P); NaN where one is singular."""
    inverses, log_dets = np.array(matrices, order="C"), np.empty(len(matrices))
    lanes.invert_positive(inverses, log_dets, 1e-13)
    return inverses, log_dets
