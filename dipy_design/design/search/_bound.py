"""An estimate of the lowest criterion that a problem allows.

Take any design, with criterion H, sensitivity d(x) to a volume at x, and summed
sensitivity d0 of the fixed volumes. By convexity no scheme of N more volumes has
a criterion below ``H² / (d0 + N max d)``. The bound is tight when the design is
the best one with fractional volumes, so that design is sought first.

The maximum of d comes from a search. If that misses a peak, the result is too high,
so it is an estimate of the bound and no proof.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dipy_design.core._scheme import Scheme
from dipy_design.core._sphere import spiral_directions, unit_vectors
from dipy_design.design.search._problem import Problem, Slope
from dipy_design.signals._fisher import Means, Volumes

_GRID_B, _GRID_DIRECTIONS = 21, 250
_ROUNDS, _STEPS = 5, 30
#: The search stops when the bound is this close to the fractional design.
_GAP = 0.002
_N_PEAKS = 120
#: The fractional optimum can be singular (QTI needs no planar volumes), and near
#: it the sensitivity is erratic. This share of an even design steadies it. Any
#: design gives a valid bound, and this one loosens it only to second order.
_EVEN_SHARE = 0.01


def fractional_weights(
    problem: Problem,
    volumes: Sequence[Volumes | Means],
    weights: np.ndarray,
    steps: int,
) -> tuple[np.ndarray, Slope]:
    """Improve weights by ``p <- p d^0.8``, with momentum.

    Returns the weights, and their criterion with its slope.
    """
    best: tuple[np.ndarray, Slope] | None = None
    step, power, age = np.zeros(len(weights)), 0.8, 0
    for _ in range(steps):
        weights = weights * (problem.n_free / weights.sum())
        slope = problem.slope(volumes, weights)
        if best is None or slope.value < best[1].value:
            best, age = (weights, slope), age + 1
            gain = slope.of(volumes)
            if not np.isfinite(slope.value) or not gain.any():
                break
            pull = np.log(np.maximum(gain * problem.n_free / (gain @ weights), 1e-9))
        else:  # an overshoot: drop the momentum, or, if there was none, go slower
            power, age = power if age > 1 else power / 2, 1
        step = power * pull + (age - 1) / (age + 2) * step
        weights = np.maximum(best[0] * np.exp(np.clip(step, -3, 3)), 1e-12)
    assert best is not None
    return best


def lower_bound(problem: Problem, design: Scheme, rng: np.random.Generator) -> float:
    """The bound. `design`, the free volumes of a good scheme, seeds the search."""
    problem = replace(problem, even_share=_EVEN_SHARE)
    grid = problem.grid(_GRID_B, spiral_directions(_GRID_DIRECTIONS))[0]
    pool = problem.volumes(grid)
    own = problem.volumes(design)
    support = Scheme.join(design, problem.coarse_grid()[0])
    weights = np.where(np.arange(len(support)) < len(design), 1.0, 0.02)
    bound = 0.0
    for _ in range(_ROUNDS):
        volumes = problem.volumes(support)
        weights, slope = fractional_weights(problem, volumes, weights, _STEPS)
        on_grid, on_support = slope.of(pool), slope.of(volumes)
        best = np.argsort(-on_grid)[: 4 * _N_PEAKS]
        starts = Scheme.join(
            grid[
                np.concatenate([best[:20], rng.permutation(best[20:])[: _N_PEAKS - 60]])
            ],
            support[np.argsort(-on_support)[:40]],
        )
        peaks, heights = _climb(slope, starts, rng)
        highest = max(heights.max(), slope.of(own).max())
        fixed = slope.of_fixed
        ceiling = fixed + problem.n_free * highest
        bound = max(bound, slope.value**2 / ceiling)
        gap = 1 - (fixed + weights @ on_support) / ceiling
        if gap < _GAP:
            break
        kept = weights > 1e-4 * problem.n_free / len(weights)
        added = Scheme.join(peaks, grid[rng.permutation(best)[:_N_PEAKS]])
        support = Scheme.join(support[kept], added)
        share = 0.1 * min(1, 20 * gap) * problem.n_free / len(added)
        weights = np.concatenate([weights[kept], np.full(len(added), share)])
    return bound


def _climb(
    slope: Slope, points: Scheme, rng: np.random.Generator
) -> tuple[Scheme, np.ndarray]:
    """Move each point to a local maximum of the sensitivity, by pattern search."""
    problem, n = slope.problem, len(points)
    heights = slope.of(problem.volumes(points))
    b, axes = points.b, np.where(points.b[:, None] > 0, points.directions, [0, 0, 1.0])
    axes = np.where(axes.any(axis=1, keepdims=True), axes, [0, 0, 1.0])
    b_step = (problem.b_max - problem.b_min) / (_GRID_B - 1) / 2
    for scale in 0.65 ** np.arange(7):
        first = unit_vectors(np.cross(axes, rng.standard_normal((n, 3))))
        turns = 0.08 * scale * np.array([first, np.cross(axes, first)])
        trial_axes = unit_vectors(
            np.concatenate([axes + turns, axes - turns, [axes] * 2])
        )
        shifts = b_step * scale * np.array([0, 0, 0, 0, 1, -1])[:, None]
        trial_b = np.clip(b + shifts, problem.b_min, problem.b_max)
        trials = Scheme.of(trial_b.ravel(), trial_axes, np.tile(points.b_delta, 6))
        found = slope.of(problem.volumes(trials)).reshape(6, n)
        pick = found.argmax(axis=0), np.arange(n)
        better = found[pick] > heights
        b = np.where(better, trial_b[pick], b)
        axes = np.where(better[:, None], trial_axes[pick], axes)
        heights = np.maximum(heights, found[pick])
    return Scheme.of(b, axes, points.b_delta), heights
