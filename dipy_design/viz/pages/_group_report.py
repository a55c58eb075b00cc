"""The page of a group: each scan's quality beside the others', and regional means."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from dipy_design.viz._labels import DIFFUSIVITY_UNIT, display_scale, number, symbol
from dipy_design.viz.figures import _canvas as canvas
from dipy_design.viz.figures._canvas import Figure
from dipy_design.viz.pages import _html as html
from dipy_design.viz.pages._closing import closing
from dipy_design.viz.pages._html import Html

Row = Mapping[str, Any]
#: The columns that the page shows, each with its heading and its factor.
_FIGURES = {
    "snr": ("SNR", 1.0),
    "level_change": ("Level change, %", 100.0),
    "slices_left_out": ("Slices left out", 1),
    "median_md": (f"MD, {DIFFUSIVITY_UNIT}", 1e3),
    "median_fa": ("FA", 1.0),
    "median_mk": ("MK", 1.0),
    "median_msd": (f"MSD, {DIFFUSIVITY_UNIT}", 1e3),
    "median_msk": ("MSK", 1.0),
    "median_ufa": ("µFA", 1.0),
    "median_f": ("f", 1.0),
}
_IN_REGIONS = ("md", "fa", "mk", "msd", "msk", "ufa", "f", "ga")
#: A scan stands out at this many robust standard deviations, among at least so many.
_FAR, _ENOUGH = 4.0, 8


def group_report(
    rows: Sequence[Row],
    regions: Sequence[Mapping[int, Mapping[str, float]]],
    warning: str | None,
    *,
    title: str,
    options: Mapping[str, object],
    cites: Iterable[str],
) -> str:
    """The page of a group's `rows`, each scan's means in `regions`, and a `warning`."""
    fitted = [row for row in rows if row["result"] == "fitted"]
    faults = [
        html.tag("p", f"{row['scan']}: {row['error']}", kind="warning")
        for row in rows
        if row.get("error")
    ]
    faults += [html.tag("p", warning, kind="warning")] if warning else []
    counts = [
        (str(len({row["participant_id"] for row in rows})), "subjects"),
        (f"{len(fitted)} of {len(rows)}", "scans fitted"),
        (str(sum(row["warnings"] > 0 for row in fitted)), "with warnings"),
    ]
    return html.page(
        title,
        html.cards(counts),
        html.section("Faults", *faults) if faults else "",
        html.section("Quality", _quality(fitted)),
        html.section("Regions", _regions(regions)) if regions else "",
        closing(options, cites),
    )


def _quality(rows: Sequence[Row]) -> Html:
    columns = {
        title: np.array([row.get(key) for row in rows], dtype=float) * factor
        for key, (title, factor) in _FIGURES.items()
        if any(row.get(key) is not None for row in rows)
    }

    cells = zip(*map(_cells, columns.values()), strict=True)
    body = [
        [f"{k}. {row['scan']}", *own, str(row["warnings"])]
        for k, (row, own) in enumerate(zip(rows, cells, strict=True), 1)
    ]
    caption = (
        "One dot for each scan, numbered as in the table; the line is their median. "
        "Maps are summarised by their median over the tissue. Among "
        f"{_ENOUGH} scans or more, those far from the rest are orange, and bold below."
    )
    return html.join(
        html.picture(_plot(columns), "Each scan's quality figures", caption),
        html.table(["Scan", *columns, "Warnings"], body),
        html.aside("Each scan's own page, beside its maps, has its warnings."),
    )


def _are_counts(values: np.ndarray) -> bool:
    return bool(np.all(values == np.round(values)))


def _cells(values: np.ndarray) -> list[str]:
    show = "{:.0f}".format if _are_counts(values) else number
    return [
        "" if np.isnan(value) else html.tag("b", show(value)) if far else show(value)
        for value, far in zip(values, _far(values), strict=True)
    ]


def _far(values: np.ndarray) -> np.ndarray:
    distance = np.abs(values - np.nanmedian(values))
    spread = 1.4826 * np.nanmedian(distance)
    return (distance > _FAR * spread) & (len(values) >= _ENOUGH)


def _plot(columns: Mapping[str, np.ndarray]) -> Figure:
    from matplotlib.ticker import MaxNLocator

    figure, axes = canvas.panels(len(columns), 3, (2.45, 1.9), (0.6, 0.1, 0.45, 0.3))
    for ax, (title, values) in zip(axes, columns.items(), strict=True):
        colours = [canvas.COLOURS[int(far)] for far in _far(values)]
        ax.axhline(np.nanmedian(values), color=canvas.GREY, linewidth=0.8)
        ax.scatter(np.arange(len(values)) + 1, values, s=14, c=colours, zorder=3)
        ax.set_xlim(0.5, len(values) + 0.5)
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        ax.ticklabel_format(axis="y", useOffset=False)
        if _are_counts(values):
            ax.yaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
        canvas.heading(ax, title)
        canvas.dress(ax, "scan")
    return figure


def _regions(scans: Sequence[Mapping[int, Mapping[str, float]]]) -> Html:
    labels = sorted({label for scan in scans for label in scan})
    known = {name for scan in scans for means in scan.values() for name in means}
    names = [name for name in _IN_REGIONS if name in known]

    def cell(label: int, name: str) -> str:
        own = [scan[label][name] for scan in scans if name in scan.get(label, ())]
        values = np.multiply(own, display_scale(name))
        if len(values) < 2:
            return "".join(map(number, values))
        return html.join(
            number(values.mean()), html.tag("small", f"± {values.std(ddof=1):.2g}")
        )

    body = [
        [str(label), str(sum(label in scan for scan in scans))]
        + [cell(label, name) for name in names]
        for label in labels
    ]
    return html.join(
        html.table(["Label", "Scans", *map(symbol, names)], body),
        html.aside(
            "The mean over scans of each scan's mean, and their standard deviation. MD "
            f"is in {DIFFUSIVITY_UNIT}. The .tsv file has every map and scan."
        ),
    )
