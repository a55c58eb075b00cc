import json
import os

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dipy_design import io
from dipy_design.preprocess import Scan
from dipy_design.reconst import AisDkiModel, DkiFweModel, HotModel
from tests.scans import part_of, read_map, simulated

AFFINE = np.array([[0, 2, 0, 5], [-2, 0, 0, 6], [0, 0, 3, 7], [0, 0, 0, 1]])


@pytest.fixture(scope="module")
def scan():
    gtab, data, _ = simulated("dki", 60, snr=40)
    mask = np.arange(60).reshape(5, 4, 3) % 7 > 0
    return Scan(data.reshape(5, 4, 3, -1), gtab, mask, affine=AFFINE)


def test_the_maps_of_a_scan_of_arrays(scan, tmp_path):
    fit = AisDkiModel(scan.gtab).fit(scan)
    figures = io.save_maps(fit, scan, tmp_path, save_metrics=["MK", "evecs", "fa_std"])
    for stem, values in {
        "mk": fit.mk(),
        "evecs": fit.evecs,
        "fa_std": fit.std["fa"],
    }.items():
        assert_allclose(read_map(tmp_path, stem), values, rtol=1e-6)
    assert_array_equal(read_map(tmp_path, "status"), fit.status)
    assert_allclose(nib.load(tmp_path / "mk.nii.gz").affine, AFFINE)
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["voxels"] == figures["voxels"] and len(report["files"]) == 4

    with pytest.raises(FileExistsError, match="force=True"):
        io.save_maps(fit, scan, tmp_path)
    io.save_maps(fit, scan, tmp_path, save_metrics="md", force=True)
    assert sorted(os.listdir(tmp_path)) == ["md.nii.gz", "report.json", "status.nii.gz"]


@pytest.mark.filterwarnings("ignore:.* could not be fitted")
def test_what_cannot_be_saved_leaves_nothing(scan, tmp_path):
    def fitted(data=scan.data, gtab=scan.gtab):
        other = Scan(data, gtab)
        return HotModel(gtab).fit(other), other

    for message, (fit, own), options in [
        ("this fit has no mk; it has md, ga", fitted(), {"save_metrics": ["mk"]}),
        ("needs the tensors", fitted(), {"extract_pam_values": True}),
        ("not of this scan", (fitted(scan.data[1:])[0], scan), {}),
        ("three axes", fitted(scan.data[0]), {}),
        ("table in s/mm²", fitted(gtab=part_of(scan.gtab, scale=1e-3)), {}),
        ("no voxel in the mask", fitted(0 * scan.data), {}),
    ]:
        with pytest.raises(ValueError, match=message):
            io.save_maps(fit, own, tmp_path / "out", **options)
    with pytest.raises(TypeError, match="and then its Scan"):
        io.save_maps(scan, fitted()[0], tmp_path / "out")
    assert not os.listdir(tmp_path)


def test_what_is_saved_is_what_was_fitted(scan, tmp_path):
    smaller = scan.mask & (np.arange(3) > 1)
    figures = io.save_maps(AisDkiModel(scan.gtab).fit(scan, smaller), scan, tmp_path)
    assert figures["voxels"]["in_mask"] == smaller.sum()
    assert figures["medians"]["md"] > 0


def test_any_stage_of_the_scan_will_do(tmp_path):
    gtab, data, _ = simulated("dki_fwe", 120, snr=40)
    drift = np.linspace(1, 0.8, data.shape[-1])
    raw = Scan(data.reshape(5, 4, 6, -1) * drift, gtab)
    scan = raw._with(drift=drift)
    model = DkiFweModel(gtab, "ML", sigma=float(np.median(data[:, 0])) / 40)
    options = {"grad_dev": np.full((5, 4, 6, 9), 0.03), "weights": 1 + (drift > 0.9)}
    io.save_maps(model.fit(scan, **options), raw, tmp_path, save_metrics="p_value")
    expected = model.p_value(scan, **options)
    assert_allclose(read_map(tmp_path, "p_value"), expected, atol=1e-6)
    assert np.abs(model.p_value(raw) - expected).max() > 0.1
