"""Simulated annealing of single volumes (Poot et al. 2010, section II-E)."""

from collections.abc import Iterator

import numpy as np

from dipy_design._ext.annealer import Annealer
from dipy_design.core._scheme import B0_THRESHOLD, Scheme
from dipy_design.core._sphere import unit_vectors
from dipy_design.core._threads import progress_bar
from dipy_design.design.search._problem import Problem

N_MOVES = 100_000
_MAX_SWEEPS = 1500
_REFACTORISE_EVERY = 25
#: Shares of the moves that turn a volume, change its b, or copy another's shell.
_KINDS = (0.55, 0.35, 0.1)
_TARGET_ACCEPTANCE = 0.3


class Chain:
    """The compiled annealer, moving the volumes of `scheme` on top of `bases`.

    It serves a problem of one goal.
    """

    def __init__(
        self, problem: Problem, scheme: Scheme, bases: list[np.ndarray]
    ) -> None:
        information, (base,) = problem.information, bases
        self._model, self._offsets = information.model, information.offsets
        row, column = np.tril_indices(self._model.n_params)
        self.kernel = Annealer(
            information.theta,
            self._model.owner,
            self._model.degrees.astype(np.intc),
            base[:, row, column],
            problem.criterion.gradients.reshape(len(base), -1),
            self._model.rows(scheme),
            self._offsets(scheme),
            *information.noise,
        )

    def sweep(
        self, volumes: np.ndarray, moves: Scheme, limits: np.ndarray
    ) -> np.ndarray:
        """Try to put each of `volumes` at its move; True where that was done."""
        rows = np.ascontiguousarray(self._model.rows(moves))
        return self.kernel.sweep(volumes, rows, self._offsets(moves), limits) < limits

    def temperatures(self, n_volumes: int, n_moves: int) -> Iterator[float]:
        """The schedule, one temperature for each sweep of the volumes.

        The energy is log(criterion), whatever the model, tissue or SNR. Near an
        optimum, moving one of N volumes changes it by the order of 1 / N², and
        heat T costs about N T. So the schedule starts where any volume can move
        and ends where the heat left costs under 0.01%.
        """
        n_sweeps = int(np.clip(n_moves // n_volumes, 50, _MAX_SWEEPS))
        schedule = np.geomspace(0.3 / n_volumes**2, 2e-5 / n_volumes, n_sweeps)
        with progress_bar(n_sweeps, "annealing") as bar:
            for sweep, temperature in enumerate(schedule, 1):
                yield temperature
                bar.update()
                if sweep % _REFACTORISE_EVERY == 0:
                    self.kernel.refactorise()


def anneal(
    problem: Problem, start: Scheme, held: np.ndarray, rng: np.random.Generator
) -> Scheme:
    """Move every volume of `start` that is not `held`; never return a worse scheme."""
    state = start[~held]
    n = len(state)
    if not n:
        return start
    base = problem.base[0] + problem.information.of(start[held])
    chain = Chain(problem, state, [base])
    b, shapes = state.b, state.b_delta
    undirected = ~state.directions.any(axis=1, keepdims=True)
    axes = unit_vectors(state.directions + undirected * rng.standard_normal((n, 3)))
    steps, volumes = np.array([0.3, 0.05]), np.arange(n)
    best, lowest = state, chain.kernel.value
    for temperature in chain.temperatures(n, N_MOVES):
        kind = rng.choice(3, n, p=_KINDS)
        twin = np.where(kind == 2, rng.integers(n, size=n), volumes)
        reach = np.array([steps[0], 0, 100])[kind, None]
        new_axes = unit_vectors(axes + reach * rng.standard_normal((n, 3)))
        shift = (kind == 1) * steps[1] * problem.b_max * rng.standard_normal(n)
        new_b = np.clip((b[twin] + shift).round(3), problem.b_min, problem.b_max)
        if problem.b_min == 0:
            new_b[new_b <= B0_THRESHOLD] = 0
        moves = Scheme.of(new_b, new_axes, shapes[twin])
        limits = temperature * rng.standard_exponential(n)
        # A move that changes nothing would cost an update and skew the step sizes.
        unchanged = (new_b == b) & ((kind == 1) | (b == 0))
        tried = np.flatnonzero(~unchanged)
        made = np.zeros(n, dtype=bool)
        if len(tried):
            made[tried] = chain.sweep(tried, moves[tried], limits[tried])
        b, shapes = np.where(made, new_b, b), np.where(made, shapes[twin], shapes)
        axes = np.where(made[:, None], new_axes, axes)
        for k in (0, 1):
            outcomes = made[~unchanged & (kind == k)]
            if len(outcomes):
                steps[k] *= np.exp(outcomes.mean() - _TARGET_ACCEPTANCE)
        steps = np.clip(steps, 1e-3, 1)
        if chain.kernel.value < lowest:
            best = Scheme.of(b, axes * (b > 0)[:, None], shapes)
            lowest = chain.kernel.value
    return Scheme.join(best, start[held])
