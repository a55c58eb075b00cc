"""Sample sizes, two sites, and protocols of few directions."""

from itertools import combinations, product

import numpy as np
import pytest
from scipy import stats

from dipy_design import design, sims
from dipy_design.core._scheme import Scheme
from dipy_design.design import TissuePrior
from dipy_design.design._t_test import Question
from dipy_design.reconst import AisDkiModel, MeanSignalDkiModel
from tests.design import real_shifts
from tests.scans import shells

UKB = design.named_scheme("UK_Biobank")


@pytest.mark.parametrize(
    ("size", "paired", "n"), [(0.5, False, 64), (0.8, False, 26), (0.5, True, 34)]
)
def test_cohens_sample_sizes(size, paired, n):
    question = Question(0.05, 0, 0, 1, 0.05, 0.8, paired, 0)
    assert question.subjects(0.05 / size / np.sqrt(1 + paired)) == n


@pytest.fixture(scope="module")
def voxels():
    """White matter by rising true MK, and its signal."""
    prior = TissuePrior.builtin("dki", "white_matter", n_samples=6000, rng=5)
    order = np.argsort(truth := prior.true_metric("mk"))
    return truth[order], prior.true_signal(UKB)[order]


@pytest.mark.parametrize(
    ("n_voxels", "between", "snr", "effect"),
    [(200, 0.04, 20, 0.05), (10, 0.02, 20, 0.1), (20, 0.04, 12, 0.1)],
)
def test_a_simulated_study_has_the_power(voxels, n_voxels, between, snr, effect):
    """Each subject's voxels are other tissue samples, whose MK is the subject's."""
    (truth, signals), rng = voxels, np.random.default_rng(0)
    prior = TissuePrior.builtin("dki", "white_matter")
    question = {"effect": effect, "between_subjects": between}
    n = design.power(
        UKB, prior, AisDkiModel, snr, region_voxels=n_voxels, **question
    ).subjects_per_group
    groups, size = [], 400 if n_voxels > 100 else 1500
    for change in (0, effect):
        people = stats.norm.ppf((np.arange(size) + 0.5) / size)
        places = np.searchsorted(truth, truth.mean() * (1 + change + between * people))
        places = places[:, None] + rng.integers(-60, 61, (size, n_voxels))
        data = sims.add_noise(signals[places], 1 / snr, rng=rng)
        means = AisDkiModel(UKB).fit(data).mk().mean(axis=1)
        groups.append(rng.choice(means, (4000, n)))
    assert 0.72 < np.mean(stats.ttest_ind(*groups, axis=1).pvalue < 0.05) < 0.88


def test_longer_scans_and_larger_voxels_pay_where_noise_rules():
    prior = TissuePrior.builtin("dki", n_samples=200)
    alternatives = {"lengths": (0.1, 0.5, 2), "voxel_size": 2, "voxel_sizes": [2.5]}
    found = design.power(UKB, prior, AisDkiModel, region_voxels=5, **alternatives)
    assert [one.n_volumes for one in found.by_length] == [52, 105, 210]
    for sizes in found.by_length, found.by_voxel_size:
        assert np.all(np.diff([one.subjects_per_group for one in sizes]) < 0)
    assert found.by_voxel_size[1].snr == pytest.approx(20 * 1.25**3)
    assert found.size.hours == pytest.approx(2 * found.subjects_per_group * 22 / 60)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"effect": 5}, "0.05 for 5%"), ({"power": 80}, "power"), ({}, "hardly varies")],
)
def test_questions_without_an_answer(settings, cause):
    prior = TissuePrior.from_values(md=1e-3, spread=0, n_samples=10)
    with pytest.raises(ValueError, match=cause):
        design.power(UKB, prior, AisDkiModel, **settings)


def test_the_floor_shifts_a_noisier_site_and_its_correction_helps():
    prior = TissuePrior.builtin("dki", "white_matter", n_samples=100)
    assert abs(design.site_shift(UKB, UKB, prior, AisDkiModel)["mkt"].shift) < 1e-12
    found = design.site_shift(shells(), shells(), prior, AisDkiModel, (60, 10))["mkt"]
    assert found.shift > 0.1 and abs(found.shift_with_rician) < found.shift / 2


def test_the_stated_trust_in_shifts(data_dir):
    found = real_shifts.shifts(data_dir, [(1000, 3000)])
    for name in real_shifts.METRICS:
        change, expected = found["white_matter", (1000, 3000), name]
        assert 0.7 < change / expected < 2
    change, expected = found["grey_matter", (1000, 3000), "mk"]
    assert abs(expected) < 0.02 and -0.16 < change < -0.1


@pytest.mark.parametrize(("n", "size", "b_min"), [(24, 3, 200), (13, 6, 0), (9, 1, 0)])
def test_no_three_shells_of_whole_averages_are_better(n, size, b_min):
    prior = TissuePrior.builtin("msdki", "prostate", n_samples=20)
    result = design.optimize(prior, n, snr=30, n_directions=size, b_min=b_min)
    assert len(result.gtab.bvals) == n and result.gtab.bvals.min() == b_min
    weighted = result.gtab.bvecs[result.gtab.bvals > 0]
    counts = np.unique(
        weighted[:, :, None] * weighted[:, None], axis=0, return_counts=True
    )
    assert len(counts[1]) == size and not np.ptp(counts[1])
    assert all(x.n_volumes % size == 0 for x in result.shells if x.b)
    splits = combinations(range(n % size or size, n, size), 2)
    for (first, second), b in product(splits, (0.4, 0.5, 0.6, 0.7, 0.8)):
        levels = np.repeat([b_min / 1000, b, 1.5], [first, second - first, n - second])
        other = Scheme.of(levels, np.tile([1, 0, 0], (n, 1))).to_gtab()
        assert result.value < 1.01 * design.score(other, prior, 30)


def test_wild_values_of_msk_do_not_decide_a_sample_size():
    gtab, sizes = shells((800, 2000), (6, 6), 1), []
    for seed in range(3):
        prior = TissuePrior.builtin("msdki", "acute_stroke", rng=seed)
        found = design.power(gtab, prior, MeanSignalDkiModel, rng=seed)
        sizes.append(found.subjects_per_group)
    assert max(sizes) < 1.25 * min(sizes)
