"""Figures of a gradient table."""

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_design.core._bands import Band, bands
from dipy_design.core._messages import counted
from dipy_design.core._scheme import Scheme
from dipy_design.viz.figures import _canvas as canvas
from dipy_design.viz.figures._canvas import Axes, Figure
from dipy_design.viz.figures._sphere import draw_disc, draw_vectors

_B_LABEL = "b (s/mm²)"
#: The colour and the marker of each shape.
_STYLES = {
    "unweighted": ("#444444", "D"),
    "linear": (canvas.COLOURS[0], "o"),
    "planar": (canvas.COLOURS[1], "s"),
    "spherical": (canvas.COLOURS[2], "^"),
}


def plot_shells(gtab: GradientTable) -> Figure:
    """Draw the volumes by b-value and shape, and in acquisition order.

    Parameters
    ----------
    gtab : GradientTable
        The protocol, in any unit; it is drawn in s/mm².

    Returns
    -------
    matplotlib.figure.Figure
        Two panels. The first counts the volumes of each shell, or of each range
        of b if there are no clear shells; a bar spans the b-values counted. The
        second has each volume's own b.
    """
    shells = bands(Scheme.from_gtab(gtab))
    styles = _styles(shells)
    top = 0.15 + canvas.LEGEND_LINE * -(-len(styles) // 3)
    figure, (counts, order) = canvas.panels(
        2, 2, (3.8, 2.5 + top), (0.65, 0.15, 0.5, top)
    )
    _draw_counts(counts, shells, styles)
    size = np.clip(1200 / len(gtab.bvals), 3, 14)
    handles = []
    for shape, (colour, marker) in styles.items():
        own = [band for band in shells if band.shape == shape]
        volumes = np.concatenate([band.volumes for band in own]) + 1
        b = np.concatenate([band.b for band in own])
        order.scatter(volumes, b, s=size, c=colour, marker=marker, lw=0)
        handles += order.plot([], [], marker, c=colour, ms=5)
    canvas.dress(order, "Volume, in acquisition order", _B_LABEL)
    order.locator_params(nbins=6, integer=True)
    names = ["b = 0" if shape == "unweighted" else shape for shape in styles]
    for ax in (counts, order):
        canvas.legend(ax, handles, names, columns=4 if len(names) == 4 else 3)
    return figure


def plot_directions(gtab: GradientTable) -> Figure:
    """Draw each shell's directions on the sphere.

    The view is down the z axis, in an equal-area projection whose rim is the
    x-y plane. A vector with z < 0 is reversed, and drawn as an open circle.

    Parameters
    ----------
    gtab : GradientTable
        The protocol. A planar volume's direction is the normal of its plane.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each shell, or for each range of b if there are no clear
        shells. Spherical and b=0 volumes have no direction, and are left out.
    """
    scheme = Scheme.from_gtab(gtab)
    shells = bands(scheme)
    styles, directed = _styles(shells), [band for band in shells if band.directed]
    columns = 2 if len(directed) == 4 else 3 if len(directed) < 10 else 4
    figure, axes = canvas.panels(
        len(directed) or 1, columns, (2.3, 2.6), (0.05, 0.05, 0.05, 0.4)
    )
    for ax in axes:
        draw_disc(ax)
    if not directed:
        canvas.heading(axes[0], "No volume has a direction")
    for ax, band in zip(axes, directed, strict=False):
        vectors, colour = scheme.directions[band.volumes], styles[band.shape][0]
        draw_vectors(ax, vectors, np.where(vectors[:, 2] < 0, "white", colour), colour)
        count = counted(len(vectors), "volume")
        canvas.heading(ax, f"b = {band.b_text} s/mm²\n{count}, {band.shape}")
    return figure


def _styles(shells: list[Band]) -> dict[str, tuple[str, str]]:
    """The colour and the marker of each shape that is present."""
    present = dict.fromkeys(band.shape for band in shells)
    styles = {shape: style for shape, style in _STYLES.items() if shape in present}
    for k, shape in enumerate(shape for shape in present if shape not in _STYLES):
        styles[shape] = canvas.COLOURS[3 + k % 4], "vPX<>"[k % 5]
    return styles


def _draw_counts(
    ax: Axes, shells: list[Band], styles: dict[str, tuple[str, str]]
) -> None:
    b_max = max(band.b.max() for band in shells) or 1000.0
    most = max(len(band.b) for band in shells)
    labelled: list[tuple[float, int]] = []
    for band in sorted(shells, key=lambda band: -len(band.b)):
        colour, marker = styles[band.shape]
        b, count = band.b.mean(), len(band.b)
        ax.plot([b, b], [0, count], marker + "-", c=colour, markevery=[1], ms=6)
        ax.plot([band.b.min(), band.b.max()], [count, count], c=colour, lw=1.5)
        # A number goes beside its marker if a taller stem stands in the way.
        near = [n for x, n in labelled if abs(x - b) < 0.04 * b_max]
        if count not in near:
            ax.annotate(
                str(count),
                (b, count),
                xytext=(6, -3) if near else (0, 6),
                textcoords="offset points",
                ha="left" if near else "center",
                fontsize=canvas.FONT - (2 if len(shells) > 12 else 0),
                color=colour,
            )
        labelled.append((b, count))
    ax.set(xlim=(-0.06 * b_max, 1.1 * b_max), ylim=(0, 1.15 * most))
    ax.locator_params(nbins=6, integer=True)
    canvas.dress(ax, _B_LABEL, "Volumes")
