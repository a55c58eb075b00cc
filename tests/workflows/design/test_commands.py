from pathlib import Path

import numpy as np
import pytest
from dipy.data import get_fnames
from numpy.testing import assert_allclose, assert_array_equal

from dipy_design import design
from dipy_design.io import read_table, write_table
from tests.scans import files, read_map, save_scan, shells

QUICK = ("--n_tissue", 40)


def test_report_describes_the_table_that_was_written(command):
    run = command(
        "dipy_design_dki", "--n_volumes", 70, "--min_b0", 9, "--snr", 15, *QUICK
    )
    report, gtab = run.report, read_table(run.folder / "scheme.bval")
    assert report["format_version"] == 1 and 0.9 < report["efficiency"] <= 1
    assert len(gtab.bvals) == 70 and gtab.b0s_mask.sum() >= 9 and gtab.bvals[0] == 0
    prior = design.TissuePrior.builtin("dki", n_samples=40)
    assert_allclose(
        design.evaluate(gtab, prior, 15)["mk"], report["std"]["mk"], rtol=1e-4
    )
    assert f"in {report['volumes_saved']} fewer volumes" in run.out
    assert f"{report['efficiency']:.3f}" in run.out and report["directions"]
    assert "<html" in (run.folder / "report.html").read_text()
    assert "--force" in command("dipy_design_dki", status=1).err


def test_extending_a_protocol_in_its_own_folder(command):
    command("dipy_design_dti", "--n_volumes", 20, *QUICK)
    old = read_table("out/scheme.bval")
    fixed = ("--fixed", "out/scheme.bval", "out/scheme.bvec")
    run = command(
        "dipy_design_dti", "--n_volumes", 30, *fixed, "--free", "--force", *QUICK
    )
    assert_allclose(
        read_table("out/scheme.bval").gradients[:20], old.gradients, atol=1e-2
    )
    assert run.report["description"] == "annealed"


def test_small_101d_as_pilot(command):
    pilot = "--pilot", *get_fnames(name="small_101D"), "none"
    report = command("dipy_design_dki", *pilot, "--compare", "T", *QUICK).report
    assert "pilot" in report["tissue"] and report["gain"] > 1
    assert report["compared"][0]["design_gain_in_equal_time"] > 1.2


def test_brain_slice_as_pilot(command, data_dir):
    options = ("--n_volumes", 160, "--b_max", 2800, "--snr", 12, "--metrics", "mk")
    pilot = ("--pilot", *files(data_dir / "brain_slice"))
    assert (
        0.96 <= command("dipy_design_dki", *pilot, *options).report["efficiency"] <= 1
    )
    others = (
        "--snr",
        12,
        "--seed",
        1,
        "--compare",
        "out/scheme.bval",
        "out/scheme.bvec",
    )
    run = command("dipy_design_evaluate", "T", "-", *pilot, *others, out="scores")
    assert run.report["protocols"][1]["gain_on_first"] >= 2.3


def test_qti_options(command):
    options = (
        "--b_min",
        100,
        "--shapes",
        "LTE",
        0,
        "--formats",
        "siemens",
        "--n_volumes",
        60,
    )
    run = command("dipy_design_qti", *options, *QUICK)
    assert {shell["b_delta"] for shell in run.report["shells"]} == {0, 1}
    assert min(shell["b"] for shell in run.report["shells"]) >= 100
    assert {"scheme_LTE.dvs", "scheme_STE.dvs", "scheme.bdelta"} <= set(
        run.report["files"]
    )


def test_colliers_problem(command):
    options = (
        "--shell_sizes",
        6,
        60,
        60,
        60,
        "--criterion",
        "trace",
        "--tissue",
        "white_matter",
    )
    found = command("dipy_design_dki_fwe", *options, *QUICK).report["shells"]
    assert [shell["n_volumes"] for shell in found] == [6, 60, 60, 60]


def test_colliers_problem_on_real_white_matter(command, data_dir):
    options = (
        "--shell_sizes",
        6,
        60,
        60,
        60,
        "--criterion",
        "trace",
        "--tissue",
        "white_matter",
    )
    run = command(
        "dipy_design_dki_fwe",
        *options,
        "--n_trials",
        0,
        "--pilot",
        *files(data_dir / "brain_slice"),
    )
    zero, low, middle, high = (shell["b"] for shell in run.report["shells"])
    assert (zero, high) == (0, 2000) and 290 <= low <= 430 and 1000 <= middle <= 1250


def test_kopt(command):
    run = command(
        "dipy_design_kopt", "--n_volumes", 6, "--order", 2, "--n_b0", 2, "--deviation"
    )
    report, gtab = run.report, read_table(run.folder / "scheme.bval")
    assert sorted(gtab.bvals) == [0] * 2 + [1500] * 6
    assert (
        report["bound"]
        <= report["condition_number"] + 1e-6
        < report["even"]["condition_number"]
    )
    assert report["signal_deviation"]["even"]["error"] > 0


def test_evaluate_with_maps_monte_carlo_and_a_subset(command, scans):
    options = (
        "--snr",
        100,
        "--maps",
        "--monte_carlo",
        60,
        "--keep",
        40,
        "--compare",
        "T",
        "-",
    )
    run = command(
        "dipy_design_evaluate",
        *scans["dki"][1:3],
        "--pilot",
        *scans["dki"],
        *options,
        *QUICK,
    )
    full, other, short = run.report["protocols"]
    assert (other["name"], short["n_volumes"]) == ("T", 40)
    assert_allclose(
        [full["monte_carlo"][m]["spread"] for m in ("md", "fa", "mk")], 1, atol=0.1
    )
    ratio = read_map(run.folder, "mk_std") / read_map(run.folder, "mk_std_3")
    assert_allclose(
        read_map(run.folder, "mk_log_ratio_3"), 2 * np.log(ratio), atol=1e-5
    )
    assert ratio.max() < 1
    assert_array_equal(
        read_table(run.folder / "scheme.bval").bvals, shells().bvals[run.report["kept"]]
    )


@pytest.mark.parametrize("model", ["dti", "qti", "dki_fwe", "hot"])
def test_evaluate_the_other_models(command, scans, model):
    scan = scans.get(model, scans["dki_fwe"])
    options = (
        "--model",
        model,
        "--snr",
        400,
        "--monte_carlo",
        40,
        "--maps",
        "--n_tissue",
        12,
    )
    run = command("dipy_design_evaluate", *scan[1:3], "--pilot", *scan, *options)
    assert abs(run.report["protocols"][0]["monte_carlo"]["md"]["spread"] - 1) < 0.15
    assert read_map(run.folder, "md_std").min() > 0


def test_convert(command, refused):
    write_table(shells(), "in.bval")
    assert "2500" in command("dipy_design_convert", "in.bval", "s.dvs").out
    command("dipy_design_convert", "out/s.dvs", "back.b")
    assert_allclose(read_table("out/back.b").gradients, shells().gradients, atol=0.05)
    assert "--force" in command("dipy_design_convert", "in.bval", "s.dvs", status=1).err
    refused("missing.bval", "dipy_design_convert", "missing.bval", "s.dvs")


@pytest.mark.parametrize(
    ("cause", "words"),
    [
        ("too few", "dipy_design_dki --n_volumes 21"),
        ("unknown dki metric 'ufa'", "dipy_design_dki --metrics ufa"),
        ("snr must be", "dipy_design_dti --snr -3"),
        ("4 values at a time", "dipy_design_dki --pilot a b"),
        ("unknown format", "dipy_design_dki --formats bruker"),
        ("µFA", "dipy_design_qti --shapes LTE"),
        ("mrtrix format cannot hold", "dipy_design_qti --formats mrtrix"),
        ("at least 4", "dipy_design_dki_fwe --n_shells 3"),
        ("15", "dipy_design_kopt --n_volumes 14"),
        ("order 3 is odd", "dipy_design_kopt --order 3"),
        ("needs linear encoding", "dipy_design_evaluate Q1 - --model dki"),
        ("needs the voxels", "dipy_design_evaluate T - --maps"),
    ],
)
def test_impossible_requests(refused, cause, words):
    refused(cause, *words.split())


def test_bad_files(refused, scans):
    one_shell = shells((1000,), (40,))
    empty = save_scan(
        Path("empty"), np.ones((2, 2, 2, 44)), one_shell, np.zeros((2, 2, 2))
    )
    refused("does not determine DKI", "dipy_design_evaluate", *empty[1:3])
    refused("mask is empty", "dipy_design_dti", "--pilot", *empty)
    refused(
        "44",
        "dipy_design_dki",
        "--pilot",
        scans["dki"][0],
        *empty[1:3],
        scans["dki"][3],
    )
    refused("pilot cannot be fitted", "dipy_design_qti", "--pilot", *scans["dki"])
