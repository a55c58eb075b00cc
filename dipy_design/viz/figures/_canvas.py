"""Figures made of equal cells, each with one panel that can stand alone.

A page shows the cells as separate images, so that they wrap on a narrow screen.
Margins are fixed, since an automatic layout would double the time to draw.
"""

from collections.abc import Sequence
from io import BytesIO
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
    from matplotlib.figure import Figure as Figure
else:  # Matplotlib is imported only to draw
    Axes = Figure = Any

#: From Okabe and Ito's palette, which suits colour-blind readers.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
GREY = "#8c8c8c"
FONT = 9
#: Inches that one line of a legend takes.
LEGEND_LINE = 0.18
_TILE_DPI = 168
#: A PNG, and its width in inches.
Tile = tuple[bytes, float]


def panels(
    count: int,
    columns: int,
    cell: tuple[float, float],
    margins: tuple[float, float, float, float],
) -> tuple[Figure, list[Axes]]:
    """`count` axes in cells; `margins` are left, right, bottom and top, in inches."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    columns = min(columns, count)
    rows = -(-count // columns)
    left, right, bottom, top = margins
    width, height = columns * cell[0], rows * cell[1]
    figure = Figure((width, height), dpi=120, facecolor="white")
    figure.set_layout_engine("none")
    FigureCanvasAgg(figure)
    grid = figure.add_gridspec(
        rows,
        columns,
        left=left / width,
        right=1 - right / width,
        bottom=bottom / height,
        top=1 - top / height,
        wspace=(left + right) / (cell[0] - left - right),
        hspace=(bottom + top) / (cell[1] - bottom - top),
    )
    return figure, [figure.add_subplot(grid[k]) for k in range(count)]


def tiles(figure: Figure) -> list[Tile]:
    """Each cell of a figure from `panels`."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.image import imsave

    cells = [cell for ax in figure.axes if (cell := ax.get_subplotspec())]
    rows, columns = cells[0].get_gridspec().get_geometry()
    figure.set_dpi(_TILE_DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    strips = np.array_split(np.asarray(canvas.buffer_rgba()), rows)
    parts = [part for strip in strips for part in np.array_split(strip, columns, 1)]
    found = []
    for part in parts[: len(cells)]:
        file = BytesIO()
        inked = np.flatnonzero(part.reshape(len(part), -1).min(axis=1) < 255)
        shown = part[: inked[-1] + _TILE_DPI // 16].copy()
        imsave(file, shown, format="png", pil_kwargs={"compress_level": 3})
        found.append((file.getvalue(), part.shape[1] / _TILE_DPI))
    return found


def dress(ax: Axes, xlabel: str, ylabel: str = "") -> None:
    """Label a chart, and take away what it does not need."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=FONT, length=3)
    ax.set_xlabel(xlabel, fontsize=FONT)
    ax.set_ylabel(ylabel, fontsize=FONT)
    ax.set_axisbelow(True)


def heading(ax: Axes, text: str) -> None:
    """A title in which a dollar sign is only a dollar sign."""
    ax.set_title(text, fontsize=FONT, y=1, pad=5, parse_math=False)


def legend(
    ax: Axes, handles: Sequence[Any], labels: Sequence[str], columns: int = 1
) -> None:
    """A legend above the panel, whose labels may be any text."""
    box = ax.legend(
        handles,
        ["-"] * len(handles),  # matplotlib drops labels that begin with "_"
        loc="lower left",
        bbox_to_anchor=(0, 1.01),
        ncols=columns,
        fontsize=FONT,
        frameon=False,
        borderpad=0,
        borderaxespad=0.2,
        labelspacing=0.35,
        handlelength=1.6,
        handletextpad=0.5,
        columnspacing=1,
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=drawable(label), parse_math=False)


def drawable(text: str, limit: int = 36) -> str:
    """`text` without its middle if it is long, and with "?" for what has no glyph."""
    from matplotlib.font_manager import FontProperties, findfont, get_font

    if len(text) > limit:
        head = limit // 3
        text = f"{text[:head]}…{text[head + 1 - limit :]}"
    font = get_font(findfont(FontProperties()))
    return "".join(
        c if c.isprintable() and font.get_char_index(ord(c)) else "?" for c in text
    )


def colours(count: int) -> list[Any]:
    """A different colour for each of `count` protocols."""
    from matplotlib import colormaps

    if count <= len(COLOURS):
        return list(COLOURS[:count])
    return list(colormaps["turbo"](np.linspace(0.05, 0.95, count)))
