"""Known answers: tables from scanners and other tools."""

import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from dipy.io.gradients import read_bvals_bvecs
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

from dipy_design.core._scheme import Scheme
from dipy_design.io import load_scan, read_table, write_table
from dipy_design.signals._tensors import profile_rows
from tests.io.common import (
    AFFINE,
    VECTORS,
    B,
    assert_table,
    linear_table,
    refused,
    write_image,
)

needs_mrtrix = pytest.mark.skipif(not shutil.which("mrinfo"), reason="needs MRtrix3")


@pytest.fixture
def tables(data_dir):
    return data_dir / "tables"


def mrinfo(*arguments):
    command = ["mrinfo", "-quiet", "-dwgrad", *map(str, arguments)]
    output = subprocess.run(command, check=True, capture_output=True, text=True)
    return np.loadtxt(output.stdout.splitlines())


def test_siemens_file_gives_the_table_of_its_scan(tables):
    scan = read_table(tables / "siemens/LTE_pt1.bval")
    gtab = read_table(tables / "siemens/LTE_pt1.dvs", b_max=2000)
    assert_table(gtab, scan.bvals, scan.bvecs * [1, -1, -1], b_atol=1, atol=3e-3)


@pytest.mark.parametrize(
    "name", ["QTI_brain_mk1_LTE", "QTI_brain_mk1_STE", "brain_mk2_long_PTE"]
)
def test_siemens_and_philips_files_of_one_protocol_agree(tables, name):
    siemens = read_table(tables / f"siemens/{name}.dvs", b_max=2000, bdelta=name[-3:])
    philips = read_table(tables / f"philips/{name}.txt", bdelta=name[-3:])
    assert_table(siemens, philips.bvals, philips.bvecs, b_atol=1, atol=1e-3)
    assert_allclose(siemens.btens, philips.btens, atol=1)


def test_philips_ivim_keeps_its_low_b_values(tables):
    gtab = read_table(tables / "philips/dti_vectors_input_IVIM10b.txt")
    b, counts = np.unique(gtab.bvals, return_counts=True)
    assert list(b) == [0, 5, 10, 20, 30, 50, 100, 200, 500, 800] and set(counts) == {6}


def test_ge_file_gives_the_table_of_its_scan(tables):
    scan = read_table(tables / "ge/three_shell_scan.bval")
    file = tables / "ge/three_shell.dat"
    gtab = read_table(file, b_max=3000, n_volumes=65)
    assert_table(gtab, scan.bvals, scan.bvecs * [-1, 1, 1], b_atol=1, atol=1e-3)
    assert_array_equal(read_table(file, b_max=3000).bvals, gtab.bvals[1:])


def test_ge_stock_file(tables):
    file = tables / "ge/tensor521.dat"
    with pytest.warns(UserWarning, match="block 104 is used"):
        gtab = read_table(file, b_max=2000, n_volumes=104)
    with pytest.warns(UserWarning, match="block 104 is used"):  # 105 is a stock block
        scan = read_table(file, b_max=2000, n_volumes=105)
    assert_array_equal(scan.bvals, [0, *gtab.bvals])
    b, counts = np.unique(gtab.bvals.round(-1), return_counts=True)
    assert list(b) == [0, 1000, 2000] and list(counts) == [4, 50, 50]
    with refused(file, r"blocks of 6, 7, 8, \.\.\., 300 vectors; choose"):
        read_table(file, b_max=2000)


def test_camino_scheme_agrees_with_its_bvals_and_bvecs(tables):
    fsl = read_table(tables / "camino/bvals_hcp_wu_minn.txt")
    gtab = read_table(tables / "camino/schemefile_hcp_wu_minn.scheme1")
    assert len(gtab.bvals) == 288
    assert_table(gtab, fsl.bvals, fsl.bvecs)


def test_md_dmri_tensors_are_read_and_written_in_its_order(tables, tmp_path):
    file = tables / "md_dmri/HEX_FWF_MERGED_xps.mat"
    xps = loadmat(file, simplify_cells=True)["xps"]
    gtab = read_table(file, n_volumes=377)
    from_fields = Scheme.from_arrays(xps["b"], xps["u_from_bvec"], xps["b_delta"])
    assert_allclose(gtab.btens, from_fields.btens * 1000, atol=1e-6)
    write_table(gtab, tmp_path / "xps.mat")
    ours = loadmat(tmp_path / "xps.mat", simplify_cells=True)["xps"]
    for name in ("n", "b", "bt", "b_eta"):
        assert_allclose(ours[name], xps[name], atol=1e-3)
    weighted = xps["b"] > 0
    assert_allclose(ours["b_delta"][weighted], xps["b_delta"][weighted], atol=1e-6)


def test_directions_without_b_values(tables, tmp_path):
    file = tables / "alipoor_table1.txt"
    with refused(file, "vectors but no b-values"):
        read_table(file)
    (tmp_path / "b.bval").write_text("1500 " * 30)
    gtab = read_table(tmp_path / "b.bval", file)
    rows = profile_rows(gtab.bvecs, 4)
    assert np.linalg.cond(rows) == pytest.approx(1.9146, abs=2e-3)


def test_conversion_agrees_with_mrtrix_on_an_oblique_scan(data_dir, tables, tmp_path):
    dwi, theirs = data_dir / "brain_block/dwi.nii.gz", tables / "mrtrix/brain_block.b"
    fsl = read_table(data_dir / "brain_block/dwi.bval")
    assert_table(read_table(theirs, image=dwi), fsl.bvals, fsl.bvecs)
    (ours,) = write_table(fsl, tmp_path / "ours.b", image=dwi)
    assert_allclose(np.loadtxt(ours), np.loadtxt(theirs), atol=1e-5)
    if shutil.which("mrinfo"):
        assert_allclose(mrinfo(dwi, "-grad", ours), np.loadtxt(theirs), atol=1e-5)


@needs_mrtrix
@pytest.mark.parametrize("axes", [[0, 1, 2], [1, 0, 2], [2, 0, 1]])
@pytest.mark.parametrize("flip", [1, -1])
def test_mrtrix_reads_our_two_formats_as_one_table(tmp_path, axes, flip):
    turn = np.eye(4)
    turn[:2, :2] = [[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]]
    affine = turn @ AFFINE[:, [*axes, 3]] * [flip, 1, 1, 1]
    dwi = write_image(tmp_path / "dwi.nii", np.ones((2, 2, 2, 8), "f4"), affine)
    bval, bvec = write_table(linear_table(), tmp_path / "t.bval")
    (grad,) = write_table(linear_table(), tmp_path / "t.b", image=dwi)
    theirs = mrinfo(dwi, "-fslgrad", bvec, bval)
    assert_allclose(mrinfo(dwi, "-grad", grad), theirs, atol=1e-5)
    assert_table(read_table(grad, image=dwi))


def test_dipy_reads_our_fsl_files(tmp_path):
    bval, bvec = write_table(linear_table(), tmp_path / "t.bval")
    b, vectors = read_bvals_bvecs(str(bval), str(bvec))
    assert_array_equal(b, B)
    assert_allclose(vectors, VECTORS, atol=1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["brain_block", "liquid_crystal", "water"])
def test_real_scans_load_as_nibabel_reads_them(data_dir, name):
    files = ["dwi.nii.gz", "dwi.bval", "dwi.bvec", "mask.nii.gz"]
    scan = load_scan(*(data_dir / name / file for file in files))
    assert_array_equal(scan.data, nib.load(data_dir / name / files[0]).dataobj)
    assert (scan.gtab.btens is not None) == (name == "liquid_crystal")
