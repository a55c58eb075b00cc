"""Models that users bring: units, tissue, estimator, and the refusals."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from dipy.core.gradients import gradient_table

from dipy_design import design, viz
from dipy_design.core._sphere import even_directions

SNR = 200


class Adc(design.CustomModel):
    """One exponential, whose best design is known."""

    name, metrics, diffusivities = "ADC", {"adc": 1e-4}, ("adc",)
    n_volumes, b_max = 100, 3000

    def columns(self, b, directions):
        return [np.column_stack([np.ones_like(b), -b])]

    def metric(self, name, theta):
        return theta[:, 1]

    def tissue(self, n_samples, rng):
        return np.tile([0, 1e-3], (n_samples, 1))

    def fit(self, gtab, data):
        return np.log(data) @ np.linalg.pinv(self.columns(gtab.bvals, None)[0]).T


class TwoPools(Adc):
    name, metrics, diffusivities = "two pools", {"f": 0.1, "slow": 1e-4}, ("slow",)

    def columns(self, b, directions):
        return super().columns(b, directions) * 2

    def metric(self, name, theta):
        f = 1 / (1 + np.exp(theta[:, 0] - theta[:, 2]))
        return f if name == "f" else theta[:, 1]

    def tissue(self, n_samples, rng):
        return np.tile([np.log(0.7), 4e-4, np.log(0.3), 3e-3], (n_samples, 1))


def prior_of(model, n_samples=4):
    return design.TissuePrior.from_model(model, n_samples=n_samples)


def table(b, unit=1.0):
    bvals = np.repeat(b, 10) * unit
    return gradient_table(bvals, bvecs=even_directions(len(bvals)), b0_threshold=0)


def test_one_exponential_gets_its_textbook_design():
    """b D = 1.28, with 3.6 weighted volumes to each b=0."""
    result = design.optimize(prior_of(Adc()), snr=SNR)
    (b0, _, n_b0), (b, _, n) = result.shells
    assert b0 == 0 and b == pytest.approx(1280, abs=30)
    assert n / n_b0 == pytest.approx(3.6, abs=0.15)
    assert 0.995 < result.efficiency <= 1


@pytest.mark.parametrize("unit", [1.0, 1e-3])
def test_a_new_diffusivity_follows_the_table(unit):
    found = design.evaluate(table([0, 1000], unit), prior_of(Adc()), SNR)
    by_hand = np.sqrt((1 + np.e**2) / 10) / SNR / 1000
    assert found["adc"] == pytest.approx(by_hand / unit, rel=1e-3)


def test_its_own_fit_is_the_default_estimator():
    gtab, prior = table([0, 1000]), prior_of(Adc(), 200)
    found = design.simulate(gtab, prior, snr=SNR)["adc"]
    assert found.std == pytest.approx(
        design.evaluate(gtab, prior, SNR)["adc"], rel=0.06
    )
    assert abs(found.bias) < 0.1 * found.std
    np.testing.assert_allclose(prior.metric("adc"), 1e-3)


def test_compartments_against_a_plain_fisher_matrix():
    b = np.array([0, 300, 1000, 3000])
    slow, fast = 0.7 * np.exp(-4e-4 * b), 0.3 * np.exp(-3e-3 * b)
    # By other parameters than the model's: S0, f and the two diffusivities.
    j = np.array([slow + fast, fast / 0.3 - slow / 0.7, -b * slow, -b * fast])
    expected = np.sqrt(np.diag(np.linalg.inv(10 * SNR**2 * j @ j.T)))
    found = design.evaluate(table(b), prior_of(TwoPools()), SNR, noise="gaussian")
    assert [found["f"], found["slow"]] == pytest.approx(expected[1:3], rel=1e-6)
    with pytest.raises(ValueError, match="3 distinct b-values, and at least 4"):
        design.evaluate(table(b[:3]), prior_of(TwoPools()))


def test_it_anneals_shares_a_protocol_and_pickles():
    prior = pickle.loads(pickle.dumps(prior_of(TwoPools())))
    assert design.optimize(prior, 30, snr=SNR, free=True).efficiency > 0.97
    dki = design.TissuePrior.builtin(n_samples=12)
    assert set(design.optimize(dki, also=[prior]).models) == {"dki", "two pools"}


def test_figures_label_its_unit():
    prior = prior_of(Adc())
    designs = {"ours": design.optimize(prior)}
    (bars,) = viz.plot_precision(designs).axes
    assert "10⁻³ mm²/s" in bars.get_xlabel()
    assert bars.patches[0].get_width() == pytest.approx(
        1e3 * designs["ours"].std["adc"]
    )
    assert "10⁻³ mm²/s" in viz.plot_scan_length(designs, prior, 20).axes[0].get_ylabel()


@pytest.mark.parametrize(
    "changes, cause",
    [
        ({"metrics": {}}, "needs metrics"),
        ({"diffusivities": ("other",)}, "among them"),
        ({"columns": lambda s, b, g: [np.column_stack([-b, b**0])]}, "a column of 1"),
        ({"columns": lambda s, b, g: [np.column_stack([b**0, b**0.5])]}, "proportion"),
        ({"columns": lambda s, b, g: np.column_stack([b**0, -b])}, "matrices"),
        ({"tissue": lambda s, n, rng: np.ones((n, 3))}, r"shape \(M, 2\)"),
        ({"tissue": lambda s, n, rng: np.tile([5, 1e-3], (n, 1))}, "1 at b=0"),
    ],
)
def test_a_broken_model_is_refused(changes, cause):
    with pytest.raises(ValueError, match=cause):
        prior_of(type("Broken", (Adc,), changes)())


def test_twin_compartments_are_refused():
    class Twins(TwoPools):
        def tissue(self, n_samples, rng):
            return np.tile([np.log(0.5), 1e-3], (n_samples, 2))

    with pytest.raises(ValueError, match="same effect"):
        prior_of(Twins())


def test_no_model_gets_another_s_estimator():
    gtab, unfitted = (
        table([0, 1000]),
        type("A", (Adc,), {"fit": design.CustomModel.fit}),
    )
    with pytest.raises(ValueError, match="has no fit"):
        design.simulate(gtab, prior_of(unfitted()))
    with pytest.raises(ValueError, match="no attribute 'adc'"):
        other = SimpleNamespace(fit=lambda data: SimpleNamespace(md=data[:, 0]))
        design.simulate(gtab, prior_of(Adc()), lambda gtab: other)
    with pytest.raises(ValueError, match="give the estimator"):
        design.simulate(gtab, design.TissuePrior.builtin("dti", n_samples=4))
