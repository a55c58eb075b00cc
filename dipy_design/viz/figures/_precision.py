"""Figures of the precision that protocols reach."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dipy_design.core._scheme import S_PER_MM2, Scheme
from dipy_design.core._threads import serial_blas
from dipy_design.viz._labels import DIFFUSIVITY_UNIT, number, numbered, symbol
from dipy_design.viz.figures import _canvas as canvas
from dipy_design.viz.figures._canvas import Figure

if TYPE_CHECKING:
    from dipy_design.design import Design, Scanner, TissuePrior
    from dipy_design.design.search._problem import Problem

#: Scan lengths that are tried for each protocol.
_LENGTHS = 24


def plot_precision(designs: Mapping[str, Design]) -> Figure:
    """Draw each metric's predicted standard deviation, protocols side by side.

    Parameters
    ----------
    designs : mapping of str to Design
        Protocols by name, from :func:`~dipy_design.design.optimize` or
        :func:`~dipy_design.design.assess`. A single one is drawn beside its
        conventional scheme, if it has one.

    Returns
    -------
    matplotlib.figure.Figure
        One panel for diffusivities, in 10⁻³ mm²/s, and one for the metrics that
        have no unit. A protocol has no bar for what it does not determine.
    """
    shown = compared(designs)
    names = metric_names([design for _, design in shown])
    with_unit = {name for _, design in shown for name in design.std.diffusivities}
    groups = [[m for m in names if (m in with_unit) == unit] for unit in (True, False)]
    groups = [group for group in groups if group]
    palette = [*canvas.colours(len(designs)), canvas.GREY]
    slots, top = max(map(len, groups)), 0.15 + canvas.LEGEND_LINE * len(shown)
    height = slots * (0.15 * len(shown) + 0.12) + 0.55 + top
    figure, axes = canvas.panels(len(groups), 2, (3.8, height), (0.55, 0.15, 0.5, top))
    thickness = 1 / (len(shown) + 0.8)
    for ax, group in zip(axes, groups, strict=True):
        has_unit, handles = group[0] in with_unit, []
        scale = 1 / S_PER_MM2 if has_unit else 1
        for k, (_, design) in enumerate(shown):
            values = [design.std.get(m, np.nan) * scale for m in group]
            rows = np.arange(len(group)) + (k - (len(shown) - 1) / 2) * thickness
            handles.append(ax.barh(rows, values, 0.9 * thickness, color=palette[k]))
            for row, value in zip(rows, values, strict=True):
                end, text = (value, number(value)) if value > 0 else (0, "undetermined")
                ax.text(end, row, f" {text}", va="center", fontsize=canvas.FONT - 1)
        ax.set_yticks(range(len(group)), [symbol(m) for m in group])
        ax.set(xlim=(0, 1.2 * ax.dataLim.xmax), ylim=(len(group) - 0.5, -0.5))
        box = ax.get_position()  # bars are as thick in one panel as in the other
        ax.set_position(box.shrunk(1, len(group) / slots).anchored("N", box))
        ax.locator_params(axis="x", nbins=4)
        unit = f" ({DIFFUSIVITY_UNIT})" if has_unit else ""
        canvas.dress(ax, f"Standard deviation{unit}")
        canvas.legend(ax, handles, [label for label, _ in shown])
    return figure


def plot_scan_length(
    designs: Mapping[str, Design],
    prior: TissuePrior,
    snr: float,
    *,
    metrics: Sequence[str] | None = None,
    noise: str = "rician",
    scanner: Scanner | None = None,
) -> Figure:
    """Draw the precision of each protocol if its scan is cut short.

    Lengths that do not determine the model are left out. A dashed line shows the
    protocol's conventional scheme, scaled by ``1 / sqrt(n)`` to n volumes.

    Parameters
    ----------
    designs : mapping of str to Design
        Protocols by name, with their volumes in acquisition order.
    prior, snr, noise, scanner
        As in :func:`~dipy_design.design.optimize`.
    metrics : sequence of str, optional
        One metric's standard deviation is drawn as it is; of several, the root
        mean square of the relative standard deviations. By default, the metrics
        that :func:`~dipy_design.design.optimize` aims for.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    ValueError
        If a whole protocol does not determine the model or the metrics.
    """
    from dipy_design.design._study import Study

    study = Study.of(prior, snr, metrics, noise=noise, scanner=scanner)
    labels = [label for label, _ in compared(designs)][: len(designs)]
    top = 0.15 + canvas.LEGEND_LINE * (len(designs) + 1)
    figure, (ax,) = canvas.panels(1, 1, (4.8, 3.1 + top), (0.85, 0.15, 0.5, top))
    handles: list[Any] = []
    dashed, ends = [], []
    for design, colour in zip(
        designs.values(), canvas.colours(len(designs)), strict=True
    ):
        scheme = Scheme.from_gtab(design.gtab)
        with serial_blas():
            problem = study.problem_like(scheme)
            names = problem.criterion.metrics
            lengths, values = _cut_short(problem, scheme)
            std = _std(values, names)
            handles += ax.plot(lengths, std, "o-", c=colour, ms=4, markevery=[-1])
            ends.append(std[-1])
            if design.conventional is None:
                continue
            try:
                value = study.value(Scheme.from_gtab(design.conventional.gtab))
            except ValueError:  # it does not determine these metrics
                continue
        n = np.linspace(problem.information.model.n_params, len(scheme), 60)
        std = _std(value * len(scheme) / n, names)
        shade = canvas.GREY if len(designs) == 1 else colour
        dashed += ax.plot(n, std, "--", c=shade, lw=1.1)
        ends.append(std[-1])
    if dashed:
        handles += ax.plot([], [], "--", c=canvas.GREY, lw=1.1)
        labels.append("Conventional, scaled by 1/√n")
    longest = max(len(design.gtab.bvals) for design in designs.values())
    # The shortest scans are nearly singular, and would flatten all the others.
    ax.set(xlim=(0, 1.04 * longest), ylim=(0, 2.5 * max(ends)))
    ax.grid(color="0.92")
    canvas.dress(
        ax, "Volumes acquired, n", _std_label(names, study.model.diffusivities)
    )
    canvas.legend(ax, handles, labels)
    return figure


def compared(designs: Mapping[str, Design]) -> list[tuple[str, Design]]:
    """The labelled protocols; a single one is joined by its conventional scheme."""
    if not designs:
        raise ValueError("there is no design to show; give at least one, by name")
    shown = list(zip(numbered(designs), designs.values(), strict=True))
    if len(shown) == 1 and shown[0][1].conventional is not None:
        shown.append(("Conventional", shown[0][1].conventional))
    return shown


def metric_names(designs: Sequence[Design]) -> list[str]:
    """The metrics that any of the protocols determines."""
    return list(dict.fromkeys(name for design in designs for name in design.std))


def _cut_short(problem: Problem, scheme: Scheme) -> tuple[np.ndarray, np.ndarray]:
    """Lengths that determine the model, and the criterion of those first volumes."""
    found = {len(scheme): problem.exact_value(scheme)}
    fewest = min(problem.information.model.n_params, len(scheme))
    lengths = np.geomspace(fewest, len(scheme), _LENGTHS).round().astype(int)
    for n in np.unique(lengths)[-2::-1]:
        try:
            found[n] = problem.exact_value(scheme[:n])
        except ValueError:  # and no shorter scan can determine it either
            break
    return np.array(list(found))[::-1], np.array(list(found.values()))[::-1]


def _std(values: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """The criterion in the unit of `_std_label`; its own is already 10⁻³ mm²/s."""
    return np.sqrt(values) if len(names) == 1 else 100 * np.sqrt(values / len(names))


def _std_label(names: Sequence[str], diffusivities: Sequence[str]) -> str:
    listed = ", ".join(symbol(name) for name in names)
    if len(names) > 1:
        return f"Relative standard deviation (%)\nRMS of {listed}"
    unit = f" ({DIFFUSIVITY_UNIT})" if names[0] in diffusivities else ""
    return f"Standard deviation of {listed}{unit}"
