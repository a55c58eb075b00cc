"""``--grad_dev``, on images of either handedness."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from dipy_design.reconst import DkiFweModel
from tests.reconst.test_nonlinearity import (
    case,
    own_table,
    random_field,
    scanned,
    value,
)
from tests.scans import read_map, rmse, save_scan, simulated

GRID = (3, 2, 2)


def save(name, values, reverse=False):
    """Store an image as LAS, or the same head as RAS."""
    affine = np.diag([-2.0, 2, 2, 1])
    if reverse:
        values, affine[0] = values[::-1], [2, 0, 0, -2 * (len(values) - 1)]
    nib.save(nib.Nifti1Image(values.astype(np.float32), affine), name)
    return name


def scan_under_a_field(name, reverse):
    model, metrics, truth = case(name, 12)
    field = random_field(truth.shape)
    data = scanned(truth, field).reshape(*GRID, -1)
    scan = save_scan(Path("scan"), data, model.gtab)
    save(scan[0], data, reverse)  # FSL's vectors are the same for both
    return scan, field.reshape(*GRID, 9), metrics, truth


@pytest.mark.parametrize(
    "name, words, image_ras, field_ras",
    [
        ("CAIS", ["dipy_fit_dki_ais"], False, False),
        ("CAIS", ["dipy_fit_dki_ais"], True, True),
        ("CAIS", ["dipy_fit_dki_ais"], True, False),
        ("QTI", ["dipy_fit_qti_iwlls", "--fit_method", "IWLLS"], True, True),
        ("order 4", ["dipy_fit_hot"], False, True),
        ("water", ["dipy_fit_dki_fwe", "--fit_method", "NLS", "--sigma", 0.01], 1, 1),
    ],
)
def test_the_maps_are_the_tissues(command, name, words, image_ras, field_ras):
    scan, field, metrics, truth = scan_under_a_field(name, image_ras)
    options = "--grad_dev", save("grad_dev.nii.gz", field, field_ras)
    run = command(words[0], *scan, *words[1:], *options, "--save_metrics", *metrics)
    for metric in metrics:
        found = read_map(run.folder, metric)[:: -1 if image_ras else 1]
        assert_allclose(found.ravel(), value(truth, metric), 0, 1e-3, err_msg=metric)


def test_a_wrong_file_is_named(refused):
    scan, field, _, _ = scan_under_a_field("UAIS", False)
    for cause, values in (
        ("field.nii: has 6 volumes", field[..., :6]),
        ("field.nii: is on another grid", field[:2]),
        ("field.nii: grad_dev is too large", 100 * field),
    ):
        options = "--grad_dev", save("field.nii", values)
        refused(cause, "dipy_fit_dki_ais", *scan, *options)
    refused("needs tensors", "dipy_fit_dki_ais", *scan, *options, "--directional")


def test_the_test_for_water_is_that_of_each_voxels_own_table(command):
    gtab, signal, _ = simulated("dki_fwe", 24, f_range=(0.02, 0.3))
    truth, field = DkiFweModel(gtab, "NLS", 0.01).fit(signal), random_field((24,), 0.1)
    data = scanned(truth, field) + np.random.default_rng(0).normal(0, 0.7, signal.shape)
    exact = [
        DkiFweModel(own_table(gtab, own), "NLS", 0.7, noise="gaussian").p_value(voxel)
        for own, voxel in zip(field, data, strict=True)
    ]
    scan = save_scan(Path("scan"), data.reshape(4, 3, 2, -1), gtab)
    words = *scan, "--fit_method", "NLS", "--noise", "gaussian", "--sigma", 0.7

    def error(*more):
        """In standard deviations of the evidence."""
        run = command("dipy_fit_dki_fwe", *words, *more, "--force")
        found = read_map(run.folder, "p_value").ravel()
        return rmse(*norm.isf(np.clip([found, exact], 1e-30, 0.5)))

    told = error("--grad_dev", save("grad_dev.nii", field.reshape(4, 3, 2, 9)))
    assert told < 0.1 and told < 0.3 * error()
