"""From a plan of shells to a scheme: whole counts, real directions, round b."""

from dataclasses import replace
from itertools import permutations

import numpy as np

from dipy_design.core._scheme import Scheme
from dipy_design.core._sphere import (
    even_directions,
    even_shells,
    random_rotations,
    spiral_directions,
)
from dipy_design.design.search._problem import Problem
from dipy_design.design.search._shell_plan import Plan, admissible, refine, shortfall

#: With more volumes to a parameter than this, rounding the counts is enough.
_FEW_VOLUMES = 4
#: Some consoles round the b that is entered to steps of 50 s/mm².
CONSOLE_STEP = 0.05


def realise(
    problem: Problem,
    plan: Plan,
    full_rank: bool,
    rng: np.random.Generator,
    *,
    hold_counts: bool = False,
) -> Scheme:
    """The free volumes of a shelled scheme."""
    plan = replace(plan, counts=whole_counts(plan.counts, problem.n_free))
    few = problem.n_free < _FEW_VOLUMES * max(g.model.n_params for g in problem.goals)
    if few and not hold_counts:
        plan = _trade_volumes(problem, plan, full_rank, rng)
    plan = plan[plan.counts > 0]

    def merit(axes: list[np.ndarray]) -> tuple[bool, float]:
        scheme = plan.scheme(axes)[0]
        return not admissible(problem, scheme, full_rank), problem.value(scheme)

    tries = int(np.clip(260 // problem.n_free, 1, 12))
    axes = min((_spread(problem, plan, rng) for _ in range(tries)), key=merit)
    tuned = refine(problem, plan, axes, hold_counts=True)
    if admissible(problem, tuned.scheme(axes)[0], full_rank):
        plan = tuned
    b = np.clip(plan.b.round(2), problem.b_min, problem.b_max)
    return for_the_console(replace(plan, b=b).scheme(axes)[0], problem.b_min)


def for_the_console(scheme: Scheme, b_min: float) -> Scheme:
    """`scheme` with its highest b, which the operator enters, on the nearest step."""
    steps = max(
        round(scheme.b_max / CONSOLE_STEP), np.ceil(b_min / CONSOLE_STEP - 1e-9)
    )
    top = round(steps * CONSOLE_STEP, 9)
    return replace(scheme, b=np.where(scheme.b < min(top, scheme.b_max), scheme.b, top))


def whole_counts(counts: np.ndarray, total: int) -> np.ndarray:
    """Round `counts` so that they sum to `total`, by largest remainder."""
    exact = counts * total / counts.sum()
    rounded = np.floor(exact + 1e-6).astype(int)
    rounded[np.argsort(rounded - exact, kind="stable")[: total - rounded.sum()]] += 1
    return rounded


def _trade_volumes(
    problem: Problem, plan: Plan, full_rank: bool, rng: np.random.Generator
) -> Plan:
    """Move single volumes between shells, for the rank and then the criterion."""
    turns = random_rotations(len(plan), rng)

    def scheme(counts: np.ndarray) -> Scheme:
        pairs = zip(counts, turns, strict=True)
        return plan.scheme([even_directions(n) @ turn for n, turn in pairs])[0]

    counts, one = plan.counts, np.eye(len(plan), dtype=int)
    lack = shortfall(problem, scheme(counts), full_rank)
    lowest = problem.value(scheme(counts))
    while True:
        trades = [
            counts - one[giver] + one[taker]
            for giver, taker in permutations(range(len(plan)), 2)
            if counts[giver] > plan.least(problem)[giver]
        ]
        values = [problem.value(scheme(trade)) for trade in trades]
        for k in np.argsort(values):
            if not lack and not values[k] < 0.999 * lowest:
                continue
            left = shortfall(problem, scheme(trades[k]), full_rank)
            if left < max(lack, 1):
                counts, lack, lowest = trades[k], left, values[k]
                break
        else:
            return replace(plan, counts=counts)


def _spread(problem: Problem, plan: Plan, rng: np.random.Generator) -> list[np.ndarray]:
    """Directions for each shell that also keep clear of the fixed volumes'."""
    directed = plan[plan.directed]
    fixed = problem.fixed[problem.fixed.weighted & (problem.fixed.b_delta != 0)]
    shell = np.full(len(fixed), -1)
    for k, (b, shape) in enumerate(zip(directed.b, directed.b_delta, strict=True)):
        shell[(np.abs(fixed.b - b) < 0.1 * b) & (fixed.b_delta == shape)] = k
    spread = iter(even_shells(directed.counts.tolist(), rng, fixed.directions, shell))
    # Scanners rotate a spherical waveform too, and take its b from the vector.
    return [
        next(spread) if has_axes else spiral_directions(count) * (b > 0)
        for b, count, has_axes in zip(plan.b, plan.counts, plan.directed, strict=True)
    ]
