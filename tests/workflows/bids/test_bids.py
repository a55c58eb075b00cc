"""A folder like QSIPrep's, through both levels of ``dipy_design_bids``."""

import csv
import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dipy_design.workflows.bids._flow import _FLOWS
from dipy_design.workflows.bids._names import BidsNaming
from dipy_design.workflows.bids._scans import find_scans
from tests.scans import files, read_map
from tests.workflows.bids.conftest import ROOT, add_scan, folder_of

bids = pytest.importorskip("bids")
SOUND = ("sub-01_ses-1", "sub-01_ses-2_run-01", "sub-01_ses-2_run-02", "sub-02")
QSIRECON = "fa md ad rd mk ak rk mkt kfa linearity planarity sphericity"


def study():
    """Four sound scans of two subjects, and three subjects that are broken."""
    for seed, name in enumerate(SOUND):
        add_scan(name, seed=seed)
    Path(add_scan("sub-03") + "brain_mask.nii.gz").unlink()
    Path(add_scan("sub-04") + "preproc_dwi.bval").write_text("0 1000")
    (ROOT / "sub-05/anat").mkdir(parents=True)


def mk_of(name, out="out"):
    stem = f"{name}_space-ACPC_model-dki_param-mk_dwimap"
    return read_map(out / folder_of(name), stem)


def test_both_levels(app, command):
    study()
    run = app("participant", "--b_max", 3000, status=1)
    assert run.err.count("\n") == 4 and "3 of 7 scans failed" in run.err
    assert "sub-03_space-ACPC failed: it has no brain mask" in run.err

    layout = bids.BIDSLayout("out", validate=False, is_derivative=True)
    assert layout.description["GeneratedBy"][0]["Name"] == "dipy_design"
    found = layout.get(subject="01", run=2, suffix="dwimap", extension=".nii.gz")
    maps = {file.filename.split("param-")[1].split("_")[0]: file for file in found}
    assert set(maps) == {*QSIRECON.split(), "status"}
    assert maps["md"].get_entities()["model"] == "dki"
    sidecar = maps["md"].get_metadata()
    assert (sidecar["Units"], sidecar["Model"]["Method"]) == ("mm^2/s", "CAIS")
    assert sidecar["Model"]["Parameters"]["b_max"] == 3000
    assert all((ROOT / uri.split(":")[2]).exists() for uri in sidecar["Sources"])
    scan = files(Path("plain", SOUND[2]))
    direct = command("dipy_fit_dki_ais", *scan, "--save_metrics", "mk", out="direct")
    assert_array_equal(maps["mk"].get_image().dataobj, read_map(direct.folder, "mk"))

    # Labels as QSIPrep's: beside the anatomy, and on its finer grid.
    fine = np.diag([-1.0, 1, 1, 1]) + np.pad([[0.5], [-0.5], [-0.5]], ((0, 1), (3, 0)))
    labels = np.where(np.indices((8, 8, 8))[0] < 2, 3, 17).astype(np.uint8)
    for name in ("sub-01", "sub-02"):
        (ROOT / name / "anat").mkdir()
        path = ROOT / name / f"anat/{name}_space-ACPC_desc-aseg_dseg.nii.gz"
        nib.save(nib.Nifti1Image(labels, fine), path)
    run = app("group", "--regions", ROOT / "sub-*/anat/*_dseg.nii.gz")
    assert run.err.count("\n") == 3
    with open("out/group_model-dki.tsv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    assert [row["result"] for row in rows] == ["fitted"] * 4 + ["failed"] * 3
    assert "dwi.bval" in rows[5]["error"] and rows[6]["participant_id"] == "sub-05"
    for name, row in zip(SOUND, rows, strict=False):
        means = [float(row[f"region{label}_mk"]) for label in (3, 17)]
        assert_allclose(means, [mk_of(name)[:1].mean(), mk_of(name)[1:].mean()], 1e-3)
    page = Path("out/group_model-dki.html").read_text(encoding="utf-8")
    assert "4 of 7" in page and "no brain mask" in page and "Regions" in page

    next(Path("out").rglob("*run-01*param-kfa_dwimap.json")).unlink()
    chosen = "--participant_label", "01", "sub-02"
    assert app("participant", *chosen, "--b_max", 3000).out.count("Skipped") == 3
    assert "another b_max" in app("participant", *chosen, status=1).err


def test_on_a_cluster(app):
    distributed = pytest.importorskip("distributed")
    study()
    options = "--save_metrics", "mk", "awf", "--fit_method", "WLS"
    settings = {"host": "127.0.0.1", "dashboard_address": None, "processes": False}
    with distributed.LocalCluster(n_workers=2, protocol="tcp", **settings) as cluster:
        address = cluster.scheduler_address
        run = app("participant", *options, "--scheduler", address, status=1)
    assert "3 of 7 scans failed" in run.err
    app("participant", *options, "--select", "run-02", out="serial", status=1)
    assert_array_equal(mk_of(SOUND[2]), mk_of(SOUND[2], "serial"))
    assert len(list(Path("out").rglob("*model-dkimicro_param-awf_dwimap.*"))) == 8
    app("group")
    assert Path("out/group_model-dki.tsv").read_text().count("\tfitted\t") == 4


def test_models_share_a_dataset_and_take_their_own_scans(app):
    add_scan("sub-01_acq-shells", "dki_fwe", space="T1w")
    add_scan("sub-01_acq-tensors", "qti")
    for model, scan, param, *more in (
        ("dki_fwe", "shells", "f", "--fit_method", "NLS"),
        ("hot", "shells", "hottensors", "--order", 2),
        ("qti", "tensors", "mki"),
    ):
        run = app("participant", "--model", model, *more, "--fwhm", 2)
        assert f"--fwhm has no effect with --model {model}" in run.err
        ending = f"model-{model.replace('_', '')}_param-{param}_dwimap.json"
        (sidecar,) = Path("out").rglob(f"*{ending}")
        assert f"acq-{scan}" in sidecar.name and "Passed over" in run.out
        assert json.loads(sidecar.read_text())["Model"]["Name"] == model
    images = list(Path("out").rglob("*.nii.gz"))
    assert len(images) == len(list(Path("out").rglob("*dwimap.json"))) > 25


@pytest.mark.parametrize("model", _FLOWS)
def test_every_map_has_a_description_and_a_name_of_its_own(model):
    options, naming = _FLOWS[model]._options_class, BidsNaming(model=model, source=ROOT)
    stems = {one.stem for one in options.maps.values()} - {"pam"}
    assert sorted(naming.stems([naming(f"{x}.nii.gz") for x in stems])) == sorted(stems)


def test_which_files_belong_to_a_scan(command):
    start = add_scan("sub-inherits")
    Path(start + "preproc_dwi.bval").rename(ROOT / "dwi.bval")
    Path(start + "preproc_dwi.json").write_text("{damaged")
    Path(start.replace("_space", "_part-phase_space") + "preproc_dwi.nii.gz").touch()
    Path(add_scan("sub-twice") + "preproc_dwi.nii").touch()
    Path(add_scan("sub-masks") + "brain_mask.nii").touch()
    start = add_scan("sub-space")
    for end in ("brain_mask.nii.gz", "preproc_dwi.bvec"):
        Path(start + end).rename(start.replace("_space-ACPC", "") + end)
    inherits, masks, space, twice = find_scans(ROOT, [], [], False)
    assert inherits.files["bvalues_files"] == str(ROOT / "dwi.bval")
    assert not inherits.fault and "both as .nii and" in twice.fault
    assert masks.fault.startswith("its brain mask may be")
    assert space.fault == "it has no .bvec, and it has no brain mask"
    absent, inherits = find_scans(ROOT, ["inherits", "absent"], [], True)
    assert "no such subject" in absent.fault and "no .bdelta" in inherits.fault


def test_wrong_folders_and_labels(app):
    ROOT.mkdir(parents=True)
    assert "no sub-* folder" in app("participant", status=1).err
    add_scan("sub-01")
    assert "run the participant level" in app("group", status=1).err
    assert "is the input dataset" in app("participant", out=ROOT, status=1).err
    assert not Path("out").exists()
    Path("other").mkdir()
    Path("other/dataset_description.json").write_text('{"Name": "Another"}')
    assert "another program's" in app("participant", out="other", status=1).err
    app("participant", "--participant-label", "01", "--save_metrics", "md")
    nib.save(nib.Nifti1Image(np.ones((8, 8, 8), "u1"), np.eye(4)), "atlas.nii")
    assert "another grid" in app("group", "--regions", "atlas.nii").err


def test_a_noise_map_beside_the_scan_is_used(app):
    like = nib.load(add_scan("sub-01") + "brain_mask.nii.gz")
    start = ROOT / "sub-01/dwi/sub-01"
    for name, sigma in ("space-ACPC_desc-mppca_noisemap", 2.4), ("space-MNI_noise", 9):
        values = np.full(like.shape, sigma, dtype="f4")
        nib.save(nib.Nifti1Image(values, like.affine), f"{start}_{name}.nii.gz")
    for out, words, sigma in ("own", (), 2.4), ("given", ("--noise_map", 2.6), 2.6):
        app("participant", "--no_report", *words, out=out)
        report = json.loads(next(Path(out).rglob("*provenance.json")).read_text())
        assert report["quality"]["sigma"] == pytest.approx(sigma)
