import gzip
import logging
import os
import tracemalloc
from itertools import product

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dipy_design.core._masked import Masked
from dipy_design.core._scan import ScanVoxels
from dipy_design.io import load_scan
from dipy_design.io._files import expand
from dipy_design.io.images import _nifti, _scans
from dipy_design.io.images._scans import load_like
from dipy_design.io.images._writing import save_map
from dipy_design.preprocess import select_volumes
from tests.io.common import AFFINE, GRID, B, refused, write_fsl, write_image

pytestmark = pytest.mark.filterwarnings("error")

DATA = np.random.default_rng(1).integers(500, 1000, (*GRID, 8), dtype=np.int16)
LABELS = np.random.default_rng(2).integers(0, 3, GRID, dtype=np.uint8)


@pytest.fixture
def table(tmp_path):
    return write_fsl(tmp_path)


@pytest.fixture
def dwi(tmp_path):
    return write_image(tmp_path / "dwi é [1].nii.gz", DATA)


@pytest.fixture
def scan(dwi, table):
    return load_scan(dwi, *table, None)


def is_mapped(array):
    return isinstance(array, np.memmap) or (
        hasattr(array, "base") and is_mapped(array.base)
    )


def write_raw(path, data, **fields):
    """A file whose header says just what `fields` do."""
    order = ">" if data.dtype.byteorder == ">" else "<"
    header = nib.Nifti1Header(endianness=order)
    header.set_data_shape(data.shape)
    header.set_data_dtype(data.dtype)
    header.set_sform(AFFINE)
    for name, value in {"vox_offset": 352, **fields}.items():
        header[name] = value
    content = header.binaryblock + bytes(4) + data.tobytes("F")
    path.write_bytes(gzip.compress(content, 1) if path.suffix == ".gz" else content)
    return path


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("dtype", ["<i2", ">i2", "<f4", "<f8"])
@pytest.mark.parametrize("slope", [1, 0.25])
@pytest.mark.parametrize("b_max", [None, 1190])
def test_storage_does_not_change_the_data(tmp_path, table, name, dtype, slope, b_max):
    inter = 3 * (slope != 1)
    path = write_raw(
        tmp_path / name, DATA.astype(dtype), scl_slope=slope, scl_inter=inter
    )
    scan = select_volumes(load_scan(path, *table), b_max=b_max)
    keep = (2800 if b_max is None else 1200) >= B
    assert_array_equal(scan.data, DATA[..., keep] * slope + inter)
    assert_array_equal(scan.gtab.bvals, B[keep])
    assert scan.data.dtype == (dtype[1:] if slope == 1 else "f4")
    assert scan.mask.all()
    mappable = name == "a.nii" and dtype != ">i2" and slope == 1
    assert is_mapped(scan._image) == mappable


def test_other_kinds_of_nifti(tmp_path, table):
    nib.save(nib.Nifti2Image(DATA, AFFINE), tmp_path / "two.nii.gz")
    nib.save(nib.Nifti1Pair(DATA, AFFINE), tmp_path / "pair.img")
    write_image(tmp_path / "five.nii", DATA[:, :, :, None])
    write_image(tmp_path / "a.nii.gz", DATA).rename(tmp_path / "UPPER.NII.GZ")
    raw = write_image(tmp_path / "a.nii", DATA).read_bytes()
    members = [gzip.compress(raw[i : i + 500]) for i in range(0, len(raw), 500)]
    (tmp_path / "parts.nii.gz").write_bytes(b"".join(members))
    for name in ("two.nii.gz", "pair.hdr", "five.nii", "UPPER.NII.GZ", "parts.nii.gz"):
        scan = load_scan(tmp_path / name, *table, None)
        assert_array_equal(scan.data, DATA)
        save_map(tmp_path / "map.nii", LABELS, scan)
        assert_allclose(nib.load(tmp_path / "map.nii").affine, AFFINE)


@pytest.mark.parametrize("slope", [1, 2])
def test_peak_memory_is_the_image(tmp_path, table, slope):
    data = np.zeros((128, 128, 64, 8), np.int16, order="F")
    data[:, :, 20] = np.random.default_rng(0).integers(0, 999, (128, 128, 8))
    path = write_raw(tmp_path / "a.nii.gz", data, scl_slope=slope)
    tracemalloc.start()
    scan = select_volumes(load_scan(path, *table), b_max=1200)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.size * scan.data.itemsize + 4e6
    assert_array_equal(scan.data[:, :, 20], data[:, :, 20, B < 2000] * slope)


def test_b_max_is_logged_and_must_leave_something(dwi, table, caplog):
    with caplog.at_level(logging.INFO, "dipy_design"):
        scan = select_volumes(load_scan(dwi, *table, bdeltas="PTE"), b_max=700)
    assert "4 of 8 volumes" in caplog.text and scan.gtab.btens.shape == (4, 3, 3)
    with pytest.raises(ValueError, match="leaves no diffusion-weighted"):
        select_volumes(scan, b_max=100)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("end", [0, 100, -200, -3])
def test_truncated_image(tmp_path, table, name, end):
    path = write_image(tmp_path / name, DATA)
    path.write_bytes(path.read_bytes()[:end])
    with refused(path, "damaged"):
        load_scan(path, *table, None)


def test_changed_byte_fails_the_checksum(tmp_path, table):
    raw = write_image(tmp_path / "a.nii", np.tile(DATA, (9, 9, 1, 1))).read_bytes()
    content = bytearray(gzip.compress(raw, 0))
    content[-50] ^= 1
    (tmp_path / "a.nii.gz").write_bytes(content)
    with refused(tmp_path / "a.nii.gz", "damaged"):
        load_scan(tmp_path / "a.nii.gz", *table, None)


@pytest.mark.parametrize(
    ("fields", "match"),
    [
        ({"dim": [4, 30000, 30000, 30000, 8, 1, 1, 1]}, "header claims"),
        ({"dim": [4, 4, 5, -3, 8, 1, 1, 1]}, "has shape"),
        ({"dim": [5, 4, 5, 3, 4, 2, 1, 1]}, "has shape"),
        ({"dim": [3, 4, 5, 3, 1, 1, 1, 1]}, "only one volume"),
        ({"dim": [4, 4, 5, 3, 7, 1, 1, 1]}, "8 volumes, but the image has 7"),
        ({"dim": [4, 1, 1, 1, 10001, 1, 1, 1]}, "limit of 10000"),
        ({"datatype": 32, "bitpix": 64}, "complex"),
        ({"srow_x": [0, 0, 0, 0]}, "no usable affine"),
        ({"srow_x": [np.nan, 0, 0, 0]}, "affine|damaged"),
    ],
)
def test_bad_headers(tmp_path, table, fields, match):
    path = write_raw(tmp_path / "dwi.nii.gz", DATA, **fields)
    with refused(table[0] if "image has" in match else path, match):
        load_scan(path, *table, None)


def test_image_larger_than_memory(dwi, table, monkeypatch):
    assert _nifti.memory_size() > 1e8
    monkeypatch.setattr(_nifti, "memory_size", lambda: 500)
    with refused(dwi, "more than the memory"):
        load_scan(dwi, *table, None)


def test_wrong_files(tmp_path, dwi, table):
    with refused(table[0], "not a NIfTI"):
        load_scan(table[0], *table, None)
    with refused(dwi, "not a text file"):
        load_scan(dwi, dwi, table[1], None)
    with refused(dwi, "8 volumes; give a 3-D"):
        load_scan(dwi, *table, dwi)
    with refused(tmp_path / "m.nii", "no such file", FileNotFoundError):
        load_scan(dwi, *table, tmp_path / "m.nii")


@pytest.mark.parametrize(
    "values", [LABELS, LABELS[..., None], np.where(LABELS, 0.3, np.nan)]
)
def test_masks(tmp_path, dwi, table, values):
    scan = load_scan(dwi, *table, write_image(tmp_path / "m.nii", values))
    assert scan.mask.dtype == bool
    assert_array_equal(scan.mask, LABELS > 0)


@pytest.mark.parametrize(
    "turn", [[[0, -1], [1, 1], [2, 1]], [[1, 1], [2, -1], [0, -1]]]
)
def test_other_axes_are_reoriented(tmp_path, scan, turn):
    image = nib.Nifti1Image(LABELS, AFFINE).as_reoriented(np.array(turn))
    nib.save(image, tmp_path / "m.nii")
    assert_array_equal(load_like(tmp_path / "m.nii", scan), LABELS)


def test_image_without_orientation(tmp_path, scan):
    with pytest.warns(UserWarning, match="states no orientation"):
        values = load_like(write_image(tmp_path / "m.nii", LABELS, None), scan)
    assert_array_equal(values, LABELS)


def test_bad_masks_are_named_before_the_data_are_read(
    tmp_path, dwi, table, monkeypatch
):
    monkeypatch.delattr(_scans, "_read_all")
    shifted = AFFINE + np.eye(4, k=3)
    for values, affine, match in [
        (LABELS[1:], AFFINE, r"\(3, 5, 3\) against \(4, 5, 3\)"),
        (LABELS, shifted, "another position"),
        (LABELS, AFFINE * [-1, 1, 1, 1], "another position"),
        (LABELS * 0, AFFINE, "empty"),
    ]:
        with refused(write_image(tmp_path / "m.nii", values, affine), match):
            load_scan(dwi, *table, tmp_path / "m.nii")


@pytest.mark.parametrize("slope", [1, 2])
def test_only_the_masks_voxels_are_held(tmp_path, table, monkeypatch, slope):
    monkeypatch.setattr(_nifti, "_BLOCK_BYTES", 14)  # several blocks to a volume
    image, dwi = nib.Nifti1Image(DATA, AFFINE), tmp_path / "dwi.nii.gz"
    image.header.set_slope_inter(slope, 0)
    nib.save(image, dwi)
    mask = write_image(tmp_path / "m.nii", LABELS)
    whole, part = (
        select_volumes(load_scan(dwi, *table, mask, masked=masked), exclude=1)
        for masked in (False, True)
    )
    assert part._image.values.shape == (8, np.count_nonzero(LABELS))
    assert_array_equal(part.data, whole.data * whole.mask[..., None])
    for inside, c_order in product((LABELS > 0, LABELS == 2), (False, True)):
        ours, theirs = (
            ScanVoxels(scan._with(mask=inside), c_order=c_order)
            for scan in (part, whole)
        )
        assert_array_equal(ours.index, theirs.index)
        assert_array_equal(ours.values(slice(None)), theirs.values(slice(None)))
    assert_array_equal(ours.values(slice(None)), whole.data[LABELS == 2])


def test_a_masked_map_is_saved_as_its_whole_image(tmp_path, scan):
    mask = LABELS > 0
    whole = np.where(mask[..., None], DATA / 7, 0).astype(np.float32)
    whole[(*np.argwhere(mask)[3], 2)] = np.nan
    save_map(tmp_path / "a.nii.gz", whole, scan)
    save_map(tmp_path / "b.nii.gz", Masked(whole.T[:, mask.T], mask), scan)
    assert (tmp_path / "a.nii.gz").read_bytes() == (tmp_path / "b.nii.gz").read_bytes()


@pytest.mark.parametrize("end", [b"", b"\0" * 512, b"\n", b"padded by an archiver"])
def test_gzip_of_several_members_and_with_padding(dwi, table, end):
    content = gzip.decompress(dwi.read_bytes())
    dwi.write_bytes(gzip.compress(content[:700]) + gzip.compress(content[700:]) + end)
    assert_array_equal(load_scan(dwi, *table, None).data, DATA)


def test_series(tmp_path, dwi, table):
    other = write_image(tmp_path / "planar.nii", DATA * np.float32(1.02))
    series = [(other, *table, "PTE")]
    joined = load_scan(dwi, *table, series=series)
    scan = select_volumes(joined, b_max=1200)
    both = np.concatenate([DATA, DATA * np.float32(1.02)], axis=-1)
    assert_array_equal(scan.data, both[..., np.tile(B < 2000, 2)])
    assert scan.data.dtype == np.float32
    values = np.linalg.eigvalsh(scan.gtab.btens[[1, 7]])
    assert_allclose(values, [[0, 0, 700], [0, 350, 350]], atol=1e-6)
    scan = select_volumes(joined, exclude=[1, 9, 15])
    assert list(scan.volumes) == [0, *range(2, 9), *range(10, 15)]
    assert_array_equal(scan.data, both[..., scan.volumes])
    with pytest.raises(ValueError, match="no volume 16 to exclude"):
        select_volumes(scan, exclude=[16])
    write_image(other, DATA, AFFINE + np.eye(4, k=3))
    with refused(other, "another grid than .*dwi"):
        load_scan(dwi, *table, series=series)


@pytest.mark.parametrize("extra", [(), (6,), (3, 2)])
@pytest.mark.parametrize("name", ["m.nii", "m.nii.gz"])
def test_saved_floats(tmp_path, scan, extra, name):
    values = np.random.default_rng(0).normal(size=GRID + extra)
    expected = values.astype(np.float32)
    values.flat[:3], expected.flat[:3] = [np.nan, -np.inf, 1e300], 0
    save_map(tmp_path / name, values, scan)
    image = nib.load(tmp_path / name)
    assert image.get_data_dtype() == np.float32 and np.isnan(values.flat[0])
    assert_array_equal(image.dataobj, expected)
    save_map(tmp_path / f"again_{name}", np.asfortranarray(values), scan)
    assert (tmp_path / f"again_{name}").read_bytes() == (tmp_path / name).read_bytes()


def test_saved_integers_have_the_geometry_but_not_the_scaling(tmp_path, table):
    fields = {"scl_slope": 2, "qform_code": 1, "quatern_b": 0.1, "xyzt_units": 10}
    pixdim = [-1, 2, 2.5, 3, 9, 1, 1, 1]
    path = write_raw(tmp_path / "a.nii", DATA.astype(">i2"), pixdim=pixdim, **fields)
    scan = load_scan(path, *table, None)
    for values, dtype in [(LABELS > 0, "u1"), (LABELS.astype(">i4"), "i4")]:
        save_map(tmp_path / "m.nii.gz", values, scan)
        image = nib.load(tmp_path / "m.nii.gz")
        assert np.asarray(image.dataobj).dtype == dtype
        assert_array_equal(image.dataobj, values)
        assert_array_equal(image.get_qform(), nib.load(path).get_qform())
        assert_array_equal(image.get_sform(), AFFINE)
        assert image.header["qform_code"] == 1
        assert image.header.get_xyzt_units() == ("mm", "unknown")


def test_maps_that_cannot_be_saved(tmp_path, scan):
    before = os.listdir(tmp_path)
    with refused(tmp_path / "m.nii", "has shape"):
        save_map(tmp_path / "m.nii", LABELS[1:], scan)
    with refused(tmp_path / "m.nii", "cannot be written", FileNotFoundError):
        save_map(tmp_path / "missing/m.nii", LABELS, scan)
    assert os.listdir(tmp_path) == before


def test_expand(tmp_path):
    folder = tmp_path / "study [2]"
    folder.mkdir()
    files = [folder / name for name in ("s1.nii", "s2.nii", "s[1].nii")]
    for file in reversed(files):
        file.touch()
    assert expand(str(files[2])) == files[2:]
    assert expand(folder / "s*.nii") == files
    assert expand(tmp_path / "*" / "s[12].nii") == files[:2]
    with refused(folder / "t*", "no file", FileNotFoundError):
        expand(folder / "t*")
