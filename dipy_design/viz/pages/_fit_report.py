"""The page of a fit: its warnings, its maps and the quality of its scan."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dipy_design.core._scheme import Scheme
from dipy_design.core._status import Status, count_flags
from dipy_design.core._words import by_number, counted
from dipy_design.viz._labels import number
from dipy_design.viz.figures._canvas import Tile, tiles
from dipy_design.viz.figures._maps import plot_maps
from dipy_design.viz.figures._quality import Quality, plot_residuals, plot_signal
from dipy_design.viz.pages._closing import closing
from dipy_design.viz.pages._html import (
    Html,
    aside,
    cards,
    join,
    page,
    picture,
    picture_of,
    png,
    section,
    table,
    tag,
)

_MEANINGS = {
    Status.FAILED: "Could not be fitted; the maps are 0",
    Status.SAMPLES_LEFT_OUT: "Fitted without some samples: outliers, or not above 0",
    Status.FALLBACK: "Solved by the slower solver; the result is the same",
    Status.NOT_CONVERGED: "The iteration or the chain had not settled",
    Status.NOT_POSITIVE: "The signal hardly decays, so kurtosis and FA mean nothing",
    Status.MOSTLY_WATER: "Mostly free water; the tissue's maps are 0",
    Status.NOT_MAGNITUDE: "A sample is far below 0, or clipped",
    Status.NOISE: "Holds only noise",
    Status.OUTLIERS_KEPT: "Fitted with outliers, which it needs or was told to keep",
    Status.AGAINST_PRIOR: "Unlike its region, so the prior may hide some contrast",
    Status.DARK: "MK is under 0.3, and far below the neighbours'",
    Status.REPAIRED: "Its b=0 samples were scaled, against ringing",
}
#: These are often so many that they would hide every other flag in a picture.
_MENDED = Status.SAMPLES_LEFT_OUT | Status.REPAIRED
_MOST_LISTED = 40


class DrawnScan(NamedTuple):
    """The parts of the page that show the scan alone, and need not wait for the fit."""

    sections: Html
    #: The maps of the noise level and of the outliers, if there are any.
    noise: list[Tile]


def fit_report(
    quality: Quality,
    scan: DrawnScan,
    maps: bytes,
    status: np.ndarray,
    mask: np.ndarray,
    affine: np.ndarray,
    *,
    title: str,
    options: Mapping[str, object],
    notes: Sequence[str],
    cites: Iterable[str],
    on_bound: Mapping[str, float],
) -> str:
    """The page for one subject, with the PNG of its `maps`.

    `on_bound` has the share of the mask that lies on each bound of the kurtosis.
    """
    check, bvals = quality.check, quality.gtab.bvals
    lead = (
        f"{options['input_files']}: {counted(len(bvals), 'volume')} up to b = "
        f"{bvals.max():.0f} s/mm², and {counted(int(mask.sum()), 'voxel')} in the mask."
    )
    change = f"{np.ptp(check.level):.1%}"
    figures = [
        (str(len(notes)), "warning" + ("s" if len(notes) != 1 else "")),
        (f"{check.snr:.0f}" if np.isfinite(check.snr) else "unknown", "SNR at b=0"),
        (
            change if np.ptp(check.level) > 1e-9 else "unknown",
            "change of the b=0 level",
        ),
        (str(quality.left_out.sum()), "slices left out"),
    ]
    if quality.n_outliers is not None:
        share = quality.n_outliers.sum() / (mask.sum() * len(bvals))
        figures.append((f"{share:.2%}", "of the samples left out"))
    warnings = [tag("p", note, kind="warning") for note in notes]
    return page(
        f"Fit by {title}",
        tag("p", lead),
        cards(figures),
        section("Warnings", *warnings) if warnings else "",
        section(
            "Maps", png(maps, "One slice of each of the main maps"), _bounds(on_bound)
        ),
        scan.sections,
        section("Noise and flags", _voxels(quality, scan.noise, status, mask, affine)),
        closing(options, cites),
    )


def draw_scan(quality: Quality, mask: np.ndarray, affine: np.ndarray) -> DrawnScan:
    maps = {
        name: image
        for name, image in (
            ("noise level", quality.check.sigma),
            ("samples left out", quality.n_outliers),
        )
        if image is not None and image.any()
    }
    return DrawnScan(
        join(
            section("Signal", _signal(quality)),
            section("Residuals", _residuals(quality)),
        ),
        tiles(plot_maps(maps, mask, affine=affine)) if maps else [],
    )


def _bounds(shares: Mapping[str, float]) -> str:
    if not shares:
        return ""
    text = f"In {shares['k_min']:.0%} of the voxels K is held at 0 along some axis"
    if "k_max" in shares:
        text += (
            f", and in {shares['k_max']:.0%} at its upper bound, 3 / (b_max D). That "
            "bound squeezes high kurtosis as b_max rises; --no_upper_bound drops it"
        )
    return aside(text + ".")


def _signal(quality: Quality) -> Html:
    caption = (
        "Each dot is a volume's median over the tissue. The signal should fall with b, "
        "and the b=0 volumes should stay level."
    )
    if np.ptp(quality.check.level) < 1e-9:
        caption += (
            " This scan has no b=0 volumes at different times, so a drift, or a step "
            "between two shells, can go unseen."
        )
    return picture(
        plot_signal(quality), "Signal against b, and through the scan", caption
    )


def _residuals(quality: Quality) -> Html:
    caption = (
        "The median, in each slice of each volume, by which the signal is above (red) "
        "or below (blue) an unconstrained fit at one level, without the dropouts. Grey "
        "has no tissue, or is a volume that was left out. All count from 0."
    )
    outliers = quality.left_out | quality.kept
    b = Scheme.from_gtab(quality.gtab).nominal.b * 1000
    rows = [
        [
            str(quality.volumes[k]),
            f"{b[k]:.0f}",
            by_number("slice", np.flatnonzero(outliers[:, k])),
            f"{np.fmin.reduce(quality.check.slice_ratios[outliers[:, k], k]):.2f}",
            "no" if quality.kept[:, k].any() else "yes",
        ]
        for k in np.flatnonzero(outliers.any(axis=0))
    ]
    head = ["Volume", "b (s/mm²)", "Outliers", "Lowest measured ÷ fitted", "Left out"]
    more = len(rows) - _MOST_LISTED
    return join(
        picture(plot_residuals(quality), "Residuals by slice and volume", caption),
        table(head, rows[:_MOST_LISTED]) if rows else "",
        aside(f"report.json lists {counted(more, 'more volume')}.") if more > 0 else "",
    )


def _voxels(
    quality: Quality,
    cells: list[Tile],
    status: np.ndarray,
    mask: np.ndarray,
    affine: np.ndarray,
) -> Html:
    sigma, counts = quality.check.sigma, count_flags(status)
    caption = "The noise level comes from the residuals of the weighted volumes"
    caption += (
        f"; its median is {number(np.median(sigma[mask]))}."
        if sigma.any()
        else ", and there are too few."
    )
    if (flagged := status & ~np.uint16(_MENDED) > 0).any():
        figure = plot_maps({"flagged": flagged.astype(np.uint8)}, mask, affine=affine)
        cells = cells + tiles(figure)
    rows = [
        [
            str(flag.name),
            str(flag.value),
            f"{count} ({count / mask.sum():.1%})",
            meaning,
        ]
        for flag, meaning in _MEANINGS.items()
        if (count := counts[str(flag.name).lower()])
    ]
    flags = table(["Flag", "In status.nii.gz", "Voxels", "Meaning"], rows, "text")
    return join(
        picture_of(cells, "Noise and flags", caption) if cells else aside(caption),
        flags if rows else tag("p", "No voxel is flagged."),
    )
