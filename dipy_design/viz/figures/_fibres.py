"""The main axes of the diffusion tensors in one slice, as lines."""

import numpy as np

from dipy_design.core._axes import to_voxel_axes
from dipy_design.core._scan import Scan
from dipy_design.preprocess.checks._anatomy import main_axes
from dipy_design.viz.figures import _canvas as canvas
from dipy_design.viz.figures._canvas import Figure
from dipy_design.viz.figures._maps import view_of

_LEAST_FA, _INCHES = 0.2, 5.0


def plot_fibres(scan: Scan) -> Figure | None:
    """On FA, in the slice of `plot_maps`; None if the table determines no tensor."""
    view, where = view_of([scan.mask], scan.affine, 1), np.zeros_like(scan.mask)
    plane = (slice(None),) * view.axis + view.positions
    where[plane] = scan.mask[plane]
    if (found := main_axes(scan, where)) is None:
        return None
    image = np.zeros((*where.shape, 4), dtype=np.float32)
    sizes = np.linalg.norm(scan.affine[:3, :3], axis=0)
    steps = (
        to_voxel_axes(scan.affine, scan.bvec_axes)
        * np.delete(sizes, view.axis).min()
        / sizes
    )
    image[where] = np.column_stack([found[0] * steps, found[1]])
    (image,), (inside,) = view.cut(image), view.cut(where)
    # The slice's own two axes, in the order and direction of the page's x and y.
    up, across = np.delete(range(3), view.axis)[:: -1 if view.transposed else 1]
    rows, columns = np.nonzero(image[..., 3] > _LEAST_FA)
    halves = 0.48 * image[rows, columns][:, [across, up]] * view.steps[::-1]
    centres = np.column_stack([columns, rows])
    ends = np.stack([centres - halves, centres + halves, centres * np.nan], axis=1)

    figure, (ax,) = canvas.panels(1, 1, (_INCHES, _INCHES), (0.05, 0.05, 0.05, 0.05))
    ax.imshow(
        image[..., 3],
        "gray",
        vmin=0,
        vmax=1.6,
        origin="lower",
        aspect=view.aspect,
        interpolation="nearest",
    )
    ax.plot(*ends.reshape(-1, 2).T, color=canvas.COLOURS[4], linewidth=0.6)
    filled = np.argwhere(inside)
    (bottom, left), (top, right) = filled.min(axis=0) - 0.5, filled.max(axis=0) + 0.5
    ax.set(xlim=(left, right), ylim=(bottom, top))
    ax.set_axis_off()
    return figure
