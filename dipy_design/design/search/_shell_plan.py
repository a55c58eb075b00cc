"""Where the shells belong, with fractional counts and isotropic directions."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dipy_design.core._scheme import B0_THRESHOLD, Scheme
from dipy_design.core._sphere import even_directions
from dipy_design.design.search._bound import fractional_weights
from dipy_design.design.search._problem import Goal, Problem
from dipy_design.signals._fisher import Means

#: Directions that stand for a whole shell, and the fewest that a real one may have.
_N_AXES, _LEAST_AXES = 48, 6
#: A shell has to earn this share of the criterion to be kept.
_SHELL_PRICE = 0.004
_GRID_B = 21


@dataclass(frozen=True, eq=False)
class Plan:
    """Shells: b (ms/µm²), shape and count of each, and their criterion."""

    b: np.ndarray
    b_delta: np.ndarray
    counts: np.ndarray
    value: float = np.inf

    def __len__(self) -> int:
        return len(self.b)

    def __getitem__(self, index: Any) -> Plan:
        return Plan(self.b[index], self.b_delta[index], self.counts[index])

    @property
    def directed(self) -> np.ndarray:
        """True for the shells whose volumes have a direction."""
        return (self.b > 0) & (self.b_delta != 0)

    def least(self, problem: Problem) -> np.ndarray:
        """The fewest volumes that each shell may have."""
        n_axes = problem.n_directions or _LEAST_AXES
        return np.where(self.directed, n_axes, 1 * (self.b > 0))

    def scheme(self, axes: Sequence[np.ndarray]) -> tuple[Scheme, np.ndarray]:
        """The volumes that `axes` give each shell, and each volume's shell."""
        labels = np.repeat(np.arange(len(self)), [len(part) for part in axes])
        return Scheme.of(self.b[labels], np.vstack(axes), self.b_delta[labels]), labels

    def isotropic_axes(self, problem: Problem) -> list[np.ndarray]:
        even = even_directions(problem.enough_axes(_N_AXES))
        return [even if directed else even[:1] for directed in self.directed]


def admissible(problem: Problem, scheme: Scheme, full_rank: bool) -> bool:
    """Whether `scheme` and the fixed volumes determine all that is asked for."""
    whole = Scheme.join(problem.fixed, scheme)
    return all(_determines(goal, goal.part(whole), full_rank) for goal in problem.goals)


def _determines(goal: Goal, scheme: Scheme, full_rank: bool) -> bool:
    model = goal.model
    if not len(scheme):
        return False
    if full_rank and len(model.compartments) == 1:  # the rank settles it
        return not model.null_space(scheme).size
    try:
        model.check(scheme)
    except ValueError:
        return False
    if full_rank:
        return not model.null_space(scheme).size
    return set(goal.criterion.metrics) <= set(model.determined_metrics(scheme))


def shortfall(problem: Problem, scheme: Scheme, full_rank: bool) -> int:
    """0 if `scheme` is admissible; otherwise, lower for a higher rank."""
    if admissible(problem, scheme, full_rank):
        return 0
    whole, lack = Scheme.join(problem.fixed, scheme), 1
    for goal in problem.goals:
        part, model = goal.part(whole), goal.model
        lack += model.null_space(part).shape[1] if len(part) else model.n_params
    return lack


def refine(
    problem: Problem,
    plan: Plan,
    axes: Sequence[np.ndarray] | None = None,
    *,
    hold_counts: bool = False,
) -> Plan:
    """Optimise the b-values of the weighted shells, and the counts."""
    from scipy.optimize import minimize

    axes = plan.isotropic_axes(problem) if axes is None else axes
    n, total = len(plan), problem.n_free
    sizes = np.array([len(part) for part in axes])

    def unpack(x: np.ndarray) -> Plan:
        counts = plan.counts if hold_counts else x[n:] * total
        return Plan(x[:n] * problem.b_max, plan.b_delta, counts)

    def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
        trial = unpack(x)
        scheme, labels = trial.scheme(axes)
        volumes = problem.volumes(scheme)
        slope = problem.slope(volumes, (trial.counts / sizes)[labels])
        if not np.isfinite(value := slope.value):
            return 1e3, np.zeros_like(x)
        nudged = problem.volumes(replace(scheme, b=scheme.b + 1e-6 * problem.b_max))
        here, there = (
            np.bincount(labels, slope.of(part)) / (value * sizes)
            for part in (volumes, nudged)
        )
        by_b = -trial.counts * (there - here) / 1e-6
        return np.log(value), by_b if hold_counts else np.append(by_b, -total * here)

    bounds = [tuple(np.divide(_room(problem, b), problem.b_max)) for b in plan.b]
    start, constraints = plan.b / problem.b_max, []
    if not hold_counts:
        least = plan.least(problem)
        least = least * min(1, total / max(least.sum(), 1))
        bounds += [(count / total, 1.0) for count in least]
        start = np.append(start, plan.counts / plan.counts.sum())
        row = np.repeat([0.0, 1.0], n)
        constraints = [
            {"type": "eq", "fun": lambda x: row @ x - 1, "jac": lambda x: row}
        ]
    start = np.clip(start, *np.transpose(bounds))
    with warnings.catch_warnings():  # older SciPy warns of its own rounding
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        found = minimize(
            cost,
            start,
            jac=True,
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
            options={"ftol": 1e-6, "maxiter": 60},
        )
    x = np.clip(found.x, *np.transpose(bounds))
    return replace(unpack(x), value=float(np.exp(cost(x)[0])))


def _room(problem: Problem, b: float) -> tuple[float, float]:
    """The lowest and highest b to which a shell at `b` may move."""
    if b == 0:
        return 0.0, 0.0
    # A weighted shell stays clear of b=0, unless the user has set its limit.
    low, high = problem.b_min or 2 * B0_THRESHOLD * min(1, problem.b_max), problem.b_max
    for limit in problem.b_limits:  # the criterion has a step there
        if b < limit + B0_THRESHOLD:
            high = min(high, limit)
        else:
            low = max(low, limit + B0_THRESHOLD)
    return low, high


def merge_twins(problem: Problem, plan: Plan) -> Plan:
    """Sort the shells, and join those of one shape that have come together."""
    plan, value = plan[np.lexsort([plan.b, plan.b_delta])], plan.value
    apart = (np.diff(plan.b) > 0.06 * problem.b_max) | (np.diff(plan.b_delta) != 0)
    apart |= np.diff(plan.b > 0)
    labels = np.append(0, np.cumsum(apart))
    weights = plan.counts + 1e-12
    b = np.bincount(labels, weights * plan.b) / np.bincount(labels, weights)
    shapes = plan.b_delta[np.append(True, apart)]
    return Plan(b, shapes, np.bincount(labels, plan.counts), value)


def plan_shells(problem: Problem, n_shells: int | None, full_rank: bool) -> Plan:
    """The best few shells; at most `n_shells`, counting b=0."""

    def allowed(plan: Plan) -> bool:
        return admissible(
            problem, plan.scheme(plan.isotropic_axes(problem))[0], full_rank
        )

    def settle(plan: Plan) -> Plan:
        plan = refine(problem, plan)
        merged = merge_twins(problem, plan)
        return settle(merged) if len(merged) < len(plan) and allowed(merged) else plan

    def size(plan: Plan) -> int:
        has_b0 = (plan.b == 0).any() or not problem.fixed.weighted.all()
        return int(np.count_nonzero(plan.b) + has_b0)

    plan = _peaks(problem)
    for _ in range(3):  # the criterion may not care for all that must be determined
        if not allowed(plan):
            plan = _add_shell(problem, plan, full_rank)
    plan = settle(plan)
    while True:
        crowded = size(plan) > (n_shells or np.inf)
        crowded |= plan.least(problem).sum() > problem.n_free
        options = [
            _without(plan, k)
            for k in range(len(plan))
            if len(plan) > 1 and size(_without(plan, k)) < size(plan)
        ]
        options = sorted(filter(allowed, options), key=lambda p: _value(problem, p))
        if not options:
            if n_shells and size(plan) > n_shells:
                raise ValueError(
                    f"{n_shells} shells, counting b=0, are too few here; "
                    f"allow at least {size(plan)}"
                )
            return plan
        tried = [settle(option) for option in options[: 3 if crowded else 1]]
        smaller = min(tried, key=lambda plan: plan.value)
        if not crowded and smaller.value > plan.value * (1 + _SHELL_PRICE):
            return plan
        plan = smaller


def plan_given_sizes(problem: Problem, sizes: Sequence[int]) -> Plan:
    """The best b-values for shells of `sizes`, given in order of rising b."""
    n, span = len(sizes), problem.b_max - problem.b_min
    plans = []
    ramps = [np.linspace(0, 1, n) ** power for power in (1, 2)]
    ramps.append(np.linspace(0, 1, n + 1)[1:])  # fixed volumes may supply the b=0
    for k in range(n - 1):  # starts in which two neighbours share a b-value
        ramp = np.linspace(0, 1, n - 1) ** 1.5
        ramps.append(np.insert(ramp, k, ramp[k]))
    for ramp in ramps:
        shapes = np.full(n, problem.shapes[0])
        start = Plan(problem.b_min + span * ramp, shapes, np.array(sizes, dtype=float))
        plans.append(refine(problem, start, hold_counts=True))
    rising = [plan for plan in plans if np.all(np.diff(plan.b) > -0.06 * span)]
    return merge_twins(problem, min(rising or plans, key=lambda plan: plan.value))


def best_in_shells(problem: Problem) -> float:
    """The criterion of the best fractional shells on a grid of b: a quick optimum."""
    return _on_grid(problem).value


def _value(problem: Problem, plan: Plan) -> float:
    scheme, labels = plan.scheme(plan.isotropic_axes(problem))
    return problem.value(scheme, (plan.counts / np.bincount(labels))[labels])


def _on_grid(problem: Problem) -> Plan:
    """The best isotropic design on a grid of b."""
    scheme, labels = problem.grid(
        _GRID_B, even_directions(problem.enough_axes(_N_AXES))
    )
    first = np.unique(labels, return_index=True)[1]
    shells = [Means.of(volumes, labels) for volumes in problem.volumes(scheme)]
    weights, slope = fractional_weights(problem, shells, np.ones(len(first)), 80)
    if not np.isfinite(slope.value):
        raise ValueError(
            "the signal is lost in the noise at these b-values; lower b_max, or "
            "check the SNR and the tissue"
        )
    return Plan(scheme.b[first], scheme.b_delta[first], weights, slope.value)


def _peaks(problem: Problem) -> Plan:
    """A shell for each peak of the best isotropic design on a grid of b."""
    grid = _on_grid(problem)
    b, shapes, weights = grid.b, grid.b_delta, grid.counts
    valley = np.zeros(len(b), dtype=bool)
    valley[1:-1] = (weights[1:-1] < weights[:-2]) & (weights[1:-1] <= weights[2:])
    group = np.cumsum(valley | np.append(True, (np.diff(shapes) != 0) | (b[:-1] == 0)))
    counts = np.bincount(group, weights)[1:]
    centres = np.bincount(group, weights * b)[1:] / counts
    plan = Plan(centres, shapes[np.unique(group, return_index=True)[1]], counts)
    return plan[(counts > 0.004 * problem.n_free) | (centres == 0)]


def _without(plan: Plan, k: int) -> Plan:
    """The plan without shell `k`, whose volumes go to the nearest one."""
    rest = plan[np.arange(len(plan)) != k]
    distance = np.abs(rest.b - plan.b[k]) + np.abs(rest.b_delta - plan.b_delta[k])
    rest.counts[np.argmin(distance)] += plan.counts[k]
    return rest


def _add_shell(problem: Problem, plan: Plan, full_rank: bool) -> Plan:
    """Add the small shell that does most to determine the model, and costs least."""

    def merit(option: Plan) -> tuple[int, float]:
        scheme = option.scheme(option.isotropic_axes(problem))[0]
        return shortfall(problem, scheme, full_rank), _value(problem, option)

    options = [
        Plan(
            np.append(plan.b, b),
            np.append(plan.b_delta, shape),
            np.append(plan.counts, 6),
        )
        for shape in problem.shapes
        for b in np.linspace(problem.b_min, problem.b_max, 6)[1:]
    ]
    return min(options, key=merit)
