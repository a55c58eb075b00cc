from dataclasses import replace

import numpy as np
import pytest
from dipy.core.gradients import gradient_table

from dipy_design import design, viz


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def first(gtab, n):
    return gradient_table(gtab.bvals[:n], bvecs=gtab.bvecs[:n])


def test_bars_are_the_standard_deviations(designed):
    diffusivities, others = viz.plot_precision({"ours": designed}).axes
    assert labels(others) == ["ours", "Conventional"]
    assert "10⁻³ mm²/s" in diffusivities.get_xlabel()
    for ax, scale in [(diffusivities, 1e3), (others, 1)]:
        names = [label.get_text().lower() for label in ax.get_yticklabels()]
        pair = (designed, designed.conventional)
        for bars, scheme in zip(ax.containers, pair, strict=True):
            expected = [scheme.std[name] * scale for name in names]
            np.testing.assert_allclose(bars.datavalues, expected)


def test_a_metric_that_one_protocol_lacks(designed):
    partial = replace(designed, std=design.Evaluation({"md": np.ones(2) * 1e-10}))
    figure = viz.plot_precision({"part": partial, "all": designed})
    assert labels(figure.axes[0]) == ["1. part", "2. all"]
    assert sum("undetermined" in text.get_text() for text in figure.axes[0].texts) == 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "shown"),
    [("_$\\bad{$", "_$\\bad{$"), ("a\udcff\n\U0010fffd", "a???"), ("x" * 99, "…")],
)
def test_any_name_can_be_drawn(designed, name, shown):
    figure = viz.plot_precision({name: designed})
    figure.canvas.draw()
    assert shown in labels(figure.axes[0])[0]


@pytest.mark.parametrize(("metric", "scale"), [("mk", 1), ("md", 1e3)])
def test_scan_length_agrees_with_evaluate(designed, prior, metric, scale):
    options = {"metrics": [metric], "noise": "gaussian"}
    (ax,) = viz.plot_scan_length({"ours": designed}, prior, 10, **options).axes

    def std(gtab):
        return design.evaluate(gtab, prior, 10, **options)[metric] * scale

    lengths, values = ax.lines[0].get_data()
    assert lengths[-1] == 60
    for k in (5, 12, -1):
        assert values[k] == pytest.approx(std(first(designed.gtab, lengths[k])))
    n, line = ax.lines[1].get_data()
    np.testing.assert_allclose(line, std(designed.conventional.gtab) * np.sqrt(60 / n))


def test_several_metrics_are_drawn_as_a_relative_rms(designed, prior):
    metrics = ["md", "mk"]
    alone = {"ours": replace(designed, conventional=None)}
    (ax,) = viz.plot_scan_length(alone, prior, 20, metrics=metrics).axes
    value = design.score(designed.gtab, prior, 20, metrics=metrics)
    (line,) = ax.lines
    assert line.get_ydata()[-1] == pytest.approx(100 * np.sqrt(value / 2))


def test_lengths_that_do_not_determine_the_model_are_left_out(traditional, prior):
    # Scheme T runs shell by shell, so kurtosis needs 15 volumes of the second.
    (ax,) = viz.plot_scan_length({"T": traditional}, prior, 20).axes
    lengths, values = ax.lines[0].get_data()
    assert 46 <= lengths[0] <= 60
    assert np.all(np.diff(values) < 0)


def test_no_design_is_refused(prior):
    with pytest.raises(ValueError, match="no design"):
        viz.plot_precision({})
    with pytest.raises(ValueError, match="no design"):
        viz.plot_scan_length({}, prior, 20)
