"""The map of the noise level, and the quick statistics behind the checks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import distance_transform_edt, gaussian_filter1d

from dipy_design.preprocess._noise import _blurred_to_front, b0_scatter, smooth_sigma
from dipy_design.preprocess._robust import column_medians, median
from dipy_design.reconst import check_scan
from tests.scans import real, shells, simulated


def test_the_noise_in_water_is_that_of_the_air_beside_it(data_dir):
    """Far from the phantom the air has half that noise, and would mislead."""
    scan = real(data_dir / "water")
    sigma = np.median(check_scan(scan.data, scan.gtab, scan.mask).sigma[scan.mask])
    data, b = scan.data.astype(float), scan.gtab.bvals
    # Water is isotropic, so the directions of a shell are repeats.
    repeats = data[scan.mask][:, np.abs(b - 700) < 50]
    assert sigma == pytest.approx(np.median(repeats.std(axis=1, ddof=1)), rel=0.1)
    rayleigh = np.sqrt(np.mean(data[..., b > 1900] ** 2, axis=-1) / 2)
    distance = distance_transform_edt(~scan.mask)
    near, far = (distance >= 3) & (distance < 10), distance >= 20
    assert sigma == pytest.approx(np.median(rayleigh[near]), rel=0.1)
    assert np.median(rayleigh[far]) < 0.6 * sigma


@pytest.mark.parametrize(("size", "width"), [(1, 2), (7, 9), (128, 2), (300, 4.7)])
def test_the_blur_is_scipys(size, width):
    image = np.random.default_rng(0).random((2, 3, size), dtype=np.float32)
    theirs = gaussian_filter1d(image, width, mode="constant", truncate=2.5)
    ours = np.moveaxis(_blurred_to_front(image, width), 0, -1)
    assert_allclose(ours / ours.sum(), theirs / theirs.sum(), rtol=1e-5)


@pytest.mark.parametrize("shape", [(40, 9, 5), (5, 40, 9), (9, 5, 40), (40, 40)])
def test_the_map_follows_the_noise_along_any_axis(shape):
    true = 10 + 0.1 * np.indices(shape)[np.argmax(shape)]
    index, freedom = np.arange(true.size), np.full(true.size, 1e4)
    found = smooth_sigma(np.ones(shape, bool), index, true.ravel() ** 2, freedom)
    assert_allclose(found, true, rtol=0.02)


@pytest.mark.filterwarnings("ignore:All-NaN")
@pytest.mark.parametrize("count", [1, 2, 5, 8, 31])
@pytest.mark.parametrize("missing", [0, 0.4])
def test_medians_are_numpys(count, missing):
    rng = np.random.default_rng(count)
    values = rng.standard_normal((count, 40))
    values[rng.random(values.shape) < missing] = np.nan
    middle, errors = column_medians(values)
    assert_array_equal(middle, np.nanmedian(values, axis=0))
    assert_array_equal([*map(median, values.T)], middle)
    low, high = np.nanquantile(values, [0.25, 0.75], axis=0, method="midpoint")
    root = np.sqrt(np.isfinite(values).sum(axis=0))
    assert_allclose(errors * root, 1.25 * (high - low) / 1.349, rtol=1e-4, atol=1e-12)


@pytest.mark.parametrize("n_b0", [2, 8])
def test_the_scatter_of_b0_is_measured_without_bias(n_b0):
    rng = np.random.default_rng(0)
    sigma = rng.uniform(1, 3, 20_000)
    b0 = 100 + 1.7 * sigma[:, None] * rng.standard_normal((20_000, n_b0))
    assert b0_scatter(b0, sigma) == pytest.approx(1.7, rel=0.03)
    assert np.isnan(b0_scatter(b0[:, :1], sigma))


def test_the_b0_volumes_tell_the_noise_where_no_other_is_to_spare():
    table = shells((1000, 2000), (6, 15), 10)
    gtab, data, _ = simulated("dki", 400, snr=50, gtab=table)
    assert np.median(check_scan(data, gtab).sigma) == pytest.approx(2, rel=0.1)
