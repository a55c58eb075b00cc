import json

import numpy as np
import pytest
from dipy.core.gradients import gradient_table

from dipy_design import design, viz
from dipy_design.core import btensor_table
from dipy_design.core._sphere import spiral_directions
from dipy_design.design.evaluation._coverage import direction_statistics
from dipy_design.viz.figures._sphere import unproject


def stems(figure):
    """The b and the count of each stem."""
    lines = [line for line in figure.axes[0].lines if line.get_ydata()[0] == 0]
    return sorted((round(ln.get_xdata()[1]), ln.get_ydata()[1]) for ln in lines)


def test_shells_are_counted_by_b_and_shape():
    figure = viz.plot_shells(design.named_scheme("Q2"))
    assert stems(figure) == [(100, 6), (800, 30), (2000, 36), (2000, 48)]
    labels = figure.axes[0].get_legend().get_texts()
    assert [label.get_text() for label in labels] == ["linear", "planar"]


@pytest.mark.parametrize("unit", [1, 1e-3])
def test_each_volume_may_have_its_own_b(unit):
    b = np.random.default_rng(0).permutation(np.linspace(0, 3000, 90))
    gtab = btensor_table(b * unit, spiral_directions(90), 1)
    figure = viz.plot_shells(gtab)
    points = np.vstack([dots.get_offsets() for dots in figure.axes[1].collections])
    points = points[np.argsort(points[:, 0])]
    np.testing.assert_allclose(points, np.column_stack([np.arange(1, 91), b]))
    assert len(stems(figure)) == 7
    assert sum(count for _, count in stems(figure)) == 90
    assert len(viz.plot_directions(gtab).axes) == 6


def test_directions_can_be_read_back_with_their_signs(designed):
    figure = viz.plot_directions(designed.gtab)
    for ax, shell in zip(figure.axes, designed.shells[1:], strict=True):
        assert f"b = {shell.b:.0f} s/mm²\n{shell.n_volumes} volumes" in ax.get_title()
        (dots,) = ax.collections
        signs = np.where((dots.get_facecolor() == 1).all(axis=1), -1, 1)
        vectors = unproject(np.asarray(dots.get_offsets())) * signs[:, None]
        expected = designed.gtab.bvecs[np.isclose(designed.gtab.bvals, shell.b)]
        np.testing.assert_allclose(vectors, expected, atol=1e-9)


def test_repeated_directions_are_counted():
    gtab = gradient_table([1000] * 4, bvecs=np.eye(3)[[0, 0, 0, 1]])
    assert "×3" in [text.get_text() for text in viz.plot_directions(gtab).axes[0].texts]


def test_volumes_without_a_direction_are_left_out():
    gtab = btensor_table([0, 1000, 2000], np.zeros((3, 3)), "STE")
    (ax,) = viz.plot_directions(gtab).axes
    assert not ax.collections
    assert direction_statistics(gtab) == []


def test_statistics_of_an_icosahedron():
    g = (1 + np.sqrt(5)) / 2
    axes = np.array([np.roll([0, s, g], k) for s in (1, -1) for k in range(3)])
    vectors = np.vstack(
        [axes / np.hypot(1, g), np.eye(3)[[0]], [[0, 1, 0], [0, -1, 0]]]
    )
    gtab = btensor_table([1000] * 6 + [2000] + [3000] * 2, vectors, 1)
    six, single, pair = json.loads(
        json.dumps(direction_statistics(gtab), allow_nan=False)
    )
    assert six == {
        "b": 1000,
        "b_range": [1000, 1000],
        "b_delta": 1,
        "n_volumes": 6,
        "smallest_angle": pytest.approx(np.degrees(np.arctan(2))),
        "mean_angle": pytest.approx(np.degrees(np.arctan(2))),
        "polarity_imbalance": pytest.approx(g / np.hypot(1, g) / np.sqrt(3)),
        "condition_number_order_2": pytest.approx(np.sqrt(2.5)),
        "condition_number_order_4": None,
    }
    assert single["smallest_angle"] is None
    assert single["polarity_imbalance"] == pytest.approx(1)
    assert pair["smallest_angle"] == pair["polarity_imbalance"] == 0


def test_a_continuum_of_shapes_is_grouped():
    gtab = btensor_table([2000] * 40, spiral_directions(40), np.linspace(-0.5, 1, 40))
    labels = viz.plot_shells(gtab).axes[0].get_legend().get_texts()
    expected = [f"bΔ ≈ {b_delta}" for b_delta in (-0.5, 0, 0.5, 1)]
    assert [label.get_text() for label in labels] == expected
    assert sum(row["n_volumes"] for row in direction_statistics(gtab)) == 40
