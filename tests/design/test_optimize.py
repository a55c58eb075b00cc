import pickle

import numpy as np
import pytest
from dipy.reconst.dki import DiffusionKurtosisModel
from numpy.testing import assert_allclose, assert_array_equal

from dipy_design import design
from dipy_design.core._scheme import Scheme
from dipy_design.design import TissuePrior
from dipy_design.design.tissue._prior import samples_of

from .common import (
    MODELS,
    b_values,
    default_design,
    shelled,
    sizes,
    small_prior,
    table_for,
    volumes,
)


def rank(result, model):
    rows = samples_of(small_prior(model)).model.rows(Scheme.from_gtab(result.gtab))
    return np.linalg.matrix_rank(rows, tol=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_default_designs(model):
    result, prior = default_design(model), small_prior(model)
    defaults = samples_of(prior).model.defaults
    assert len(result.gtab.bvals) == sum(sizes(result)) == defaults.n_volumes
    assert result.gtab.bvals[0] == 0
    assert result.gtab.bvals.max() <= 1000 * defaults.b_max
    assert not (result.gtab.bvals % 10).any() and result.gtab.bvals.max() % 50 == 0
    assert result.value == pytest.approx(design.score(result.gtab, prior))
    assert result.std == pytest.approx(design.evaluate(result.gtab, prior))
    assert result.conventional.efficiency < result.efficiency < 1
    shorter = defaults.n_volumes - result.volumes_saved
    assert (shorter - 1) * result.gain < defaults.n_volumes <= shorter * result.gain


def test_a_design_can_be_pickled():
    result = default_design("dti")
    copy = pickle.loads(pickle.dumps(result))
    assert (copy.shells, copy.std.median) == (result.shells, result.std.median)


@pytest.mark.parametrize("model", MODELS)
def test_as_few_volumes_as_parameters(model):
    n = samples_of(small_prior(model)).model.n_params
    result = design.optimize(small_prior(model), n)
    assert len(result.gtab.bvals) == n
    assert rank(result, model) == n - (model == "dki_fwe")  # it has two amplitudes
    assert 0 < result.efficiency < 1


def test_the_criterion_falls_as_one_over_the_length():
    long, short = design.optimize(small_prior("dti"), 300), default_design("dti")
    assert short.value / long.value == pytest.approx(5, rel=0.03)


def test_the_highest_order():
    prior = TissuePrior.builtin("hot", order=8, n_samples=4)
    assert design.optimize(prior, 100).value < design.score(
        shelled({0: 6, 1500: 94}), prior
    )


def test_the_same_seed_gives_the_same_table_in_any_unit():
    def table(b_max, rng):
        return design.optimize(small_prior("dti"), 60, b_max, rng=rng).gtab.gradients

    assert_array_equal(table(1200, 3), table(1.2, np.random.default_rng(3)))
    assert not np.allclose(table(1200, 3), table(1200, 4))


def test_annealing_is_seeded_and_improves_on_shells():
    first, second = (design.optimize(small_prior("dti"), 12, free=True) for _ in "ab")
    assert_array_equal(first.gtab.gradients, second.gtab.gradients)
    assert first.value < design.optimize(small_prior("dti"), 12).value


def test_the_console_gets_a_multiple_of_50_and_free_warns_of_n_shells():
    assert design.optimize(small_prior("dki"), b_max=2230).gtab.bvals.max() == 2200
    with pytest.warns(UserWarning, match="n_shells only sets where annealing starts"):
        result = design.optimize(small_prior("dti"), 12, 2000, free=True, n_shells=2)
    assert result.gtab.bvals.max() % 50 == 0 and len(set(result.gtab.bvals)) > 2


@pytest.mark.parametrize("free", [False, True])
def test_fixed_volumes_come_first_and_the_rest_complete_them(free):
    fixed = shelled({0: 2, 1000: 30})
    result = design.optimize(small_prior("dki"), 70, fixed=fixed, min_b0=8, free=free)
    assert_allclose(result.gtab.gradients[:32], fixed.gradients, atol=1e-9)
    assert result.gtab.b0s_mask.sum() >= 8
    assert np.count_nonzero(result.gtab.bvals == 2500) >= 25
    assert len(result.gtab.bvals) == 70


def test_one_shell_of_a_given_size_beside_fixed_volumes():
    fixed = shelled({0: 2, 1000: 30})
    result = design.optimize(
        small_prior("dki"), shell_sizes=np.array([40]), fixed=fixed
    )
    assert result.shells == [(0, 1, 2), (1000, 1, 30), (2500, 1, 40)]


def test_a_conventional_scheme_that_ignores_the_limits_passes_efficiency_one():
    result = design.optimize(small_prior("dti"), 60, min_b0=45)
    assert sizes(result)[0] == 45
    assert result.gain < 1 and result.volumes_saved < 0
    assert result.conventional.efficiency == pytest.approx(
        result.efficiency / result.gain
    )
    assert result.conventional.efficiency > 1


@pytest.mark.parametrize("b_min", [20, 300])
def test_the_lowest_shell_lies_at_b_min(b_min):
    result = design.optimize(small_prior("dti"), b_min=b_min)
    assert result.gtab.bvals.min() == b_min


def test_n_shells_is_a_limit():
    prior = TissuePrior.builtin("dki", "zero_kurtosis", n_samples=16)
    unlimited, three = (design.optimize(prior, 100, n_shells=n) for n in (None, 3))
    assert len(unlimited.shells) > len(three.shells) == 3
    assert unlimited.value < three.value


def test_qti_has_full_rank_unless_told_otherwise():
    lean = design.optimize(small_prior("qti"), full_rank=False)
    assert rank(default_design("qti"), "qti") == 28
    assert rank(lean, "qti") == 23
    assert lean.value < default_design("qti").value


def test_annealed_qti_keeps_its_rank_and_the_scanners_shapes():
    prior = TissuePrior.builtin("qti", n_samples=8)
    result = design.optimize(prior, shapes=["PTE", "LTE"], free=True)
    assert {shell.b_delta for shell in result.shells} == {-0.5, 1}
    assert rank(result, "qti") == 28


def test_slower_tissue_gets_the_same_design_at_higher_b():
    def designed(slowness):
        scheme = Scheme.from_gtab(table_for("dki"))
        gtab = Scheme.of(scheme.b * slowness, scheme.directions).to_gtab()
        signal = small_prior("dki").signal(table_for("dki"))
        fit = DiffusionKurtosisModel(gtab).fit(signal)
        prior = TissuePrior.from_fit(fit, n_samples=20, b_max=3000 * slowness)
        return design.optimize(prior, b_max=2500 * slowness)

    living, fixed = designed(1), designed(4)
    assert_allclose(b_values(fixed), 4 * b_values(living), rtol=0.02)
    assert_allclose(sizes(fixed), sizes(living), atol=1)
    assert fixed.value == pytest.approx(living.value, rel=0.01)


def test_assess_agrees_with_optimize_and_ranks_a_poor_table_low():
    best, prior = default_design("dki"), small_prior("dki")
    again, poor = (design.assess(g, prior) for g in (best.gtab, table_for("dki")))
    assert again.value == pytest.approx(best.value)
    assert again.efficiency == pytest.approx(best.efficiency, abs=0.01)
    assert poor.efficiency < 0.7
    assert poor.gain < 0.7  # two shells are far better than its five


@pytest.mark.parametrize("model", ["dki", "qti"])
def test_shorten_keeps_a_subset_that_beats_every_other_volume(model):
    gtab, prior = table_for(model), small_prior(model)
    result, kept = design.shorten(gtab, prior, len(gtab.bvals) // 2)
    assert len(np.unique(kept)) == len(gtab.bvals) // 2
    assert_allclose(result.gtab.bvals, gtab.bvals[kept])
    assert_allclose(result.gtab.bvecs, gtab.bvecs[kept], atol=1e-9)
    assert result.value < design.score(volumes(gtab, slice(None, None, 2)), prior)
    assert 0.95 < result.efficiency < 1


@pytest.mark.parametrize(
    ("n", "message"), [(21, "at least 22"), (160, "cannot shorten")]
)
def test_shorten_refuses_impossible_lengths(n, message):
    with pytest.raises(ValueError, match=message):
        design.shorten(table_for("dki"), small_prior("dki"), n)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("dki", {"n_volumes": 21}, "too few: DKI has 22"),
        ("dki", {"n_volumes": 2001}, "limit of 2000"),
        ("dki", {"n_volumes": 60.5}, "whole number"),
        ("dki", {"snr": 0}, "snr must be"),
        ("dki", {"snr": np.nan}, "snr must be"),
        ("dki", {"b_max": -1}, "b_max must be"),
        ("dki", {"b_min": 2400}, "b_min must be"),
        ("dki", {"metrics": ["ufa"]}, "unknown dki metric 'ufa'; choose from md"),
        ("dki", {"metrics": []}, "at least one metric"),
        ("dki", {"criterion": "trace", "metrics": ["mk"]}, "takes no metrics"),
        ("dki", {"criterion": "best"}, "unknown criterion"),
        ("dki", {"noise": "pink"}, "unknown noise"),
        ("dki", {"rng": -1}, "seed"),
        ("dki", {"shapes": ["STE"]}, "needs linear encoding"),
        ("dki", {"min_b0": 120}, "none is left"),
        ("dki", {"n_volumes": 33, "fixed": shelled({0: 2, 1000: 30})}, "more volumes"),
        ("dki", {"shell_sizes": [6, 30, 30], "n_volumes": 60}, "hold 66 volumes"),
        ("dki", {"shell_sizes": [6, 30, 30], "free": True}, "cannot go with"),
        ("dki_fwe", {"shell_sizes": [6, 60, 60]}, "at least 4 distinct b-values"),
        ("dki_fwe", {"n_shells": 3}, "at least 4"),
        ("qti", {"shapes": ["LTE"]}, r"ufa \(µFA\).*one b-tensor shape"),
        ("qti", {"shapes": [1, 0], "criterion": "determinant"}, "linear and planar"),
    ],
)
def test_impossible_requests_are_refused_in_one_line(model, options, message):
    with pytest.raises(ValueError, match=message) as caught:
        design.optimize(small_prior(model), **options)
    assert "\n" not in str(caught.value)
