"""Tables that other tools and spreadsheets write, and the files beside a scan."""

import json
from pathlib import Path

import dipy.data
import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dipy_design.io import load_scan, read_table, write_table
from dipy_design.io.images._sidecars import read_eddy_outliers
from dipy_design.io.tables._export import console_notes
from dipy_design.preprocess import prepare, run_checks, select_volumes
from tests.io.common import (
    AFFINE,
    GRID,
    SHAPES,
    VECTORS,
    B,
    assert_table,
    linear_table,
    refused,
    tensor_table,
    write_fsl,
    write_image,
)

pytestmark = pytest.mark.filterwarnings("error")


def spelt(path, header, row, b=B):
    rows = [
        row.format(k=k, b=value, x=x, y=y, z=z, shape=shape)
        for k, (value, (x, y, z), shape) in enumerate(
            zip(b, VECTORS, SHAPES, strict=True)
        )
    ]
    path.write_text("\n".join([header, *rows]) + "\n", encoding="utf-8")
    return path


@pytest.mark.parametrize(
    "header, row",
    [
        ("b,x,y,z,note", "{b:g},{x},{y},{z},ok"),
        ("b,x,y,z,note", '{b:g},{x},{y},{z},"moved, 2 mm"'),
        ("b,x,y,z,note", "{b:g},{x},{y},{z},"),
        ("name;Gz;Gy;Gx;b-value (s/mm²);remark", "v{k};{z};{y};{x};{b:g};no motion"),
        ("Study 3\nindex\tbval\tbvec_x\tbvec_y\tbvec_z", "{k}\t{b}\t{x}\t{y}\t{z}"),
        ("y x z b", "{y} {x} {z} {b}"),
    ],
)
def test_columns_are_read_by_their_headings(tmp_path, header, row):
    assert_table(read_table(spelt(tmp_path / "t.csv", header, row)))


def test_columns_of_shapes_and_echo_times(tmp_path):
    path = spelt(tmp_path / "t.csv", "x,y,z,b,b_delta", "{x},{y},{z},{b},{shape}")
    assert_allclose(read_table(path).btens, tensor_table().btens, atol=1e-6)
    with pytest.warns(UserWarning, match="echo times from 80 to 87 ms"):
        read_table(spelt(path, "x,y,z,b,TE [ms]", "{x},{y},{z},{b},8{k}"))


@pytest.mark.parametrize(
    "header, row, cause",
    [
        ("b,x,y,z,bval", "{b},{x},{y},{z},1", "two columns for b"),
        ("b,x,y,z", "{b:,.0f},{x},{y},{z}", "5 cells under 4 headings"),
        ("b,x,y,z", '"{b:,.0f}",{x},{y},{z}', "thousands"),
        ("note,b,x,y,z", "a,{b},{x},{y}", "4 cells under 5"),
        ("b,x,y,z,note", "{b},{x},,{z},a", "where a number should be"),
    ],
)
def test_damaged_columns(tmp_path, header, row, cause):
    with refused(spelt(tmp_path / "t.csv", header, row), cause):
        read_table(tmp_path / "t.csv")


@pytest.mark.parametrize(
    "cells",
    [
        ["0.5", "700", '"1,200"', '"2,800"'],
        ["0.5", '"1,000"', '"1,000"', '"2,000"'],
        ["0", "699.5", "1.203", "2.798"],
    ],
)
def test_thousands_beside_decimals(tmp_path, cells):
    with refused(
        spelt(tmp_path / "t.csv", "x,y,z,b", "{x},{y},{z},{b}", 2 * cells), "thou"
    ):
        read_table(tmp_path / "t.csv")
    bval, bvec = write_fsl(tmp_path)
    bval.write_text(" ".join(2 * cells))
    with refused(bval, "thousands"):
        read_table(bval, bvec)


def test_three_decimals_are_not_thousands(tmp_path):
    path = spelt(tmp_path / "t.csv", "x,y,z,b", "{x},{y},{z},{b:.3f}", B / 1000)
    assert_table(read_table(path))


@pytest.mark.parametrize("header", ["", "#shell\tu_x\tu_y\tu_z", "shell u_x u_y u_z"])
def test_shell_numbers(tmp_path, header):
    numbers = np.searchsorted([0, 700, 1200, 2800], B)
    path = spelt(tmp_path / "samples.txt", header, "{b}\t{x}\t{y}\t{z}", numbers)
    assert_table(read_table(path, shells=[700, 1200, 2800]))
    for shells in (None, [700]):
        with refused(path, "shell number, x, y, z for 4 shells.*`shells`"):
            read_table(path, shells=shells)
    with refused(write_fsl(tmp_path)[0], "leave shells out"):
        read_table(tmp_path / "dwi.bval", shells=[700])


def test_mrtrix_lengths_scale_b_however_slight(tmp_path):
    lengths = np.linspace(0.985, 1.015, 8)
    np.savetxt(tmp_path / "t.b", np.column_stack([VECTORS * lengths[:, None], B]))
    assert_table(read_table(tmp_path / "t.b"), B * lengths**2)
    assert_table(read_table(tmp_path / "t.b", keep_b=True))
    np.savetxt(tmp_path / "t.b", np.column_stack([VECTORS, np.where(B, B, 2800)]))
    with pytest.warns(UserWarning, match="volume 0 .* read as b=0"):
        assert_table(read_table(tmp_path / "t.b"))


@pytest.mark.parametrize("length", [0.4, 35.0])
def test_keep_b(tmp_path, length):
    bval, bvec = write_fsl(tmp_path, B, length * VECTORS)
    with refused(bvec, "keep_b=True"):
        read_table(bval)
    assert_table(read_table(bval, keep_b=True))


def test_camino_versions_by_number(tmp_path):
    path = spelt(tmp_path / "t.scheme", "VERSION: 0", "{x} {y} {z} {b}", B * 1e6)
    assert_table(read_table(path))
    strength = np.sqrt(B * 1e6 / (0.04 - 0.01 / 3)) / (267.513e6 * 0.01)
    spelt(path, "VERSION: 1", "{x} {y} {z} {b} 0.04 0.01 0.09", strength)
    assert_table(read_table(path))


@pytest.mark.parametrize("name", ["d.txt", "d.dvs"])
@pytest.mark.parametrize("mark", ["[shells=1]", "[bvalue = 1000]"])
def test_bruker_is_named(tmp_path, name, mark):
    path = tmp_path / name
    path.write_text(
        f"{mark}\n[directions=1]\nNormalisation = none\nVector[0]=(1,0,0)\n"
    )
    with refused(path, "Bruker"):
        read_table(path, b_max=1000)


def test_siemens_slice_axes_are_warned_of(tmp_path):
    (path,) = write_table(linear_table(), tmp_path / "t.dvs")
    path.write_text(path.read_text().replace("xyz", "PRS"))
    with pytest.warns(UserWarning, match="CoordinateSystem = prs"):
        assert_table(read_table(path))


def test_a_ge_scans_length_finds_its_own_block_and_not_the_stock_one(tmp_path):
    path = tmp_path / "tensor4321.dat"
    path.write_text("3\n1 0 0\n0 0 0\n0 0.5 0\n4\n" + "0 0 1\n" * 4)
    with pytest.warns(UserWarning, match="block 3 is used"):
        assert list(read_table(path, b_max=800, n_volumes=4).bvals) == [0, 800, 0, 200]


def test_philips_order_is_warned_of(tmp_path):
    (path,) = write_table(linear_table(), tmp_path / "t.txt")
    with pytest.warns(UserWarning) as caught:
        read_table(path, image=nib.Nifti1Image(np.ones((1, 1, 1, 8)), AFFINE))
    assert "groups volumes by b-value" in str(caught[0].message)
    assert "groups volumes by b-value" in "".join(
        console_notes(linear_table(), "philips")
    )


@pytest.fixture
def dwi(tmp_path):
    return write_image(
        tmp_path / "dwi.nii.gz", np.ones((*GRID, 8), "f4") * np.arange(8)
    )


def test_trace_images_are_left_out_but_lost_vectors_are_refused(tmp_path, dwi):
    vectors = VECTORS.copy()
    vectors[[5, 7]] = 0
    with pytest.warns(UserWarning, match="volumes 5 7 .* trace image"):
        scan = load_scan(dwi, *write_fsl(tmp_path, B, vectors), None)
    assert list(scan.data[0, 0, 0]) == list(scan.volumes) == [0, 1, 2, 3, 4, 6]
    vectors[3] = 0
    with refused(tmp_path / "dwi.bvec", "volume 3 .* zero or NaN vector"):
        load_scan(dwi, *write_fsl(tmp_path, B, vectors), None)


def test_sidecar(tmp_path, dwi):
    def load(content, **options):
        (tmp_path / "dwi.json").write_text(content)
        return select_volumes(load_scan(dwi, *write_fsl(tmp_path)), **options)

    scan = load(json.dumps({"EchoTime": 0.089, "SliceEncodingDirection": "j-"}))
    assert set(scan.echo_times) == {89} and scan.slice_axis == 1
    each = json.dumps({"EchoTime": np.where(B > 2000, 0.11, 0.089).tolist()})
    assert set(load(each).echo_times) == {89, 110}
    listed = load('{"EchoTime": [0.089, 0.11]}')
    assert np.isnan(listed.echo_times).all()
    assert run_checks(listed).findings[0].figures == {"echo_times": [89, 110]}
    assert set(load(each, b_max=1200).echo_times) == {89}
    for content, cause in [("{", "no JSON"), ('{"EchoTime": "variable"}', "variable")]:
        with pytest.warns(UserWarning, match=cause):
            assert np.isnan(load(content).echo_times).all()


def test_eddy_outlier_map(tmp_path, dwi):
    path = tmp_path / "eddy.eddy_outlier_map"
    title = "One row per scan, one column per slice. Outlier: 1, Non-outlier: 0\n"
    path.write_text(title + "0 0 0 \n0 1 0 \n")
    assert_array_equal(np.argwhere(read_eddy_outliers(path)), [[1, 1]])
    with refused(path, r"shape \(2, 3\), but the image has 8 volumes"):
        prepare(load_scan(dwi, *write_fsl(tmp_path)), eddy_outliers=path)
    path.write_text(title + "0 0 0.3\n0 -4.1 0\n")
    with refused(path, "only 0 and 1"):
        read_eddy_outliers(path)


def test_brukers_method_file_is_named(tmp_path):
    path = tmp_path / "method"
    path.write_text("##TITLE=Parameter List\n##$PVM_DwEffBval=( 2 )\n5.1 1003.2\n")
    with refused(path, "Bruker.*convert"):
        read_table(path)


@pytest.mark.parametrize("name", ["3shell", "isbi2013_2shell", "taiwan_dsi"])
def test_dipys_tables_of_three_columns(name):
    expected = (
        getattr(dipy.data, f"get_{name}_gtab", None) or dipy.data.get_gtab_taiwan_dsi
    )
    gtab = read_table(Path(dipy.data.DATA_DIR, f"gtab_{name}.txt"))
    assert_table(gtab, expected().bvals, expected().bvecs)


def test_dipys_tables_with_b_first():
    path = Path(dipy.data.DATA_DIR, "dsi515_b_table.txt")
    rows = np.loadtxt(path)
    assert_table(read_table(path), rows[:, 0], rows[:, 1:])
