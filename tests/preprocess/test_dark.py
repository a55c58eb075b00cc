"""Dark voxels: their flag and their repair."""

import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dipy_design.core import Status
from dipy_design.reconst import AisDkiModel, DkiFweModel
from tests.preprocess.ringing import ringing_phantom, tissue_of
from tests.scans import part_of, real, rmse, simulated

pytestmark = pytest.mark.filterwarnings("ignore:.* are dark")


@pytest.mark.parametrize(
    "make",
    [AisDkiModel, partial(DkiFweModel, fit_method="MAP", free_water=False)],
    ids=["CAIS", "MAP"],
)
def test_a_real_scan(data_dir, make):
    scan = real(data_dir / "prisma_two_shell")
    tissue = tissue_of(scan)
    with pytest.warns(UserWarning, match="are dark.*repair_dark"):
        plain = make(scan.gtab).fit(scan.data, scan.mask)
    before = plain.mk()[tissue]
    assert np.mean(before < 0.3) > 0.02
    assert np.mean(plain.status[tissue][before < 0.3] & Status.DARK > 0) > 0.75
    after = make(scan.gtab, repair_dark=True).fit(scan.data, scan.mask).mk()[tissue]
    assert np.mean(after < 0.3) < 0.007
    assert np.median(after) == pytest.approx(np.median(before), rel=0.02)


def test_ringing_is_mended_and_a_lesion_kept():
    lesion_means = []
    for seed in range(4):
        gtab, data, mask, tissue, lesion, truth = ringing_phantom(seed)
        plain = AisDkiModel(gtab).fit(data, mask)
        mk = AisDkiModel(gtab, repair_dark=True).fit(data, mask).mk()
        assert rmse(plain.mk()[tissue], truth[tissue]) > 0.125
        assert rmse(mk[tissue], truth[tissue]) <= 0.09
        assert np.count_nonzero(plain.status[lesion] & Status.DARK) <= 1  # a corner
        assert mk[lesion].mean() == pytest.approx(plain.mk()[lesion].mean(), abs=0.01)
        lesion_means.append(mk[lesion].mean())
    assert np.mean(lesion_means) == pytest.approx(0.3, abs=0.05)


def test_a_lesion_with_normal_md_is_kept():
    gtab, data, mask, _, lesion, _ = ringing_phantom(lesion_md=0.8)
    plain, corrected = (
        AisDkiModel(gtab, repair_dark=repair).fit(data, mask).mk()[lesion].mean()
        for repair in (False, True)
    )
    assert corrected == pytest.approx(plain, abs=0.03)


def test_the_result_is_a_fit_of_the_mended_data():
    gtab, data, mask, *_ = ringing_phantom()
    fit = AisDkiModel(gtab, repair_dark=True).fit(data, mask)
    repaired = fit.status & Status.REPAIRED > 0
    assert_array_equal(repaired, fit.b0_factors != 1)
    assert repaired.any() and not repaired[~mask].any()
    corrected = data * np.where(gtab.b0s_mask, fit.b0_factors[..., None], 1)
    assert_allclose(AisDkiModel(gtab).fit(corrected, mask).mk(), fit.mk(), atol=1e-9)
    part = pickle.loads(pickle.dumps(fit))[20:30]
    assert part.model.repair_dark and part.b0_factors.shape == part.shape


def test_no_dependence_on_scale_unit_or_threads():
    gtab, data, mask, *_ = ringing_phantom()
    fit = AisDkiModel(gtab, repair_dark=True, num_threads=1).fit(data, mask)
    model = AisDkiModel(part_of(gtab, scale=1e-3), repair_dark=True, num_threads=3)
    assert_allclose(model.fit(data / 512, mask).b0_factors, fit.b0_factors, rtol=1e-6)


def test_what_cannot_be_repaired_is_refused():
    gtab, data, _ = simulated("dki_fwe", 20, snr=30)
    with pytest.raises(ValueError, match="needs an image"):
        AisDkiModel(gtab, repair_dark=True).fit(data)
    with pytest.raises(ValueError, match="b=0 volumes, and the table has none"):
        AisDkiModel(part_of(gtab, ~gtab.b0s_mask), repair_dark=True)
