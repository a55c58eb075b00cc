"""The baselines, and the claimed gain against other tissue and real scans."""

import numpy as np
import pytest

from dipy_design import design
from dipy_design.design import TissuePrior, named_scheme
from tests.design import compartments, real_scatter
from tests.design.common import default_design, shelled, small_prior


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("UK Biobank", {0: 5, 1000: 50, 2000: 50}),
        ("ukb", {0: 5, 1000: 50, 2000: 50}),
        ("ABCD", {0: 7, 500: 6, 1000: 15, 2000: 15, 3000: 60}),
        ("hcp", {0: 18, 1000: 90, 2000: 90, 3000: 90}),
        ("HCP-Lifespan", {0: 14, 1500: 93, 3000: 92}),
        ("ADNI3", {0: 13, 500: 6, 1000: 48, 2000: 60}),
    ],
)
def test_studies_by_name(name, counts):
    found = np.unique(named_scheme(name).bvals, return_counts=True)
    assert dict(zip(*found, strict=True)) == counts


def test_the_baseline_of_dki_is_two_equal_shells():
    other = default_design("dki").conventional
    (_, _, n_b0), low, high = other.shells
    assert (low.b, high.b, low.n_volumes) == (1000, 2500, high.n_volumes)
    assert n_b0 + 2 * low.n_volumes == 120
    assert 1 < default_design("dki").gain < 1.15


@pytest.mark.parametrize(
    ("model", "gtab"),
    [
        ("dti", shelled({0: 6, 1000: 54})),
        ("dti", shelled({0: 4, 1200: 56})),
        ("dki", shelled({0: 8, 1000: 56, 2500: 56})),
        ("dki_fwe", shelled({0: 6, 250: 60, 1150: 60, 2000: 60})),
        ("qti", named_scheme("Q3")),
    ],
)
def test_no_usual_protocol_beats_the_baseline(model, gtab):
    """The margin is for the orientations of 20 samples."""
    other = default_design(model).conventional
    assert other.value < 1.01 * design.score(gtab, small_prior(model))


def test_qti_design_is_no_worse_than_q3_on_other_tissue():
    fit = compartments.qti_fit(*compartments.voxels(500, 0))
    other = TissuePrior.from_fit(fit, n_samples=500)
    assert np.median(other.metric("mk_i")) == pytest.approx(0.25, abs=0.03)
    prior = TissuePrior.builtin("qti", n_samples=60)
    assert np.median(prior.metric("mk_i")) == pytest.approx(0.25, abs=0.05)
    ours = design.optimize(prior, 120, 2000, 15, b_min=100).gtab
    assert design.score(ours, other, 15) < design.score(named_scheme("Q3"), other, 15)


@pytest.mark.parametrize("name", ["UK_Biobank", "ABCD"])
def test_the_reported_gain_holds_on_real_voxels(pilot, name):
    gtab, prior = named_scheme(name), TissuePrior.builtin(n_samples=100)
    result = design.optimize(prior, len(gtab.bvals), gtab.bvals.max())
    voxels = TissuePrior.from_fit(pilot("brain_slice"), n_samples=1000)
    for other in (gtab, result.conventional.gtab):
        claimed, real = (
            design.score(other, one) / design.score(result.gtab, one)
            for one in (prior, voxels)
        )
        assert claimed == pytest.approx(real, rel=0.12)


def test_predicted_scatter_on_two_protocols_of_the_brain_slice(data_dir):
    found = real_scatter.of_brain_slice(data_dir, (200, 1000, 2400), (400, 1200, 2600))
    assert found.simulated == pytest.approx(found.observed, rel=0.3)
    assert found.crlb == pytest.approx(found.observed, rel=0.3)


@pytest.mark.parametrize("region", ["genu", "fornix"])
def test_predicted_scatter_on_connectom_voxels(data_dir, region):
    found = real_scatter.of_connectom(data_dir, region)
    assert found.simulated == pytest.approx(found.observed, rel=0.3)
