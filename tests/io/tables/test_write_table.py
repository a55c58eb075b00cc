import os
import re

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from numpy.testing import assert_allclose

from dipy_design.core import btensor_table
from dipy_design.io import read_table, write_table
from dipy_design.io.tables._export import console_notes
from dipy_design.io.tables._formats import FORMAT_FILES
from tests.io.common import (
    SHAPES,
    VECTORS,
    B,
    assert_table,
    linear_table,
    refused,
    tensor_table,
)

pytestmark = pytest.mark.filterwarnings("error")


def test_scanner_files_letter_for_letter(tmp_path):
    gtab = gradient_table([0, 500, 2000], bvecs=[[0, 0, 0], [0, -1, 0], [0.6, 0, 0.8]])
    stamp = "# dipy_design: console b = 2000 s/mm2, b_delta = 1.000000"
    expected = {
        "t.dvs": [
            *(stamp, "[directions=3]", "CoordinateSystem = xyz"),
            "Normalisation = none",
            "Vector[0] = ( 0.000000, 0.000000, 0.000000 )",
            "Vector[1] = ( 0.000000, -0.500000, 0.000000 )",
            "Vector[2] = ( 0.600000, 0.000000, 0.800000 )",
        ],
        "t.dat": [
            *(stamp, "3", "0.000000 0.000000 0.000000"),
            *("0.000000 -0.500000 0.000000", "0.600000 0.000000 0.800000"),
        ],
        "t.txt": [
            *("dipy_design", "0.866025 0.000000 0.500000 0.000"),
            "0.000000 -1.000000 0.000000 500.000",
            "0.600000 0.000000 0.800000 2000.000",
        ],
    }
    for name, lines in expected.items():
        assert write_table(gtab, tmp_path / name)[0].read_text().splitlines() == lines


@pytest.mark.parametrize("format", ["siemens", "ge", "philips"])
def test_one_file_for_each_shape_each_with_a_b0(tmp_path, format):
    gtab = btensor_table(B, VECTORS * (SHAPES != 0)[:, None], SHAPES)
    path = tmp_path / FORMAT_FILES[format]
    with pytest.warns(UserWarning) as caught:
        files = write_table(gtab, path)
    assert any("PTE" in str(w.message) and "added" in str(w.message) for w in caught)
    assert set(files) == set(tmp_path.iterdir())
    assert [file.stem for file in files] == ["scheme_LTE", "scheme_STE", "scheme_PTE"]
    for file, shape in zip(files, [1, 0, -0.5], strict=True):
        series = read_table(file, bdelta=1 if shape == 1 else None)
        assert np.sum(series.bvals == 0) == 1
        wanted = gtab.btens[(shape == SHAPES) & (B > 0)]
        assert_allclose(series.btens[series.bvals > 0], wanted, atol=0.05)
    notes = "\n".join(console_notes(gtab, format))
    assert "own series" in notes and "PTE: In the file, a b=0 volume is added" in notes


def test_philips_starts_at_b0_and_repeats_no_row(tmp_path):
    b = np.array([1000.0] * 40 + [0.5] * 5)
    gtab = gradient_table(b, bvecs=np.tile([1.0, 0, 0], (45, 1)))
    with pytest.warns(UserWarning) as caught:
        (path,) = write_table(gtab, tmp_path / "t.txt")
    assert "moved" in str(caught[0].message) and "as 0" in str(caught[1].message)
    rows = np.loadtxt(path, skiprows=1)
    assert rows[0, 3] == 0 and len(np.unique(rows.round(4), axis=0)) == 45
    assert_allclose(rows[1:, :3], gtab.bvecs[1:], atol=2e-3)


def test_console_b(tmp_path):
    path = tmp_path / "t.dvs"
    write_table(linear_table(), path, b_max=3000)
    assert_table(read_table(path))
    with pytest.warns(UserWarning, match="written for a console b of 3000"):
        assert_table(read_table(path, b_max=1500), B / 2)
    with refused(path, "b_max is 2000 s/mm², but the table reaches 2800"):
        write_table(linear_table(), path, b_max=2000)
    notes = " ".join(console_notes(linear_table(), "ge", 3000))
    assert "8 directions" in notes and "3000" in notes and "9 volumes" in notes
    assert console_notes(linear_table(), "fsl") == []


def test_shapes_of_an_earlier_table_do_not_linger(tmp_path):
    files = write_table(tensor_table(), tmp_path / "t.1", format="fsl")
    assert [file.name for file in files] == ["t.1.bval", "t.1.bvec", "t.1.bdelta"]
    write_table(linear_table(), files[0])
    assert read_table(files[0]).btens is None


def test_other_units_are_written_as_s_per_mm2(tmp_path):
    bval, _, _ = write_table(btensor_table(B / 1000, VECTORS, 1), tmp_path / "t.bval")
    assert bval.read_text() == "0 700 1200 2800 0 700 1200 2800\n"


def test_what_a_format_cannot_hold(tmp_path):
    for name in ("t.b", "t.scheme"):
        with refused(tmp_path / name, "only linear"):
            write_table(tensor_table(), tmp_path / name)
    gtab = tensor_table()
    gtab.btens[2] = np.diag([700, 400, 100])
    with refused(tmp_path / "t.bval", "volume 2 .* without an axis"):
        write_table(gtab, tmp_path / "t.bval")
    with refused(tmp_path / "t.xyz", "none of the extensions"):
        write_table(gtab, tmp_path / "t.xyz")
    assert not list(tmp_path.iterdir())
    (path,) = write_table(gtab, tmp_path / "t.mat")
    assert_allclose(read_table(path).btens, gtab.btens, atol=1e-9)


def test_failure_leaves_nothing_half_written(tmp_path):
    with refused(tmp_path / "t.b", "cannot be written", FileNotFoundError):
        write_table(linear_table(), tmp_path / "missing" / "t.b")
    (tmp_path / "t.bval").write_text("earlier")
    (tmp_path / "t.bvec").mkdir()
    with refused(tmp_path / "t.bvec", "is a folder", IsADirectoryError):
        write_table(linear_table(), tmp_path / "t.bval")
    assert sorted(os.listdir(tmp_path)) == ["t.bval", "t.bvec"]
    assert (tmp_path / "t.bval").read_text() == "earlier"


def test_each_siemens_file_is_scaled_to_its_own_largest_b(tmp_path):
    shapes = np.array([1, 1, 1, 1, -0.5, -0.5, -0.5, 1])
    gtab = btensor_table(B, VECTORS, shapes)
    linear, planar = write_table(gtab, tmp_path / "t.dvs")
    for file, b_max in (linear, 2800), (planar, 1200):
        rows = re.findall(r"= \((.*)\)", file.read_text())
        lengths = np.linalg.norm(np.loadtxt(rows, delimiter=","), axis=1)
        assert lengths.max() == pytest.approx(1, abs=1e-5)
        assert read_table(file).bvals.max() == pytest.approx(b_max, abs=0.1)
    assert "PTE: Enter one b-value, 1200" in "".join(console_notes(gtab, "siemens"))
    assert "No vector has" in "".join(console_notes(gtab, "siemens", b_max=2800))
