import numpy as np
import pytest
from numpy.testing import assert_allclose

from dipy_design.design.search._anneal import Chain
from tests.design.common import (
    MODELS,
    problem_for,
    random_moves,
    shelled,
    small_prior,
    table_for,
)
from tests.reference import fisher as reference


def start(model, criterion="metrics", noise="rician", gtab=None):
    gtab = gtab or table_for(model)
    problem, scheme = problem_for(gtab, small_prior(model), 12, criterion, noise)
    return problem, scheme, Chain(problem, scheme, problem.fixed_matrices)


@pytest.mark.parametrize("criterion", ["metrics", "trace", "determinant"])
@pytest.mark.parametrize("model", MODELS)
def test_moves_agree_with_numpy_reinversion(model, criterion):
    problem, scheme, chain = start(model, criterion, "gaussian")
    signal, theta = problem.information.model, problem.information.theta
    gradients = problem.criterion.gradients
    moves = random_moves(scheme, np.random.default_rng(0))
    old, new = (
        reference.weighted_jacobian(signal, theta, table, 12, "gaussian", falling=True)
        for table in (scheme, moves)
    )
    matrices = old.transpose(0, 2, 1) @ old
    for volume in range(0, len(scheme), 11):
        trial = reference.moved(matrices, old[:, volume], new[:, volume])
        before, after = (reference.criterion(m, gradients) for m in (matrices, trial))
        which = np.array([volume])
        (made,) = chain.sweep(which, moves[which], np.array([1e-3]))
        assert made == (np.log(after / before) < 1e-3)
        assert chain.kernel.value == pytest.approx(after if made else before, rel=1e-8)
        matrices = trial if made else matrices


def test_woodbury_does_not_drift_in_100000_accepted_moves():
    problem, scheme, chain = start("dki")
    rng, everyone = np.random.default_rng(0), np.arange(len(scheme))
    for _ in range(100_000 // len(scheme)):
        scheme = random_moves(scheme, rng)
        assert chain.sweep(everyone, scheme, np.full(len(scheme), np.inf)).all()
    matrices = problem.information.of(scheme)
    fresh = np.linalg.inv(matrices)[:, *np.tril_indices(22)]
    drift = np.abs(chain.kernel.inverse() - fresh).max(axis=1)
    assert np.all(drift < 1e-8 * np.abs(fresh).max(axis=1))
    assert_allclose(chain.kernel.value, problem.criterion.value(matrices), rtol=1e-8)


def test_a_move_that_makes_the_matrix_singular_is_refused():
    _, scheme, chain = start("dti", gtab=shelled({0: 1, 1000: 6}))
    before = chain.kernel.inverse()
    assert not chain.sweep(np.array([1]), scheme[[2]], np.array([np.inf])).any()
    assert_allclose(chain.kernel.inverse(), before, rtol=0)


def test_a_move_of_a_missing_volume_is_refused():
    _, scheme, chain = start("dti")
    with pytest.raises(ValueError, match="do not agree"):
        chain.sweep(np.array([len(scheme)]), scheme[[0]], np.zeros(1))
