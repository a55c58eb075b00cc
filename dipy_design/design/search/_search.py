"""The search for a protocol: shells, then annealing if asked for, then the order."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dipy_design.core._scheme import S_PER_MM2, Scheme, b_unit
from dipy_design.design._study import Study
from dipy_design.design.search._anneal import anneal
from dipy_design.design.search._averages import in_averages
from dipy_design.design.search._ordering import ordered
from dipy_design.design.search._problem import Goal, Problem
from dipy_design.design.search._request import Request
from dipy_design.design.search._shell_plan import (
    admissible,
    best_in_shells,
    plan_given_sizes,
    plan_shells,
)
from dipy_design.design.search._shells import for_the_console, realise


class Found(NamedTuple):
    """A whole `scheme`, the volumes that the search `placed`, and what they answer."""

    study: Study
    problem: Problem
    scheme: Scheme
    placed: Scheme
    description: str


def search(study: Study, request: Request, rng: np.random.Generator) -> Found:
    """The best protocol that was found. Its problem is at its own echo time."""
    problem, n_kept = request.problem(study)
    everything = Scheme.join(problem.fixed, problem.coarse_grid()[0])
    problem.exact_value(everything)
    if study.also:
        best = [best_in_shells(on_its_own(problem, goal)) for goal in problem.goals]
        study = replace(study, weights=tuple(1 / (len(best) * one) for one in best))
        problem = request.problem(study)[0]
    can_be_full = not study.model.null_space(everything).size
    full_rank = can_be_full and (request.full_rank or not problem.criterion.metrics)

    if request.shell_sizes is None:
        plan = plan_shells(problem, request.n_shells, full_rank)
    else:
        plan = plan_given_sizes(problem, request.shell_sizes)
    held = request.shell_sizes is not None
    if problem.n_directions:
        placed = in_averages(problem, plan, hold_counts=held)
    else:
        placed = realise(problem, plan, full_rank, rng, hold_counts=held)
    if not admissible(problem, placed, full_rank):
        models = " and ".join(goal.model.label for goal in problem.goals)
        raise ValueError(
            f"found no scheme of {len(problem.fixed) + problem.n_free} volumes that "
            f"determines {models} within these limits; allow more volumes or shells"
        )
    if _leaves_time(study, request, problem, placed):
        unit = S_PER_MM2 if request.b_max is None else b_unit(request.b_max)
        return search(study, replace(request, b_max=placed.b_max / unit), rng)
    if request.free:
        if request.n_shells is not None:
            warnings.warn(
                "n_shells only sets where annealing starts: with free, each volume "
                "takes its own b",
                stacklevel=4,
            )
        placed = _set_free(problem, placed, full_rank, rng)

    kept, b0 = problem.fixed[:n_kept], problem.fixed[n_kept:]
    scheme = Scheme.join(kept, ordered(Scheme.join(b0, placed)))
    study.warn_beyond(scheme.b_max)
    problem = replace(problem, goals=study.goals(study.snr_for(scheme)))
    description = "annealed" if request.free else "in shells"
    return Found(study, problem, scheme, placed, description)


def on_its_own(problem: Problem, goal: Goal) -> Problem:
    """The problem of one model that has the protocol to itself."""
    return replace(
        problem,
        goals=(replace(goal, weight=1.0),),
        b_max=min(problem.b_max, goal.b_limit),
        shapes=(1.0,) if goal.linear_only else problem.shapes,
    )


def _leaves_time(
    study: Study, request: Request, problem: Problem, placed: Scheme
) -> bool:
    """Whether `placed` stays below b_max, and its shorter TE leaves time for more."""
    if request.minutes is None or placed.b_max >= problem.b_max:
        return False
    whole = Scheme.join(problem.fixed, placed)
    spare = study.scanner._volumes_in(request.minutes, whole) - len(whole)
    more_fit = spare >= (problem.n_directions or 1)
    return more_fit and not study.scanner._beyond(whole)


def _set_free(
    problem: Problem, start: Scheme, full_rank: bool, rng: np.random.Generator
) -> Scheme:
    """Anneal a shelled scheme, but not a shape that is there only for the rank."""
    held = np.zeros(len(start), dtype=bool)
    if full_rank and problem.criterion.metrics:
        for shape in problem.shapes:
            others = start.b_delta != shape
            if admissible(problem, start[others], False) and not admissible(
                problem, start[others], True
            ):
                held |= ~others
    annealed = for_the_console(anneal(problem, start, held, rng), problem.b_min)
    better = problem.value(annealed) < problem.value(start)
    return annealed if better and admissible(problem, annealed, full_rank) else start
