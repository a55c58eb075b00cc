"""Q-space trajectory imaging: log S0, the mean tensor and its covariance.

The order is DIPY's. ``log S = log S0 - B:D + (B x B):C / 2``.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from dipy_design.core._scheme import Scheme
from dipy_design.core._sphere import even_directions, quadrature
from dipy_design.signals import _tensors as tensors
from dipy_design.signals import _voigt as voigt
from dipy_design.signals._base import (
    Cone,
    Constraints,
    Defaults,
    Metric,
    SignalModel,
    complex_step,
)
from dipy_design.signals._dki import N_CONSTRAINT_AXES, Dki
from dipy_design.signals._tissue import Tissue

D, C = slice(1, 7), slice(7, 28)
_MEAN = np.array([1, 1, 1, 0, 0, 0]) / 3
CONSTRAINTS = ("d_psd", "c_psd", "d_positive", "c_positive", "decay", "mk_i", "mk_a")


@cache
def e_bulk() -> np.ndarray:
    """The isotropic tensor (21,) that takes C to the variance of the size."""
    return voigt.square(_MEAN)


@cache
def e_shear() -> np.ndarray:
    """The isotropic tensor (21,) that takes C to the variance of the shape."""
    return voigt.pack(np.eye(6) / 3) - e_bulk()


class Invariants(NamedTuple):
    """MD, and the projections of ``D x D`` and C on E_shear and E_bulk."""

    md: np.ndarray
    d_shear: np.ndarray
    c_bulk: np.ndarray
    c_shear: np.ndarray

    @classmethod
    def of(cls, theta: np.ndarray) -> "Invariants":
        d, c = theta[..., D], theta[..., C]
        md = d @ _MEAN
        deviation = d - 3 * _MEAN * md[..., None]
        d_shear = np.einsum("...i,...i", deviation, deviation) / 3
        return cls(md, d_shear, c @ e_bulk(), c @ e_shear())

    @property
    def bulk(self) -> np.ndarray:
        return self.md**2 + self.c_bulk

    @property
    def shear(self) -> np.ndarray:
        return self.d_shear + self.c_shear


#: Each metric as a numerator and a denominator; ROOTS are the square roots of theirs.
RATIOS: dict[str, Callable[[Invariants], tuple[np.ndarray, np.ndarray | float]]] = {
    "md": lambda t: (t.md, 1.0),
    "fa": lambda t: (1.5 * t.d_shear, t.md**2 + t.d_shear),
    "ufa": lambda t: (1.5 * t.shear, t.bulk + t.shear),
    "mk": lambda t: (3 * t.c_bulk + 1.2 * t.c_shear, t.md**2),
    "mk_i": lambda t: (3 * t.c_bulk, t.md**2),
    "mk_a": lambda t: (1.2 * t.c_shear, t.md**2),
    "op": lambda t: (t.d_shear, t.shear),
}
ROOTS = ("fa", "ufa", "op")


@dataclass(frozen=True)
class Qti(SignalModel):
    name = "qti"
    label = "QTI"
    metrics = {
        "md": 0.1, "fa": 0.1, "ufa": 0.1, "mk": 0.3, "mk_i": 0.1, "mk_a": 0.1, "op": 0.1
    }  # fmt: skip
    diffusivities = ("md",)
    defaults = Defaults(
        ("md", "ufa", "mk_i", "mk_a"), 120, 2.0, b_repair=2.0, shapes=(1.0, 0.0, -0.5)
    )
    n_b_values = 3
    citations = ("morez", "poot")

    @property
    def degrees(self) -> np.ndarray:
        return np.repeat([0, 1, 2], [1, 6, 21])

    def rows(self, scheme: Scheme) -> np.ndarray:
        b = voigt.pack(scheme.btens)
        return np.column_stack([np.ones(len(scheme)), -b, voigt.square(b) / 2])

    def metric(self, name: str, theta: np.ndarray) -> Metric:
        def evaluate(theta: np.ndarray) -> np.ndarray:
            ratio = np.divide(*RATIOS[name](Invariants.of(theta)))
            return np.sqrt(ratio) if name in ROOTS else ratio

        return complex_step(evaluate, theta)

    def from_tissue(self, tissue: Tissue) -> np.ndarray:
        mean = voigt.pack(tensors.to_matrix(tissue.diffusion))
        covariance = tissue.need("covariance", self.label)
        return np.column_stack([np.zeros(len(tissue)), mean, covariance])

    def rotate(self, theta: np.ndarray, rotations: np.ndarray) -> np.ndarray:
        turn = voigt.rotation_matrices(rotations)
        mean = (turn @ theta[:, D, None])[..., 0]
        covariance = turn @ voigt.unpack(theta[:, C]) @ turn.transpose(0, 2, 1)
        return np.column_stack([theta[:, 0], mean, voigt.pack(covariance)])

    def repair(self, theta: np.ndarray, b_max: float, floor: float) -> np.ndarray:
        theta = theta.copy()
        mean = tensors.floor_eigenvalues(voigt.unpack(theta[:, D]), floor)
        theta[:, D] = voigt.pack(mean)
        points = quadrature()[0]
        shapes = [Scheme.of(1.0, points, shape) for shape in (1.0, -0.5)]
        rows = self.rows(Scheme.join(*shapes, Scheme.of(1.0, points[:1], 0.0)))
        fall = -theta[:, D] @ rows[:, D].T
        rise = 2 * b_max * theta[:, C] @ rows[:, C].T
        theta[:, C] /= np.maximum(np.max(rise / fall, axis=1), 1)[:, None]
        return theta

    def determined_metrics(self, scheme: Scheme) -> list[str]:
        null = self.null_space(scheme)

        def known(c_row: np.ndarray) -> bool:
            return bool(np.linalg.norm(c_row @ null[C]) < 1e-5)

        names = {"md"} if np.linalg.norm(_MEAN @ null[D]) < 1e-5 else set()
        if names and known(e_bulk()):
            names.add("mk_i")
        if names and known(e_shear()):
            names.add("mk_a")
        if names and known(3 * e_bulk() + 1.2 * e_shear()):
            names.add("mk")
        if np.linalg.norm(null[D]) < 1e-5:
            names.add("fa")
            if "mk_a" in names:
                names.add("op")
            if {"mk_i", "mk_a"} <= names:
                names.add("ufa")
        return [name for name in self.metrics if name in names]

    def check_shapes(self, scheme: Scheme) -> None:
        """QTI takes every shape."""

    def check(self, scheme: Scheme) -> None:
        """Refuse a scheme that does not even determine the mean tensor."""
        if "fa" not in self.determined_metrics(scheme):
            fault = Dki()._shortfall(scheme) or "too few directions in a shell"
            raise ValueError(f"the table does not determine {self.label}: {fault}")

    def constraints(self, names: Collection[str], b_max: float) -> Constraints:
        """The named ones of CONSTRAINTS, all with a bound of 0."""
        dyads = voigt.square(even_directions(N_CONSTRAINT_AXES))
        quartics = voigt.square(dyads)
        blocks = {
            "d_positive": (dyads, 0 * quartics),
            "c_positive": (0 * dyads, quartics),
            "decay": (dyads / b_max, -quartics),
            "mk_i": (np.zeros((1, 6)), 3 * e_bulk()[None]),
            "mk_a": (np.zeros((1, 6)), 1.2 * e_shear()[None]),
        }
        chosen = set(names)
        if "c_psd" in chosen:
            chosen -= {"c_positive", "mk_i", "mk_a"}
        if "d_psd" in chosen or {"c_positive", "decay"} <= chosen:
            chosen -= {"d_positive"}
        parts = [np.hstack(block) for name, block in blocks.items() if name in chosen]
        rows = np.pad(np.vstack([np.empty((0, 27)), *parts]), ((0, 0), (1, 0)))
        cones = []
        for name, size, part in (("d_psd", 3, D), ("c_psd", 6, C)):
            if name in chosen:
                index, scale = voigt.matrix_layout(size)
                lower = np.tril_indices(size)
                cones.append(Cone(part.start + index[lower], scale[lower]))
        return Constraints(rows, np.zeros(len(rows)), tuple(cones))
