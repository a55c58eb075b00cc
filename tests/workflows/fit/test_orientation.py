"""Oriented outputs, however the image is stored, as their own readers take them."""

import itertools
import json
import shutil
import subprocess
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.io.peaks import load_pam
from dipy.workflows.tracking import LocalFiberTrackingPAMFlow
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from dipy_design import io
from tests.preprocess.noisy import magnitude
from tests.scans import files, read_map, real, shells, table_for

FIT = "dipy_fit_dki_ais"
QUICK = "--no_report", "--save_metrics", "fa", "evec", "rgb", "pam", "dt_tensor"
needs_mrtrix = pytest.mark.skipif(not shutil.which("mrconvert"), reason="no MRtrix3")
#: Every order of the axes, in either handedness, straight or oblique.
STORAGES = [
    (order, np.roll([hand, 1, 1], k) * (1, -1, -1) if k % 2 else (1, 1, hand), k % 3)
    for k, order in enumerate(itertools.permutations(range(3)))
    for hand in (1, -1)
]
BUNDLE = np.array([3, 2, 1]) / np.sqrt(14)


def tissue(gtab, axes, inside):
    """Two compartments along `axes` (..., 3) where `inside`, and else isotropic."""
    b, along = gtab.bvals / 1000, (axes @ gtab.bvecs.T) ** 2
    fibres = 0.5 * np.exp(-2 * b * along) + 0.5 * np.exp(-b * (0.8 + along))
    around = 0.5 * np.exp(-0.5 * b) + 0.5 * np.exp(-1.3 * b)
    return np.where(inside[..., None], fibres, around)


@cache
def straight_bundle(gtab=None):
    """The image, its table in the voxel axes, the mask and the affine."""
    offsets = np.moveaxis(np.indices((17, 15, 11)), 0, -1) - [8, 7, 5]
    inside = np.linalg.norm(np.cross(offsets, BUNDLE), axis=-1) < 2.6
    gtab = gtab or shells()
    data = magnitude(tissue(gtab, BUNDLE, inside), 0.01)
    return data, gtab.bvals, gtab.bvecs, inside, np.diag([2.0, 2, 2, 1])


@cache
def rings(grid=(26, 26, 26)):
    """Three rings of fibres, each around its own oblique axis."""
    offsets = np.moveaxis(np.indices(grid), 0, -1) - np.divide(grid, 2) + 0.3
    axes, inside = np.zeros(offsets.shape), np.zeros(grid, bool)
    for normal, radius in zip(
        Rotation.random(3, 1).as_matrix(), (4, 7.5, 11), strict=True
    ):
        tangents = np.cross(offsets, normal[0])
        distance = np.linalg.norm(tangents, axis=-1)
        ring = np.hypot(distance - radius, offsets @ normal[0]) < 2
        axes[ring], inside = tangents[ring] / distance[ring, None], inside | ring
    data = magnitude(tissue(shells(), axes, inside), 0.02)
    return data, shells().bvals, shells().bvecs, np.ones(grid), np.diag([2.0, 2, 2, 1])


def block(data_dir):
    scan = real(data_dir / "brain_block")
    vectors = scan.gtab.bvecs * [-1, 1, 1]  # its determinant is positive
    return scan.data, scan.gtab.bvals, vectors, scan.mask, scan.affine


def store(scan, order=(0, 1, 2), signs=(1, 1, 1), tilt=0, *, fsl=True, folder="in"):
    """Save the same head with other axes. Returns the files, and the head's turn."""
    data, b, vectors, mask, affine = scan
    change = np.column_stack([order, signs])
    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_rotvec(np.array([0.1, -0.15, 0.12]) * tilt).as_matrix()
    Path(folder).mkdir(parents=True, exist_ok=True)
    names = files(Path(folder))
    for name, values in (names[0], data), (names[3], mask):
        image = nib.Nifti1Image(np.float32(values), turn @ affine).as_reoriented(change)
        nib.save(image, name)
    vectors = (vectors * signs)[:, np.argsort(order)]
    if fsl and np.linalg.det(image.affine) > 0:
        vectors = vectors * [-1, 1, 1]
    np.savetxt(names[1], [b])
    np.savetxt(names[2], vectors.T)
    return names, turn[:3, :3]


def angles(one, other):
    cosines = np.abs(np.sum(one * other, axis=-1))
    lengths = np.linalg.norm(one, axis=-1) * np.linalg.norm(other, axis=-1)
    return np.degrees(np.arccos(np.minimum(cosines / lengths, 1)))


def peaks_in_the_scanner(folder):
    pam = load_pam(str(folder / "peaks.pam5"))
    axes = pam.affine[:3, :3] / np.linalg.norm(pam.affine[:3, :3], axis=0)
    return pam.peak_dirs[..., 0, :] @ axes.T


def mrtrix(line):
    subprocess.run([*line.split(), "-quiet", "-force"], check=True)


def on_grid(name, like):
    """An image of MRtrix3's, stored as `like` is."""
    mrtrix(f"mrconvert {name} on_grid.nii -strides {like}")
    return nib.load("on_grid.nii").get_fdata()


@pytest.mark.parametrize("storage", STORAGES, ids=str)
def test_dipy_tracks_along_the_bundle(command, storage):
    names, turn = store(straight_bundle(), *storage)
    out = command(FIT, *names, *QUICK).folder
    inside = nib.load(names[3]).get_fdata() > 0
    assert angles(peaks_in_the_scanner(out)[inside], turn @ BUNDLE).max() < 5
    colour = read_map(out, "rgb")[inside].mean(axis=0)
    assert angles(colour, BUNDLE) < 5  # by the head's axes that are nearest
    LocalFiberTrackingPAMFlow().run(
        "out/peaks.pam5",
        "out/fa.nii.gz",
        names[3],
        tracking_method="eudx",
        pmf_threshold=0,
        out_tractogram="tracks.trk",
    )
    tracks = nib.streamlines.load("tracks.trk").streamlines
    spans = np.array([track[-1] - track[0] for track in tracks])
    assert np.median(np.linalg.norm(spans, axis=1)) > 30
    assert np.median(angles(spans, turn @ BUNDLE)) < 5


@needs_mrtrix
@pytest.mark.parametrize("storage", STORAGES, ids=str)
@pytest.mark.parametrize("source", ["phantom", "brain_block"])
def test_fibres_and_tensors_are_mrtrix3s(command, request, source, storage):
    real_one = source == "brain_block"
    scan = block(request.getfixturevalue("data_dir")) if real_one else straight_bundle()
    (dwi, bval, bvec, mask), _ = store(scan, *storage)
    words = *QUICK, "dk_tensor", "--tensor_format", "mrtrix", "--fit_method", "UAIS"
    run = command(FIT, dwi, bval, bvec, mask, *words)
    assert "corrected.bvec" not in run.report["files"]
    mrtrix(f"dwi2tensor {dwi} -fslgrad {bvec} {bval} -dkt w.mif d.mif")
    mrtrix("tensor2metric d.mif -vector v.mif")
    mrtrix("tensor2metric out/dti_tensors.nii.gz -vector ours.mif -fa fa.mif")
    fa = read_map(run.folder, "fa")
    theirs, white = on_grid("v.mif", dwi), (fa > 0.4) & (fa < 0.95)
    for ours in peaks_in_the_scanner(run.folder), on_grid("ours.mif", dwi):
        assert np.percentile(angles(ours[white], theirs[white]), 95) < 5
    assert_allclose(on_grid("fa.mif", dwi)[white], fa[white], atol=1e-4)
    kurtosis = read_map(run.folder, "dki_tensors") - on_grid("w.mif", dwi)
    assert np.median(np.abs(kurtosis[white]), axis=0).max() < 0.03


@needs_mrtrix
@pytest.mark.parametrize("strides", ["1,2,3,4", "-3,2,-4,1", "4,-1,3,-2"])
def test_a_mif_with_its_table_is_fitted_as_its_nifti(command, strides):
    (dwi, bval, bvec, mask), turn = store(straight_bundle(), *STORAGES[5])
    mrtrix(f"mrconvert {dwi} -fslgrad {bvec} {bval} -strides {strides} dwi.mif.gz")
    mrtrix(f"mrconvert {mask} -datatype bit -strides 2,-3,1 mask.mif")
    words = *QUICK, "--fit_method", "UAIS"  # constraints act along fixed directions
    plain = command(FIT, dwi, bval, bvec, mask, *words, out="plain").folder
    out = command(FIT, "dwi.mif.gz", "-", "-", "mask.mif", *words).folder
    assert_allclose(on_grid("out/fa.nii.gz", dwi), read_map(plain, "fa"), atol=1e-4)
    inside = read_map(out, "fa") > 0
    assert angles(peaks_in_the_scanner(out)[inside], turn @ BUNDLE).max() < 5


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (np.diag([1, -1, 1]), "y mirrored"),
        (np.diag([1, 1, -1]), "z mirrored"),
        (np.eye(3)[[0, 2, 1]], "y and z swapped"),
        (np.array([[0, 0, -1], [1, 0, 0], [0, 1, 0]]), "swapped into the order"),
    ],
)
def test_a_wrong_table_is_named_and_corrected(command, change, words):
    names, _ = store(rings(), signs=(-1, 1, 1))
    right = np.loadtxt(names[2])
    np.savetxt(names[2], change @ right)
    run = command(FIT, *names, *QUICK, "--exclude", "7")
    assert words in run.err and "scalar maps are unharmed" in run.err
    corrected = np.loadtxt("out/corrected.bvec")
    assert angles(corrected.T[4:], right.T[4:]).max() < 0.1
    again = command(FIT, *names[:2], "out/corrected.bvec", names[3], *QUICK, out="new")
    assert again.report["bvec_axes_reason"].endswith("the anatomy agrees")


def test_a_real_scans_mirrored_axis_is_named(command, data_dir):
    data, b, vectors, mask, affine = block(data_dir)
    names, _ = store((data, b, vectors * [1, -1, 1], mask, affine))
    assert "have y mirrored;" in command(FIT, *names, *QUICK).err


def test_two_slices_show_a_mirrored_axis(command, data_dir):
    dwi, bval, bvec, mask = files(data_dir / "prisma_two_shell")
    np.savetxt("wrong.bvec", np.loadtxt(bvec) * [[-1], [1], [1]])
    assert "x mirrored" in command(FIT, dwi, bval, "wrong.bvec", mask, *QUICK).err


def test_the_anatomy_overrules_auto_and_not_the_user(command):
    expected = command(FIT, *store(rings())[0], *QUICK, out="right")
    names, _ = store(rings(), fsl=False)
    run = command(FIT, *names, *QUICK)
    assert (expected.report["bvec_axes"], run.report["bvec_axes"]) == ("fsl", "voxel")
    assert "anatomy" in run.report["bvec_axes_reason"] and "mirrored" not in run.err
    fibres = read_map(run.folder, "fa") > 0.5
    peaks = [peaks_in_the_scanner(x.folder)[fibres] for x in (run, expected)]
    assert angles(*peaks).max() < 1
    told = command(FIT, *names, *QUICK, "--bvec_axes", "fsl", out="told")
    assert told.report["bvec_axes"] == "fsl" and "x mirrored" in told.err


@pytest.mark.parametrize("told", [True, False])
def test_qsipreps_vectors_are_in_the_voxel_axes(command, told):
    names, _ = store(
        straight_bundle(), signs=(-1, -1, 1), fsl=False, folder="q/sub-1/dwi"
    )
    if not told:
        about = {"Name": "x", "GeneratedBy": [{"Name": "qsiprep"}]}
        Path("q/dataset_description.json").write_text(json.dumps(about))
    axes = ["--bvec_axes", "voxel"] * told
    run = command(FIT, *names, *QUICK, *axes)
    inside = read_map(run.folder, "fa") > 0
    assert angles(peaks_in_the_scanner(run.folder)[inside], BUNDLE).max() < 5
    command("dipy_design_convert", names[1], "dwi.b", "--image", names[0], *axes)
    assert angles(np.loadtxt("out/dwi.b")[4:, :3], shells().bvecs[4:]).max() < 0.1


@pytest.mark.parametrize("name", [FIT, "dipy_fit_dki_fwe", "dipy_fit_hot"])
def test_shells_in_two_files_are_joined(command, name):
    scan = straight_bundle(table_for("dki_fwe"))
    data, b, vectors, mask, affine = scan
    parts = np.r_[0:2, 4:54], np.r_[2:4, 54:84]
    whole, _ = store(scan)
    first, second = (
        store((data[..., k] * gain, b[k], vectors[k], mask, affine), folder=f"{gain}")[
            0
        ]
        for k, gain in zip(parts, (1, 1.2), strict=True)
    )
    words = "--no_report", "--save_metrics", "md"
    words += ("--fit_method", "MAP") * (name == "dipy_fit_dki_fwe")
    expected = command(name, *whole, *words, out="whole").folder
    joined = *first, "--series", *second[:3], *words
    assert "--level" in command(name, *joined, out="stepped").err
    out = command(name, *joined, "--level").folder
    assert_allclose(read_map(out, "md"), read_map(expected, "md"), rtol=0.01)


def test_a_scan_knows_its_axes(tmp_path):
    names, _ = store(straight_bundle(), folder=tmp_path)
    assert io.load_scan(*names).bvec_axes == "fsl"
    assert io.load_scan(*names, bvec_axes="voxel").bvec_axes == "voxel"
    with pytest.raises(ValueError, match="bvec_axes"):
        io.load_scan(*names, bvec_axes="scanner")
