import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dipy_design.core import Status
from dipy_design.core._status import count_flags
from dipy_design.core._voxels import Voxels, as_mask

DATA = np.arange(4 * 3 * 2 * 5).reshape(4, 3, 2, 5)
MASK = DATA[..., 0] % 3 > 0
LAYOUTS = {
    "C": DATA.astype(np.float32),
    "Fortran": np.asfortranarray(DATA, dtype=np.int16),
    "big-endian": DATA.astype(">f8"),
    "view": np.repeat(DATA, 2, axis=1)[:, ::2],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_samples_go_back_to_their_voxels(layout):
    voxels = Voxels(LAYOUTS[layout], MASK)
    image = voxels.zeros(5)
    for part in (slice(0, 7), slice(7, len(voxels))):
        samples = voxels.values(part)
        assert samples.dtype in (np.float32, np.float64)
        voxels.put(image, part, samples)
        assert_array_equal(voxels.get(image, part), samples)
    assert_array_equal(image, DATA * MASK[..., None])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_c_order_does_not_depend_on_the_layout(layout):
    voxels = Voxels(LAYOUTS[layout], MASK, c_order=True)
    assert_array_equal(voxels.values(slice(None)), DATA[MASK])


def test_a_single_voxel():
    voxels = Voxels(np.arange(5), np.array(True))
    assert voxels.shape == ()
    assert_array_equal(voxels.values(slice(None)), [np.arange(5)])


def test_masks_may_be_labels_with_nan_and_a_trailing_axis():
    assert_array_equal(as_mask([[0], [2], [np.nan], [-1]], (4,)), [0, 1, 0, 1])


def test_flags_are_counted():
    status = np.array([0, Status.FAILED | Status.SAMPLES_LEFT_OUT, Status.FAILED])
    counts = count_flags(status)
    assert (counts["failed"], counts["samples_left_out"]) == (2, 1)
