"""MRtrix3's images, against the NIfTI files that it converts them to."""

import gzip
import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dipy_design import io
from tests.io.common import (
    AFFINE,
    GRID,
    VECTORS,
    B,
    assert_table,
    refused,
    write_fsl,
    write_image,
)

DATA = np.random.default_rng(0).integers(0, 120, (*GRID, len(B))).astype(np.float32)
HEADER = {
    "dim": "4,5,3,8",
    "vox": "2,2.5,3,1",
    "layout": "+1,+2,+3,+0",
    "datatype": "Float32LE",
    "transform": ["1,0,0,-5", "0,1,0,7", "0,0,1,1"],
    "dw_scheme": [",".join(map(str, [*v, b])) for v, b in zip(VECTORS, B, strict=True)],
    "file": ". 2048",
}


def content(**changes):
    lines = [
        f"{key}: {value}"
        for key, values in (HEADER | changes).items()
        for value in ([values] if isinstance(values, str) else values)
    ]
    header = "\n".join(["mrtrix image", *lines, "END\n"]).encode()
    return header.ljust(2048, b"\0") + np.moveaxis(DATA, 3, 0).tobytes("F")


@pytest.mark.parametrize("name", ["dwi.mif", "dwi.mif.gz"])
def test_a_file_as_the_format_describes_it(tmp_path, name):
    path, stored = tmp_path / name, content(scaling="1,2")
    path.write_bytes(gzip.compress(stored) if name.endswith("gz") else stored)
    scan = io.load_scan(path)
    assert_allclose(scan.data, 1 + 2 * DATA)
    assert_allclose(scan.affine, AFFINE)
    assert_table(scan.gtab, vectors=VECTORS * [-1, 1, 1])
    assert_table(io.read_table(path), vectors=VECTORS * [-1, 1, 1])


@pytest.mark.skipif(not shutil.which("mrconvert"), reason="no MRtrix3")
@pytest.mark.parametrize(
    "options",
    [
        "-strides -1,2,3,4 -datatype uint8",
        "-strides 2,3,4,1 -datatype int16be -scaling 3,0.5",
        "-strides -4,1,-2,-3 -datatype float64le",
        "-strides 3,-4,-1,2 -datatype uint32le",
    ],
)
@pytest.mark.parametrize("masked", [False, True])
def test_any_strides_and_type(tmp_path, monkeypatch, options, masked):
    monkeypatch.chdir(tmp_path)
    write_image(tmp_path / "a.nii", DATA), write_fsl(tmp_path)
    write_image(tmp_path / "m.nii", np.uint8(DATA[..., 0] > 40))
    strides = np.array(options.split()[1].split(",")[:3], dtype=int)
    ranks = np.sign(strides) * (np.abs(strides).argsort().argsort() + 1)
    spatial = ",".join(map(str, ranks))
    for line in (
        f"a.nii -fslgrad dwi.bvec dwi.bval {options} b.mif",
        "m.nii -datatype bit -strides 3,-1,2 m.mif.gz",
        f"b.mif -strides {spatial},4 -export_grad_fsl c.bvec c.bval c.nii",
    ):
        subprocess.run(["mrconvert", "-quiet", *line.split()], check=True)
    ours = io.load_scan("b.mif", mask="m.mif.gz", masked=masked)
    theirs = io.load_scan("c.nii", "c.bval", "c.bvec", "m.nii")
    assert_allclose(ours.affine, theirs.affine, atol=1e-5)
    assert (ours.mask == theirs.mask).all()
    assert_allclose(ours.data[ours.mask], theirs.data[ours.mask])
    assert_table(ours.gtab, vectors=theirs.gtab.bvecs)


@pytest.mark.parametrize(
    ("stored", "cause"),
    [
        (content()[:-9], "cut short|truncated"),
        (content()[:200], "header is damaged"),
        (b"", "no MRtrix image"),
        (content(dim="4,five,3,8"), "no usable dim"),
        (content(dim="4,5,3,2,4"), "no usable layout"),
        (content(dim="4,5,3,-8"), "has shape"),
        (content(layout="+1,+1,+3,+0"), "no usable layout"),
        (content(vox="2,nan,3,1"), "affine|orientation"),
        (content(transform="1,0,0"), "no usable transform"),
        (content(scaling="0,nan"), "no usable scaling"),
        (content(datatype="CFloat32LE"), "cfloat32le"),
        (content(file="other.dat 0"), "no usable file"),
        (content(dw_scheme=[]), "no gradient table"),
        (content(dw_scheme=HEADER["dw_scheme"][1:]), "7"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
@pytest.mark.parametrize("name", ["dwi.mif", "dwi.mif.gz"])
def test_a_damaged_file_gets_one_line(tmp_path, name, stored, cause):
    path = tmp_path / name
    path.write_bytes(gzip.compress(stored) if name.endswith("gz") else stored)
    with refused(path, cause):
        io.load_scan(path)
