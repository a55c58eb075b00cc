"""One slice of each fitted map."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dipy_design.viz import _labels as labels
from dipy_design.viz.figures import _canvas as canvas
from dipy_design.viz.figures._canvas import Axes, Figure

_PANEL = 2.2
#: The side of the head at the start of the x, y and z axes, and at their end.
_SIDES = ("LR", "PA", "IS")


class _View(NamedTuple):
    """A slice through the volume, and how it lies on the page."""

    axis: int
    position: int
    #: Whether the first of the other two axes runs across the page.
    transposed: bool
    #: 1 or -1, for the rows (drawn upwards) and the columns.
    steps: tuple[int, int]
    aspect: float
    #: The sides at the left and the right of the page; empty if unknown.
    sides: str

    def cut(self, volume: np.ndarray) -> np.ndarray:
        plane = np.moveaxis(volume, self.axis, 0)[self.position]
        plane = plane.swapaxes(0, 1) if self.transposed else plane
        return plane[:: self.steps[0], :: self.steps[1]]


def plot_maps(
    maps: Mapping[str, np.ndarray],
    mask: ArrayLike | None = None,
    *,
    affine: ArrayLike | None = None,
) -> Figure:
    """Draw each map at the axial slice that has the most voxels of the mask.

    Panels are cropped to the mask. Colour limits ignore outliers; a colour bar
    ends in a point where values go beyond it.

    Parameters
    ----------
    maps : mapping of str to ndarray (X, Y, Z) or (X, Y, Z, 3)
        Maps by name; those of four dimensions are RGB, in uint8. "md", "ad", "rd"
        and those names with "_std" are taken to be in mm²/s. A name that ends in
        "log_ratio" has colours that diverge from 0.
    mask : array_like (X, Y, Z), optional
        Voxels to show. By default, those where any map is not 0.
    affine : array_like (4, 4), optional
        From voxels to RAS+ millimetres. With it, anterior is up, the subject's
        left is on the left, and voxels keep their shape. Without it, the third
        axis is taken to be axial. A single slice is shown in its own plane.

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
    view = _view(guides, affine)
    inside = _support([view.cut(guide) for guide in guides])
    if not inside.any():
        inside[:] = True
    rows, columns = np.nonzero(inside)
    crop = np.s_[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
    inside = inside[crop]

    height = _PANEL * np.clip(view.aspect * inside.shape[0] / inside.shape[1], 0.4, 1.4)
    across = -(-len(volumes) // -(-len(volumes) // 5))
    cell, margins = (_PANEL + 0.4, height + 1), (0.2, 0.2, 0.68, 0.32)
    figure, axes = canvas.panels(len(volumes), across, cell, margins)
    for ax, (name, volume) in zip(axes, volumes.items(), strict=True):
        _draw(figure, ax, name, view.cut(volume)[crop], inside, view.aspect)
        for x, side, align in zip((0, 1), view.sides, ("right", "left"), strict=False):
            ax.text(
                x,
                0.5,
                f" {side} ",
                ha=align,
                size=canvas.FONT - 1,
                transform=ax.transAxes,
            )
    where = f"Slice {view.position} of axis {view.axis}, counting from 0"
    figure.text(0.005, 0.005, where, fontsize=canvas.FONT - 2, color="0.4", va="bottom")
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


def _view(guides: Sequence[np.ndarray], affine: ArrayLike | None) -> _View:
    """The slice in which `guides` fill the most voxels."""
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
    across, up = sorted({0, 1, 2} - {axis}, key=lambda k: world[k])
    sizes = np.linalg.norm(matrix[:3, :3], axis=0)
    return _View(
        axis,
        int(fullest[len(fullest) // 2]),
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
    values, diverging = plane[valid], name.endswith("log_ratio")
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
