import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from dipy_design import design
from dipy_design.core._scheme import Scheme
from tests.design.common import default_design, shelled, small_prior, volumes

COUNTS = {0: 10, 1000: 30, 2500: 60}


@pytest.fixture(scope="module")
def ordered():
    return design.acquisition_order(shelled(COUNTS))


def test_half_a_dki_design_is_nearly_as_good_as_a_design_of_that_length():
    prior = small_prior("dki")
    half = volumes(default_design("dki").gtab, slice(60))
    assert design.optimize(prior, 60).value / design.score(half, prior) >= 0.85


def test_shells_are_interleaved_and_a_b0_comes_first(ordered):
    assert ordered.bvals[0] == 0
    for b, count in COUNTS.items():
        due = np.arange(1, 101) * count / 100
        assert np.abs(np.cumsum(ordered.bvals == b) - due).max() <= 1.5


def test_each_shell_covers_the_whole_sphere(ordered):
    for b in (1000, 2500):
        assert np.linalg.norm(ordered.bvecs[ordered.bvals == b].mean(axis=0)) < 0.05


def test_early_directions_are_better_spread_than_random_ones(ordered):
    def crowding(axes):
        return np.sum((axes @ axes.T) ** 8)

    axes, rng = ordered.bvecs[ordered.bvals == 2500], np.random.default_rng(0)
    by_chance = min(crowding(rng.permutation(axes)[:20]) for _ in range(100))
    assert crowding(axes[:20]) < by_chance


def test_ordering_keeps_every_btensor():
    gtab = design.named_scheme("Q1")
    tables = [g.btens.reshape(-1, 9) for g in (gtab, design.acquisition_order(gtab))]
    weights = np.random.default_rng(0).standard_normal(9)
    assert_allclose(*(np.sort(table @ weights) for table in tables), atol=1e-6)


def test_named_schemes_have_the_papers_shells():
    t = design.named_scheme("T")
    assert_array_equal(t.bvals, np.repeat(range(0, 2501, 500), [10] + [30] * 5))
    assert_array_equal(t.bvecs[10:40], t.bvecs[130:])
    for name, expected in {
        "Q1": [26, 68, 26],
        "Q2": [36, 84],
        "Q3": [16, 30, 74],
    }.items():
        shapes = Scheme.from_gtab(design.named_scheme(name)).b_delta
        assert_array_equal(np.unique(shapes, return_counts=True)[1], expected)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    st.dictionaries(st.integers(0, 60), st.integers(1, 30), min_size=2, max_size=6),
    st.floats(0, 0.04),
)
def test_no_run_of_volumes_is_much_hotter_than_the_mean(counts, jitter):
    scheme = Scheme.from_gtab(shelled({100 * b: n for b, n in counts.items()}))
    scheme = scheme.at_b(scheme.b * (1 + jitter * np.sin(np.arange(len(scheme)))))
    b = design.acquisition_order(scheme.to_gtab()).bvals
    assert_allclose(np.sort(b), 1000 * np.sort(scheme.b))
    for n in range(1, min(len(b), 12) + 1):
        means = np.convolve(b, np.ones(n) / n, "valid")
        assert means.max() <= b.mean() + b.max() / n + 1e-4
