import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from numpy.testing import assert_allclose, assert_array_equal

from dipy_design.core import btensor_table
from dipy_design.core._scheme import Scheme
from dipy_design.core._sphere import even_directions

BVALS = np.repeat([0.0, 1000, 2000], [2, 10, 10])
BVECS = np.vstack([np.zeros((2, 3)), even_directions(10), even_directions(10)])


@pytest.mark.parametrize("scale", [1, 1e-3, 1e6])
def test_the_unit_is_recognised_and_given_back(scale):
    scheme = Scheme.from_arrays(BVALS * scale, BVECS)
    assert_allclose(scheme.b, BVALS / 1000)
    gtab = scheme.to_gtab()
    assert_array_equal(gtab.bvals, BVALS * scale)
    assert_array_equal(gtab.b0s_mask, BVALS == 0)
    assert_allclose(Scheme.from_gtab(gtab).directions, BVECS)


@pytest.mark.parametrize("shape", ["LTE", "PTE", "STE", "CTE"])
def test_btensors_are_dipys(shape):
    theirs = gradient_table(BVALS, bvecs=BVECS, btens=shape)
    assert_allclose(btensor_table(BVALS, BVECS, shape).btens, theirs.btens, atol=1e-9)


def test_shapes_and_axes_are_recovered_from_btensors():
    shapes = np.resize([1, -0.5, 0, 0.4, -0.2], len(BVALS))
    scheme = Scheme.from_gtab(btensor_table(BVALS, BVECS, shapes))
    assert_allclose(scheme.b_delta[2:], shapes[2:], atol=1e-9)
    assert_allclose(scheme.directions, BVECS, atol=1e-9)
    assert not scheme.is_linear


def test_vectors_are_normalised_and_may_be_missing_where_they_have_no_effect():
    vectors = [[np.nan] * 3, [0, 0, 0], [0, 0, 0], [0, 3, 4]]
    scheme = Scheme.from_arrays([0, 5, 1000, 1000], vectors, [1, 1, 0, 1])
    assert_allclose(scheme.b, [0, 0, 1, 1])
    assert_allclose(scheme.directions, [[0, 0, 0]] * 3 + [[0, 0.6, 0.8]])


def test_jitter_makes_no_new_shells_or_directions():
    rng = np.random.default_rng(0)
    vectors = BVECS + rng.normal(0, 0.005, BVECS.shape)
    scheme = Scheme.from_arrays(BVALS + rng.uniform(0, 15, len(BVALS)), vectors)
    assert [len(shell.volumes) for shell in scheme.shells()] == [2, 10, 10]
    nominal = scheme.nominal
    assert len(np.unique(nominal.b)) == 3
    assert_array_equal(nominal.directions[2:12], nominal.directions[12:])


def test_slices_join_into_the_whole():
    scheme = Scheme.from_gtab(btensor_table(BVALS, BVECS, "PTE"))
    assert_array_equal(Scheme.join(scheme[:5], scheme[5:]).btens, scheme.btens)


@pytest.mark.parametrize(
    ("bvals", "bvecs", "shapes", "message"),
    [
        (BVALS[1:], BVECS, 1, "N b-values and N x 3"),
        (-BVALS, BVECS, 1, "volume 2 .* negative"),
        (BVALS * np.nan, BVECS, 1, "non-finite"),
        (BVALS, 0 * BVECS, 1, "zero or NaN vector"),
        (BVALS, BVECS, 1.5, "b_delta outside"),
        (BVALS, BVECS, "cigar", "LTE, PTE, STE"),
        (BVALS, BVECS, [1, 0], "2 b_delta for 22"),
    ],
)
def test_bad_tables_are_refused(bvals, bvecs, shapes, message):
    with pytest.raises(ValueError, match=message):
        btensor_table(bvals, bvecs, shapes)


def test_btensors_in_another_unit_are_refused():
    btens = btensor_table(BVALS, BVECS, 1).btens / 1000
    with pytest.raises(ValueError, match="one unit"):
        Scheme.from_gtab(gradient_table(BVALS, bvecs=BVECS, btens=btens))
