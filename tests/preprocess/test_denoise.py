"""The denoiser: its kernel, its properties, and its errors on real scans."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dipy_design import preprocess
from dipy_design.core import Status
from dipy_design.core._scan import ScanVoxels
from dipy_design.preprocess import Scan, _group_filters, prepare
from dipy_design.preprocess._neighbours import Neighbours
from dipy_design.reconst import AisDkiModel
from tests.preprocess.noisy import (
    anatomy,
    denoised,
    halves,
    magnitude,
    maps,
    plain,
    truth,
)
from tests.preprocess.phantoms import PROTOCOLS
from tests.reference import denoise as reference
from tests.scans import part_of, rmse

GTAB = PROTOCOLS["blocks"]()
CLEAN = anatomy(GTAB)
NOISY = magnitude(CLEAN, 1 / 20)


def neighbours_of(mask):
    voxels = ScanVoxels(Scan(np.ones((*mask.shape, 66)), GTAB, mask))
    return Neighbours(voxels, np.ones(len(voxels), dtype=bool))


@pytest.mark.parametrize("grid, width", [((9, 8, 4), 20), ((5, 4), 7), ((30, 2, 1), 1)])
def test_the_kernel_against_numpy(grid, width, monkeypatch):
    monkeypatch.setattr(_group_filters, "_CHUNK", 3)
    rng = np.random.default_rng(0)
    near = neighbours_of(rng.random(grid) < 0.8)
    patches = near.patches()
    patterns = rng.normal(size=(len(patches), 3)) * [30, 3, 1]
    values = patterns @ rng.normal(size=(3, width)) + rng.normal(
        size=(len(patches), width)
    )
    line = 0.3 ** np.abs(np.subtract.outer(range(3), range(3)))
    geometry = near.groups, patches, np.kron(line, line)
    found = _group_filters.GroupFilters(*geometry, 2).denoised(values.astype("f4"))
    assert_allclose(found, reference.denoised(values, *geometry), atol=2e-4)


def test_groups_cover_the_mask_with_near_voxels():
    mask = np.random.default_rng(0).random((20, 20, 10)) < 0.7
    groups, places = neighbours_of(mask).groups, np.argwhere(mask.T)
    assert_array_equal(np.unique(groups), np.arange(mask.sum()))
    assert np.linalg.norm(places[groups] - places[groups[:, :1]], axis=2).max() < 6


def test_threads_memory_order_scale_unit_and_volume_order(monkeypatch):
    monkeypatch.setattr(_group_filters, "_CHUNK", 8)
    found = denoised(NOISY, GTAB, num_threads=1)
    assert_array_equal(denoised(NOISY, GTAB, num_threads=3), found)
    assert_allclose(denoised(np.asfortranarray(NOISY), GTAB), found, atol=1e-3)
    order = np.random.default_rng(0).permutation(66)
    other = denoised(700 * NOISY[..., order], part_of(GTAB, order, scale=1e-3))
    assert rmse(other / 700, found[..., order]) < 0.01 / 20


@pytest.mark.filterwarnings("ignore:.*b_max")
@pytest.mark.parametrize("grid", [(16, 16, 6), (30, 30)])
@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_any_table_and_one_slice(protocol, grid):
    gtab = PROTOCOLS[protocol]()
    clean = anatomy(gtab, grid)
    data = magnitude(clean, 1 / 15)
    assert rmse(denoised(data, gtab, kurtosis=False), clean) < 0.65 * rmse(data, clean)


@pytest.mark.parametrize(
    "sigma, noise, most",
    [
        (1 / 20, {"blur": 0.7}, 0.85),
        (np.linspace(0.02, 0.08, 16)[:, None, None, None], {}, 0.7),
        (1 / 20, {"n_coils": 0}, 0.75),
        (1 / 200, {}, 1.0),
    ],
    ids=["correlated", "uneven", "real", "faint"],
)
def test_other_noise(sigma, noise, most):
    data, true = magnitude(CLEAN, sigma, **noise), maps(CLEAN, GTAB)
    before, after = maps(data, GTAB), maps(denoised(data, GTAB), GTAB)
    for name in ("mk", "fa"):
        assert rmse(after[name], true[name]) < most * rmse(before[name], true[name])


def test_data_without_noise_stay():
    assert rmse(denoised(1000 * CLEAN, GTAB), 1000 * CLEAN) < 1


@pytest.mark.filterwarnings("ignore:signal has dropped out")
def test_what_is_masked_or_left_out_does_not_spread():
    mask, weights = np.ones(CLEAN.shape[:3], dtype=bool), np.ones(CLEAN.shape)
    mask[:3], weights[8, 8, 3, 20] = False, 0
    found = []
    for junk in (0.2, 0.4):
        data = NOISY.copy()
        data[:3], data[8, 8, 3, 20] = 1e3 * junk, 50 * junk
        data[:, :, 2, 10] *= junk
        found.append(prepare(Scan(data, GTAB, mask, weights=weights), denoise=True))
    assert found[0].slices_left_out[2, 10] and not found[0].data[:3].any()
    assert_allclose(found[0].data, found[1].data, atol=2e-3)


@pytest.mark.filterwarnings("ignore:.*could not be fitted")
def test_bad_voxels_stay_bad_and_alone():
    data = NOISY.copy()
    data[4, 4, 2], data[9, 9, 3], data[12, 3, 1], data[2, 12, 4, 7] = (
        0,
        np.nan,
        1e30,
        np.inf,
    )
    fit = AisDkiModel(GTAB).fit(prepare(Scan(data, GTAB), denoise=True))
    assert fit.status[4, 4, 2] & fit.status[9, 9, 3] & Status.FAILED
    assert fit.status[2, 12, 4] == Status.SAMPLES_LEFT_OUT
    sound = np.isfinite(data).all(axis=3) & (np.ptp(data, axis=3) > 0)
    assert rmse(fit.fa[sound], maps(denoised(NOISY, GTAB), GTAB)["fa"][sound]) < 0.01


@pytest.mark.filterwarnings("ignore:signal has dropped out")
def test_the_order_of_the_steps():
    data = NOISY.copy()
    data[:, :, 2, 10] *= 0.3
    early = preprocess.denoise(preprocess.run_checks(Scan(data, GTAB)))
    with pytest.raises(ValueError, match="dropouts before the noise"):
        preprocess.leave_out_dropouts(early)
    right = prepare(Scan(data, GTAB), denoise=True)
    assert rmse(prepare(early).data, right.data) < 1e-3
    late = AisDkiModel(GTAB, outliers="slices").fit(early)
    assert rmse(late.fa, AisDkiModel(GTAB).fit(right).fa) < 1e-3
    assert_array_equal(pickle.loads(pickle.dumps(right)).data, right.data)
    with pytest.raises(ValueError, match="2 or 3 axes of space, not 1"):
        denoised(NOISY.reshape(-1, 66), GTAB)


#: The RMSE of MK and of FA at SNR 20 after MRtrix3's dwidenoise; see the benchmark.
PEER = {"prisma_two_shell": (0.126, 0.0545), "brain_block": (0.073, 0.0374)}


@pytest.mark.filterwarnings("ignore:.* are dark")
@pytest.mark.parametrize("name", PEER)
def test_real_scans(data_dir, name):
    own = truth(data_dir / name)
    found = own.fitted(denoised, 20)
    assert own.error(found, "mk") < 0.8 * PEER[name][0]
    assert own.error(found, "fa") < (0.95 if "block" in name else 0.9) * PEER[name][1]
    assert abs(own.bias(found, "fa", own.white)) < 0.025
    assert own.contrast(denoised) > 0.9 * own.contrast(plain)
    low = own.fitted(denoised, 12)
    assert all(abs(own.bias(low, "mkt", x)) < 0.025 for x in (own.white, own.grey))
    if "prisma" in name:
        half = (own.fitted(denoised, 20, k, halves(own.gtab)[0]) for k in range(3))
        assert np.mean([own.error(x, "mk") for x in half]) < 0.95 * PEER[name][0]
