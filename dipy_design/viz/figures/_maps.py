"""Slices and histograms of fitted maps."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dipy_design.core._validation import whole
from dipy_design.viz import _labels as labels
from dipy_design.viz.figures import _canvas as canvas
from dipy_design.viz.figures._canvas import Axes, Figure

_PANEL, _WIDEST = 2.2, 8.0
#: The side of the head at the start of the x, y and z axes, and at their end.
_SIDES = ("LR", "PA", "IS")


class _View(NamedTuple):
    """Slices through the volume, and how they lie on the page."""

    axis: int
    positions: tuple[int, ...]
    #: Whether the first of the other two axes runs across the page.
    transposed: bool
    #: 1 or -1, for the rows (drawn upwards) and the columns.
    steps: tuple[int, int]
    aspect: float
    #: The sides at the left and the right of the page; empty if unknown.
    sides: str

    def cut(self, volume: np.ndarray) -> list[np.ndarray]:
        planes = (np.moveaxis(volume, self.axis, 0)[k] for k in self.positions)
        planes = (x.swapaxes(0, 1) if self.transposed else x for x in planes)
        return [plane[:: self.steps[0], :: self.steps[1]] for plane in planes]


def plot_maps(
    maps: Mapping[str, np.ndarray],
    mask: ArrayLike | None = None,
    *,
    affine: ArrayLike | None = None,
    n_slices: int = 1,
) -> Figure:
    """Draw each map at the axial slice that has the most voxels of the mask.

    Panels are cropped to the mask. Colour limits ignore outliers; a colour bar
    ends in a point where values go beyond it.

    Parameters
    ----------
    maps : mapping of str to ndarray (X, Y, Z) or (X, Y, Z, 3)
        Maps by name; those of four dimensions are RGB, in uint8. "md", "ad", "rd"
        and those names with "_std" are taken to be in mm²/s. A name that ends in
        "log_ratio" or "removed" has colours that diverge from 0.
    mask : array_like (X, Y, Z), optional
        Voxels to show. By default, those where any map is not 0.
    affine : array_like (4, 4), optional
        From voxels to RAS+ millimetres. With it, anterior is up, the subject's
        left is on the left, and voxels keep their shape. Without it, the third
        axis is taken to be axial. A single slice is shown in its own plane.
    n_slices : int, optional
        With more than one, up to this many even slices through the mask stand side by
        side, on one colour scale.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    ValueError
        If there is no map, or the shapes do not agree.
    """
    volumes = {name: np.asarray(volume) for name, volume in maps.items()}
    region = None if mask is None else np.asarray(mask)
    _check(volumes, region)
    guides = list(volumes.values()) if region is None else [region]
    view = view_of(guides, affine, whole("n_slices", n_slices, 1, 20))
    supports = [_support(x) for x in zip(*map(view.cut, guides), strict=True)]
    if not np.any(supports):
        supports = [~x for x in supports]
    rows, columns = np.nonzero(np.any(supports, axis=0))
    crop = np.s_[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]

    def strip(planes: list[np.ndarray]) -> np.ndarray:
        return np.hstack([plane[crop] for plane in planes])

    inside, shape, count = strip(supports), supports[0][crop].shape, len(supports)
    size = min(_PANEL, _WIDEST / count)
    height = size * np.clip(view.aspect * shape[0] / shape[1], 0.4, 1.4)
    across = -(-len(volumes) // -(-len(volumes) // max(5 // count, 1)))
    cell, margins = (count * size + 0.4, height + 1), (0.2, 0.2, 0.68, 0.32)
    figure, axes = canvas.panels(len(volumes), across, cell, margins)
    for ax, (name, volume) in zip(axes, volumes.items(), strict=True):
        _draw(figure, ax, name, strip(view.cut(volume)), inside, view.aspect)
        for x, side, align in zip((0, 1), view.sides, ("right", "left"), strict=False):
            ax.text(
                x,
                0.5,
                f" {side} ",
                ha=align,
                size=canvas.FONT - 1,
                transform=ax.transAxes,
            )
    listed = ", ".join(map(str, view.positions))
    where = f"Slice{'s' * (count > 1)} {listed} of axis {view.axis}, counting from 0"
    figure.text(0.005, 0.005, where, fontsize=canvas.FONT - 2, color="0.4", va="bottom")
    return figure


def plot_histograms(values: Mapping[str, np.ndarray]) -> Figure:
    """Those of some maps' `values` (n,), up to the colour limits of `plot_maps`."""
    from matplotlib.ticker import MaxNLocator

    figure, axes = canvas.panels(len(values), 5, (2.4, 1.7), (0.15, 0.15, 0.5, 0.1))
    for ax, (name, own) in zip(axes, values.items(), strict=True):
        own = own * labels.display_scale(name)
        ax.stairs(
            *np.histogram(own, 50, _limits(own, False)),
            fill=True,
            color=canvas.COLOURS[0],
        )
        unit = f" ({labels.DIFFUSIVITY_UNIT})" * labels.is_diffusivity(name)
        canvas.dress(ax, labels.symbol(name) + unit)
        ax.xaxis.set_major_locator(MaxNLocator(4))
        ax.yaxis.set_visible(False)
        ax.spines["left"].set_visible(False)
    return figure


def _check(volumes: dict[str, np.ndarray], mask: np.ndarray | None) -> None:
    if not volumes:
        raise ValueError("there is no map to draw; give at least one, by name")
    shape = next(iter(volumes.values())).shape[:3]
    for name, volume in volumes.items():
        rgb = volume.shape[3:] == (3,) and volume.dtype == np.uint8
        if not volume.size or not (volume.ndim == 3 or rgb):
            raise ValueError(
                f"the map {name!r} has shape {volume.shape} and type {volume.dtype}; "
                "give three dimensions, or RGB in uint8 along a fourth"
            )
        if volume.shape[:3] != shape:
            raise ValueError(
                f"the map {name!r} has shape {volume.shape}, but the first has {shape}"
            )
    if mask is not None and mask.shape != shape:
        raise ValueError(f"the mask has shape {mask.shape}, but the maps have {shape}")


def _support(planes: Sequence[np.ndarray]) -> np.ndarray:
    """The pixels where any plane is finite and not 0."""
    filled = [np.atleast_3d(np.isfinite(p) & (p != 0)).any(axis=2) for p in planes]
    return np.asarray(np.any(filled, axis=0))


def view_of(
    guides: Sequence[np.ndarray], affine: ArrayLike | None, count: int
) -> _View:
    """The slice in which `guides` fill the most voxels, or `count` even ones."""
    from nibabel.orientations import io_orientation

    matrix = np.eye(4) if affine is None else np.asarray(affine, dtype=float)
    if matrix.shape != (4, 4):
        raise ValueError(f"the affine must have shape (4, 4), not {matrix.shape}")
    usable = np.isfinite(matrix).all() and np.linalg.matrix_rank(matrix[:3, :3]) == 3
    matrix = matrix if usable else np.eye(4)
    world, signs = io_orientation(matrix).astype(int).T
    shape, axis = guides[0].shape[:3], int(np.argmax(world))
    if shape.count(1) == 1:
        axis = shape.index(1)
    slices = zip(*(np.moveaxis(guide, axis, 0) for guide in guides), strict=True)
    counts = np.array([np.count_nonzero(_support(planes)) for planes in slices])
    fullest = np.flatnonzero(counts == counts.max())
    filled = fullest if count == 1 else np.flatnonzero(counts >= counts.max() / 4)
    places = ((np.arange(count) + 0.5) * len(filled) / count).astype(int)
    across, up = sorted({0, 1, 2} - {axis}, key=lambda k: world[k])
    sizes = np.linalg.norm(matrix[:3, :3], axis=0)
    return _View(
        axis,
        tuple(np.unique(filled[places]).tolist()),
        across < up,
        (int(signs[up]), int(signs[across])),
        float(sizes[up] / sizes[across]),
        _SIDES[world[across]] if usable and affine is not None else "",
    )


def _limits(values: np.ndarray, diverging: bool) -> tuple[float, float]:
    """Colour limits that hold 0 and the bulk of the finite `values`."""
    if not values.any():
        return (-1.0 if diverging else 0.0), 1.0
    if values.dtype.kind != "f":  # labels or flags, of which the rare ones matter
        return min(float(values.min()), 0.0), max(float(values.max()), 1.0)
    low, first, third, high = np.percentile(values[values != 0], [1, 25, 75, 99])
    # Failed fits can be more than one voxel in a hundred.
    reach = max(3 * (third - first), 0.5 * abs(third))
    low, high = min(max(low, first - reach), 0), max(min(high, third + reach), 0)
    if diverging:
        return -max(high, -low), max(high, -low)
    return (0.0 if first > 0 else low), high


def _draw(
    figure: Figure,
    ax: Axes,
    name: str,
    plane: np.ndarray,
    inside: np.ndarray,
    aspect: float,
) -> None:
    from matplotlib import colormaps
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    metric = name.removesuffix("_std")
    title = (
        labels.symbol(name)
        if metric == name
        else f"{labels.symbol(metric)}, standard deviation"
    )
    canvas.heading(ax, canvas.drawable(title, 32))
    ax.set_axis_off()
    if plane.ndim == 3:
        shown = plane * inside[..., None]
        ax.imshow(shown, origin="lower", aspect=aspect, interpolation="nearest")
        return
    valid = inside & np.isfinite(plane)
    values, diverging = plane[valid], name.endswith(("log_ratio", "removed"))
    low, high = _limits(values, diverging)
    palette = "RdBu_r" if diverging else "gray" if metric == name else "viridis"
    image = ax.imshow(
        np.ma.array(plane, mask=~valid, dtype=float),
        cmap=colormaps[palette].with_extremes(bad="black"),
        vmin=low,
        vmax=high,
        origin="lower",
        aspect=aspect,
        interpolation="nearest",
    )
    box, (_, inches) = ax.get_position(original=True), figure.get_size_inches()
    below, above = bool((values < low).any()), bool((values > high).any())
    scale = labels.display_scale(metric)
    bar = figure.colorbar(
        image,
        cax=figure.add_axes((box.x0, box.y0 - 0.16 / inches, box.width, 0.1 / inches)),
        orientation="horizontal",
        extend=("neither", "min", "max", "both")[below + 2 * above],
        ticks=MaxNLocator(6, steps=[1, 2, 5, 10], integer=plane.dtype.kind != "f"),
        format=FuncFormatter(lambda value, _: f"{value * scale:g}"),
    )
    bar.ax.tick_params(labelsize=canvas.FONT - 1, length=2, pad=2)
    if labels.is_diffusivity(metric):
        bar.set_label(labels.DIFFUSIVITY_UNIT, fontsize=canvas.FONT - 1, labelpad=1)
