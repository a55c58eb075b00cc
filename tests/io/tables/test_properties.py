"""Any table survives writing and reading; damage is named or changes nothing."""

import re
import warnings

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dipy_design.core import btensor_table
from dipy_design.io import read_table, write_table
from dipy_design.io.tables._formats import FORMAT_FILES
from tests.io.common import assert_table, linear_table

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)
TEXT_FORMATS = [name for name in FORMAT_FILES if name != "mddmri"]
AXES = st.tuples(*[st.integers(-9, 9)] * 3).filter(any)
B_VALUES = st.sampled_from([0, 5, 995, 1000]) | st.floats(60, 30_000)
VOLUMES = st.lists(st.tuples(B_VALUES, AXES, st.floats(-0.5, 1)), max_size=12)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tables")


def arrays(volumes):
    volumes = [(0, (0, 0, 1), 1), (1000, (1, 2, 3), 1), *volumes]
    b, axes, shapes = (np.array(column, float) for column in zip(*volumes, strict=True))
    return b, axes / np.linalg.norm(axes, axis=1, keepdims=True), shapes


def read_or_refuse(path):
    """The table, or None after a one-line error that names one of its files."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", UserWarning)
            return read_table(path)
    except (ValueError, FileNotFoundError) as error:
        assert type(error) in (ValueError, FileNotFoundError)
        assert path.stem in str(error) and len(str(error).splitlines()) == 1
        return None


@pytest.mark.parametrize("format", FORMAT_FILES)
@seeded
@given(volumes=VOLUMES)
def test_linear_tables_come_back(folder, format, volumes):
    b, axes, _ = arrays(volumes)
    files = write_table(gradient_table(b, bvecs=axes), folder / FORMAT_FILES[format])
    atol = 1e-3 if format == "philips" else 5e-5
    assert_table(read_table(files[0]), b, axes, b_atol=0.06, atol=atol)


@pytest.mark.parametrize("format", ["fsl", "mddmri"])
@seeded
@given(volumes=VOLUMES)
def test_b_tensors_come_back(folder, format, volumes):
    gtab = btensor_table(*arrays(volumes))
    files = write_table(gtab, folder / FORMAT_FILES[format])
    assert_allclose(read_table(files[0]).btens, gtab.btens, atol=1e-4)


@pytest.mark.parametrize("format", TEXT_FORMATS)
@seeded
@given(data=st.data())
def test_a_lost_or_spoilt_number_is_never_misread(folder, format, data):
    files = write_table(linear_table(), folder / FORMAT_FILES[format])
    file = data.draw(st.sampled_from(files))
    text = file.read_text()
    number = data.draw(st.sampled_from(list(re.finditer(r"-?\d[\d.]*", text))))
    damage = data.draw(
        st.sampled_from(["", "?", "{}x", "x{}", "{0} {0}", "{}-1", "\0"])
    )
    spoilt = damage.format(number[0])
    file.write_text(text[: number.start()] + spoilt + text[number.end() :])
    if (gtab := read_or_refuse(files[0])) is not None:
        assert_table(gtab)


@pytest.mark.parametrize("format", FORMAT_FILES)
@seeded
@given(
    place=st.floats(0, 1),
    lost=st.sampled_from([0, 1, 7, 10**6]),
    junk=st.binary(max_size=4)
    | st.text('01.,;-e#"\n []=()', max_size=4).map(str.encode),
)
def test_any_damage_gives_a_sound_table_or_one_line(folder, format, place, lost, junk):
    files = write_table(linear_table(), folder / FORMAT_FILES[format])
    content = files[-1].read_bytes()
    start = int(place * len(content))
    files[-1].write_bytes(content[:start] + junk + content[start + lost :])
    if (gtab := read_or_refuse(files[0])) is not None:
        assert np.all(gtab.bvals >= 0)
        assert_allclose(np.linalg.norm(gtab.bvecs[gtab.bvals > 50], axis=1), 1)
        if format == "mddmri":
            assert_table(gtab)
