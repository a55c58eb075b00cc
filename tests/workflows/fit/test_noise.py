"""Noisy and denoised scans through the commands."""

import csv
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose

from dipy_design import io
from dipy_design.preprocess import estimate_noise, prepare
from tests.preprocess.noisy import anatomy, field, local_pca, magnitude
from tests.scans import read_map, save_scan, shells

DKI, FWE = "dipy_fit_dki_ais", "dipy_fit_dki_fwe"
GTAB = shells((1000, 2500), (30, 60), 6)
WATERY = shells((400, 1000, 2500), (12, 30, 50), 8)
MK = "--no_report", "--save_metrics", "mk"


def bundles(gtab, water=0.0):
    """Exact DKI of fibres that turn smoothly, with an MK of 0.8; S0 is 1000."""
    axes = field(np.random.default_rng(0), (14, 14, 8), 3)
    axes /= np.linalg.norm(axes, axis=3, keepdims=True)
    bd = gtab.bvals * (0.45e-3 + 1.05e-3 * (axes @ gtab.bvecs.T) ** 2)
    tissue = np.exp(-bd + 0.8 * bd**2 / 6)
    return 1000 * ((1 - water) * tissue + water * np.exp(-3e-3 * gtab.bvals))


def image(name, values):
    nib.save(nib.Nifti1Image(values.astype("f4"), np.diag([-2.0, 2, 2, 1])), name)
    return name


def mk(run):
    return np.median(read_map(run.folder, "mk"))


def test_the_noise_floor(command):
    names = save_scan(Path("scan"), magnitude(bundles(GTAB), 1000 / 8), GTAB)
    run = command(DKI, *names, *MK)
    assert "noise floor" in run.err and "--rician" in run.err and mk(run) > 0.88
    run = command(DKI, *names, *MK, "--rician", out="corrected")
    assert "floor" not in run.err and mk(run) == pytest.approx(0.8, abs=0.04)


def test_a_sum_of_squares(command):
    data = magnitude(bundles(WATERY, 0.2), 1000 / 30, n_coils=8)
    run = command(FWE, *save_scan(Path("scan"), data, WATERY), *MK, "--n_coils", 8)
    assert mk(run) == pytest.approx(0.8, abs=0.05)


def test_a_scan_that_is_denoised_already(command, refused):
    data = local_pca(magnitude(bundles(GTAB), 1000 / 15), 1000 / 15)
    names = save_scan(Path("scan"), data, GTAB)
    run = command(DKI, *names, "--save_metrics", "mk_std")
    assert "denoised already" in run.err and "--noise_map" in run.err
    assert run.report["quality"]["snr"] is run.report["quality"]["sigma"] is None
    assert not read_map(run.folder, "mk_std").any()
    given = "--noise_map", image("noise.nii.gz", np.full(data.shape[:3], 1000 / 15))
    run = command(DKI, *names, *MK, *given, out="given")
    assert "--noise_map" not in run.err
    assert run.report["quality"]["snr"] == pytest.approx(15, rel=0.02)
    pilot = "dipy_design_evaluate", *names[1:3], "--pilot", *names, "--snr_from_pilot"
    assert "give --noise_map" in command(*pilot, out="pilot", status=1).err
    run = command(*pilot, *given, "--n_trials", 0, "--n_tissue", 30, out="pilot")
    assert "The pilot has SNR 15.0" in run.out + run.err


@pytest.mark.parametrize("option", ["--sigma", "--noise_map"])
def test_a_noise_map_of_the_wrong_scale(command, option):
    data = magnitude(bundles(WATERY, 0.2), 50) / 2
    names = save_scan(Path("scan"), data, WATERY)
    given = image("noise.nii.gz", np.full(data.shape[:3], 50))
    run = command(FWE, *names, *MK, option, given, "--fit_method", "MAP")
    assert (
        run.err.count("raw scan give a noise level of 2") == 1
        and "not the 50" in run.err
    )


def test_denoising_regions_and_the_page(command):
    data = magnitude(1000 * anatomy(GTAB, (10, 10, 4)), 50)
    names = save_scan(Path("scan"), data, GTAB)
    page = (command(DKI, *names, out="plain").folder / "report.html").read_text("utf-8")
    assert (
        "--denoise would" in page and "Several slices" in page and "Histograms" in page
    )
    labels = image("labels.nii.gz", np.indices(data.shape[:3])[0] // 4)
    more = (
        "--regions",
        labels,
        "--save_metrics",
        "mk",
        "rgb",
        "denoised",
        "--exclude",
        9,
    )
    run = command(DKI, *names, "--denoise", *more)
    scan = prepare(io.load_scan(*names), exclude=[9], denoise=True)
    saved = io.load_scan(
        *(run.folder / f"denoised.{x}" for x in ("nii.gz", "bval", "bvec"))
    )
    assert_allclose(saved.data, scan.data, rtol=1e-4)
    noise = estimate_noise(saved).noise
    assert noise.already_denoised and not noise.n_coils
    with open(run.folder / "regions.tsv") as file:
        first, second = csv.DictReader(file, delimiter="\t")
    assert list(first) == ["label", "voxels", "mk_mean", "mk_median", "mk_se"]
    expected = read_map(run.folder, "mk")[8:].mean()
    assert float(second["mk_mean"]) == pytest.approx(expected, rel=1e-5)
    quality = run.report["quality"]
    assert [x["volumes"] for x in quality["shells"]] == [6, 29, 60]
    assert quality["removed"] == pytest.approx(45, abs=6)
    page = (run.folder / "report.html").read_text("utf-8")
    assert "What the denoiser removed" in page and "--denoise would" not in page
    assert "6 at b = 0, 29 at b = 1000" in page and "Rician noise floor" in page


def test_what_is_refused(refused, scans):
    refused("needs --denoise", DKI, *scans["dki"], "--save_metrics", "denoised")
    refused("n_coils", DKI, *scans["dki"], "--n_coils", 0)
    refused("noise_map", DKI, *scans["dki"], "--noise_map", 0)
    refused("absent.nii", DKI, *scans["dki"], "--noise_map", "absent.nii")
    halves = image("halves.nii", np.full((6, 6, 6), 0.5))
    refused(
        "halves.nii: the labels must be whole", DKI, *scans["dki"], "--regions", halves
    )
