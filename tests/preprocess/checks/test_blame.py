"""Sound scans are not accused, and a fault is put down to its own cause."""

import tracemalloc
import warnings
from functools import partial

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from scipy.spatial.transform import Rotation

from dipy_design import design, io
from dipy_design.core import Status, btensor_table
from dipy_design.core._scheme import Scheme
from dipy_design.core._sphere import unit_vectors
from dipy_design.preprocess import Scan, check_scan, prepare
from dipy_design.reconst import AisDkiModel, DkiFweModel, HotModel, IwllsQtiModel
from tests.preprocess import sound
from tests.preprocess.noisy import anatomy, magnitude
from tests.preprocess.phantoms import PROTOCOLS, scan, signal
from tests.preprocess.ringing import tissue_of
from tests.scans import part_of, real, rmse, shells


def kinds(check):
    return [finding.kind for finding in check.findings]


def assert_hardly_accused(checks):
    found = [check.findings for check in checks]
    assert not [x for own in found for x in own if x.fatal]
    assert np.mean([bool(own) for own in found]) < 0.02


def test_false_alarms_on_small_masks(data_dir):
    scans = (
        x for name in sound.REAL for x in sound.small_masks(data_dir / name, 60, 7)
    )
    assert_hardly_accused(check_scan(*one) for one in scans)


def test_false_alarms_on_simulations():
    assert_hardly_accused(
        check_scan(*sound.simulated_scan(table, kind, seed), kurtosis=table != "dti")
        for table in sound.TABLES
        for kind in sound.KINDS
        for seed in (11, 12, 13)
    )


@pytest.mark.parametrize("value", [0, np.nan, "noise"])
def test_volumes_without_signal_are_named_and_left_out(value):
    gtab, data = scan("interleaved")
    gone = (
        np.flatnonzero(gtab.b0s_mask)[-2:] if value == "noise" else np.arange(80, 102)
    )
    data[..., gone] = magnitude(0 * data[..., gone], 33) if value == "noise" else value
    with pytest.warns(UserWarning, match="no signal in volumes"):
        prepared = prepare(Scan(data, gtab), rician=True)
    assert kinds(prepared) == ["empty"]
    assert prepared.findings[0].arguments == {"exclude": list(gone)}
    told = prepare(Scan(data, gtab), exclude=gone, rician=True)
    fits = (AisDkiModel(x.gtab).fit(x).fa for x in (prepared, told))
    assert rmse(*fits) < 0.005


@pytest.mark.parametrize("protocol", ["interleaved", "blocks"])
@pytest.mark.parametrize("n_slices", [1, 2, 3])
def test_a_dropped_slice_invents_no_drift(protocol, n_slices):
    gtab, clean = scan(protocol, grid=(20, 20, n_slices))
    for volume in (*np.flatnonzero(gtab.b0s_mask)[[0, -2, -1]], 30):
        for factor in (0.3, 0.65, 0.7, 0.75):
            data = clean.copy()
            data[:, :, 0, volume] *= factor
            assert kinds(check_scan(data, gtab)) == ["dropouts"], (volume, factor)


@pytest.mark.parametrize("place", [1, 30, 61])
@pytest.mark.parametrize("factor", [0.5, 0.8, 0.85, 0.87])
def test_the_darker_of_two_b0_is_blamed(place, factor):
    order = np.insert(np.r_[0, 2 + np.random.default_rng(0).permutation(60)], place, 1)
    gtab = part_of(shells((1000, 2000), (30, 30), 2), order)
    for dark in (0, place):
        data = magnitude(signal(gtab), 1 / 30)
        data[..., dark] *= factor
        (finding,) = check_scan(data, gtab).findings
        assert not finding.fatal and set(finding.figures["volumes"]) == {dark}


@pytest.mark.filterwarnings("ignore:.*(dropped out|are dark)")
@pytest.mark.parametrize("k", [0, 3])
def test_a_dropout_in_the_only_b0_is_named_and_flagged(k):
    gtab, data = scan("one_b0", "grey", grid=(16, 16, 6))
    data[:, :, k, 0] *= 0.7
    prepared = prepare(Scan(data, gtab), rician=True)
    assert f"slice {k} of volume 0" in prepared.findings[0].fact
    flagged = AisDkiModel(gtab).fit(prepared).status & Status.OUTLIERS_KEPT > 0
    assert flagged[:, :, k].all() and flagged.sum() == 16 * 16


def test_samples_that_left_the_field_of_view_are_left_out():
    gtab = PROTOCOLS["blocks"]()
    clean = magnitude(anatomy(gtab), 1 / 40)
    data = clean.copy()
    data[:3, ..., 8::6] *= 0.03
    with pytest.warns(UserWarning, match="near 0 in volumes 8 14 20"):
        prepared = prepare(Scan(data, gtab))
    found, true = (AisDkiModel(gtab).fit(x).fa[:3] for x in (prepared, clean))
    assert kinds(prepared) == ["near_zero"] and rmse(found, true) < 0.03
    with pytest.warns(UserWarning, match="near 0"):
        whole = prepare(Scan(data, gtab), outliers="none")
    kept, plain = (AisDkiModel(gtab).fit(x).fa for x in (whole, data))
    np.testing.assert_allclose(kept, plain, atol=1e-9)


@pytest.mark.parametrize("angle", [15, 30])
def test_a_turned_shell_is_named_with_its_angle(angle):
    gtab, data = scan("blocks", snr=40, grid=(16, 16, 6))
    bvecs = gtab.bvecs.copy()
    bvecs[36:] = Rotation.from_rotvec(
        np.radians(angle) * unit_vectors(np.ones(3))
    ).apply(bvecs[36:])
    (finding,) = check_scan(data, gradient_table(gtab.bvals, bvecs=bvecs)).findings
    assert not finding.fatal and finding.figures["angle"] == pytest.approx(angle, abs=2)


@pytest.mark.parametrize("name", sound.REAL[:3])
def test_a_mirrored_shell_is_still_refused(data_dir, name):
    one = real(data_dir / name)
    for axis in range(3):
        bvecs = one.gtab.bvecs.copy()
        bvecs[one.gtab.bvals > 1500, axis] *= -1
        check = check_scan(
            one.data, gradient_table(one.gtab.bvals, bvecs=bvecs), one.mask
        )
        assert [(x.kind, x.fatal) for x in check.findings] == [("directions", True)]


def test_swapped_shapes_are_warned_of():
    linear = shells((700, 1400, 2000), (15, 15, 20), 3)
    bvals, bvecs = np.tile(linear.bvals, 2), np.tile(linear.bvecs, (2, 1))
    shapes = np.repeat([1, -0.5], 53)
    data = magnitude(signal(btensor_table(bvals, bvecs, shapes)), 1 / 30)
    assert kinds(check_scan(data, btensor_table(bvals, bvecs, shapes))) == []
    assert kinds(check_scan(data, btensor_table(bvals, bvecs, shapes[::-1]))) == [
        "shapes"
    ]


def test_ringing_after_zero_filling(data_dir):
    one = real(data_dir / "prisma_two_shell")
    spectrum = np.fft.fftshift(np.fft.fft2(one.data, axes=(0, 1)), (0, 1))
    spectrum = np.pad(spectrum, [(52, 52), (52, 52), (0, 0), (0, 0)])
    data = np.abs(np.fft.ifft2(spectrum, axes=(0, 1)))
    mask, tissue = (x.repeat(2, 0).repeat(2, 1) for x in (one.mask, tissue_of(one)))
    prepared, model = prepare(Scan(data, one.gtab, mask)), AisDkiModel(one.gtab)
    with pytest.warns(UserWarning, match="are dark"):
        model.fit(prepared)
    repaired = model.fit(prepare(prepared, repair_dark=True))
    assert np.mean(repaired.mk()[tissue] < 0.3) < 0.007


@pytest.mark.parametrize("diffusivity", [2e-3, 3e-3])
def test_water_at_another_temperature(diffusivity):
    gtab = shells((400, 1200, 3000), (12, 30, 40), 6)
    clean = anatomy(gtab, (10, 10, 4))
    clean[:2] = np.exp(-diffusivity * gtab.bvals)
    prepared = prepare(Scan(magnitude(clean, 1 / 50), gtab))
    with warnings.catch_warnings(record=True, action="always") as caught:
        DkiFweModel(gtab, "MAP").fit(prepared)
    named = [x for x in caught if "give `diso=0.002" in str(x.message)]
    assert len(caught) == len(named) == (diffusivity == 2e-3)


def test_a_b0_that_is_stored_with_a_b_value_names_its_option(tmp_path):
    gtab = shells((3000, 6000), (20, 20), 2)
    np.savetxt(tmp_path / "a.bval", np.maximum(gtab.bvals, 75)[None])
    np.savetxt(tmp_path / "a.bvec", gtab.bvecs.T)
    with pytest.raises(ValueError, match="`b0_threshold=75`"):
        io.read_table(tmp_path / "a.bval")


def random_table(rng):
    """Shells of any b, size and shape, some jittered and some along few axes."""
    parts = [
        Scheme.of(
            rng.choice([0, 0.005, 0.04]),
            unit_vectors(rng.normal(size=(rng.integers(4), 3))),
        )
    ]
    tensors = rng.random() < 0.3
    for _ in range(rng.integers(1, 6)):
        count = rng.choice([1, 3, 6, 15, 30])
        b = rng.choice([0.03, 0.06, 0.1, 0.3, 1, 1.02, 2, 3, 5, 10, 30])
        axes = rng.normal(size=(count, 3)) * rng.choice([1, 1, 1, 0], 3) + [0, 0, 1e-3]
        b = b * (1 + rng.choice([0, 0.02, 0.3]) * rng.uniform(-1, 1, count))
        shape = rng.choice([1, 0, -0.5]) if tensors else 1
        parts.append(Scheme(b, unit_vectors(axes), np.full(count, float(shape))))
    scheme = Scheme.join(*parts)
    return scheme[rng.permutation(len(scheme))].to_gtab(btens=tensors)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", range(6))
def test_any_table_is_fitted_or_refused_with_its_cause(seed):
    rng, fitted = np.random.default_rng(seed), 0
    prior = design.TissuePrior.builtin("dki", n_samples=10)
    models = (
        AisDkiModel,
        IwllsQtiModel,
        partial(HotModel, order=2),
        partial(DkiFweModel, fit_method="ML"),
    )
    for _ in range(25):
        gtab = random_table(rng)
        data = magnitude(signal(gtab, grid=(5, 5, 2)), 1 / 40)

        def fit(make, data=data, gtab=gtab):
            model, options = (
                make(gtab),
                {rng.choice(["level", "denoise", "rician"]): True},
            )
            found = model.fit(prepare(Scan(data, gtab), no_checks=True, **options))
            assert np.isfinite(found.md).all()

        calls = (
            partial(check_scan, data, gtab),
            partial(design.evaluate, gtab, prior, 20),
        )
        for call in (*calls, *(partial(fit, make) for make in models)):
            try:
                call()
                fitted += 1
            except ValueError as error:
                assert not isinstance(error, np.linalg.LinAlgError), error
                assert any(x in str(error) for x in ("table", "volume", "b-value")), (
                    error
                )
    assert fitted > 30


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_longest_scan_needs_little_memory():
    rng = np.random.default_rng(0)
    b = rng.choice([0, 1000, 2000], 10_000, p=[0.05, 0.45, 0.5])
    gtab = gradient_table(b, bvecs=unit_vectors(rng.normal(size=(10_000, 3))))
    data = magnitude(signal(gtab, grid=(10, 10, 2)), 1 / 30)
    tracemalloc.start()
    try:
        prepared = prepare(Scan(data, gtab))
        AisDkiModel(gtab).fit(prepared)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert not prepared.findings and peak < 500e6


def test_a_bright_volume_that_drops_to_a_bundles_level_is_a_dropout():
    gtab = shells((1000, 2500), (30, 60), 6)
    b, along = gtab.bvals / 1000, gtab.bvecs[:, 0] ** 2
    clean = np.exp(-b * (0.3 + 0.32 * along)) * np.ones((20, 20, 3, 1))
    across = np.argmin(np.where(b > 2, along, 1))
    clean[:, :, 1, across] = clean.min()
    assert check_scan(magnitude(clean, 1 / 50), gtab).outliers[1, across]
