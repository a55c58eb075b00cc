"""Outliers, dark voxels, bounds and error bars, through the commands."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dipy_design.core import Status
from dipy_design.reconst import AisDkiModel, HotModel, IwllsQtiModel
from dipy_design.workflows.design._options import StudyOptions
from dipy_design.workflows.design._tissue import tissue_priors
from tests.preprocess.dropouts import with_dropouts
from tests.preprocess.ringing import ringing_phantom
from tests.scans import read_map, save_scan, shells, simulated

CASES = {
    "dipy_fit_dki_ais": ("dki", AisDkiModel, None),
    "dipy_fit_qti_iwlls": ("qti", IwllsQtiModel, None),
    "dipy_fit_hot": ("hot", HotModel, shells((1000,), (60,), 6)),
}


@pytest.mark.parametrize("name", CASES)
def test_outliers_and_error_bars_are_the_librarys(command, tmp_path, name):
    kind, model, gtab = CASES[name]
    gtab, clean, _ = simulated(kind, 512, gtab=gtab)
    data = with_dropouts(clean, gtab, 0.04, 2).data.reshape(8, 8, 8, -1).astype("f4")
    words = ["--outliers", "voxels", "--save_metrics", "default", "md_std", "sigma"]
    run = command(name, *save_scan(tmp_path / "scan", data, gtab), *words)
    fit = model(gtab, outliers="voxels").fit(data)
    assert_array_equal(read_map(run.folder, "n_outliers"), fit.n_outliers)
    for stem, values in (
        ("md", fit.md),
        ("md_std", fit.std["md"]),
        ("sigma", fit.sigma),
    ):
        assert_allclose(read_map(run.folder, stem), values, rtol=1e-3)
    assert 0.02 < run.report["quality"]["outlier_share"] < 0.045
    assert "of the samples left out" in (run.folder / "report.html").read_text()


def test_dark_voxels_are_named_and_repaired(command, tmp_path):
    gtab, data, mask, *_ = ringing_phantom()
    scan = save_scan(tmp_path / "scan", data, gtab, mask)
    plain = command("dipy_fit_dki_ais", *scan, "--save_metrics", "fa")
    assert sum("--repair_dark" in note for note in plain.report["warnings"]) == 1
    assert plain.report["voxels"]["dark"] > 50
    assert not (plain.folder / "mk.nii.gz").exists()

    run = command("dipy_fit_dki_ais", *scan, "--repair_dark", out="repaired")
    fit = AisDkiModel(gtab, repair_dark=True).fit(data.astype("f4"), mask)
    assert_allclose(read_map(run.folder, "mk"), fit.mk(), atol=1e-3)
    repaired = read_map(run.folder, "status") & Status.REPAIRED > 0
    assert_array_equal(repaired, mask & (read_map(run.folder, "b0_factors") != 1))
    assert run.report["voxels"]["dark"] < 5 and "--repair_dark" not in run.err
    assert not (run.folder / "mk_std.nii.gz").exists()


def test_free_water_takes_both_options(command, tmp_path):
    gtab, data, mask, *_ = ringing_phantom()
    scan = save_scan(tmp_path / "scan", data, gtab, mask)
    words = "--fit_method", "MAP", "--no_water", "--outliers", "voxels"
    plain = command("dipy_fit_dki_fwe", *scan, *words)
    assert sum("--repair_dark" in note for note in plain.report["warnings"]) == 1
    run = command("dipy_fit_dki_fwe", *scan, *words, "--repair_dark", out="repaired")
    assert run.report["voxels"]["dark"] < 5 < 50 < run.report["voxels"]["repaired"]
    assert {"n_outliers.nii.gz", "b0_factors.nii.gz"} <= set(run.report["files"])


def test_the_report_has_the_share_on_each_bound(command, scans):
    run = command("dipy_fit_dki_ais", *scans["dki"])
    gtab, data, _ = simulated("dki", 216, snr=40)
    for name, marked in AisDkiModel(gtab).fit(data).on_bound.items():
        assert run.report["on_bound"][name] == pytest.approx(np.mean(marked), abs=0.01)
    assert "at its upper bound" in (run.folder / "report.html").read_text()
    free = command("dipy_fit_dki_ais", *scans["dki"], "--no_upper_bound", out="free")
    assert list(free.report["on_bound"]) == ["k_min"]
    assert read_map(free.folder, "mk").mean() > read_map(run.folder, "mk").mean()


def test_what_a_fit_cannot_do_is_said(command, refused, scans):
    words = ["--fit_method", "UAIS", "--no_upper_bound"]
    run = command("dipy_fit_dki_ais", *scans["dki"], *words)
    assert "--no_upper_bound has no effect" in run.err and "on_bound" not in run.report
    words = ["--fit_method", "SCAIS", "--save_metrics", "mk_std"]
    refused("this fit has no mk_std", "dipy_fit_dki_ais", *scans["dki"], *words)


def test_a_pilot_loses_its_voxels_outliers(tmp_path):
    gtab, clean, _ = simulated("dki", 512)
    data = with_dropouts(clean, gtab, 0.06, 2).data.reshape(8, 8, 8, -1).astype("f4")
    options = StudyOptions(pilot=save_scan(tmp_path, data, gtab), outliers="voxels")
    pilot = tissue_priors(["dki"], gtab.bvals.max(), options)[1]
    expected = AisDkiModel(gtab, outliers="voxels").fit(data)
    assert_allclose(pilot.fit.fa, expected.fa, atol=1e-3)
