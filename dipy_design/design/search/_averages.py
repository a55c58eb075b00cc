"""From a plan of shells to whole averages of a few directions, as body scans run."""

from dataclasses import replace
from itertools import permutations

import numpy as np

from dipy_design.core._scheme import Scheme
from dipy_design.core._sphere import even_directions
from dipy_design.design.search._problem import Problem
from dipy_design.design.search._shell_plan import Plan, refine
from dipy_design.design.search._shells import CONSOLE_STEP, whole_counts


def in_averages(problem: Problem, plan: Plan, *, hold_counts: bool = False) -> Scheme:
    """The free volumes. Those that make no whole average are b=0."""
    size = problem.n_directions or 1
    axes = np.eye(3)[:size] if size <= 3 else even_directions(size)
    if not (plan.b == 0).any():
        plan = Plan(np.r_[0, plan.b], np.r_[1, plan.b_delta], np.r_[0, plan.counts])
    least, b0 = 1 * (plan.b > 0), plan.b == 0
    total, rest = divmod(problem.n_free, size)
    if total < least.sum():
        raise ValueError(
            f"{least.sum()} weighted shells of {size} directions need more volumes"
        )

    def placed(b: np.ndarray, counts: np.ndarray) -> Scheme:
        shells = zip(b, counts.astype(int), strict=True)
        own = [np.resize(axes, (count, 3)) * (level > 0) for level, count in shells]
        return replace(plan, b=b).scheme(own)[0]

    def tuned(counts: np.ndarray) -> tuple[float, Scheme]:
        """With the best b-values that can be typed in."""
        b = refine(problem, replace(plan, counts=counts), hold_counts=True).b
        b = np.clip(CONSOLE_STEP * np.round(b / CONSOLE_STEP), problem.b_min, None)
        scheme = placed(np.where(b0, 0, b.round(9)), counts)
        return problem.value(scheme), scheme

    if hold_counts:
        if np.any(plan.counts[~b0] % size):
            raise ValueError(f"a weighted shell's size must be a multiple of {size}")
        return tuned(plan.counts)[1]
    spare = np.maximum(plan.counts / size - least, 0) + 1e-9 * least
    averages, one = least + whole_counts(spare, total - least.sum()), np.eye(len(b0))
    best = tuned(size * averages + rest * b0)
    while True:  # move single averages while that pays
        trades = [
            averages - one[giver] + one[taker]
            for giver, taker in permutations(range(len(b0)), 2)
            if averages[giver] > least[giver] and not (b0[taker] and problem.b_min)
        ]
        found = [tuned(size * trade + rest * b0) for trade in trades]
        k = min(range(len(found)), key=lambda k: found[k][0], default=None)
        if k is None or found[k][0] > 0.999 * best[0]:
            return best[1]
        averages, best = trades[k], found[k]
