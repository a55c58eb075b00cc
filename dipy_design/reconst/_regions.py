"""The mean, median and standard error of a fit's maps in the regions of an image."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dipy_design.core._scan import ArrayOrFile, Scan
from dipy_design.core._status import NO_TISSUE
from dipy_design.core._threads import progress_bar
from dipy_design.preprocess import estimate_noise
from dipy_design.preprocess._steps import of_file
from dipy_design.reconst._base import check_fit_of
from dipy_design.reconst._fit import Fit
from dipy_design.reconst._maps import Map, chosen_maps, compute_maps, map_names, maps_of

#: There are enough simulated repeats for this many fitted voxels, within these limits.
_VOXELS, _REPEATS = 1_000_000, (12, 40)
#: These say how a voxel was fitted, and so have no error of their own.
_OF_THE_FIT = ("sigma", "r_hat", "condition", "p_value")


def region_statistics(
    fit: Fit,
    scan: Scan,
    labels: ArrayOrFile,
    metrics: Sequence[str] | None = None,
    *,
    num_threads: int | None = None,
) -> dict[int, dict[str, float]]:
    """The mean, the median and the mean's standard error of maps, in each region.

    The standard error is the scatter that thermal noise would give the mean in repeats
    of the scan. It comes from 12 to 40 simulated repeats, each denoised and fitted as
    the scan was, so it allows for voxels whose noise is correlated, and is itself
    uncertain by 10% to 20%. It leaves out motion, pulsation and any bias.

    Parameters
    ----------
    fit : ReconstFit
        Of `scan`, by one of the models in :mod:`dipy_design.reconst`.
    scan : Scan
        As it was prepared for the fit.
    labels : path or array_like (...) of int
        Each number above 0 is a region. Voxels count if they are in the mask, and not
        flagged FAILED, NOISE, NOT_MAGNITUDE or MOSTLY_WATER.
    metrics : sequence of str, optional
        Maps, as `save_metrics` names them; by default the usual ones. Those that have
        more than one value in a voxel are passed over.
    num_threads : int, optional
        By default, the model's.

    Returns
    -------
    dict of dict
        By label: the number of "voxels", and for each map such as mk, "mk_mean",
        "mk_median" and "mk_se", in the map's unit. The last is NaN if the scan's noise
        level is unknown.
    """
    check_fit_of(fit, scan)
    available = maps_of(fit.model)
    maps = chosen_maps(map_names(metrics, available), available)
    threads = fit.model._threads(num_threads)
    return statistics(fit, fit._as_fitted(scan), as_labels(scan, labels), maps, threads)


def as_labels(scan: Scan, labels: ArrayOrFile) -> np.ndarray:
    """A user's `labels`, checked."""
    values, name = scan._read("labels", labels), of_file(labels)
    if values.shape != scan.mask.shape:
        raise ValueError(
            f"{name}the labels have shape {values.shape}, not {scan.mask.shape}"
        )
    inside = values[scan.mask]
    if values.dtype.kind not in "biuf" or not np.all(
        np.isfinite(inside) & (inside == np.round(1.0 * inside))
    ):
        raise ValueError(f"{name}the labels must be whole numbers")
    if not np.any(inside > 0):
        raise ValueError(f"{name}no label above 0 is in the mask; check their space")
    return np.where(scan.mask, values, 0).astype(np.int64)


def statistics(
    fit: Fit, scan: Scan, labels: np.ndarray, maps: Mapping[str, Map], threads: int
) -> dict[int, dict[str, float]]:
    """`region_statistics` of `as_labels`, for the `scan` as it was fitted."""
    found = np.unique(labels[scan.mask & (labels > 0)])
    used = scan.mask & (labels > 0) & (fit.status & NO_TISSUE == 0)
    table: dict[int, dict[str, float]] = {int(x): {"voxels": 0} for x in found}
    if not used.any():
        return table
    inside, names = scan._with(mask=used), labels.T[used.T]
    order = np.argsort(names, kind="stable")
    present, starts, counts = np.unique(
        names[order], return_index=True, return_counts=True
    )

    def values_of(fit: Fit, maps: list[Map]) -> dict[str, np.ndarray]:
        images = compute_maps(fit, inside, maps, threads)
        return {
            stem: np.nan_to_num(image.values[order], posinf=0, neginf=0).astype(float)
            for stem, image in images.items()
            if image.values.ndim == 1
        }

    def means(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts) / counts

    own = values_of(fit, [one for one in maps.values() if one.stem != "denoised"])
    moving = [
        one
        for one in maps.values()
        if one.stem in own
        and not (one.stem in _OF_THE_FIT or one.stem.endswith("_std"))
    ]
    repeats: dict[str, Any] = {one.stem: [] for one in moving}
    scan = scan if scan.noise else estimate_noise(scan, num_threads=threads)
    if moving and scan.noise and scan.noise.known:
        count = int(np.clip(_VOXELS // scan.mask.sum(), *_REPEATS))
        with progress_bar(count, "standard errors") as bar:
            for again in fit._refits(scan, count, threads, True):
                for stem, values in values_of(again, moving).items():
                    repeats[stem].append(means(values))
                bar.update()

    columns = {"voxels": counts}
    for stem, values in own.items():
        columns[f"{stem}_mean"] = means(values)
        columns[f"{stem}_median"] = np.array(
            [*map(np.median, np.split(values, starts[1:]))]
        )
        columns[f"{stem}_se"] = (
            np.std(repeats[stem], axis=0, ddof=1)
            if repeats.get(stem)
            else np.full(len(counts), np.nan)
        )
    for label in table:
        table[label] = {**dict.fromkeys(columns, np.nan), "voxels": 0}
    for k, label in enumerate(present):
        table[int(label)] = {name: x[k].item() for name, x in columns.items()}
    return table
