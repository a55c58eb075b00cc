import html
import re
from pathlib import Path

import numpy as np
import pytest

from dipy_design import design
from dipy_design.core._scheme import Scheme
from dipy_design.reconst import AisDkiModel
from dipy_design.sims import add_noise
from tests.scans import read_map, save_scan

SMALL = "--n_tissue", 60, "--n_trials", 8
POWER, EVALUATE, DKI = "dipy_design_power", "dipy_design_evaluate", "dipy_design_dki"


def text_of(run):
    page = (run.folder / "report.html").read_text(encoding="utf-8")
    return html.unescape(re.sub(r"(?s)<style.*?</style>|<.*?>", " ", page))


@pytest.fixture
def traces(command):
    b = np.array([0, 0, 0.5, 1, 1.5, 2, 2.5])
    signal = np.exp(-1.2 * b + 0.8 * (1.2 * b) ** 2 / 6)
    data = add_noise(np.broadcast_to(800 * signal, (14, 14, 8, 7)), 10, rng=0)
    names = save_scan(Path("scan"), data, Scheme.of(b, np.eye(3)[[0] * 7]).to_gtab())
    np.savetxt(names[2], np.zeros((3, 7)))
    return names


def test_trace_images_are_fitted_evaluated_and_a_pilot(command, refused, traces):
    refused("--mean_signal", "dipy_fit_dki_ais", *traces)
    out = command("dipy_fit_dki_ais", *traces, "--mean_signal").folder
    assert np.median(read_map(out, "msd")) == pytest.approx(1.2e-3, rel=0.01)
    assert np.median(read_map(out, "msk")) == pytest.approx(0.8, rel=0.02)
    refused(
        "--noise_map",
        "dipy_fit_dki_ais",
        *traces,
        "--mean_signal",
        "--exclude",
        0,
        6,
        "--save_metrics",
        "msk_std",
    )
    timed = command(
        EVALUATE, *traces[1:3], "--echo_times", "2500:70", *SMALL, out="timed"
    )
    assert timed.report["protocols"][0]["echo_time"] == 70 and "STE" not in timed.out
    pilot = "--pilot", *traces, "--snr_from_pilot", *SMALL
    report = command(EVALUATE, *traces[1:3], *pilot, "--maps", out="scored").report
    predicted = report["protocols"][0]["median_std"]["msk"]
    assert predicted == pytest.approx(read_map(out, "msk").std(), rel=0.25)
    run = command(DKI, "--mean_signal", "--n_directions", 6, *pilot, out="next")
    assert run.report["tissue_medians"]["msk"] == pytest.approx(0.8, rel=0.03)
    assert "6 diffusion directions" in text_of(run)
    refused("no anisotropy", DKI, "--mean_signal", "--also", "dti", *pilot)


def test_power_is_the_librarys(command):
    words = "--metric", "mk", "--effect", 0.05, "--between_subjects", 0.04
    words += "--region_voxels", 10, "--voxel_size", 2, "--tr", 3000, *SMALL
    run = command(POWER, "UK_Biobank", "-", *words)
    expected = design.power(
        design.named_scheme("UK_Biobank"),
        design.TissuePrior.builtin(n_samples=60),
        AisDkiModel,
        between_subjects=0.04,
        region_voxels=10,
        n_trials=8,
    )
    assert run.report["subjects_per_group"] == expected.subjects_per_group
    assert run.report["minutes"] == 5.25 and len(run.report["by_voxel_size"]) > 3
    assert "Longer scans pay" in text_of(run) and "Voxel size" in text_of(run)
    words = "--region_voxels", 5000, "--paired", "--between_visits", 0.06, *SMALL
    run = command(POWER, "UK_Biobank", "-", *words, out="paired")
    assert run.report["subjects_per_group"] == 25
    assert "More subjects pay" in text_of(run)


def test_two_sites(command):
    run = command(EVALUATE, "UKB", "-", "--compare", "ABCD", "-", *SMALL)
    assert "Gain on the first" not in run.out
    for text in run.out, text_of(run):
        assert "Echo time was left out" in text and "--rician" in text
    words = "UKB", "-", "--te", 92, "--compare", "ABCD", "UKB", "--compare_te", 88, 110
    run = command(EVALUATE, *words, *SMALL, out="te")
    first, abcd, slow = run.report["protocols"]
    assert [x["echo_time"] for x in (first, abcd, slow)] == [92, 88, 110]
    assert slow["snr"] == pytest.approx(20 * np.exp(-18 / 73))
    assert abcd["shift"]["mk"]["shift"] < 0 < slow["shift"]["mk"]["shift"]
    assert "Echo time was left out" not in run.out
    words = (
        "UKB",
        "-",
        "--te",
        92,
        "--compare",
        "ABCD",
        "--compare_te",
        88,
        "--tr",
        3000,
    )
    assert (
        command(EVALUATE, *words, *SMALL, out="timed").report["protocols"][1]["minutes"]
        == 5.15
    )
    run = command(DKI, "--compare", "UKB", "--compare_snr", 12, *SMALL, out="design")
    assert run.report["compared"][0]["snr"] == 12 and run.report["compared"][0]["shift"]


def test_the_page_leads_with_the_error_and_ends_with_the_methods(command):
    words = "--b_max_range", 1000, 1500, "--n_volumes", 50, "--formats", "siemens"
    run = command(DKI, *words, *SMALL)
    text = text_of(run)
    parts = "expected error of MK", "Shells", "At the console", "Efficiency", "Methods"
    assert np.all(np.diff([text.index(part) for part in parts]) > 0)
    assert "end of its range" in text and "end of its range" in run.out
    assert "zero kurtosis" not in (text + run.out).lower()


def test_a_narrow_tissue_does_not_hide_the_noise(command):
    words = "--tissue_values", "md=1.3e-3", "spread=0.02", "--n_volumes", 40, *SMALL
    report = command(DKI, *words).report
    assert report["expected_error"]["mk"] == report["simulated"]["mk"]["std"] > 0.05


def test_presets_and_values(command):
    run = command(DKI, "--tissue", "liver", "--echo_times", "1500:60", *SMALL)
    assert (run.report["b_max"], run.report["t2"]) == (1500, 34)
    assert "Published: T2. Rough" in text_of(run)
    words = "--tissue_values", "md=1.3e-3", "fa=0.3", "mk=0.55"
    run = command(DKI, *words, "--b_max_range", 1500, 2500, *SMALL, out="values")
    assert run.report["tissue_medians"]["mk"] == pytest.approx(0.55, rel=0.05)
    assert "cannot see" not in run.err


@pytest.mark.parametrize(
    ("cause", "line"),
    [
        ("needs md", "dipy_design_dki --tissue_values mk=1"),
        ("md must be from", "dipy_design_dki --tissue_values md=1.3"),
        ("md=1.3e-3", "dipy_design_dki --tissue_values md"),
        ("unknown name", "dipy_design_dki --tissue_values adc=1e-3"),
        ("cannot go with", "dipy_design_dki --tissue liver --tissue_values md=1e-3"),
        ("cannot go with free", "dipy_design_dki --mean_signal --free"),
        ("so 1, not 2", "dipy_design_dki --compare ABCD --compare_snr 10 20"),
        ("--te or", "dipy_design_evaluate UKB - --compare ABCD --compare_te 80"),
        ("0.05 for 5%", "dipy_design_power UKB - --effect 5"),
        ("unknown dki metric", "dipy_design_power UKB - --metric ufa"),
    ],
)
def test_refusals(refused, cause, line):
    refused(cause, *line.split())
