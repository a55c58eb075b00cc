"""What a study asks, and the size of the t-test that answers it."""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

_MOST_SUBJECTS = 10**7


@dataclass(frozen=True)
class Question:
    """The arguments of `power` that describe the study, checked."""

    effect: float
    between_subjects: float
    between_visits: float
    region_voxels: float
    alpha: float
    power: float
    paired: bool
    overhead: float

    def __post_init__(self) -> None:
        share = "a share of the true metric, such as 0.05 for 5%"
        rules = {
            "effect": (0 < abs(self.effect) <= 1, share),
            "between_subjects": (0 <= self.between_subjects < 1, share),
            "between_visits": (0 <= self.between_visits < 1, share),
            "region_voxels": (1 <= self.region_voxels < np.inf, "at least 1"),
            "alpha": (1e-12 <= self.alpha <= 0.5, "above 0, and at most 0.5"),
            "power": (self.alpha < self.power <= 0.9999, "between alpha and 1"),
            "overhead": (0 <= self.overhead < np.inf, "0 minutes or more"),
        }
        for name, (holds, rule) in rules.items():
            if not holds:
                raise ValueError(f"{name} must be {rule}, not {getattr(self, name):g}")

    def power_of(self, n: int, noise: float) -> float:
        """For `n` in each group, or `n` pairs; `noise` is a share of the metric."""
        from scipy import stats

        people = 0 if self.paired else self.between_subjects
        error = np.sqrt(2 / n * (people**2 + self.between_visits**2 + noise**2))
        degrees = (n - 1) * (1 if self.paired else 2)
        shift = min(abs(self.effect) / max(error, 1e-12), 1e3)
        limit = stats.t.isf(self.alpha / 2, degrees)
        return float(np.nansum(stats.nct.sf(limit, degrees, [shift, -shift])))

    def subjects(self, noise: float) -> int:
        """The fewest that reach the `power`."""
        if self.power_of(_MOST_SUBJECTS, noise) < self.power:
            raise ValueError("this effect would take over ten million subjects")
        sizes = range(2, _MOST_SUBJECTS)
        return 2 + bisect_left(sizes, self.power, key=lambda n: self.power_of(n, noise))
