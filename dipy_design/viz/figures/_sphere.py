"""Axes on the upper hemisphere, in Lambert's equal-area projection."""

import numpy as np

from dipy_design.core._sphere import group_axes
from dipy_design.viz.figures._canvas import FONT, GREY, Axes

_SAME_DEGREES = 3.0
#: With more vectors than this, a count of those that coincide has no room.
_MOST_COUNTED = 200
_MOST_COUNTS = 20
#: Where a count may stand beside its dot; it takes the least crowded place.
_CORNERS = np.array([[1, -1], [-1, -1], [1, 1], [-1, 1]]) * [0.09, 0.08]


def project(vectors: np.ndarray) -> np.ndarray:
    """Points (N, 2) on the unit disc; a vector with z < 0 is reversed first."""
    upper = np.where(vectors[:, 2:] < 0, -vectors, vectors)
    return upper[:, :2] / np.sqrt(1 + upper[:, 2:])


def unproject(points: np.ndarray) -> np.ndarray:
    """The unit vectors (..., 3) of points (..., 2) on the disc."""
    squared = np.sum(points**2, axis=-1, keepdims=True)
    return np.concatenate([points * np.sqrt(2 - squared), 1 - squared], axis=-1)


def draw_disc(ax: Axes) -> None:
    """The equator, the circles 30° and 60° from z, and the x and y axes."""
    turn = np.linspace(0, 2 * np.pi, 121)
    for polar in (30, 60, 90):
        radius = np.sqrt(1 - np.cos(np.radians(polar)))
        width = 0.9 if polar == 90 else 0.3
        ax.plot(radius * np.cos(turn), radius * np.sin(turn), c=GREY, lw=width)
    ax.plot([-1, 1, np.nan, 0, 0], [0, 0, np.nan, -1, 1], c=GREY, lw=0.3)
    ax.text(1.07, 0, "x", fontsize=FONT, va="center", color="0.3")
    ax.text(0, 1.09, "y", fontsize=FONT, ha="center", color="0.3")
    ax.set(xlim=(-1.2, 1.2), ylim=(-1.1, 1.22), aspect="equal")
    ax.set_axis_off()


def draw_vectors(ax: Axes, vectors: np.ndarray, face: np.ndarray, edge: str) -> None:
    """A dot for each vector, with a count where a few coincide."""
    size = np.clip(1400 / len(vectors), 2, 24)
    points = project(vectors)
    ax.scatter(points[:, 0], points[:, 1], s=size, fc=face, ec=edge, lw=0.8, zorder=4)
    if len(vectors) > _MOST_COUNTED:
        return
    labels = group_axes(vectors, _SAME_DEGREES)[1]
    counts = np.bincount(labels)
    if np.count_nonzero(counts > 1) > _MOST_COUNTS:
        return
    for group in np.flatnonzero(counts > 1):
        spots = points[np.argmax(labels == group)] + _CORNERS
        distances = np.linalg.norm(spots[:, None] - points, axis=2)
        across, up = spots[np.argmin(np.sum((distances + 0.01) ** -4, axis=1))]
        text = f"×{counts[group]}"
        ax.text(across, up, text, ha="center", va="center", fontsize=FONT - 2)
