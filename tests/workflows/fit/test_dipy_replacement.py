"""``dipy_fit_dki`` and ``dipy_fit_dki_ais``, given the same arguments."""

import inspect
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.core.sphere import Sphere
from dipy.io.peaks import load_pam
from dipy.reconst.dki import apparent_kurtosis_coef
from dipy.sims.voxel import multi_tensor
from dipy.workflows import flow_runner
from dipy.workflows.reconst import ReconstDkiFlow
from dipy.workflows.tracking import LocalFiberTrackingPAMFlow
from numpy.testing import assert_allclose, assert_array_equal

from dipy_design.core._sphere import quadrature
from dipy_design.workflows import FitDkiAisFlow
from tests.reconst.test_tract_integrity import MAPS, dipys_maps
from tests.scans import NAMES, read_map, save_scan, shells, simulated

OURS = "dipy_fit_dki_ais"
ADDED = (
    "ka.nii.gz",
    "s0.nii.gz",
    "status.nii.gz",
    "maps.png",
    ".json",
    ".html",
    ".tsv",
)
MASK = np.arange(24).reshape(2, 3, 4) > 2


def small_scan(folder, seed=0):
    gtab, data, _ = simulated("dki", 24, snr=60, tissue="white_matter", seed=seed)
    return save_scan(Path(folder), data.reshape(2, 3, 4, -1), gtab, MASK)


@pytest.fixture
def both(command, tmp_path, monkeypatch):
    """Run both commands, each on its own copy of two subjects; return new files."""

    def run(*words, prepare=lambda: None):
        found = []
        for name in ("dipy", "ours"):
            (tmp_path / name).mkdir()
            monkeypatch.chdir(tmp_path / name)
            small_scan("sub-1"), small_scan("sub-2", seed=1), prepare()
            before = set(Path().rglob("*"))
            if name == "ours":
                command(OURS, *words)
            else:
                line = ["dipy_fit_dki", *map(str, words), "--out_dir", "out"]
                monkeypatch.setattr(sys, "argv", line)
                monkeypatch.setattr(flow_runner, "configure_logger", lambda **_: None)
                flow_runner.run_flow(ReconstDkiFlow())
            new = set(Path().rglob("*.*")) - before
            found.append({path for path in new if not path.name.endswith(ADDED)})
        monkeypatch.chdir(tmp_path)
        assert found[0] == found[1]
        return found[0]

    return run


def images(path):
    return [np.asarray(nib.load(Path(name, path)).dataobj) for name in ("ours", "dipy")]


def params_in(folder):
    parts = [read_map(folder, name) for name in ("evals", "evecs", "dki_tensors")]
    return np.concatenate([x.reshape(*MASK.shape, -1) for x in parts], -1, dtype=float)


def mean_kurtosis_of(folder):
    points, weights = quadrature()
    return apparent_kurtosis_coef(params_in(folder), Sphere(xyz=points)) @ weights


@pytest.mark.parametrize("method", ["WLS", "OLS"])
def test_the_same_files_with_the_same_values(both, method):
    scan = [f"sub-1/{name}" for name in NAMES]
    paths = both(*scan, "--fit_method", method, "--extract_pam_values", "--npeaks", 2)
    assert len(paths) == 19
    # DIPY's MK and RK treat eigenvalues within 2.5% of each other as equal.
    evals = read_map(Path("dipy/out"), "evals")
    apart = MASK & (np.diff(evals) < -0.03 * evals[..., :2]).all(axis=-1)
    assert apart.sum() >= 18
    for path in (path for path in paths if path.suffix == ".gz"):
        (found, expected), name = images(path), path.name.split(".")[0]
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
        if name in ("peaks_dirs", "peaks_indices"):
            continue  # DIPY's are not the tensor's; see below
        if name == "evecs":
            found, expected = np.abs(found), np.abs(expected)
        slack = 1 if name == "rgb" else 1e-4 * np.abs(expected[MASK]).max()
        where = apart if name == "rk" else MASK
        if name == "mk":  # DIPY's elliptic integrals are cut short, so integrate its K
            assert_allclose(found[apart], expected[apart], atol=1e-3)
            expected = mean_kurtosis_of(Path("dipy/out"))
        assert_allclose(1.0 * found[where], expected[where], atol=slack, err_msg=name)
        assert not found[~MASK].any()
    assert_array_equal(*(np.loadtxt(f"{x}/out/sphere.txt") for x in ("ours", "dipy")))

    ours, dipys = (load_pam(f"{name}/out/peaks.pam5") for name in ("ours", "dipy"))
    for name in ("affine", "peak_values", "total_weight", "ang_thr"):
        assert_allclose(getattr(ours, name), getattr(dipys, name), rtol=1e-4)
    for name in ("peak_dirs", "peak_values", "peak_indices"):
        found, expected = getattr(ours, name), getattr(dipys, name)
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
        extracted = read_map(Path("ours/out"), name.replace("peak", "peaks"))
        assert_array_equal(extracted.ravel(), found.ravel())
    evecs = read_map(Path("dipy/out"), "evecs")[MASK]
    cosines = np.einsum("npi,nip->np", ours.peak_dirs[MASK], evecs[:, :, :2])
    assert_allclose(np.abs(cosines), 1, atol=1e-4)
    nearest = np.abs(evecs[:, :, 0] @ dipys.sphere.vertices.T).argmax(axis=1)
    assert_array_equal(ours.peak_indices[MASK, 0], nearest)
    assert (ours.peak_indices[~MASK] == -1).all()


@pytest.mark.parametrize(
    "subject, words",
    [
        ("sub-1", ("--out_fa", "a.nii", "--out_pam", "b.pam5", "--out_md", "x/c.nii")),
        ("sub-1", ("--mix_names", "--out_fa", "a.nii.gz", "--log_level", "NOTSET")),
        ("sub-*", ("--out_strat", "append")),
        ("sub-*", ("--out_strat", "prepend", "--mix_names")),
    ],
)
def test_files_go_where_dipy_puts_them(both, subject, words):
    scan = [f"{subject}/{name}" for name in NAMES]
    chosen = "--fit_method", "WLS", "--save_metrics", "fa", "md", "pam"
    paths = [path for path in both(*scan, *chosen, *words) if path.suffix != ".pam5"]
    assert len(paths) == (4 if "*" in subject else 2)
    for path in paths:
        assert_allclose(*images(path), rtol=1e-4)


def test_b0_threshold(both):
    def prepare():
        bvals = np.loadtxt("sub-1/dwi.bval")
        np.savetxt("sub-1/dwi.bval", np.maximum(bvals, 80)[None])

    scan = [f"sub-1/{name}" for name in NAMES]
    both(*scan, "--fit_method", "WLS", "--b0_threshold", 80, prepare=prepare)
    assert_allclose(*images("out/md.nii.gz"), rtol=1e-4)


def test_every_argument_and_every_key(tmp_path):
    theirs, ours = ReconstDkiFlow(), FitDkiAisFlow(force=True)
    defaults = inspect.signature(ours.run).parameters
    for name, parameter in inspect.signature(theirs.run).parameters.items():
        assert name == "fit_method" or defaults[name].default == parameter.default
    scan = small_scan(tmp_path)
    options = {"extract_pam_values": True, "out_evec": "v.nii", "out_dir": tmp_path}
    theirs.run(*scan, **options)
    ours.run(*scan, **options)
    for key, path in theirs.last_generated_outputs.items():
        assert Path(ours.last_generated_outputs[key]) == path
    assert Path(ours.last_generated_outputs["out_evecs"]).name == "v.nii"


def test_dipys_methods_are_named_or_refused(command, refused, scans):
    run = command(OURS, *scans["dki"], "--fit_method", "wls", "--save_metrics", "evecs")
    assert "WLS runs as --fit_method UAIS --n_reweights 1 --outliers none" in run.out
    assert run.report["options"]["outliers"] == "none" and not run.err
    assert "evecs.nii.gz" in run.report["files"]
    assert not Path("out/peaks.pam5").exists()
    for cause, *words in (
        ("nearest is CAIS", "--fit_method", "CWLS"),
        ("--outliers voxels", "--fit_method", "RESTORE"),
        ("no --n_reweights", "--fit_method", "WLS", "--n_reweights", 3),
        ("no --n_reweights other than 1", "--fit_method", "WLS", "--n_reweights", 0),
        ("a file name like fa.nii.gz", "--out_fa", "fa.mif"),
        ("also the name of md.nii.gz", "--out_fa", "md.nii.gz"),
        ("also the name of an input", "--out_fa", scans["dki"][0], "--force"),
    ):
        refused(cause, OURS, *scans["dki"], *words)


def test_the_maps_on_request_are_dipys(command):
    names = ("mkt", "kfa", "linearity", "planarity", "sphericity", *MAPS)
    run = command(OURS, *small_scan("scan"), "--save_metrics", "default", *names)
    theirs = dipys_maps(params_in(run.folder)[1, 1], 1e-7)
    for name in names:
        expected = theirs.mkt() if name == "mkt" else getattr(theirs, name)
        assert_allclose(read_map(run.folder, name)[1, 1], expected, 1e-4, err_msg=name)


def test_chosen_names_outlive_the_next_run(command):
    for subject in ("a", "b"):
        options = "--save_metrics", "fa", "--out_fa", f"{subject}_fa.nii.gz", "--force"
        command(OURS, *small_scan(subject), *options)
    assert Path("out/a_fa.nii.gz").exists() and Path("out/b_fa.nii.gz").exists()


def test_subjects_with_mixed_names_share_a_folder_and_resume(command, refused):
    small_scan("study")
    for name in ("a", "b"):
        nib.save(nib.load("study/dwi.nii.gz"), f"study/{name}.nii")
    scan = ["study/?.nii", *(f"study/{name}" for name in NAMES[1:])]
    words = OURS, *scan, "--save_metrics", "fa", "--mix_names"
    command(*words)
    Path("out/b_dwi_dwi_mask__fa.nii.gz").unlink()
    assert command(*words).out.count("Skipped") == 1
    assert len(list(Path("out").glob("*fa.nii.gz"))) == 2
    refused("use --mix_names", OURS, *scan, "--out_strat", "append")
    refused("not a path", OURS, *scan, "--out_fa", Path("fa.nii").absolute())


def test_dipy_tracks_along_the_fibres_of_our_pam_file(command):
    fibre, gtab = np.array([2.0, 1, 2]) / 3, shells()
    evals = [[2e-3, 1e-4, 1e-4], [1.6e-3, 7e-4, 7e-4]]
    signal, _ = multi_tensor(
        gtab, evals, S0=100, angles=[fibre, fibre], fractions=[50, 50], snr=None
    )
    noise = np.random.default_rng(0).normal(0, 0.3, (10, 10, 19, len(signal)))
    mask = np.zeros((10, 10, 19))
    mask[1:, 1:, 9:18] = 1
    scan = save_scan(Path("scan"), signal + noise, gtab, mask)
    command(OURS, *scan, "--npeaks", 1)
    LocalFiberTrackingPAMFlow().run(
        *("out/peaks.pam5", "out/fa.nii.gz", scan[3]),
        tracking_method="eudx",
        pmf_threshold=0,
        out_tractogram="tracks.trk",
    )
    tracks = nib.streamlines.load("tracks.trk").streamlines
    assert len(tracks) > mask.sum() / 2
    spans = np.array([track[-1] - track[0] for track in tracks]) * [-1, 1, 1]
    assert (np.abs(spans @ fibre) > 0.99 * np.linalg.norm(spans, axis=1)).all()


def test_a_method_may_be_given_its_own_number_of_reweightings(command, scans):
    words = "--fit_method", "OLS", "--n_reweights", 0, "--no_report"
    run = command("dipy_fit_dki_ais", *scans["dki"], *words)
    assert run.report["options"]["n_reweights"] == 0
