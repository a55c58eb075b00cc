"""Figures of K-optimal directions beside evenly spread ones."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dipy_design.signals._tensors import profile_rows
from dipy_design.viz._labels import number
from dipy_design.viz.figures import _canvas as canvas
from dipy_design.viz.figures._canvas import Figure
from dipy_design.viz.figures._sphere import draw_disc, draw_vectors, unproject

if TYPE_CHECKING:
    from dipy_design.design import KOptimalDesign

NAMES = ("K-optimal", "Evenly spread")


def plot_variance(result: KOptimalDesign) -> Figure:
    """Both sets of directions, over the variance of the profile fitted to each."""
    from matplotlib.ticker import MaxNLocator

    figure, axes = canvas.panels(2, 2, (3.6, 4.0), (0.1, 0.1, 0.7, 0.3))
    radius, turn = np.meshgrid(np.linspace(0, 1, 41), np.linspace(0, 2 * np.pi, 145))
    x, y = radius * np.cos(turn), radius * np.sin(turn)
    probes = profile_rows(unproject(np.stack([x, y], -1)).reshape(-1, 3), result.order)
    highest = max(result.variance_range[1], result.even_variance_range[1])
    sets = (result.directions, result.even_directions)
    for ax, name, vectors in zip(axes, NAMES, sets, strict=True):
        weights = probes @ np.linalg.pinv(profile_rows(vectors, result.order))
        variance = np.sum(weights**2, axis=1).reshape(x.shape)
        filled = ax.pcolormesh(
            x, y, variance, shading="gouraud", cmap="YlOrRd", vmin=0, vmax=highest
        )
        draw_disc(ax)
        draw_vectors(ax, vectors, np.array(["black"]), "white")
        canvas.heading(ax, name)
        bar = figure.colorbar(
            filled,
            cax=ax.inset_axes((0.05, -0.06, 0.9, 0.04)),
            orientation="horizontal",
            ticks=MaxNLocator(5, steps=[1, 2, 5, 10]),
        )
        bar.ax.tick_params(labelsize=canvas.FONT)
        bar.set_label("Variance of the fitted profile", fontsize=canvas.FONT)
    return figure


def plot_trade(result: KOptimalDesign) -> Figure:
    """What K-optimal directions gain in condition number and lose in variance."""
    figure, (condition, variance) = canvas.panels(
        2, 2, (3.8, 1.8), (1.1, 0.15, 0.5, 0.3)
    )
    kappas = [result.condition_number, result.even_condition_number]
    means = np.array([result.variance, result.even_variance])
    low, high = np.transpose([result.variance_range, result.even_variance_range])
    charts = ((condition, kappas, kappas, ""), (variance, means, high, "mean "))
    for ax, values, ends, word in charts:
        ax.barh(NAMES, values, 0.6, color=[canvas.COLOURS[0], canvas.GREY])
        for row, (value, end) in enumerate(zip(values, ends, strict=True)):
            ax.text(
                end, row, f"  {word}{number(value)}", va="center", fontsize=canvas.FONT
            )
        ax.set(xlim=(0, (1.6 if word else 1.25) * max(ends)), ylim=(1.6, -0.6))
        ax.locator_params(axis="x", nbins=5)
    bound = condition.axvline(result.bound, c="black", ls="--", lw=1)
    canvas.legend(condition, [bound], [f"Lower bound, {result.bound:.4f}"])
    canvas.dress(condition, "Condition number")
    spans = [variance.plot([low[k], high[k]], [k, k], "k|-", lw=1)[0] for k in (0, 1)]
    canvas.legend(variance, spans[:1], ["Range over the sphere"])
    canvas.dress(variance, "Variance of the fitted profile")
    return figure
