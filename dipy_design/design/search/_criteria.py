"""What a design minimises: a function of each sample's Fisher matrix.

Every criterion is convex in the volumes' weights and falls as 1 / N, so a ratio
of two values is a ratio of scan times.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dipy_design.core._validation import choice
from dipy_design.signals._base import SignalModel
from dipy_design.signals._fisher import invert

CRITERIA = ("metrics", "trace", "determinant")


@dataclass(frozen=True, eq=False)
class Criterion:
    """The mean over samples of ``sum(g' inv(F) g)`` for `gradients` (M, K, P).

    With K = 0, it is ``exp(-mean(log det F) / P)``.
    """

    name: str
    gradients: np.ndarray
    #: The metrics that it sums; empty if it needs every parameter.
    metrics: tuple[str, ...] = ()

    def value(self, matrices: np.ndarray) -> float:
        """The criterion; infinite if any matrix is singular."""
        return self.slope(matrices)[0]

    def slope(self, matrices: np.ndarray) -> tuple[float, np.ndarray]:
        """The criterion, and minus its derivatives (M, P, P) by the matrices."""
        inverses, log_dets = invert(matrices)
        count, n, _ = matrices.shape
        if np.isnan(log_dets).any():
            return np.inf, np.zeros_like(matrices)
        if not self.gradients.size:
            value = float(np.exp(-log_dets.mean() / n))
            return value, inverses * (value / (n * count))
        solved = self.gradients @ inverses
        value = float(np.vdot(solved, self.gradients)) / count
        return value, np.ascontiguousarray(solved.transpose(0, 2, 1) / count) @ solved


def make_criterion(
    kind: str, metrics: Sequence[str] | None, model: SignalModel, theta: np.ndarray
) -> Criterion:
    """One of CRITERIA. Several metrics are summed as relative variances."""
    kind = choice("criterion", kind, CRITERIA)
    if kind != "metrics":
        if metrics is not None:
            raise ValueError(
                f"the {kind} criterion takes no metrics; give one or other"
            )
        if kind == "trace":
            return Criterion("trace of the CRLB", model.parameter_gradients(theta))
        return Criterion("determinant of the CRLB", np.empty((len(theta), 0, 0)))
    names = model.metric_names(model.defaults.metrics if metrics is None else metrics)
    gradients = []
    for name in names:
        values, gradient = model.metric(name, theta)
        if not np.isfinite(gradient).all():
            raise ValueError(
                f"{name} has no gradient in some samples of this tissue, "
                "so it has no CRLB; choose another metric or tissue"
            )
        if len(names) > 1:
            gradient = (
                gradient / np.maximum(np.abs(values), model.metrics[name])[:, None]
            )
        gradients.append(gradient)
    label = "mean CRLB of " if len(names) == 1 else "mean relative CRLB of "
    return Criterion(label + " + ".join(names), np.stack(gradients, axis=1), names)
