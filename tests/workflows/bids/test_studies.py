"""Group tables after failures and mixed methods; strays, series and priors."""

import json
import shutil
from pathlib import Path

import numpy as np
from numpy.testing import assert_array_equal

from dipy_design.core._scheme import Scheme
from dipy_design.io._tsv import read_tsv
from dipy_design.workflows.bids._scans import find_scans
from tests.scans import part_of, read_map, save_scan, simulated
from tests.workflows.bids.conftest import ROOT, add_scan, folder_of

QUICK = "--no_report", "--save_metrics", "mk"


def group(name="group_model-dki"):
    return read_tsv(Path(f"out/{name}.tsv"))


def test_the_table_tells_what_is_on_the_disk(app):
    starts = [add_scan(f"sub-0{k}") for k in (1, 2, 3)]
    app("participant", *QUICK)
    app("participant", *QUICK, "--fit_method", "UAIS", status=1)
    assert not app("group").err and {row["method"] for row in group()} == {"CAIS"}
    Path(starts[1] + "preproc_dwi.bval").write_text("0 1000")
    app("participant", *QUICK, "--force", status=1)
    other = "--participant_label", "03", "--fit_method", "UAIS", "--b_max", 3000
    app("participant", *QUICK, *other, "--force")
    assert "differ in fit_method, b_max" in app("group").err
    rows = group()
    assert [row["method"] for row in rows] == ["CAIS", "n/a", "UAIS --b_max 3000.0"]
    assert (rows[1]["result"], rows[1]["median_mk"]) == ("failed", "n/a")
    assert "dwi.bval" in rows[1]["error"]
    app("group", "--participant_label", "01")
    assert group() == rows and group("group_model-dki_desc-01") == rows[:1]


def test_a_scan_takes_only_its_own_files(command):
    start = add_scan("sub-a+b_proto-A")
    image = Path(start + "preproc_dwi.nii.gz")
    shutil.copy(image, str(image).replace("proto-A", "proto-B"))
    shutil.copytree(image.parent, image.parent / "old")
    shutil.copytree(ROOT / "sub-a+b", ROOT / "sub-a+b (copy)")
    first, second = find_scans(ROOT, [], [], False)
    assert first.name == "sub-a+b_proto-A_space-ACPC" and not first.fault
    assert second.fault.startswith("it has no .bval")


def test_merged_echo_times_are_refused(app):
    sources = {"a_dwi.nii.gz": {"EchoTime": 0.07}, "b_dwi.nii.gz": {"EchoTime": 0.11}}
    sidecar = Path(add_scan("sub-01") + "preproc_dwi.json")
    sidecar.write_text(json.dumps({"SourceMetadata": sources}))
    assert "2 echo times" in app("participant", status=1).err


def test_chunks_keep_their_own_eddy_files(app):
    for chunk in (1, 2):
        add_scan(f"sub-01_chunk-{chunk}")
    np.savetxt(ROOT / "sub-01/dwi/sub-01_chunk-1.eddy", np.zeros((74, 4)), fmt="%d")
    for pattern in ("sub-*/dwi/*.eddy", "sub-*/dwi/sub-01_chunk-1.eddy"):
        run = app("participant", *QUICK, "--eddy_outliers", ROOT / pattern, status=1)
        assert "chunk-2_space-ACPC failed: no files" in run.err and "1 of 2" in run.err


def test_sidecars_have_the_fields_that_their_names_call_for(app):
    add_scan("sub-01", space="ACPC_res-2")
    app("participant", "--no_report", "--save_metrics", "dk_tensor")
    fields = json.loads(next(Path("out").rglob("*dkitensors_dwimap.json")).read_text())
    assert fields["SpatialReference"] == fields["Sources"][0]
    assert fields["Resolution"] == "2 x 2 x 2 mm"
    assert fields["OrientationEncoding"]["TensorRank"] == 4


def test_the_series_of_a_qti_scan_are_joined(app, command):
    gtab, data, _ = simulated("qti", 64, snr=40)
    shapes, data = Scheme.from_gtab(gtab).b_delta, data.reshape(4, 4, 4, -1)
    series = []
    for name, shape in ("LTE", 1), ("PTE", -0.5), ("STE", 0):
        if (own := np.isclose(shapes, shape) & (gtab.bvals > 0)).any():
            series += save_scan(Path(name), data[..., own], part_of(gtab, own))[:3]
            series.append(name)
            start = add_scan(f"sub-01_acq-{name}", "qti")
            for path in Path(name).glob("dwi.*"):
                shutil.copy(path, f"{start}preproc_{path.name}")
    Path(start + "preproc_dwi.bdelta").unlink()  # its name tells
    app("participant", "--model", "qti", "--no_report")
    words = *series[:3], "none", "--bdeltas", "LTE", "--series", *series[4:]
    direct = command("dipy_fit_qti_iwlls", *words, "--no_report", out="direct")
    stem = "sub-01_space-ACPC_model-qti_param-ufa_dwimap"
    found = read_map("out" / folder_of("sub-01"), stem)
    assert_array_equal(found, read_map(direct.folder, "ufa"))


def test_a_prior_from_bids_output(app, command):
    for k in (1, 2):
        add_scan(f"sub-0{k}", "dki_fwe", seed=k, side=5)
    fwe = "participant", "--model", "dki_fwe", "--fit_method", "MAP", *QUICK
    app(*fwe)
    app(*fwe, "--prior", "out", out="again")
    first, again = (
        [
            json.loads(x.read_text())["priors"]
            for x in sorted(Path(out).rglob("*ance.json"))
        ]
        for out in ("out", "again")
    )
    assert first == again and first[0] != first[1]
    scan = (f"plain/sub-01/dwi.{x}" for x in ("nii.gz", "bval", "bvec"))
    words = "dipy_fit_dki_fwe", *scan, "none", *fwe[3:], "--prior"
    assert command(*words, "out/sub-02", out="one").report["priors"] == first[1]
    assert "holds 2 fits" in command(*words, "out", out="both", status=1).err
