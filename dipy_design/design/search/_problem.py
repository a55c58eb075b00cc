"""One design problem, as the shell optimiser, the annealer and the bound see it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dipy_design.core._scheme import SHAPE_TOLERANCE, Scheme
from dipy_design.core._sphere import spiral_directions
from dipy_design.design.search._criteria import Criterion
from dipy_design.signals._base import SignalModel
from dipy_design.signals._fisher import Information, Means, Volumes

#: A volume this far (ms/µm²) above a goal's limit still counts as within it.
_LIMIT_SLACK = 0.01


@dataclass(frozen=True, eq=False)
class Goal:
    """One model's criterion, and its `weight` in a sum over models.

    In a protocol that it shares, a model is fitted only to the volumes that suit it:
    up to `b_limit` (ms/µm²), and if `linear_only` those of linear encoding.
    """

    information: Information
    criterion: Criterion
    weight: float = 1.0
    b_limit: float = np.inf
    linear_only: bool = False

    @property
    def model(self) -> SignalModel:
        return self.information.model

    def uses(self, scheme: Scheme) -> np.ndarray:
        """True for each volume to which the model is fitted."""
        used = scheme.b <= self.b_limit + _LIMIT_SLACK
        if self.linear_only:
            used &= ~scheme.weighted | (scheme.b_delta > 1 - SHAPE_TOLERANCE)
        return used

    def part(self, scheme: Scheme) -> Scheme:
        """The volumes to which the model is fitted."""
        used = self.uses(scheme)
        return scheme if used.all() else scheme[used]

    def volumes(self, scheme: Scheme) -> Volumes:
        """`Information.volumes`, with no information in those that are not used."""
        volumes, unused = self.information.volumes(scheme), ~self.uses(scheme)
        for products in volumes.products:
            products[unused] = 0
        return volumes

    def value(self, scheme: Scheme) -> float:
        """The criterion of a whole scheme, which must determine all that it needs."""
        model, criterion, scheme = self.model, self.criterion, self.part(scheme)
        model.usable_metrics(scheme, criterion.metrics or None)
        if not criterion.metrics and model.null_space(scheme).size:
            raise ValueError(
                f"the {criterion.name} needs every parameter, and the table does not "
                "determine them all; use linear and planar shapes, or name metrics"
            )
        value = criterion.value(complete_matrices(self.information, scheme))
        if not np.isfinite(value):
            raise singular(model)
        return value


@dataclass(frozen=True, eq=False)
class Slope:
    """A design's criterion, and minus its derivatives by each goal's matrices."""

    problem: Problem
    value: float
    forms: list[np.ndarray]

    @cached_property
    def _compressed(self) -> list[list[np.ndarray]]:
        pairs = zip(self.problem.goals, self.forms, strict=True)
        return [goal.information.compress(forms) for goal, forms in pairs]

    def of(self, volumes: Sequence[Volumes | Means]) -> np.ndarray:
        """The sensitivity: the criterion's fall for each added volume."""
        parts = zip(self.problem.goals, volumes, self._compressed, strict=True)
        return np.sum([goal.information.contract(v, f) for goal, v, f in parts], axis=0)

    @property
    def of_fixed(self) -> float:
        """The summed sensitivity of the fixed volumes."""
        return float(sum(map(np.vdot, self.forms, self.problem.fixed_matrices)))


@dataclass(frozen=True, eq=False)
class Problem:
    """Place `n_free` volumes, with b in a range (ms/µm²), around `fixed` ones.

    The criterion is the weighted sum of the `goals`. Lists have one entry for each.
    """

    goals: tuple[Goal, ...]
    fixed: Scheme
    n_free: int
    b_min: float
    b_max: float
    shapes: tuple[float, ...]
    #: Searches add this share of an even design's information, so that a singular
    #: scheme has a large, finite criterion from which they can climb out.
    even_share: float = 1e-7
    #: If it is given, every shell is whole averages of the same so many directions.
    n_directions: int | None = None

    @property
    def information(self) -> Information:
        """That of the first goal, which is the main one."""
        return self.goals[0].information

    @property
    def criterion(self) -> Criterion:
        """That of the first goal."""
        return self.goals[0].criterion

    @property
    def b_limits(self) -> list[float]:
        """The b-values within the range above which a goal uses no volume."""
        return [g.b_limit for g in self.goals if self.b_min < g.b_limit < self.b_max]

    def grid(self, n_b: int, directions: np.ndarray) -> tuple[Scheme, np.ndarray]:
        """Shells over the whole range, and each volume's shell."""
        levels = np.union1d(np.linspace(self.b_min, self.b_max, n_b), self.b_limits)
        shells = [
            Scheme.of(b, directions if b > 0 and shape else directions[:1], shape)
            for shape in self.shapes
            for b in levels
            if b > 0 or shape == self.shapes[0]
        ]
        labels = np.repeat(np.arange(len(shells)), [len(shell) for shell in shells])
        return Scheme.join(*shells), labels

    def enough_axes(self, n: int) -> int:
        """`n`, or more if a shell of `n` axes would not determine the models well."""
        return max(n, *(3 * goal.model.n_axes // 2 for goal in self.goals))

    def coarse_grid(self) -> tuple[Scheme, np.ndarray]:
        """A small `grid` that determines all that the range and the shapes can."""
        return self.grid(5, spiral_directions(self.enough_axes(24)))

    @cached_property
    def fixed_matrices(self) -> list[np.ndarray]:
        return [goal.information.of(goal.part(self.fixed)) for goal in self.goals]

    @cached_property
    def base(self) -> list[np.ndarray]:
        """The information that a search starts from: fixed volumes and `even_share`."""
        scheme, labels = self.coarse_grid()
        counts = self.n_free / (np.bincount(labels)[labels] * (labels.max() + 1))
        base = []
        for goal, fixed in zip(self.goals, self.fixed_matrices, strict=True):
            even = goal.information.matrices(goal.volumes(scheme), counts)
            null = goal.model.null_space(goal.part(Scheme.join(scheme, self.fixed)))
            base.append(fixed + self.even_share * even + null @ null.T)
        return base

    def volumes(self, scheme: Scheme) -> list[Volumes]:
        return [goal.volumes(scheme) for goal in self.goals]

    def slope(
        self, volumes: Sequence[Volumes | Means], counts: np.ndarray | float = 1.0
    ) -> Slope:
        """The criterion and its slope, of the base and these volumes."""
        total, slopes = 0.0, []
        for goal, base, own in zip(self.goals, self.base, volumes, strict=True):
            matrices = goal.information.matrices(own, counts)
            matrices += base
            value, forms = goal.criterion.slope(matrices)
            forms *= goal.weight
            total += goal.weight * value
            slopes.append(forms)
        return Slope(self, total, slopes)

    def value(self, scheme: Scheme, counts: np.ndarray | float = 1.0) -> float:
        """The criterion of the base and these volumes."""
        return self.slope(self.volumes(scheme), counts).value

    def exact_value(self, scheme: Scheme) -> float:
        """The criterion of a whole scheme, which must determine all that it needs."""
        return sum(goal.weight * goal.value(scheme) for goal in self.goals)


def complete_matrices(information: Information, scheme: Scheme) -> np.ndarray:
    """Fisher matrices whose inverses are right for all that `scheme` determines."""
    null = information.model.null_space(scheme)
    return information.of(scheme) + information.noise[0] ** 2 * null @ null.T


def singular(model: SignalModel) -> ValueError:
    return ValueError(
        f"the table does not determine {model.label} in this tissue: "
        "its signal is lost in the noise, or its shells are too close together"
    )
