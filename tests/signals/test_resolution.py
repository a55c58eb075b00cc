"""Jitter makes no shell and no direction, and sound tables are not refused."""

import numpy as np
import pytest

from dipy_design import reconst
from dipy_design.core import btensor_table
from dipy_design.core._scheme import Scheme
from dipy_design.core._sphere import even_directions, random_rotations, unit_vectors
from dipy_design.design import named_scheme
from dipy_design.signals._registry import signal_model


def jittered(n_b0, shells, seed, b_jitter=0.0, degrees=0.0):
    """Shells (b, count); those of one count share their axes, but for jitter."""
    rng = np.random.default_rng(seed)
    b = np.concatenate([np.full(n, value / 1000) for value, n in shells])
    axes = np.vstack([even_directions(n) for _, n in shells])
    axes = axes + np.radians(degrees) / np.sqrt(2) * rng.normal(size=axes.shape)
    axes = unit_vectors(axes) @ random_rotations(1, rng)[0]
    weighted = Scheme.of(b * (1 + b_jitter * rng.uniform(-1, 1, len(b))), axes)
    return Scheme.join(Scheme.of(0, np.zeros((n_b0, 3))), weighted)


@pytest.mark.parametrize(
    "model, order, n_b0, shells, cause",
    [
        ("dki", 4, 5, [(1000, 60)], "is one shell"),
        ("dki", 4, 20, [(3000, 300)], "is one shell"),
        ("dki", 4, 0, [(1000, 60), (2000, 60)], "2 distinct b-values"),
        ("dki", 4, 3, [(700, 12), (2000, 12)], "12 distinct directions"),
        ("dki", 4, 3, [(700, 14), (2000, 14)] * 5, "14 distinct directions"),
        ("dki_fwe", 4, 6, [(400, 60), (2000, 60)], "3 distinct b-values"),
        ("dti", 4, 0, [(1000, 60)], "1 distinct b-value,"),
        ("dti", 4, 3, [(1000, 5)] * 10, "5 distinct directions"),
        ("hot", 6, 3, [(1000, 20)] * 3, "distinct directions"),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_jitter_determines_nothing(model, order, n_b0, shells, cause, seed):
    scheme = jittered(n_b0, shells, seed, b_jitter=0.05, degrees=3)
    with pytest.raises(ValueError, match=cause):
        signal_model(model, order=order).check(scheme)


@pytest.mark.parametrize(
    "model, order, n_b0, shells",
    [
        ("dki", 4, 1, [(1000, 6), (2000, 15)]),
        ("dki", 4, 3, [(1000, 30), (1250, 30)]),
        ("dki", 4, 3, [(100, 10), (2000, 60)]),
        ("dki", 4, 3, [(500, 6), (3000, 200)]),
        ("dki", 4, 0, [(1000, 30), (2000, 30), (3000, 30)]),
        ("dki_fwe", 4, 13, [(500, 6), (1000, 48), (2000, 60)]),
        ("dti", 4, 1, [(1000, 6)]),
        ("hot", 6, 1, [(1000, 30)]),
        ("hot", 8, 1, [(1000, 48)]),
    ],
)
@pytest.mark.parametrize("b_jitter, degrees", [(0, 0), (0.03, 2)])
def test_lean_tables_pass(model, order, n_b0, shells, b_jitter, degrees):
    signal = signal_model(model, order=order)
    scheme = jittered(n_b0, shells, 0, b_jitter, degrees)
    signal.check_precision(scheme)
    assert not signal.null_space(scheme).size


def test_directions_near_one_plane_are_refused_for_their_precision():
    angle = np.pi * np.arange(30) / 30
    tilt = 0.04 * np.random.default_rng(0).normal(size=30)
    axes = unit_vectors(np.column_stack([np.cos(angle), np.sin(angle), tilt]))
    gtab = Scheme.join(Scheme.of(0, [0, 0, 0]), Scheme.of(1, axes)).to_gtab()
    with pytest.raises(ValueError, match="amplify the noise"):
        reconst.HotModel(gtab, 2)


def test_jitter_makes_no_second_shape():
    linear = Scheme.from_gtab(named_scheme("T"))
    shapes = np.random.default_rng(0).uniform(0.9, 1, len(linear))
    with pytest.raises(ValueError, match="does not determine ufa"):
        reconst.IwllsQtiModel(btensor_table(linear.b, linear.directions, shapes))


def test_jitter_makes_no_third_point_along_a_direction():
    gtab = jittered(2, [(960, 3), (1040, 3)], 0).to_gtab()
    with pytest.raises(ValueError, match="has 2 distinct b-values"):
        reconst.DirectionalAisModel(gtab)
