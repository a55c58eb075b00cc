"""The design commands with a scanner, a time budget and protocols to compare."""

import numpy as np
import pytest

from dipy_design import design
from dipy_design.io import read_table, write_table
from tests.scans import save_scan, shells, simulated

QUICK = ("--n_tissue", 24)
SCANNER = ("--tr", 3600, "--echo_times", "2000:92", "4000:110")


def test_minutes_a_range_of_b_max_and_protocols_to_compare(command):
    write_table(shells(), "own.bval")
    options = "--minutes", 3.15, "--b_max_range", 2000, 2100, "--excitations", 20
    compare = "--compare", "UK Biobank", "own.bval", "own.bvec", "abcd", "-"
    run = command("dipy_design_dki", *SCANNER, *options, *compare, *QUICK)
    report, gtab = run.report, read_table(run.folder / "scheme.bval")
    choice = report["b_max_choice"]
    assert [one["b_max"] for one in choice["candidates"]] == [2000, 2050, 2100]
    assert choice["b_max"] == gtab.bvals.max() and len(gtab.bvals) == 52
    assert 92 <= report["echo_time"] < 93.2 and not report["echo_time_is_estimate"]
    assert report["minutes"] <= 3.15 and not report["warnings"]

    prior = design.TissuePrior.builtin(n_samples=24)
    biobank, own, abcd = report["compared"]
    assert (biobank["echo_time"], own["n_volumes"]) == (92, 74)
    snr = 20 * np.exp((92 - 102.02) / 73)
    value = design.score(design.named_scheme("ABCD"), prior, snr)
    assert abcd["design_gain"] == pytest.approx(value / report["value"], rel=1e-3)
    longer = 103 * (3.6 + 20 * 0.01002) / 60 / report["minutes"]
    assert abcd["design_gain_in_equal_time"] / abcd["design_gain"] == pytest.approx(
        longer, rel=1e-3
    )
    assert set(report["other_tissues"]) == {
        "white_matter",
        "grey_matter",
        "zero_kurtosis",
    }
    assert 0.8 < report["other_tissues"]["grey_matter"]["efficiency"] < 1.02

    page = (run.folder / "report.html").read_text()
    for one in (report, report["conventional"], biobank):
        assert f"<td>{one['simulated']['mk']['calibrated_error']:#.3g}</td>" in page
    assert "The choice of b_max" in page and f"{abcd['design_gain']:.2f}×" in page
    assert "chosen" in run.out and "Against UK Biobank (105 volumes" in run.out


def test_an_estimated_echo_time_and_a_second_model(command):
    options = "--echo_times", "1000:70", "--gradient", 80, "--also", "dki"
    run = command("dipy_design_dti", *options, "--n_trials", 0, *QUICK)
    report = run.report
    assert report["b_max"] == 2500 and "simulated" not in report
    assert report["echo_time_is_estimate"] and "an estimate" in run.out
    assert report["models"]["dti"]["n_volumes"] < report["models"]["dki"]["n_volumes"]
    assert f"dki: {report['models']['dki']['efficiency']:.3f} of its own" in run.out


def test_snr_from_a_pilot_is_that_of_its_weighted_volumes(command, tmp_path):
    gtab = shells((1000, 2500), (30, 40), 8)
    data = simulated("dki", 1000, snr=40, gtab=gtab)[1]
    data[:, :8] += (
        2.5 * np.sqrt(3) * np.random.default_rng(1).standard_normal((1000, 8))
    )
    pilot = save_scan(tmp_path / "pilot", data.reshape(10, 10, 10, -1), gtab)
    options = "--pilot", *pilot, "--snr_from_pilot", "--b_max", 2500, *SCANNER
    report = command("dipy_design_dki", *options, *QUICK).report
    assert report["snr"] == pytest.approx(40, rel=0.05)
    assert report["reference_snr"] == pytest.approx(
        report["snr"] * np.exp(5.35 / 73), 1e-3
    )
    assert report["b0_scatter"] == pytest.approx(2, rel=0.05)


def test_evaluate_with_echo_times_and_another_fit(command):
    options = "--compare", "ABCD", "--fit_method", "wls", *SCANNER, *QUICK
    report = command("dipy_design_evaluate", "UKB", "-", *options).report
    biobank, abcd = report["protocols"]
    assert report["fit_method"] == "WLS" and biobank["minutes"] == pytest.approx(6.3)
    assert biobank["snr"] == 20 and abcd["snr"] == pytest.approx(17.43, abs=0.01)
    assert biobank["simulated"]["mk"]["std"] > biobank["std"]["mk"]


def test_a_b_that_consoles_round_gets_a_warning(command):
    options = "--n_volumes", 6, "--order", 2, "--b_max", 1130, "--formats", "siemens"
    assert "no multiple of 50" in command("dipy_design_kopt", *options).err


@pytest.mark.parametrize(
    ("cause", "words"),
    [
        ("minutes are too few", "dki --minutes 1 --tr 3600"),
        ("needs --tr", "dki --minutes 5"),
        ("TE falls as b rises", "dki --echo_times 2000:92 4000:80"),
        ("takes b:TE", "dki --echo_times 2000 92"),
        ("lies outside", "dki --echo_times 2000:92 4000:110 --b_max_range 5000 6000"),
        ("not both", "dki --b_max 2000 --b_max_range 1500 3000"),
        ("no pair for the shape PTE", "qti --echo_times 2000:70 STE:2000:99"),
        ("needs a --pilot", "dti --snr_from_pilot"),
        ("neither a file nor one of UK_Biobank", "dki --compare Biobank"),
        ("UKB: the table does not determine DKI-FWE", "dki_fwe --compare UKB"),
        ("unknown fit_method of dki", "dki --fit_method SCAIS"),
        ("design for it", "dki --also qti"),
    ],
)
def test_impossible_requests(refused, cause, words):
    refused(cause, *f"dipy_design_{words}".split())
