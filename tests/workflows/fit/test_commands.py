from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.reconst.qti import QtiFit
from numpy.testing import assert_allclose, assert_array_equal

from dipy_design.core._scheme import Scheme
from dipy_design.io import load_scan
from dipy_design.workflows import FitDkiAisFlow
from tests.scans import files, part_of, read_map, real, save_scan, shells, simulated


def save_like(name, values, scan):
    nib.save(nib.Nifti1Image(values, nib.load(scan[0]).affine), name)
    return name


def test_flow_from_python_with_chosen_maps(scans, tmp_path):
    flow = FitDkiAisFlow()
    assert flow.run(*map(Path, scans["dki"]), save_metrics="mk", out_dir=tmp_path) == [
        tmp_path
    ]
    assert set(flow.last_generated_outputs) == {
        "out_mk",
        "out_status",
        "out_maps_png",
        "out_report_html",
        "out_report_json",
    }
    with pytest.raises(FileExistsError):
        flow.run(*scans["dki"], out_dir=tmp_path)


def test_units_and_bad_voxels(command, scans):
    scan = load_scan(*scans["dki"])
    clean = command("dipy_fit_dki_ais", *scans["dki"], out="clean")
    data = scan.data.copy()
    data[0, 0, 0], data[0, 0, 1] = np.nan, 1
    other = save_scan(Path("other"), data, scan.gtab)
    np.savetxt(other[1], scan.gtab.bvals[None] / 1000)
    run = command("dipy_fit_dki_ais", *other)
    assert "ms/µm²" in run.out and "1 of 216 voxels" in run.err
    assert run.report["voxels"]["failed"] == 1 and len(run.report["warnings"]) == 1
    assert_allclose(
        read_map(run.folder, "md")[1:], read_map(clean.folder, "md")[1:], rtol=1e-5
    )
    assert read_map(run.folder, "status")[0, 0, 0] == 1


def test_high_shells_warn_and_can_be_left_out(command):
    gtab, data, _ = simulated(
        "dki", 8, snr=50, gtab=shells((1000, 2000, 5000), (20, 20, 20))
    )
    scan = save_scan(Path("scan"), data.reshape(2, 2, 2, -1), gtab)
    run = command("dipy_fit_dki_ais", *scan)
    assert "--b_max" in run.err and run.report["n_volumes"] == 64
    run = command("dipy_fit_dki_ais", *scan, "--b_max", 2000, "--force")
    assert not run.err and run.report["n_volumes"] == 44


def test_three_directions_fall_back(command, refused):
    body = Scheme.of(np.repeat([0, 0.8, 2], 3), np.tile(np.eye(3), (3, 1))).to_gtab()
    scan = save_scan(
        Path("scan"), simulated("dki", 8, gtab=body)[1].reshape(2, 2, 2, 9), body
    )
    run = command("dipy_fit_dki_ais", *scan)
    assert "each direction is fitted alone" in run.err
    assert read_map(run.folder, "akc").shape == (2, 2, 2, 3)
    assert not command("dipy_fit_dki_ais", *scan, "--directional", "--force").err
    refused("add a shell", "dipy_fit_dki_ais", *scan, "--b_max", 800)
    refused("no fa", "dipy_fit_dki_ais", *scan, "--directional", "--save_metrics", "fa")


def test_qti_series_are_joined(command, refused, scans):
    whole = command("dipy_fit_qti_iwlls", *scans["qti"], out="whole")
    scan = load_scan(*scans["qti"])
    series = []
    for word, shape in (("LTE", 1), ("STE", 0), ("PTE", -0.5)):
        own = np.abs(Scheme.from_gtab(scan.gtab).b_delta - shape) < 0.1
        series.append(
            [
                *save_scan(Path(word), scan.data[..., own], part_of(scan.gtab, own))[
                    :3
                ],
                word,
            ]
        )
        Path(word, "dwi.bdelta").unlink()
    first = (*series[0][:3], scans["qti"][3])
    run = command(
        "dipy_fit_qti_iwlls",
        *first,
        "--bdeltas",
        "LTE",
        "--series",
        *series[1],
        *series[2],
    )
    assert_allclose(
        read_map(run.folder, "ufa"), read_map(whole.folder, "ufa"), atol=1e-4
    )
    assert_allclose(
        QtiFit(read_map(run.folder, "qti_params")).md,
        read_map(run.folder, "md"),
        rtol=1e-5,
    )
    run = command("dipy_fit_qti_iwlls", *first, "--series", *series[1], "--force")
    assert "rank 23" in run.err and "ufa.nii.gz" in run.report["files"]
    refused("--bdeltas", "dipy_fit_qti_iwlls", *first)
    assert (
        command("dipy_fit_qti_iwlls", *first, "--save_metrics", "mk", "--force").report[
            "rank"
        ]
        == 22
    )


def test_free_water_options(command, refused, scans):
    scan = scans["dki_fwe"]
    run = command("dipy_fit_dki_fwe", *scan, "--f_max", 0.4, "--te", 73)
    f, md = read_map(run.folder, "f"), read_map(run.folder, "md")
    assert_array_equal(md == 0, f > 0.4)
    assert (
        0 < run.report["voxels"]["mostly_water"] == (md == 0).sum() < 216
        and abs(run.report["sigma"] / 2.5 - 1) < 0.1
    )
    assert (read_map(run.folder, "volume_fraction") < f).all()
    assert (
        read_map(run.folder, "f_std").min() > 0
        and read_map(run.folder, "condition").min() > 1
    )
    labels = save_like("labels.nii", np.indices(f.shape, dtype=np.uint8)[0] // 2, scan)
    refused("label 0 has 72 voxels", "dipy_fit_dki_fwe", *scan, "--labels", labels)
    sigma = save_like("sigma.nii", np.full(f.shape, 2.5, np.float32), scan)
    again = (
        "--fit_method",
        "MAP",
        "--labels",
        labels,
        "--prior",
        "out",
        "--sigma",
        sigma,
    )
    other = command("dipy_fit_dki_fwe", *scan, *again, out="other")
    assert np.abs(read_map(other.folder, "f") - f).mean() < 0.03
    plain = command(
        "dipy_fit_dki_fwe",
        *scan,
        "--no_water",
        "--sigma",
        2.5,
        "--fit_method",
        "MAP",
        out="plain",
    )
    assert "f.nii.gz" not in plain.report["files"]
    refused("at least 4", "dipy_fit_dki_fwe", *scans["dki"])
    refused("sigma must be", "dipy_fit_dki_fwe", *scan, "--sigma", 0)


def test_a_report_keeps_the_kind_of_its_prior(command, refused, scans):
    fit = ("dipy_fit_dki_fwe", *scans["dki_fwe"], "--save_metrics", "f")
    for kind, other in (("adaptive", "gaussian"), ("gaussian", "adaptive")):
        first = command(*fit, "--fit_method", "MAP", "--shrinkage", kind, out=kind)
        assert ("scatter" in first.report["priors"]["1"]) == (kind == "adaptive")
        given = ("--fit_method", "MAP", "--prior", kind, "--shrinkage", other)
        again = command(*fit, *given, out=f"{kind}_again")
        assert again.report["priors"] == first.report["priors"]
        assert "--shrinkage has no effect on a --prior" in again.err
    run = command(*fit, "--fit_method", "ML", "--shrinkage", "gaussian")
    assert "--shrinkage has no effect on ML" in run.err
    refused("shrinkage", *fit, "--shrinkage", "student")


def test_hot(command, refused, scans):
    options = (
        "--order",
        2,
        "--fit_method",
        "CIWLLS",
        "--save_metrics",
        "md",
        "tensor",
        "profile",
    )
    run = command("dipy_fit_hot", *scans["dki"], *options)
    tensor, names = read_map(run.folder, "hot_tensors"), run.report["elements"]
    trace = sum(tensor[..., names.index(name)] for name in ("xx", "yy", "zz"))
    assert_allclose(trace / 3, read_map(run.folder, "md"), rtol=1e-5)
    assert read_map(run.folder, "profile").shape[-1] == len(run.report["directions"])
    refused("order must be even", "dipy_fit_hot", *scans["dki"], "--order", 5)


def test_a_fit_spares_a_designs_files(command, scans):
    command("dipy_design_dti", "--n_tissue", 20, "--formats", "siemens")
    command("dipy_fit_hot", *scans["dki"], "--force")
    assert Path("out/scheme.dvs").exists() and Path("out/md.nii.gz").exists()


def test_liquid_crystal(command, data_dir):
    folder = data_dir / "liquid_crystal"
    words = (*files(folder), "--bdeltas", folder / "dwi.bdelta")
    mask = real(folder).mask
    run = command("dipy_fit_qti_iwlls", *words)
    assert 0.95 < np.median(read_map(run.folder, "ufa")[mask]) < 1.05
    assert abs(np.median(read_map(run.folder, "md")[mask]) - 0.4e-3) < 0.03e-3
    assert (
        read_map(run.folder, "mk_i").min() >= 0 and not run.report["voxels"]["failed"]
    )
    run = command("dipy_fit_qti_iwlls", *words, "--limit_ufa", "--force")
    assert read_map(run.folder, "ufa").max() <= 1


def test_brain_block(command, data_dir):
    scan, mask = files(data_dir / "brain_block"), real(data_dir / "brain_block").mask
    plain = command("dipy_fit_dki_ais", *scan, out="plain").folder
    assert read_map(plain, "mk")[mask].min() > 0
    run = command("dipy_fit_dki_fwe", *scan)
    f, md = read_map(run.folder, "f"), read_map(plain, "md")
    assert f[md > 3e-3].min() > 0.8
    assert np.median(f[(read_map(plain, "fa") > 0.4) & (md < 1e-3)]) < 0.1
    assert not run.report["voxels"]["failed"]
