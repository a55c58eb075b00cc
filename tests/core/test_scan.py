import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dipy_design.core._scan import ScanVoxels
from dipy_design.preprocess import Finding, Scan, prepare
from tests.preprocess.dropouts import with_dropouts
from tests.preprocess.phantoms import scan as phantom
from tests.scans import shells

GTAB = shells()
DATA = np.ones((4, 3, 2, 74))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": DATA[..., 1:]}, "73 volumes, but the gradient table has 74"),
        ({"data": DATA * 1j}, "real numbers"),
        ({"mask": np.ones((3, 3, 2))}, "the mask has shape"),
        ({"mask": np.zeros((4, 3, 2))}, "the mask is empty"),
        ({"affine": np.eye(3)}, "4 x 4"),
        ({"weights": np.ones(73)}, "weights have shape"),
        ({"echo_times": [70, 80]}, "2 echo times for 74"),
        ({"slice_axis": 3}, "slice_axis"),
        ({"volumes": np.arange(74) - 1}, "rising numbers"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        Scan(**{"data": DATA, "gtab": GTAB, **change})


def test_a_scan_never_changes_and_does_not_copy_its_image():
    mask = np.ones(DATA.shape[:3], dtype=bool)
    scan = Scan(DATA, GTAB, mask)
    assert np.shares_memory(scan.data, DATA) and DATA.flags.writeable
    with pytest.raises(AttributeError, match="never changes"):
        scan.mask = mask
    for array in (scan.data, scan.mask, scan.affine, scan.volumes):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    mask[:] = False
    assert scan.mask.all() and scan.weights is None and scan.findings == []


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("order", "CF")
def test_its_data_and_weights_are_what_a_fit_reads(order):
    gtab, data = phantom()
    data = with_dropouts(data, gtab, 0.02, 1).data * np.linspace(1, 0.9, 102)
    data[:, :, 2, 30] *= 0.3
    data[5, 5, 3, gtab.bvals == 0] *= 0.6
    given = Scan(np.array(data, order=order), gtab, weights=np.linspace(1, 2, 102))
    options = {"level": True, "outliers": "voxels", "repair_dark": True}
    scan = prepare(given, exclude="3 10-11", **options)
    assert scan.shape == (12, 12, 6, 99) and given.check is None
    assert (scan.b0_factors != 1).any() and not scan.weights[:, :, 2, 27].any()
    for same in (scan, pickle.loads(pickle.dumps(scan)), copy.deepcopy(scan)):
        samples = ScanVoxels(same, c_order=True).samples(slice(None))
        weights = scan.weights[scan.mask]
        assert_array_equal(np.isnan(samples.values), weights == 0)
        assert_allclose(samples.values[weights > 0], scan.data[scan.mask][weights > 0])
        assert_array_equal(samples.weights[weights > 0], weights[weights > 0])


def test_a_finding_is_still_a_tuple_of_four():
    finding = Finding("noise", "fact", "cure", figures={"voxels": np.int64(3)})
    assert tuple(finding) == ("noise", "fact", "cure", False)
    assert pickle.loads(pickle.dumps(finding)).figures == {"voxels": 3}
    assert finding._replace(fatal=True).fatal
