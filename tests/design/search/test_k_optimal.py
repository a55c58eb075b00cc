import dataclasses
import itertools
from functools import cache
from math import factorial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import approx_fprime

from dipy_design.core._sphere import even_directions, unit_vectors
from dipy_design.design.search._direction_tests import signal_deviation
from dipy_design.design.search._k_optimal import (
    _relaxation,
    _smooth_condition,
    k_optimal,
)
from dipy_design.signals._tensors import exponents, from_matrix, profile_rows, to_matrix

designed = cache(k_optimal)


def powers(order):
    return [p for p in itertools.product(range(order + 1), repeat=3) if sum(p) == order]


def multinomial(power):
    return factorial(sum(power)) / np.prod([factorial(k) for k in power])


def design_matrix(directions, order):
    """The paper's G, written without the package's tensor code."""
    return np.column_stack(
        [multinomial(p) * np.prod(directions**p, axis=1) for p in powers(order)]
    )


def random_directions(n, seed=0):
    return unit_vectors(np.random.default_rng(seed).standard_normal((n, 3)))


@pytest.mark.parametrize("order", [2, 4])
def test_bound_agrees_with_cvxpy(order):
    cp = pytest.importorskip("cvxpy")
    moment = {power: cp.Variable() for power in powers(2 * order)}
    information = cp.bmat(
        [
            [
                multinomial(p) * multinomial(q) * moment[tuple(np.add(p, q))]
                for p in powers(order)
            ]
            for q in powers(order)
        ]
    )
    alpha, identity = cp.Variable(), np.eye(len(powers(order)))
    limits = [information >> identity, information << alpha * identity]
    cp.Problem(cp.Minimize(alpha), limits).solve(solver="SCS", eps=1e-9)
    assert_allclose(_relaxation(order)[0], np.sqrt(alpha.value), rtol=1e-6)


def test_second_order_bound_is_just_below_the_closed_form():
    assert 0 <= np.sqrt(7 / 4) - _relaxation(2)[0] < 1e-7


def test_moments_are_those_of_the_paper():
    """Eq. 15 and 16, whose line search stopped just short of the optimum."""
    paper = {
        (0, 0, 8): 4.5248,
        (0, 2, 6): 101.8849,
        (0, 4, 4): 248.2622,
        (2, 2, 4): 1245.33,
    }
    directions = designed(30).directions
    expected = [1 / paper.get(tuple(sorted(p)), np.inf) for p in powers(8)]
    moments = [np.prod(directions**p, axis=1).mean() for p in powers(8)]
    assert_allclose(moments, expected, rtol=1e-3, atol=1e-7)


def test_no_worse_than_table_1(data_dir):
    table = unit_vectors(np.loadtxt(data_dir / "tables" / "alipoor_table1.txt"))
    published = np.linalg.cond(design_matrix(table, 4))
    assert_allclose(published, 1.9141, atol=2e-3)
    assert designed(30).condition_number <= published
    moments = np.prod(table[:, None] ** exponents(8), axis=-1).mean(axis=0)
    assert_allclose(moments, _relaxation(4)[1], atol=1e-4)


@pytest.mark.parametrize(
    ("n", "order", "target"),
    [
        (6, 2, 1.3230),
        (30, 4, 1.9142),
        (45, 4, 1.9142),
        (60, 4, 1.9142),
        (200, 6, 2.8539),
    ],
)
def test_reaches_the_bound(n, order, target):
    result = designed(n, order=order)
    assert result.order == order
    assert result.directions.shape == (n, 3)
    assert_allclose(np.linalg.norm(result.directions, axis=1), 1, rtol=1e-12)
    condition = np.linalg.cond(design_matrix(result.directions, order))
    assert_allclose(result.condition_number, condition, rtol=1e-10)
    assert result.bound <= condition <= min(target, result.bound * (1 + 1e-6))


@pytest.mark.parametrize("n", [15, 16])
def test_beats_even_directions_where_the_bound_is_out_of_reach(n):
    result = designed(n)
    even = np.linalg.cond(design_matrix(result.even_directions, 4))
    assert_allclose(result.even_condition_number, even, rtol=1e-10)
    condition = np.linalg.cond(design_matrix(result.directions, 4))
    assert result.bound < condition <= 0.75 * even


@pytest.mark.parametrize("order", [2, 4, 6])
def test_gradient_agrees_with_finite_differences(order):
    vectors = (random_directions(60) * np.linspace(0.5, 2, 60)[:, None]).ravel()
    numeric = approx_fprime(vectors, lambda x: _smooth_condition(x, order, 5)[0], 1e-7)
    assert_allclose(_smooth_condition(vectors, order, 5)[1], numeric, atol=1e-5)


@pytest.mark.parametrize("prefix", ["", "even_"])
def test_variance_agrees_with_monte_carlo(prefix):
    result = designed(30)
    rows = design_matrix(getattr(result, prefix + "directions"), 4)
    noise = np.random.default_rng(1).standard_normal((30, 100_000))
    covariance = np.cov(np.linalg.lstsq(rows, noise)[0])
    probes = design_matrix(random_directions(50_000), 4)
    variance = np.sum(probes @ covariance * probes, axis=1)
    assert_allclose(getattr(result, prefix + "variance"), variance.mean(), rtol=0.01)
    assert_allclose(
        getattr(result, prefix + "variance_range"),
        (variance.min(), variance.max()),
        rtol=0.02,
    )


@pytest.mark.parametrize(("n", "order"), [(7, 2), (45, 4)])
def test_the_seed_fixes_the_result(n, order):
    first = designed(n, order=order).directions
    same = k_optimal(n, order=order, rng=np.random.default_rng(0))
    assert_array_equal(same.directions, first)
    assert not np.allclose(k_optimal(n, order=order, rng=1).directions, first)


def test_the_result_is_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        designed(30).bound = 1
    with pytest.raises(ValueError, match="read-only"):
        designed(30).directions[0] = 0


@pytest.mark.parametrize(
    ("n", "order", "message"),
    [
        (5, 2, "at least 6 directions$"),
        (14, 4, "at least 15 directions or a lower order"),
        (27, 6, "at least 28"),
        (30, 3, "odd.*use 2, 4 or 6"),
        (60, 8, "not supported; use 2, 4 or 6"),
        (30, 4.0, "not supported"),
        (30.5, 4, "whole number"),
        (2001, 4, "limit of 2000; design fewer"),
    ],
)
def test_refusals(n, order, message):
    with pytest.raises(ValueError, match=message):
        k_optimal(n, order=order)


def test_deviation_agrees_with_a_plain_simulation():
    """Algorithm 1 on a 3 x 3 tensor, which a matrix product can rotate."""
    matrix = np.array([[1.5, 0.3, 0.1], [0.3, 0.5, 0], [0.1, 0, 0.2]]) * 1e-3
    directions = random_directions(12)
    result = signal_deviation(
        directions, order=2, b=1000, n_trials=2000, tensors=from_matrix(matrix)
    )
    rng = np.random.default_rng(2)
    rows, probes = design_matrix(directions, 2), even_directions(60)
    for k in (0, 100, 333):
        turned = result.rotations[k] @ matrix @ result.rotations[k].T
        true, on_probes = (
            np.exp(-1000 * np.sum(g @ turned * g, axis=1, keepdims=True))
            for g in (directions, probes)
        )
        real, imaginary = rng.normal(0, 1 / 12.5, (2, 12, 20_000))
        noisy = np.abs(true + real + 1j * imaginary)
        fitted = np.linalg.lstsq(rows, np.log(noisy))[0]
        signal = np.exp(rows @ fitted)
        extrapolated = np.exp(design_matrix(probes, 2) @ fitted)
        assert_allclose(
            [result.deviation[0, k], result.error[0, k], result.sphere_error[0, k]],
            [
                np.abs(signal - noisy).mean(),
                np.abs(signal - true).mean(),
                np.abs(extrapolated - on_probes).mean(),
            ],
            rtol=0.05,
        )


def first_tensor_of_table_4():
    elements = {(4, 0, 0): 17, (0, 4, 0): 2, (0, 0, 4): 2}
    elements |= {(2, 2, 0): 3, (2, 0, 2): 3, (0, 2, 2): 1}
    return [1e-4 * elements.get(tuple(power), 0) for power in exponents(4)]


def test_even_directions_give_the_deviation_of_table_5():
    result = signal_deviation(even_directions(30), tensors=first_tensor_of_table_4())
    assert_allclose(result.deviation.mean(), 0.0552, rtol=0.01)


def test_table_1_gives_the_deviation_of_table_5(data_dir):
    table = np.loadtxt(data_dir / "tables" / "alipoor_table1.txt")
    result = signal_deviation(table, tensors=first_tensor_of_table_4())
    assert_allclose(result.deviation.mean(), 0.0490, rtol=0.01)


def test_k_optimal_deviates_less_but_errs_more_over_the_sphere():
    result = designed(30)
    ours = signal_deviation(result.directions, n_trials=5)
    even = signal_deviation(result.even_directions, n_trials=5)
    assert ours.deviation.shape == ours.error.shape == (10, 343)
    assert np.all(ours.deviation.mean(axis=1) < even.deviation.mean(axis=1))
    assert np.all(ours.sphere_error.mean(axis=1) > even.sphere_error.mean(axis=1))


def test_an_exact_fit_has_no_deviation_but_an_error():
    result = signal_deviation(even_directions(15), n_trials=1)
    assert result.deviation.max() < 1e-12
    assert result.error.min() > 0.01


def test_fibre_tensors_and_rotations():
    result = signal_deviation(even_directions(6), order=2, n_trials=1)
    assert_allclose(to_matrix(result.tensors[0]), np.diag([17, 2, 2]) / 1e4, atol=1e-12)
    assert len(np.unique(result.rotations.round(6) + 0.0, axis=0)) == 343
    result = signal_deviation(even_directions(28), order=6, n_trials=1)
    probes = random_directions(100)
    signals = np.exp(-1500 * (0.2e-3 + 1.5e-3 * probes[:, :2] ** 2))
    profile = -np.log(signals @ [2 / 3, 1 / 3]) / 1500
    tensor = result.tensors[result.names.index("90° crossing, 2:1")]
    assert_allclose(profile_rows(probes, 6) @ tensor, profile, atol=2e-5)


@pytest.mark.parametrize("b", [1.5, 1.5e9])
def test_deviation_ignores_the_unit_of_b_and_the_length_of_directions(b):
    usual = signal_deviation(even_directions(20), n_trials=1)
    other = signal_deviation(3 * even_directions(20), b=b, n_trials=1)
    assert_allclose(other.deviation, usual.deviation, rtol=1e-8)
    assert_allclose(other.tensors * b, usual.tensors * 1500, atol=1e-10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"directions": np.ones((3, 30))}, r"shape \(N, 3\)"),
        ({"directions": np.zeros((30, 3))}, "leave out the b=0"),
        ({"directions": random_directions(14)}, "at least 15"),
        ({"directions": np.tile(random_directions(10), (3, 1))}, "only 10 of"),
        ({"order": 3}, "odd"),
        ({"b": 0}, "b must be"),
        ({"snr": np.nan}, "snr must be"),
        ({"n_trials": 0}, "n_trials must be"),
        ({"tensors": np.ones((2, 6))}, r"\(n_tensors, 15\)"),
        ({"tensors": np.ones(15)}, "reciprocal of the unit"),
    ],
)
def test_deviation_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        signal_deviation(**{"directions": random_directions(30), **options})
