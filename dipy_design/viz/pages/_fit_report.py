"""The page of a fit: its warnings, its maps and the quality of its scan."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from dipy_design.core._findings import ScanCheck
from dipy_design.core._messages import by_number, counted
from dipy_design.core._scan import Scan
from dipy_design.core._status import NO_TISSUE, Status, count_flags
from dipy_design.viz.figures._canvas import tiles
from dipy_design.viz.figures._fibres import plot_fibres
from dipy_design.viz.figures._maps import plot_histograms, plot_maps
from dipy_design.viz.figures._quality import plot_residuals, plot_signal
from dipy_design.viz.pages import _html as html
from dipy_design.viz.pages._closing import closing
from dipy_design.viz.pages._html import Html
from dipy_design.viz.pages._methods import methods_paragraph
from dipy_design.viz.pages._noise_section import noise_section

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
    Status.HIGH_KURTOSIS: "MK is above 3, which in living tissue is noise",
}
#: These are often so many that they would hide every other flag in a picture.
_CORRECTED = Status.SAMPLES_LEFT_OUT | Status.REPAIRED
_MOST_LISTED = 40
_MAIN = ("mk", "ufa", "f", "fa", "ga", "md")


def fit_report(
    fit: Any,
    scan: Scan,
    maps: Mapping[str, np.ndarray],
    picture: bytes,
    results: Mapping[str, Any],
    *,
    title: str,
    options: Mapping[str, object],
    notes: Sequence[str],
    cites: Iterable[str],
) -> str:
    """One subject's page, with its main `maps`, their PNG and what `save_maps` gave."""
    scan = fit._as_fitted(scan)
    assert scan.check and scan.noise
    check, bvals, mask = scan.check, scan.gtab.bvals, scan.mask
    left_out, snr = scan.slices_left_out, scan.noise.snr
    lead = (
        f"{options['input_files']}: {counted(len(bvals), 'volume')} up to b = "
        f"{bvals.max():.0f} s/mm², and {counted(int(mask.sum()), 'voxel')} in the mask."
    )
    change = f"{np.ptp(check.level):.1%}"
    figures = [
        (str(len(notes)), "warning" + ("s" if len(notes) != 1 else "")),
        (f"{snr:.0f}" if np.isfinite(snr) else "unknown", "SNR at b=0"),
        (
            change if np.ptp(check.level) > 1e-9 else "unknown",
            "drift of the b=0 signal",
        ),
        (str(left_out.sum()), "slices left out"),
    ]
    if (share := results["quality"]["outlier_share"]) is not None:
        figures.append((f"{share:.2%}", "of the samples left out"))
    warnings = [html.tag("p", note, kind="warning") for note in notes]
    return html.page(
        f"Fit by {title}",
        html.tag("p", lead),
        html.cards(figures),
        html.section("Warnings", *warnings) if warnings else "",
        html.section(
            "Maps",
            html.png(picture, "One slice of each of the main maps"),
            _more_of(maps, fit, scan),
            _bounds(results.get("on_bound")),
        ),
        html.section("Fibre directions", _fibres(scan)),
        html.section("Signal", _signal(scan, check)),
        html.section("Residuals", _residuals(scan, check.slice_ratios, left_out)),
        html.section(
            "Noise and flags",
            noise_section(scan, results["quality"]),
            _voxels(fit, scan, scan.noise.sigma * scan.noise.known),
        ),
        html.section(
            "Methods, for a paper", html.tag("p", methods_paragraph(fit, scan))
        ),
        closing(options, cites),
    )


def _more_of(maps: Mapping[str, np.ndarray], fit: Any, scan: Scan) -> Html:
    """Several slices of the map that noise harms most, and histograms."""
    main = [name for name in _MAIN if name in maps]
    if not main:
        return Html()
    tissue = scan.mask & (fit.status & NO_TISSUE == 0)
    parts = []
    if min(scan.mask.shape) > 1:
        figure = plot_maps(
            {main[0]: maps[main[0]]}, scan.mask, affine=scan.affine, n_slices=6
        )
        parts.append(
            html.picture(figure, "Several slices", "Slices on one colour scale.")
        )
    figure = plot_histograms({name: maps[name][tissue] for name in main[:3]})
    caption = "The voxels that hold tissue, but for the most extreme."
    return html.join(*parts, html.picture(figure, "Histograms of the maps", caption))


def _fibres(scan: Scan) -> Html:
    axes = "FSL's axes" if scan.bvec_axes == "fsl" else "the voxel axes"
    text = f"The vectors were taken to be in {axes}, since {scan._axes_reason}."
    if np.linalg.det(scan.affine[:3, :3]) < 0:
        text += " For this image, FSL's axes and the voxel axes are the same."
    caption = "The main eigenvectors, on FA. They should run along the bundles."
    figure = plot_fibres(scan)
    picture = html.picture(figure, "The main eigenvectors", caption) if figure else ""
    return html.join(html.tag("p", text), picture)


def _bounds(shares: Mapping[str, float] | None) -> str:
    if not shares:
        return ""
    text = f"In {shares['k_min']:.0%} of the voxels K is held at 0 along some axis"
    if "k_max" in shares:
        text += (
            f", and in {shares['k_max']:.0%} at its upper bound, 3 / (b_max D). That "
            "bound squeezes high kurtosis as b_max rises; --no_upper_bound drops it"
        )
    return html.aside(text + ".")


def _signal(scan: Scan, check: ScanCheck) -> Html:
    caption = (
        "Each dot is a volume's median over the tissue. The signal should fall with b, "
        "and the b=0 volumes should stay level."
    )
    if np.ptp(check.level) < 1e-9:
        caption += (
            " This scan has no b=0 volumes at different times, so a drift, or a step "
            "between two shells, can go unseen."
        )
    return html.picture(
        plot_signal(scan, check), "Signal against b, and through the scan", caption
    )


def _residuals(scan: Scan, ratios: np.ndarray, left_out: np.ndarray) -> Html:
    caption = (
        "The median, in each slice of each volume, by which the signal is above (red) "
        "or below (blue) an unconstrained fit at one level, without the dropouts. Grey "
        "has no tissue, or is a volume that was left out. All count from 0."
    )
    outliers, kept = scan.dropouts, scan.dropouts & ~left_out
    b = scan._scheme.nominal.b * 1000
    rows = [
        [
            str(scan.volumes[k]),
            f"{b[k]:.0f}",
            by_number("slice", np.flatnonzero(outliers[:, k])),
            f"{np.fmin.reduce(ratios[outliers[:, k], k]):.2f}",
            "no" if kept[:, k].any() else "yes",
        ]
        for k in np.flatnonzero(outliers.any(axis=0))
    ]
    head = ["Volume", "b (s/mm²)", "Outliers", "Lowest measured ÷ fitted", "Left out"]
    more = len(rows) - _MOST_LISTED
    return html.join(
        html.picture(
            plot_residuals(scan, ratios, left_out),
            "Residuals by slice and volume",
            caption,
        ),
        html.table(head, rows[:_MOST_LISTED]) if rows else "",
        html.aside(f"report.json lists {counted(more, 'more volume')}.")
        if more > 0
        else "",
    )


def _voxels(fit: Any, scan: Scan, sigma: np.ndarray) -> Html:
    mask, counts = scan.mask, count_flags(fit.status)
    images = {
        "noise level": sigma,
        "samples left out": fit.n_outliers,
        "flagged": (fit.status & ~np.uint16(_CORRECTED) > 0).astype(np.uint8),
    }
    cells = [
        cell
        for name, image in images.items()
        if image is not None and image.any()
        for cell in tiles(plot_maps({name: image}, mask, affine=scan.affine))
    ]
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
    flags = html.table(["Flag", "In status.nii.gz", "Voxels", "Meaning"], rows, "text")
    return html.join(
        html.picture_of(cells, "Noise and flags", "One slice.") if cells else "",
        flags if rows else html.tag("p", "No voxel is flagged."),
    )
