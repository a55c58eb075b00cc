"""Faulty scans through the commands: each gives the right map, or says why not."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dipy_design.core import Status
from dipy_design.core._scheme import Scheme
from dipy_design.reconst import AisDkiModel
from dipy_design.sims import add_noise
from tests.preprocess.phantoms import PROTOCOLS, scan, signal
from tests.scans import files, part_of, read_map, real, save_scan, shells

DKI, FWE, QTI = "dipy_fit_dki_ais", "dipy_fit_dki_fwe", "dipy_fit_qti_iwlls"
MK = ("--save_metrics", "mk", "fa")


def fibres(gtab, k=0.8, axial=1.5e-3, radial=0.45e-3):
    """Exact DKI signals (8, 8, 6, N) with MD 0.8e-3, FA 0.644 and MK `k`."""
    axes = np.random.default_rng(0).normal(size=(8, 8, 6, 3))
    axes /= np.linalg.norm(axes, axis=3, keepdims=True)
    bd = gtab.bvals * (radial + (axial - radial) * (axes @ gtab.bvecs.T) ** 2)
    return np.exp(-bd + k * bd**2 / 6)


def noisy(clean, snr=50):
    return 1000 * add_noise(clean, 1 / snr, rng=1)


def saved(data, gtab, name="scan", mask=None):
    return save_scan(Path(name), data, gtab, mask)


def median(run, stem):
    return float(np.median(read_map(run.folder, stem)))


@pytest.mark.parametrize(
    "order, level, words",
    [
        (np.r_[0:3, 6:36, 3:6, 36:66], np.repeat([1, 0.8], 33), "steps by -"),
        (
            np.r_[0, 6:21, 1, 21:36, 2, 3, 36:51, 4, 51:66, 5],
            np.linspace(1, 0.92, 66),
            "drifts by -",
        ),
    ],
)
def test_a_change_of_level_is_named_and_removed(command, order, level, words):
    gtab = part_of(PROTOCOLS["blocks"](), order)
    names = saved(noisy(fibres(gtab) * level), gtab)
    run = command(DKI, *names, *MK)
    assert run.err.count("\n") == 1 and "--level" in run.err
    assert words in run.err and median(run, "mk") < 0.65
    size = run.report["quality"]["level_change"]
    assert size == pytest.approx(1 - level[-1], abs=0.01)
    run = command(DKI, *names, *MK, "--level", out="level")
    assert run.err == "" and median(run, "mk") == pytest.approx(0.8, abs=0.03)


def test_level_needs_b0_volumes(command):
    gtab, data = scan("one_b0")
    assert "--level has no effect" in command(DKI, *saved(data, gtab), "--level").err


@pytest.mark.parametrize("name", [DKI, FWE, "dipy_fit_hot"])
def test_a_table_out_of_order_is_refused_unless_overruled(command, refused, name):
    gtab, data = scan("interleaved", grid=(6, 6, 4))
    names = saved(np.roll(data, -1, axis=3), gtab)
    refused("do not fit their b-values: volumes 0-2 ", name, *names)
    if name == DKI:
        run = command(name, *names, *MK, "--no_checks")
        assert "do not fit their b-values" in run.report["warnings"][0]


def test_a_pilot_is_checked(refused):
    gtab, data = scan("interleaved")
    names = saved(np.roll(data, -1, axis=3), gtab)
    refused("do not fit their b-values", "dipy_design_dki", "--pilot", *names)


def test_real_faults(command, refused, data_dir):
    block = real(data_dir / "brain_block")
    gtab, mask = block.gtab, block.mask
    names = saved(np.roll(block.data, -1, axis=3), gtab, "rolled", mask)
    refused("do not fit their b-values", DKI, *names)

    clean = command(DKI, *files(data_dir / "brain_block"), *MK, out="clean")
    assert clean.err == ""
    data, volumes = block.data.copy(), np.flatnonzero(abs(gtab.bvals - 1200) < 50)
    data[:, :, 5, volumes[[2, 11, 20]]] *= 0.2
    run = command(DKI, *saved(data, gtab, "dark", mask), *MK)
    listed = [{"volume": k, "slice": 5} for k in volumes[[2, 11, 20]]]
    assert run.report["quality"]["slices_left_out"] == listed
    before, after = (
        np.median(read_map(one.folder, "fa")[:, :, 5][mask[:, :, 5]])
        for one in (clean, run)
    )
    assert after == pytest.approx(before, abs=0.01)


def test_a_sound_scan_gives_the_numbers_of_the_plain_fit(command):
    gtab, data = scan("blocks")
    names = saved(data, gtab)
    run = command(DKI, *names, *MK)
    plain = AisDkiModel(real(Path("scan").resolve()).gtab).fit(data.astype("f4"))
    assert run.err == "" and run.report["quality"]["findings"] == []
    assert_array_equal(read_map(run.folder, "mk"), plain.mk().astype("f4"))


@pytest.mark.parametrize(
    "name, protocol, options",
    [
        (DKI, "interleaved", ()),
        (DKI, "interleaved", ("--fit_method", "SCAIS")),
        (QTI, "tensors", ()),
        ("dipy_fit_hot", "one_shell", ()),
        (FWE, "interleaved", ("--fit_method", "ML", "--sigma", 33)),
    ],
)
def test_dropouts_are_left_out_by_every_command(command, name, protocol, options):
    gtab, data = scan(protocol, grid=(7, 7, 3))
    volume = np.flatnonzero((gtab.bvals > 600) & (gtab.bvals < 1300))[3]
    words = (*options, "--save_metrics", "md")
    data[:, :, 1, volume] *= 0.2
    names = saved(data, gtab)
    run, kept = (
        command(name, *names, *words),
        command(name, *names, *words, "--outliers", "none", out="kept"),
    )
    assert f"slice 1 of volume {volume}" in run.err and "flagged" in kept.err
    spoilt = read_map(kept.folder, "status") & Status.OUTLIERS_KEPT > 0
    assert spoilt[:, :, 1].all() and not spoilt[:, :, ::2].any()
    data[:, :, 1, volume] = np.nan
    told = command(name, *saved(data, gtab, "told"), *words, out="told_out")
    assert_array_equal(read_map(run.folder, "md"), read_map(told.folder, "md"))
    assert not np.allclose(read_map(run.folder, "md"), read_map(kept.folder, "md"))


def test_eddys_outliers_and_excluded_volumes(command, refused):
    gtab, data = scan("blocks")
    names, marks = saved(data, gtab), np.zeros((66, 6), dtype=int)
    marks[[10, 50], [2, 4]] = 1
    heading = "One row per scan, one column per slice. Outlier: 1, Non-outlier: 0"
    np.savetxt("eddy", marks, "%d", header=heading, comments="")
    run = command(DKI, *names, *MK, "--eddy_outliers", "eddy", "--exclude", 3, "7-8")
    quality = run.report["quality"]
    assert quality["volumes_left_out"] == [3, 7, 8] and run.report["n_volumes"] == 63
    assert quality["slices_left_out"] == [
        {"volume": 10, "slice": 2},
        {"volume": 50, "slice": 4},
    ]
    marks[[3, 7, 8]] = 1
    fit = AisDkiModel(gtab).fit(data, weights=1 - marks.T[None, None])
    assert np.abs(read_map(run.folder, "mk") - fit.mk()).max() < 1e-3
    np.savetxt("short", marks[1:], "%d", header=heading, comments="")
    refused("65", DKI, *names, "--eddy_outliers", "short")
    refused("66", DKI, *names, "--exclude", 66)
    refused("ranges such as", DKI, *names, "--exclude", "9-3")
    refused("b-values", DKI, *names, "--exclude", "36-65")


def test_a_trace_volume_is_left_out(command):
    gtab = PROTOCOLS["blocks"]()
    data = noisy(fibres(gtab))
    trace = np.exp(np.log(data[..., 36:]).mean(axis=3, keepdims=True))
    names = saved(np.concatenate([data, trace], axis=3), gtab)
    np.savetxt(names[1], [np.r_[gtab.bvals, 2000]])
    np.savetxt(names[2], np.r_[gtab.bvecs, [[0, 0, 0]]].T)
    run = command(DKI, *names, *MK)
    assert "trace" in run.err and run.report["quality"]["volumes_left_out"] == [66]
    assert median(run, "mk") == pytest.approx(0.8, abs=0.03)


def test_wrapped_integers_and_air_are_flagged(command):
    gtab = shells((300, 1000, 2000), (15, 30, 30), 6)
    clean = fibres(gtab) * np.linspace(0.6, 1.1, 8)[:, None, None, None]
    clean[:, :, 0] = 0
    stored = (32 * noisy(clean, 30)).astype("u2")
    names = saved(stored, gtab)
    nib.save(nib.Nifti1Image(stored.view("i2"), np.diag([-2.0, 2, 2, 1])), names[0])
    run = command(FWE, *names, "--fit_method", "MAP", "--save_metrics", "f")
    assert "cannot be magnitudes" in run.err and "64 of 384 voxels hold only" in run.err
    status = read_map(run.folder, "status")
    assert_array_equal(status & Status.NOT_MAGNITUDE > 0, stored.max(axis=3) > 32767)
    assert_array_equal(status & Status.NOISE > 0, clean[..., 0] == 0)


def test_jitter_makes_no_second_shell(refused):
    gtab = shells((1000,), (60,), 5)
    names = saved(noisy(fibres(gtab)), gtab)
    jitter = 1 + 0.05 * gtab.bvecs @ [0.5, 0.3, 0.81]
    np.savetxt(names[1], [np.where(gtab.bvals > 0, gtab.bvals * jitter, 8)])
    np.savetxt(names[2], np.where(gtab.b0s_mask[:, None], [1, 0, 0], gtab.bvecs).T)
    refused("shell", DKI, *names)


def test_b_that_is_too_low_for_the_tissue(command):
    gtab = PROTOCOLS["blocks"]()
    names = saved(noisy(fibres(gtab, 1, 0.35e-3, 0.12e-3)), gtab)
    assert "b is too low for this tissue" in command(DKI, *names, *MK).err


def test_vectors_whose_lengths_mean_nothing(command):
    gtab = shells((1000,), (30,), 3)
    names = saved(noisy(fibres(gtab, 0)), gtab)
    np.savetxt(names[2], 0.4 * gtab.bvecs.T)
    assert "--keep_b" in command("dipy_fit_hot", *names).err
    run = command("dipy_fit_hot", *names, "--keep_b", out="kept")
    assert run.err == "" and median(run, "md") == pytest.approx(0.8e-3, rel=0.02)


def test_series_with_other_echo_times_or_gains(command, refused):
    b0 = Scheme.of(0, np.zeros((4, 3)))
    gtab = Scheme.join(b0, Scheme.from_gtab(PROTOCOLS["tensors"]())).to_gtab()
    data = noisy(signal(gtab))
    first, second = (
        saved(data[..., k::2] * gain, part_of(gtab, slice(k, None, 2)), f"series{k}")
        for k, gain in enumerate((1, 1.2))
    )
    words = (*first, "--series", *second[:3], "series1/dwi.bdelta")
    assert "steps by +" in command(QTI, *words).err
    assert command(QTI, *words, "--level", out="level").err == ""
    for k, seconds in enumerate((0.08, 0.11)):
        Path(f"series{k}/dwi.json").write_text(json.dumps({"EchoTime": seconds}))
    refused("2 echo times, from 80 to 110 ms", QTI, *words, "--level")


def test_the_page_shows_the_warnings_and_the_outliers(command):
    gtab, data = scan("interleaved")
    data[:, :, 2, 30] *= 0.3
    run = command(DKI, *saved(data * np.linspace(1, 0.9, 102), gtab, "a&b"), *MK)
    page = (run.folder / "report.html").read_text(encoding="utf-8")
    assert "drifts by" in page and "slice 2 of volume 30" in page
    assert page.count("<figure") == 7 and "SAMPLES_LEFT_OUT" in page
    assert "a&amp;b" in page and "a&b" not in page


def test_no_checks_still_leaves_out_dropouts_and_the_summary_counts_voxels(command):
    gtab, data = scan("blocks")
    data[:, :, 3, [12, 20]] *= 0.2
    data[..., 40] = data[..., 0]
    run = command(DKI, *saved(data, gtab), *MK, "--no_checks")
    assert "volume 40 does not fit" in run.err and "--exclude" in run.err
    assert {"volume": 12, "slice": 3} in run.report["quality"]["slices_left_out"]
    count = np.count_nonzero(read_map(run.folder, "status") & Status.SAMPLES_LEFT_OUT)
    assert f"flagged {count} voxels as SAMPLES_LEFT_OUT" in run.out
