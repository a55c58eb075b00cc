"""A fit's maps as files, and the figures of its report.json."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from dipy_design.core._masked import Masked
from dipy_design.core._scan import ArrayOrFile, Scan, ScanVoxels
from dipy_design.core._scheme import S_PER_MM2
from dipy_design.core._status import NO_TISSUE, Status, count_flags
from dipy_design.core._threads import map_chunks
from dipy_design.core._validation import choice, whole
from dipy_design.io._files import PathLike, write_files
from dipy_design.io._outputs import REPORT, staged, write_report
from dipy_design.io._text import encode, spell
from dipy_design.io._tsv import as_tsv
from dipy_design.io.images._oriented import TENSOR_FORMATS, for_their_readers
from dipy_design.io.images._pam import PAM_FILE, PEAK_FILES, peak_maps, save_peaks
from dipy_design.io.images._scans import DENOISED_MARK
from dipy_design.io.images._writing import save_map
from dipy_design.io.tables._tables import write_table
from dipy_design.preprocess._robust import spread
from dipy_design.reconst._base import check_fit_of
from dipy_design.reconst._fit import Fit
from dipy_design.reconst._maps import Map, chosen_maps, compute_maps, map_names, maps_of
from dipy_design.reconst._regions import as_labels, statistics

#: From a file's usual name, such as ``fa.nii.gz``, to the path at which to write it.
Place = Callable[[str], Path]
_MARKS = {"denoised": DENOISED_MARK}
REGIONS = "regions.tsv"
_SUMMARISED = ("md", "fa", "mk", "msd", "msk", "ufa", "f")


def save_maps(
    fit: Fit,
    scan: Scan,
    out_dir: PathLike | Place,
    *,
    save_metrics: Sequence[str] | None = None,
    regions: ArrayOrFile | None = None,
    tensor_format: str = "dipy",
    force: bool = False,
    te: float | None = None,
    t2_tissue: float = 69.0,
    t2_water: float = 1250.0,
    npeaks: int = 5,
    extract_pam_values: bool = False,
    num_threads: int | None = None,
) -> dict[str, Any]:
    """Write a fit command's maps and status, and the figures of its report.json.

    Maps are in mm²/s, hold no NaN, and are 0 outside the mask. Either every file is
    written, or none.

    Parameters
    ----------
    fit : ReconstFit
        Of `scan`, by one of the models in :mod:`dipy_design.reconst`.
    scan : Scan
        With three axes of space, and its table in s/mm².
    out_dir : path or callable
        The folder. Or a function from each file's usual name to its path; the maps
        are then written straight there, and the report is only returned.
    save_metrics : sequence of str, optional
        The maps, by the command's names; "default" stands for its usual ones.
    regions : path or array_like (X, Y, Z) of int, optional
        Labels, for a table of :func:`~dipy_design.reconst.region_statistics` of the
        maps that are written, in regions.tsv.
    tensor_format : {"dipy", "mrtrix"}, optional
        D and W in DIPY's order and the table's axes, or in MRtrix3's order and the
        scanner's axes.
    force : bool, optional
        Replace the files of an earlier call.
    te, t2_tissue, t2_water : float, optional
        In ms. With `te`, a fit of free water has a map of its volume fraction.
    npeaks, extract_pam_values : optional
        The axes of the tensor in the PAM file, of at most 3; and whether to write its
        arrays as images too.
    num_threads : int, optional
        By default, the model's.

    Returns
    -------
    dict
        The figures of the report.
    """
    _check(fit, scan)
    scan = fit._as_fitted(scan)
    available = maps_of(fit.model, te=te, t2_tissue=t2_tissue, t2_water=t2_water)
    maps = chosen_maps(map_names(save_metrics, available), available)
    if extract_pam_values and "pam" not in available:
        raise ValueError("`extract_pam_values` needs the tensors of AisDkiModel")
    tensor_format = choice("tensor_format", tensor_format, TENSOR_FORMATS)
    labels = None if regions is None else as_labels(scan, regions)
    names = file_names(maps, extract_pam_values, labels is not None)
    count = max(whole("npeaks", npeaks), 1)
    threads = fit.model._threads(num_threads)

    def write(place: Place) -> dict[str, Any]:
        peaks = {name: place(name) for name in (PAM_FILE, *PEAK_FILES) if name in names}
        written = [one for name, one in maps.items() if name != "pam"] + _records(fit)
        needed = {one.stem: one for one in (*written, *peak_maps(scan) * bool(peaks))}
        images = compute_maps(fit, scan, needed.values(), threads)
        images |= for_their_readers(images, scan, tensor_format)
        jobs = [
            partial(save_map, place(f"{x}.nii.gz"), images[x], scan, _MARKS.get(x, b""))
            for x in sorted(
                (one.stem for one in written), key=lambda x: -images[x].values.size
            )
        ]
        if peaks:
            jobs.insert(0, partial(save_peaks, peaks, images, count, scan))
        map_chunks(lambda part: jobs[part.start](), len(jobs), 1, threads)
        if "denoised" in maps:  # volumes may have been joined, or left out
            write_table(scan.gtab, place("denoised.bval"))
        for finding in (x for x in scan.findings if x.kind == "axes"):
            vectors = np.inner(finding.figures["change"], scan._acquired_vectors)
            write_files({place("corrected.bvec"): encode(map(spell, vectors + 0.0))})
        if labels is not None:
            table = statistics(fit, scan, labels, maps, threads)
            rows = [{"label": label, **row} for label, row in table.items()]
            write_files({place(REGIONS): as_tsv([*rows[0]], rows, digits=6)})
        return _figures(fit, scan, images) | fit._figures(scan.mask, maps)

    if callable(out_dir):
        return write(out_dir)
    with staged(out_dir, force=force, expected=[REPORT, *names]) as folder:
        figures = write(folder.joinpath)
        write_report(folder, {"command": "dipy_design.io.save_maps", **figures})
    return figures


def file_names(
    maps: Mapping[str, Map], extract_pam_values: bool, regions: bool
) -> list[str]:
    """The usual names of the files that `save_maps` writes, whatever the scan."""
    names = [PAM_FILE if k == "pam" else f"{x.stem}.nii.gz" for k, x in maps.items()]
    names += ["denoised.bval", "denoised.bvec"] * ("denoised" in maps)
    names += [REGIONS] * regions
    return ["status.nii.gz", *names, *PEAK_FILES * extract_pam_values]


def _check(fit: Fit, scan: Scan) -> None:
    check_fit_of(fit, scan)
    if len(fit.shape) != 3:
        raise ValueError(f"maps need three axes of space, not the shape {fit.shape}")
    if fit.model._scheme.unit != S_PER_MM2:
        raise ValueError("maps are saved in mm²/s, so give the table in s/mm²")
    if np.all(fit.status[fit._as_fitted(scan).mask] & Status.FAILED.value):
        raise ValueError("no voxel in the mask could be fitted")


def _records(fit: Fit) -> list[Map]:
    """The status, and the maps of what was corrected voxel by voxel."""
    names = "status", "n_outliers", "b0_factors"
    return [Map(x, attrgetter(x)) for x in names if getattr(fit, x) is not None]


def _figures(fit: Fit, scan: Scan, images: Mapping[str, Masked]) -> dict[str, Any]:
    status = images["status"].values
    tissue = status & NO_TISSUE == 0
    return {
        "n_volumes": len(scan.volumes),
        "voxels": {"in_mask": len(status), **count_flags(status)},
        "bvec_axes": scan.bvec_axes,
        "bvec_axes_reason": scan._axes_reason,
        "medians": {
            name: float(np.median(np.nan_to_num(images[name].values[tissue])))
            for name in _SUMMARISED
            if name in images and tissue.any()
        },
        "quality": _quality(fit, scan) if scan.check else {},
    }


def _removed(scan: Scan) -> float:
    """The median voxel's root mean square of what the denoiser removed."""
    pairs = [ScanVoxels(one, c_order=True) for one in (scan._noisy, scan)]
    some = spread(np.arange(len(pairs[0])), 2000)
    removed = np.subtract(*(voxels.samples(some).values for voxels in pairs))
    squares = np.nansum(removed**2, axis=1) / np.maximum(np.isfinite(removed).sum(1), 1)
    return float(np.sqrt(np.median(squares)))


def _quality(fit: Fit, scan: Scan) -> dict[str, Any]:
    assert scan.check and scan.noise

    def listed(slices: np.ndarray) -> list[dict[str, int]]:
        pairs = np.argwhere(slices.T)
        return [{"volume": int(scan.volumes[v]), "slice": int(k)} for v, k in pairs]

    left_out, counts, noise = scan.slices_left_out, fit.n_outliers, scan.noise
    n_samples = scan.mask.sum() * len(scan.volumes)
    return {
        "snr": noise.snr,
        "sigma": float(np.median(noise.sigma[scan.mask])) if noise.known else None,
        "shells": [
            {
                "b": shell.b / S_PER_MM2,
                "b_delta": shell.b_delta,
                "volumes": len(shell.volumes),
                "snr": noise.snr * float(np.median(scan.check.signal[shell.volumes])),
            }
            for shell in scan._scheme.shells()
        ],
        "n_coils": noise.n_coils,
        "already_denoised": noise.already_denoised,
        "floor_removed": scan.floor_removed,
        "removed": _removed(scan) if scan.denoised else None,
        "level_change": float(np.ptp(scan.check.level)),
        "level": scan.drift,
        "volumes_left_out": np.setdiff1d(
            range(scan._n_acquired), scan.volumes[scan._used]
        ),
        "slice_axis": scan.slice_axis,
        "slices_left_out": listed(left_out),
        "slices_kept": listed(scan.dropouts & ~left_out),
        "outlier_share": None if counts is None else counts.sum() / n_samples,
        "findings": [finding.kind for finding in scan.findings],
    }
