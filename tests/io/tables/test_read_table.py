"""Tables as users save them: the clean result, or one line that names the cause."""

import logging
import time

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from dipy_design.io import read_table, write_table
from dipy_design.io.tables._formats import FORMAT_FILES
from tests.io.common import (
    AFFINE,
    SHAPES,
    VECTORS,
    B,
    assert_table,
    linear_table,
    refused,
    tensor_table,
    write_fsl,
)

pytestmark = pytest.mark.filterwarnings("error")

TEXT_FORMATS = [name for name in FORMAT_FILES if name != "mddmri"]
SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: text.replace(" -", "\t-").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "comment": lambda text: f"# Müller, 3 T\n{text}".encode("cp1252"),
    "title": lambda text: f"Study 12\n{text}".encode(),
    "minus sign": lambda text: text.replace("-", "\N{MINUS SIGN}").encode(),
}
SPREADSHEET = {
    "commas": lambda text: text.replace(" ", ","),
    "comma and space": lambda text: text.replace(" ", ", "),
    "semicolons": lambda text: text.replace(" ", ";").replace("\n", ";;\n;;\n"),
    "decimal commas": lambda text: text.replace(".", ","),
    "both": lambda text: text.replace(".", ",").replace(" ", ";"),
    "quoted": lambda text: "\n".join(
        ",".join(f'"{cell.replace(".", ",")}"' for cell in line.split())
        for line in text.splitlines()
    ),
    "transposed": lambda text: "\n".join(
        map(" ".join, zip(*map(str.split, text.splitlines()), strict=True))
    ),
}


def made(folder, name, text):
    (folder / name).write_text(text)
    return folder / name


@pytest.mark.parametrize("format", TEXT_FORMATS)
@pytest.mark.parametrize("change", SAVED)
def test_encodings_and_extra_lines(tmp_path, format, change):
    files = write_table(linear_table(), tmp_path / FORMAT_FILES[format])
    for file in files:
        file.write_bytes(SAVED[change](file.read_text()))
    assert_table(read_table(files[0]))


@pytest.mark.parametrize("name", ["t.bval", "t.b"])
@pytest.mark.parametrize("change", SPREADSHEET)
def test_separators(tmp_path, name, change):
    b = B + 0.5 * (B > 0)
    files = write_table(read_table(write_fsl(tmp_path, b)[0]), tmp_path / name)
    for file in files:
        file.write_text(SPREADSHEET[change](file.read_text()))
    assert_table(read_table(files[0]), b)


@pytest.mark.parametrize("format", FORMAT_FILES)
def test_odd_names_and_two_positional_arguments(tmp_path, format):
    files = write_table(linear_table(), tmp_path / FORMAT_FILES[format])
    path, *_ = [f.rename(tmp_path / f"é [1] {f.name.upper()}") for f in files]
    for bvec in (None, "-", path, str(path)):
        assert_table(read_table(str(path), bvec))


@pytest.mark.parametrize("format", [f for f in FORMAT_FILES if f != "fsl"])
def test_content_alone_gives_the_format(tmp_path, format):
    (path,) = write_table(linear_table(), tmp_path / "table", format=format.upper())
    assert_table(read_table(path))
    with refused(path, 'give "-"'):
        read_table(path, write_fsl(tmp_path)[1], format=format)
    with refused(path, "8 (volumes|vectors), but 10"):
        read_table(path, n_volumes=10)


@pytest.mark.parametrize(
    ("text", "match"),
    [
        ("0 700 1,200 2,800 0 700 1,200 2,800", "thousands"),
        ("0 700 1.200 2.800 0 700 1.200 2.800", "thousands"),
        ("5 1.000 1.000 2.000 5 1.000 1.000 2.000", "thousands"),
        ("0 700 1 000 2800 0 700 1200", "'000'"),
        ("0,700,5,1200,2800,0,700,1200,2800", "9 b-values.* 8 vectors"),
        ("0,700,,2800,0,700,1200,2800", "line 1 has an empty cell"),
        ("0 700 12OO 2800 0 700 1200 2800", "'12OO'"),
        ("0 700 1200 2800\n0 700 1200 2800", "one row or one column"),
        ("0 700 -1200 2800 0 700 1200 2800", "volume 2 .* negative"),
        ("0 700 nan 2800 0 700 1200 2800", "volume 2 "),
        ("0 700 1e15 2800 0 700 1200 2800e10", "check the units"),
        ("", "no table"),
        ("words only", "no numbers"),
        ("\x1f\x0b\x08\0\0abcdefghijk", "not a text file"),
    ],
)
def test_bad_b_values(tmp_path, text, match):
    bval, bvec = write_fsl(tmp_path)
    bval.write_text(text)
    with refused(bval, match):
        read_table(bval, bvec)


@pytest.mark.parametrize("word", ["nan", "-nan", "NaN", "-nan(ind)", "-1.#IND"])
def test_nan_vector_at_b0(tmp_path, word):
    bval, bvec = write_fsl(tmp_path, B, np.where(B[:, None] > 0, VECTORS, np.nan))
    bvec.write_text(bvec.read_text().replace("nan", word))
    assert_table(read_table(bval))


@pytest.mark.parametrize("value", [0, np.nan])
def test_aimless_volume_must_be_spherical(tmp_path, value):
    vectors = VECTORS.copy()
    vectors[3] = value
    bval, bvec = write_fsl(tmp_path, B, vectors)
    with refused(bvec, "volume 3 .* zero or NaN vector"):
        read_table(bval)
    assert_allclose(read_table(bval, bdelta="STE").btens[3], np.eye(3) * 2800 / 3)


def test_low_and_jittered_b_values_are_kept(tmp_path):
    b = [0.5, 5, 15, 995, 1005, 1000, 1995, 2005]
    gtab = read_table(write_fsl(tmp_path, b, np.tile([0, 0.6, 0.8], (8, 1)))[0])
    assert_array_equal(gtab.bvals, b)
    assert gtab.btens is None


def test_rounded_vectors_are_normalised(tmp_path):
    gtab = read_table(write_fsl(tmp_path, B, VECTORS.round(2))[0])
    assert_table(gtab, atol=0.01, b_atol=0)
    assert_allclose(np.linalg.norm(gtab.bvecs[B > 0], axis=1), 1)


def test_short_vectors(tmp_path):
    short = VECTORS * np.sqrt(B / 2800)[:, None]
    with pytest.warns(UserWarning, match="scaled by"):
        assert_table(read_table(write_fsl(tmp_path, 2800 * (B > 0), short)[0]))
    with pytest.warns(UserWarning, match="already follow"):
        assert_table(read_table(write_fsl(tmp_path, B, short)[0]))
    bval, bvec = write_fsl(tmp_path, B, VECTORS * 0.7)
    with refused(bvec, "volume 1 .* length 0.7"):
        read_table(bval)
    np.savetxt(tmp_path / "t.b", np.column_stack([VECTORS * 0.7, B]))
    with pytest.warns(UserWarning, match="scaled by"):
        assert_table(read_table(tmp_path / "t.b"), B * 0.49)


@pytest.mark.parametrize(("factor", "unit"), [(1e-3, "ms/µm²"), (1e6, "s/m²")])
def test_units_are_converted_and_logged(tmp_path, caplog, factor, unit):
    with caplog.at_level(logging.INFO, "dipy_design"):
        gtab = read_table(write_fsl(tmp_path, B * factor)[0], bdelta=-0.5)
    assert_array_equal(gtab.bvals, B)
    assert_array_equal(gtab.b0s_mask, B == 0)
    assert_allclose(np.trace(gtab.btens, axis1=1, axis2=2), B)
    assert f"in {unit}; converted" in caplog.text


def test_wrong_files(tmp_path):
    bval, bvec = write_fsl(tmp_path)
    with refused(bvec, "8 vectors.* 8 b-values; they are swapped"):
        read_table(bvec, bval)
    with refused(bval, "8 volumes, but the image has 9"):
        read_table(bval, image=nib.Nifti1Image(np.ones((1, 1, 1, 9)), AFFINE))
    with refused(tmp_path, "cannot be read", OSError):
        read_table(tmp_path)
    bvec.unlink()
    with refused(bval, "no .bvec", FileNotFoundError):
        read_table(bval)
    with refused(bvec, "no such file", FileNotFoundError):
        read_table(bval, bvec)


@pytest.mark.parametrize(
    "option",
    [{"format": "x"}, {"b_max": -1}, {"n_volumes": 0.5}, {"image": 3}, {"bdelta": 2}],
)
def test_bad_options(tmp_path, option):
    with pytest.raises(ValueError):
        read_table(write_fsl(tmp_path)[0], **option)


def test_three_volumes(tmp_path):
    for vectors in (VECTORS[:3], VECTORS[:3].T):
        assert_table(
            read_table(write_fsl(tmp_path, B[:3], vectors)[0]), B[:3], VECTORS[:3]
        )
    cycle = np.roll(np.eye(3), 1, axis=0)
    assert_table(read_table(write_fsl(tmp_path, B[1:4], cycle)[0]), B[1:4], cycle)


def test_shapes(tmp_path):
    bval, _ = write_fsl(tmp_path)
    assert read_table(bval, bdelta="lte").btens is not None
    words = [{1: "LTE", -0.5: "pte", 0: "STE"}[shape] for shape in SHAPES]
    file = made(tmp_path, "dwi.bdelta", "shape\n" + "\n".join(words))
    assert_allclose(read_table(bval).btens, tensor_table().btens, atol=1e-5)
    assert_allclose(read_table(bval, bdelta="1").btens[2].trace(), 1200)
    file.write_text("1 1 0")
    with refused(file, "3 b-tensor shapes.* 8 volumes"):
        read_table(bval, bdelta=file)
    with pytest.raises(FileNotFoundError, match="no file and no shape"):
        read_table(bval, bdelta="planar")
    with pytest.warns(UserWarning, match="if it is PTE"):
        read_table(write_fsl(tmp_path, name="run_PTE")[0])


SIEMENS = """NORMALIZATION=None
[Directions = 2]
comment = two
vector[0]=(0,0,0)
vector[1]=(0.5,0,0)
Normalisation = none
CoordinateSystem = xyz
[directions=3]
Vector[0] = ( 1, 0, 0 )  # first
Vector[1] = ( 0, 1, 0 )
Vector[2] = ( 0, 0, 0.5 )
"""


def test_siemens_sets(tmp_path):
    path = made(tmp_path, "sets.dvs", SIEMENS)
    assert list(read_table(path, b_max=2000, n_volumes=2).bvals) == [0, 500]
    assert list(read_table(path, b_max=400, n_volumes=3).bvals) == [400, 400, 100]
    with refused(path, "sets of 2, 3 vectors; choose"):
        read_table(path, b_max=2000)
    with refused(path, "console's b"):
        read_table(path, n_volumes=2)
    with refused(path, "check the units"):
        read_table(path, b_max=2, n_volumes=2)
    image = nib.Nifti1Image(np.ones((1, 1, 1, 3)), AFFINE)
    with pytest.warns(UserWarning, match="scanner's axes"):
        assert len(read_table(path, b_max=400, image=image).bvals) == 3


@pytest.mark.parametrize(
    ("old", "new", "match"),
    [
        ("= none", "= unity", "unity, so its b-values are uncertain"),
        ("Vector[1]", "Vector[2]", r"line 10 has Vector\[2\] where"),
        ("=3]", "=4]", "announces 4 directions but lists 3"),
        ("0, 0.5", "0.5", "line 11 has 2 numbers"),
        ("0, 0.5", "0, 5", "length 5"),
        ("0, 0.5", "0, nan", "volume 2 .* NaN"),
    ],
)
def test_damaged_siemens(tmp_path, old, new, match):
    path = made(tmp_path, "sets.dvs", SIEMENS.replace(old, new))
    with refused(path, match):
        read_table(path, b_max=2000, n_volumes=3)


def test_ge_blocks(tmp_path):
    path = made(tmp_path, "tensor9.dat", "2\n1 0 0\n0 1 0\n3\n" + "0 0 0.5\n" * 3)
    with pytest.warns(UserWarning, match="block 3 is used, but .* has block 2"):
        assert list(read_table(path, b_max=800, n_volumes=3).bvals) == [200] * 3
    assert list(read_table(path, b_max=800, n_volumes=4).bvals) == [0] + [200] * 3
    image = nib.Nifti1Image(np.ones((1, 1, 1, 3)), AFFINE)
    with pytest.warns(UserWarning) as caught:
        assert list(read_table(path, b_max=800, image=image).bvals) == [0, 800, 800]
    assert "block 2 is used" in str(caught[0].message)
    path.write_text("3\n1 0 0\n0 1 0\n")
    with refused(path, "announces 3 directions, but 2"):
        read_table(path, b_max=800)


@pytest.mark.parametrize(
    ("name", "text", "match"),
    [
        ("t.b", "0 0 0 0\n1000 1 0 0", "b in the first column"),
        ("t.b", "O 0 0 0\n1 0 0 1000", "line 1 has 'O'"),
        ("t.b", "#DIV/0!,0,0,0\n1,0,0,1000", "line 1 has '#DIV/0!'"),
        ("t.b", "y x z\n1 0 0 1000", "order x y z b"),
        ("t.scheme", "1 0 0 1e9", "no version"),
        ("t.scheme", "VERSION: STEJSKALTANNER\n1 0 0 .05 .01 .04 .1", "impossible"),
        ("t.scheme", "VERSION: STEJSKALTANNER\n1 0 0 50 40 10 90", "units"),
        ("t.csv", "1 2\n3 4", "any known"),
        ("t.mat", "1 2\n3 4", "not a MATLAB file"),
    ],
)
def test_other_damage(tmp_path, name, text, match):
    with refused(made(tmp_path, name, text), match):
        read_table(tmp_path / name)


def test_md_dmri_fields(tmp_path):
    path, xps = tmp_path / "xps.mat", {"b": B * 1e6, "u": VECTORS, "b_delta": B * 0}
    savemat(path, {"xps": xps})
    assert_allclose(read_table(path).btens, B[:, None, None] * np.eye(3) / 3)
    for content, match in [
        ({"xps": {**xps, "b_delta": SHAPES}}, "does not fix planar"),
        ({"other": B}, "no struct named xps"),
        ({"xps": {**xps, "n": 9}}, "xps.n is 9"),
        ({"xps": {**xps, "u": VECTORS[:7]}}, "xps.u has shape"),
        ({"xps": {**xps, "b": "text"}}, "xps.b is missing"),
        ({"xps": {**xps, "bt": np.ones((8, 6))}}, "trace"),
        ({"xps": {**xps, "b": np.zeros(2**22 + 1)}}, "over 32 MB"),
    ]:
        savemat(path, content, do_compression=True)
        with refused(path, match):
            read_table(path)


@pytest.mark.parametrize(
    ("piece", "count", "match"),
    [
        ("0 ", 10_001, "10000 volumes"),
        ("0 0 0 0\n", 10_001, "10000 volumes"),
        ("0 ", 2**23, "10000 volumes"),
        pytest.param("a b " * 2**17 + "\n", 16, "10000 volumes", id="words"),
        ("1", 2**19, "where a number should be"),
        ("\n", 2**24, "no table"),
        ("0", 2**25 + 1, "32 MB"),
    ],
)
def test_limits_are_refused_quickly(tmp_path, piece, count, match):
    path = made(tmp_path, "big.txt", piece * count)
    start = time.process_time()
    with refused(path, match):
        read_table(path)
    assert time.process_time() - start < 3
    path.unlink()


def test_the_largest_table(tmp_path):
    bval, _ = write_fsl(tmp_path, np.tile(B, 1250), np.tile(VECTORS, (1250, 1)))
    assert len(read_table(bval).bvals) == 10_000
