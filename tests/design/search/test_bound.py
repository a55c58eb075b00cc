"""The bound, against annealing and against every subset."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from dipy_design import design
from dipy_design.design.search._anneal import anneal
from dipy_design.design.search._bound import lower_bound
from tests.design.common import problem_for, shelled, small_prior, volumes


@pytest.mark.parametrize(
    ("criterion", "n_fixed"), [("metrics", 0), ("determinant", 0), ("trace", 20)]
)
def test_a_bound_from_a_poor_scheme_lies_just_below_an_annealed_one(criterion, n_fixed):
    gtab, rng = shelled({300: 30, 1500: 30, 0: 30}), np.random.default_rng(0)
    problem, scheme = problem_for(gtab, small_prior("dti"), criterion=criterion)
    problem = replace(problem, fixed=scheme[:n_fixed], n_free=90 - n_fixed)
    bound = lower_bound(problem, scheme[n_fixed:], rng)
    best = anneal(problem, scheme[n_fixed:], np.zeros(90 - n_fixed, dtype=bool), rng)
    assert bound < problem.value(best) < 1.01 * bound


def test_shorten_finds_the_best_of_all_subsets_and_bounds_them():
    gtab, prior = shelled({0: 1, 600: 4, 1200: 7}), small_prior("dti")
    result, kept = design.shorten(gtab, prior, 10)
    values = {
        rest: design.score(volumes(gtab, [0, *rest]), prior)
        for rest in combinations(range(1, 12), 9)
    }
    assert tuple(kept[1:]) == min(values, key=values.get)
    assert result.bound <= result.value == pytest.approx(min(values.values()))
    assert result.efficiency > 0.9
