"""Error bars and regional standard errors, against true repeats of a scan."""

import pickle
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dipy_design.core import Status
from dipy_design.preprocess import Scan, prepare
from dipy_design.reconst import (
    AisDkiModel,
    DirectionalAisModel,
    DkiFweModel,
    HotModel,
    IwllsQtiModel,
    _regions,
    region_statistics,
)
from tests.preprocess.noisy import anatomy, local_pca, magnitude
from tests.preprocess.phantoms import PROTOCOLS
from tests.scans import table_for

pytestmark = pytest.mark.filterwarnings("ignore:.*(noise floor|are dark)")
GTAB = PROTOCOLS["blocks"]()
CLEAN = anatomy(GTAB)
LABELS = 1 + np.tensordot([1, 4, 16], np.indices(CLEAN.shape[:3]) // 4, 1)
LABELS[:, :, 4:] = 0


@cache
def repeats(kind):
    scans = []
    for seed in range(12):
        data = magnitude(CLEAN, 0.06, seed, blur=0.7 * (kind == "correlated"))
        options = {kind: True} if kind in ("denoise", "rician") else {}
        if kind == "elsewhere":
            data, options = local_pca(data, 0.06), {"noise_map": 0.06}
        scans.append(prepare(Scan(data, GTAB), **options))
    fits = [AisDkiModel(GTAB).fit(scan) for scan in scans]
    return (
        scans[0],
        fits[0],
        {"mk": np.array([x.mk() for x in fits]), "fa": np.array([x.fa for x in fits])},
    )


@pytest.mark.parametrize("kind", ["raw", "rician", "denoise", "elsewhere"])
def test_error_bars(kind):
    scan, fit, values = repeats(kind)
    assert not scan.findings
    for name, own in values.items():
        ratio = np.median(fit.std[name]) / np.median(own.std(axis=0, ddof=1))
        assert ratio == pytest.approx(1, abs=0.25), name


@pytest.mark.parametrize("kind", ["correlated", "denoise", "elsewhere"])
def test_standard_errors_of_regions(kind):
    scan, fit, values = repeats(kind)
    table = region_statistics(fit, scan, LABELS, ["mk", "fa", "evecs"])
    assert list(table) == list(range(1, 17)) and "evecs_mean" not in table[1]
    for name, own in values.items():
        assert table[3][f"{name}_mean"] == pytest.approx(own[0][LABELS == 3].mean())
        assert table[3][f"{name}_median"] == pytest.approx(
            np.median(own[0][LABELS == 3])
        )
        stated = np.mean([row[f"{name}_se"] for row in table.values()])
        observed = np.mean([own[:, k == LABELS].mean(1).std(ddof=1) for k in table])
        assert stated == pytest.approx(observed, rel=0.25), name
        if kind == "correlated":  # voxels taken as independent would give far less
            assert stated > 1.4 * np.median(own.std(axis=0)) / 8


def test_measured_error_bars_are_indexed_and_stored():
    fit = AisDkiModel(GTAB).fit(repeats("denoise")[0])
    part = fit[3, ..., 2]
    assert_allclose(part.std["fa"], fit.std["fa"][3, ..., 2])
    assert_allclose(
        pickle.loads(pickle.dumps(fit))[1, 2, 3].std["mk"], fit.std["mk"][1, 2, 3]
    )


def test_without_its_noise_map_a_denoised_scan_states_no_error():
    with pytest.warns(UserWarning, match="denoised already.*`noise_map`"):
        scan = prepare(Scan(repeats("elsewhere")[0].data, GTAB))
    fit = AisDkiModel(GTAB).fit(scan)
    assert np.isnan(scan.noise.snr) and not fit.std["mk"].any() and not fit.sigma.any()
    assert np.isnan(region_statistics(fit, scan, LABELS, ["mk"])[1]["mk_se"])


@pytest.mark.filterwarnings("ignore:.*(has not settled|could not be fitted)")
@pytest.mark.parametrize(
    "gtab, make",
    [
        (PROTOCOLS["tensors"](), IwllsQtiModel),
        (PROTOCOLS["one_shell"](), HotModel),
        (PROTOCOLS["three_axes"](), DirectionalAisModel),
        (table_for("dki_fwe"), DkiFweModel),
    ],
)
def test_every_model_has_regions(gtab, make, monkeypatch):
    monkeypatch.setattr(_regions, "_REPEATS", (4, 4))
    data, labels = magnitude(anatomy(gtab, (8, 8, 4)), 0.04), np.ones((8, 8, 4))
    data[0, 0, 0], labels[0, 0, 0] = 0, 7
    scan = prepare(Scan(data, gtab), denoise=True)
    table = region_statistics(make(gtab).fit(scan), scan, labels, ["md"])
    assert 1e-4 < table[1]["md_se"] / table[1]["md_mean"] < 0.03
    assert table[7]["voxels"] == 0 and np.isnan(table[7]["md_mean"])


def test_bad_labels_are_refused():
    scan, fit, _ = repeats("raw")
    for labels, cause in (
        (LABELS / 3, "whole"),
        (LABELS[1:], "shape"),
        (-LABELS, "no label"),
    ):
        with pytest.raises(ValueError, match=cause):
            region_statistics(fit, scan, labels)


def test_a_kurtosis_above_3_is_flagged():
    decay = GTAB.bvals * 2e-4
    data = np.exp(-decay + np.outer([2.9, 3.1], decay**2) / 6)
    assert list(AisDkiModel(GTAB).fit(data).status) == [0, Status.HIGH_KURTOSIS]


@pytest.mark.filterwarnings("ignore:.*hold only noise")
def test_air_and_a_smaller_mask_do_not_change_measured_error_bars():
    scan, fit, _ = repeats("denoise")
    usual, some = np.median(fit.std["mk"]), np.indices(fit.shape).sum(axis=0) % 9 == 0
    few = AisDkiModel(GTAB).fit(scan, some)
    assert np.median(few.std["mk"][some]) == pytest.approx(usual, rel=0.15)
    data = magnitude(np.pad(CLEAN, [(0, 32), (0, 0), (0, 0), (0, 0)]), 0.06)
    wide = AisDkiModel(GTAB).fit(prepare(Scan(data, GTAB), denoise=True))
    assert np.median(wide.std["mk"][:16]) == pytest.approx(usual, rel=0.15)
    table = region_statistics(
        pickle.loads(pickle.dumps(few)), scan, 1 + 0 * LABELS, ["s0"]
    )
    assert table[1]["voxels"] == some.sum()


def test_weights_that_come_with_the_fit_reach_the_denoiser():
    data, weights = magnitude(CLEAN, 0.06), np.ones(CLEAN.shape)
    data[5:8, 5:8, 2, 20], weights[5:8, 5:8, 2, 20] = 3, 0
    early, late = (
        AisDkiModel(GTAB).fit(
            prepare(Scan(data, GTAB, weights=x), denoise=True, noise_map=0.06),
            weights=y,
        )
        for x, y in ((weights, None), (None, weights))
    )
    assert_allclose(late.fa, early.fa, atol=0.005)


def test_a_noise_map_gives_error_bars_without_spare_volumes_or_neighbours():
    gtab = PROTOCOLS["six"]()
    data = magnitude(np.tile(anatomy(gtab)[0, 0, 0], (2000, 1)), 0.03)
    fit = HotModel(gtab, 2).fit(
        prepare(Scan(data, gtab), noise_map=0.03, kurtosis=False)
    )
    assert np.median(fit.std["md"]) == pytest.approx(fit.md.std(), rel=0.1)
    one = prepare(Scan(magnitude(CLEAN[0, 0, 0], 0.06), GTAB), rician=True)
    assert 0 < AisDkiModel(GTAB).fit(one).std["fa"] < 0.3
