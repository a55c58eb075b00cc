"""Valid files that few programs write."""

import gzip
import json
import zlib

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dipy_design.io.images._gzip import Inflated, inflate
from dipy_design.io.images._nifti import Nifti
from dipy_design.io.images._sidecars import read_sidecar

DATA = np.random.default_rng(0).integers(0, 99, (5, 6, 7, 8), dtype="i2")
CONTENT = nib.Nifti1Image(DATA, np.eye(4)).to_bytes()


def member(content):
    """With an extra field, a name, a comment and the header's checksum."""
    header = b"\x1f\x8b\x08\x1e" + bytes(6) + b"\x03\0abcname\0" + b"c" * 300 + b"\0"
    header += (zlib.crc32(header) & 0xFFFF).to_bytes(2, "little")
    return header + gzip.compress(content)[10:]


@pytest.mark.parametrize("block", [1, 7, 100, 2**19])
def test_gzip_members_with_padding_and_long_headers(tmp_path, block):
    path = tmp_path / "a.nii.gz"
    packed = member(CONTENT[:999]) + bytes(10_000) + member(CONTENT[999:]) + bytes(9)
    path.write_bytes(packed)
    stream = Inflated(inflate(path, block))
    assert stream.read(len(CONTENT)) == CONTENT == gzip.decompress(packed)
    stream.verify()
    stream.close()
    assert_array_equal(Nifti.open(path).read(), DATA)


@pytest.mark.parametrize("name, pack", [("a.nii", bytes), ("a.nii.gz", gzip.compress)])
def test_a_vox_offset_of_0(tmp_path, name, pack):
    (tmp_path / name).write_bytes(pack(CONTENT[:108] + bytes(4) + CONTENT[112:]))
    assert_array_equal(Nifti.open(tmp_path / name).read(), DATA)


def test_sidecars_are_inherited_and_a_stale_slice_axis_is_not_trusted(tmp_path):
    folder = tmp_path / "sub-a+b/ses-1/dwi"
    folder.mkdir(parents=True)
    for name, fields in {
        "dwi.json": {"EchoTime": 0.05, "SliceEncodingDirection": "j"},
        "acq-other_dwi.json": {"EchoTime": 0.2},
        "sub-a+b/sub-a+b_dwi.json": {"EchoTime": 0.07},
    }.items():
        (tmp_path / name).write_text(json.dumps(fields))
    times, axis = read_sidecar(folder / "sub-a+b_ses-1_dwi.nii", np.eye(4))
    assert (list(times), axis) == ([70], 1)
    resampled = folder / "sub-a+b_ses-1_space-ACPC_dwi.nii"
    assert read_sidecar(resampled, np.eye(4))[1] is None
    sagittal = {"ImageOrientationPatientDICOM": [0, 1, 0, 0, 0, -1]}
    resampled.with_suffix(".json").write_text(json.dumps(sagittal))
    assert read_sidecar(resampled, np.eye(4))[1] == 0
