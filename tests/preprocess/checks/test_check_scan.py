"""Each kind of fault is found, on other protocols and tissue than its sample's."""

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from dipy_design.core import Status
from dipy_design.reconst import AisDkiModel, check_scan
from dipy_design.sims import add_noise
from tests.preprocess.phantoms import PROTOCOLS, TISSUES, scan, signal
from tests.scans import part_of, real, rmse, shells

REAL = ("brain_block", "brain_slice", "prisma_two_shell", "liquid_crystal", "water")


def kinds(check):
    return [finding.kind for finding in check.findings]


def only(check, kind, fatal=False):
    """The words of the one finding that there should be."""
    assert [(f.kind, f.fatal) for f in check.findings] == [(kind, fatal)]
    return str(check.findings[0])


@pytest.mark.parametrize("name", REAL)
def test_no_false_alarm_on_real_scans(data_dir, name):
    one = real(data_dir / name)
    check = check_scan(one.data, one.gtab, one.mask)
    assert check.findings == [] and check.weights.all()
    assert np.mean(check.status[one.mask] > 0) < 0.01


@pytest.mark.parametrize("tissue", TISSUES)
@pytest.mark.parametrize(
    "protocol", ["blocks", "interleaved", "one_b0", "no_b0", "ramp", "tensors"]
)
def test_no_false_alarm_on_simulations(protocol, tissue):
    for seed, snr in enumerate((8, 20, 100)):
        gtab, data = scan(protocol, tissue, snr, seed)
        check = check_scan(data, gtab)
        assert check.findings == [], snr
        assert np.mean(check.status > 0) < 0.01


@pytest.mark.parametrize("protocol", ["one_shell", "six", "short", "three_axes"])
def test_no_false_alarm_on_small_tables(protocol):
    for seed, snr in enumerate((8, 20, 100)):
        gtab, data = scan(protocol, "brain", snr, seed)
        assert check_scan(data, gtab, kurtosis=False).findings == []


def test_ex_vivo_tissue_needs_a_higher_b():
    """With a fifth of the diffusivity, five times the b gives the same signal."""
    gtab, data = scan("blocks")
    high = gradient_table(5 * gtab.bvals, bvecs=gtab.bvecs)
    assert check_scan(data, high).findings == []
    low = 1000 * add_noise(signal(part_of(gtab, scale=0.2)), 0.02, rng=0)
    assert "b is too low for this tissue" in only(check_scan(low, gtab), "low_b")
    assert check_scan(low, gtab, kurtosis=False).findings == []


@pytest.mark.parametrize("tissue", ["brain", "csf_heavy", "one_bundle"])
@pytest.mark.parametrize("shape", ["fall", "rise", "bend", "step"])
def test_a_drift_is_measured(tissue, shape):
    gtab, data = scan("interleaved", tissue)
    t = np.linspace(0, 1, data.shape[3])
    level = {
        "fall": 1 - 0.08 * t,
        "rise": 1 + 0.06 * t,
        "bend": 1 - 0.12 * t**2,
        "step": np.where(t > 0.45, 1.3, 1),
    }[shape]
    check = check_scan(data * level, gtab)
    words = only(check, "level")
    assert ("steps" if shape == "step" else "drifts") in words and "--" not in words
    (finding,) = check.findings
    assert finding.arguments == {"level": True} and "level=True" in finding.cure
    assert finding.figures["change"] == pytest.approx(
        level.max() / level.min() - 1, abs=0.015
    )
    assert finding.figures["steps"] == ([46] if shape == "step" else [])
    assert_allclose(check.level, level, atol=0.012)


def test_a_step_that_no_b0_shows_is_not_said_to_be_removable():
    gtab, data = scan("one_b0")
    data[..., 50:] *= 0.8
    assert "cannot remove" in only(check_scan(data, gtab), "level")


def test_echo_times():
    gtab, data = scan("blocks")
    times = np.full(66, 70.0)
    assert check_scan(data, gtab, echo_times=times).findings == []
    times[36:] = 85
    words = only(check_scan(data, gtab, echo_times=times), "echo_times", fatal=True)
    assert "70 to 85 ms" in words
    with pytest.raises(ValueError, match="in ms"):
        check_scan(data, gtab, echo_times=times / 1000)


@pytest.mark.parametrize("protocol", ["interleaved", "ramp", "tensors"])
@pytest.mark.parametrize("fault", ["rolled", "sorted", "reversed"])
def test_volumes_out_of_order_are_fatal(protocol, fault):
    gtab, data = scan(protocol)
    n = data.shape[3]
    order = {
        "rolled": np.roll(np.arange(n), 1),
        "sorted": np.argsort(gtab.bvals, kind="stable"),
        "reversed": np.arange(n)[::-1],
    }[fault]
    if np.array_equal(order, np.arange(n)):
        order = np.random.default_rng(0).permutation(n)
    (finding,) = check_scan(data[..., order], gtab).findings
    assert finding.fatal and finding.kind in ("b_values", "decay")


def test_one_volume_with_another_b_is_named():
    gtab, data = scan("blocks")
    data[..., 40] = data[..., 0]
    assert "volume 40 does not fit" in only(check_scan(data, gtab), "b_values", True)


def test_directions_in_another_order_are_fatal():
    gtab, data = scan("blocks")
    rng = np.random.default_rng(0)
    order = np.r_[:6, 6 + rng.permutation(30), 36 + rng.permutation(30)]
    only(check_scan(data[..., order], gtab), "directions", fatal=True)


def test_shells_whose_vectors_have_other_axes_are_fatal():
    gtab, data = scan("blocks")
    bvecs = gtab.bvecs.copy()
    bvecs[36:] = bvecs[36:, [1, 2, 0]]
    check = check_scan(data, gradient_table(gtab.bvals, bvecs=bvecs))
    assert "disagree on the fibres' directions" in only(check, "directions", fatal=True)


def test_two_swapped_directions_are_named():
    gtab, data = scan("blocks", snr=60)
    other = 6 + np.abs(gtab.bvecs[6:36] @ gtab.bvecs[6]).argmin()
    data[..., [6, other]] = data[..., [other, 6]]
    assert f"volumes 6 {other} " in only(check_scan(data, gtab), "directions")


def test_a_decay_that_no_tissue_has_is_named():
    gtab, data = scan("blocks", "liquid", snr=200)
    too_low = part_of(gtab, scale=0.3)
    assert "above that of free water" in only(check_scan(data, too_low), "decay")
    b = gtab.bvals / 1000
    concave = add_noise(np.exp(-0.6 * b - 0.1 * b**2) * np.ones_like(data), 0.01, rng=0)
    assert "MK of -1.6" in only(check_scan(concave, gtab), "decay")


def test_a_signal_that_does_not_decay_is_fatal():
    gtab = PROTOCOLS["blocks"]()
    flat = add_noise(signal(gtab)[..., :1] * np.ones(66), 0.03, rng=0)
    assert "does not decay" in only(check_scan(flat, gtab), "decay", fatal=True)


def test_samples_that_cannot_be_magnitudes():
    gtab, data = scan("blocks")
    stored = (data * 40000 / np.quantile(data[..., 0], 0.99)).astype("u2")
    check = check_scan(stored.view("i2"), gtab)
    assert "unsigned" in only(check, "not_magnitude")
    assert_array_equal(check.status == Status.NOT_MAGNITUDE, stored.max(axis=3) > 32767)

    check = check_scan(np.minimum(data, 1400), gtab)
    only(check, "clipped")
    assert_array_equal(check.status == Status.NOT_MAGNITUDE, data.max(axis=3) >= 1400)

    phase = np.random.default_rng(0).uniform(-np.pi, np.pi, data.shape)
    assert check_scan(phase, gtab).findings[0].fatal


@pytest.mark.parametrize("noise", ["rician", "gaussian"])
def test_voxels_of_noise_are_flagged(noise):
    gtab = PROTOCOLS["interleaved"]()
    clean = signal(gtab)
    clean[:4] = 0
    check = check_scan(add_noise(clean, 1 / 20, rng=0, noise=noise), gtab)
    only(check, "noise")
    flagged = check.status == Status.NOISE
    assert flagged[:4].mean() > 0.98 and not flagged[4:].any()


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_dropouts_are_found_along_any_axis(axis):
    gtab, data = scan("interleaved", grid=(9, 9, 9))
    expected = np.zeros((9, data.shape[3]), dtype=bool)
    for k, volume, factor in ((2, 5, 0.1), (2, 30, 0.6), (2, 31, 0.3), (7, 90, 0.4)):
        np.moveaxis(data, axis, 0)[k, ..., volume] *= factor
        expected[k, volume] = True
    check = check_scan(data, gtab, slice_axis=axis)
    assert "4 slices" in only(check, "dropouts")
    assert_array_equal(check.outliers, expected)
    assert check.weights.shape[axis] == 9 and (~check.weights).sum() == 4


@pytest.mark.parametrize("name", REAL[:3])
def test_dropouts_cost_no_more_than_if_they_were_known(data_dir, name):
    one, rng = real(data_dir / name), np.random.default_rng(0)
    weighted = np.flatnonzero(one.gtab.bvals > 50)
    factors = np.ones((1, 1, *one.data.shape[2:]))
    for row in factors[0, 0]:
        hit = rng.choice(weighted, round(0.05 * len(weighted)), replace=False)
        row[hit] = rng.uniform(0.1, 0.6, len(hit))
    spoilt, model = one.data * factors, AisDkiModel(one.gtab)
    found = check_scan(spoilt, one.gtab, one.mask).weights
    clean, told, ours, blind = (
        model.fit(data, one.mask, weights=weights)[one.mask]
        for data, weights in (
            (one.data, None),
            (spoilt, factors == 1),
            (spoilt, found),
            (spoilt, None),
        )
    )
    for metric in (lambda fit: fit.fa, lambda fit: fit.mk()):
        errors = [rmse(metric(fit), metric(clean)) for fit in (told, ours, blind)]
        assert errors[1] < 1.1 * errors[0] < 0.7 * errors[2]


@pytest.mark.parametrize("snr", [15, 60])
def test_the_noise_map_follows_noise_that_varies(snr):
    gtab = PROTOCOLS["interleaved"]()
    clean, rng = signal(gtab, grid=(30, 12, 6)), np.random.default_rng(0)
    sigma = np.linspace(0.5, 1.5, 30)[:, None, None] / snr
    noise = sigma[..., None] * rng.normal(size=(2, *clean.shape))
    noise[..., gtab.bvals == 0] *= 2  # as pulsation does
    check = check_scan(np.hypot(clean + noise[0], noise[1]), gtab)
    assert_allclose(check.sigma / sigma, 1, atol=0.2)
    assert np.median(check.sigma / sigma) == pytest.approx(1, abs=0.06)


def test_no_result_depends_on_scale_unit_axes_memory_or_threads():
    gtab, data = scan("interleaved")
    data *= np.linspace(1, 0.9, data.shape[3])
    data[:, :, 3, 20] *= 0.4
    first = check_scan(data, gtab, num_threads=1)
    assert kinds(first) == ["level", "dropouts"]
    turn = Rotation.random(None, np.random.default_rng(0)).as_matrix()
    for image, table, scale in (
        (data * 1e-6, gtab, 1e-6),
        (data, part_of(gtab, scale=1e-3), 1),
        (data, gradient_table(gtab.bvals, bvecs=gtab.bvecs @ turn), 1),
        (np.asfortranarray(data), gtab, 1),
    ):
        other = check_scan(image, table, num_threads=3)
        assert other.findings == first.findings
        assert_allclose(other.level, first.level, rtol=1e-5)
        assert_allclose(other.sigma, scale * first.sigma, rtol=1e-2)


def test_samples_that_are_not_finite_and_lists_of_voxels():
    gtab, data = scan("blocks")
    data[0, 0, 0], data[1, 1, 1, 7], data[2, 2, 2, 9] = np.nan, np.inf, np.nan
    assert check_scan(data, gtab).findings == []
    listed = data.reshape(-1, 66).copy()
    listed[:, 12] *= 0.3
    assert_array_equal(check_scan(listed, gtab).weights, np.arange(66) != 12)


def test_enforce_raises_or_warns():
    gtab, data = scan("interleaved")
    with pytest.warns(UserWarning, match="drifts"):
        check_scan(data * np.linspace(1, 0.9, 102), gtab).enforce()
    with pytest.raises(ValueError, match="do not fit their b-values"):
        check_scan(np.roll(data, 1, axis=3), gtab).enforce()


@pytest.mark.parametrize(
    "cause, change",
    [
        ("holds no signal", {"data": np.zeros((3, 74))}),
        ("73 volumes", {"data": np.ones((3, 73))}),
        ("rising numbers", {"volumes": np.zeros(74)}),
        ("slice_axis", {"slice_axis": 3}),
    ],
)
def test_bad_arguments(cause, change):
    with pytest.raises(ValueError, match=cause):
        check_scan(**{"data": np.ones((3, 74)), "gtab": shells(), **change})
