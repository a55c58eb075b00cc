"""The checks of a scan in a command: their options, and what is done about each."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np

from dipy_design import reconst
from dipy_design.core._samples import Corrected
from dipy_design.core._scheme import Scheme
from dipy_design.core._status import Status
from dipy_design.core._validation import choice
from dipy_design.core._words import counted
from dipy_design.io._text import MAX_VOLUMES
from dipy_design.io.images._scans import Scan
from dipy_design.io.images._sidecars import read_eddy_outliers
from dipy_design.preprocess._dropouts import dispensable, dropouts, slice_weights
from dipy_design.preprocess.checks._drift import REMOVE
from dipy_design.reconst._base import OUTLIERS
from dipy_design.workflows._flow import logger
from dipy_design.workflows._options import KEEP_B, File, Options


@dataclass(kw_only=True)
class ScanOptions(Options):
    """How a scan is read and checked."""

    outliers: Annotated[
        str,
        "slices leaves out each slice of a volume that has dropped out; voxels also "
        "each sample that the rest of its voxel contradicts; none keeps all.",
    ] = "slices"
    eddy_outliers: Annotated[
        File | None, "FSL eddy's .eddy_outlier_map, whose slices are left out too."
    ] = None
    exclude: Annotated[
        Sequence[int | str] | None,
        "Volumes to leave out, counting from 0, such as 3 10-12.",
    ] = None
    level: Annotated[
        bool, "Remove drift and steps of the signal level, by the b=0 volumes."
    ] = False
    keep_b: Annotated[bool, KEEP_B] = False
    no_checks: Annotated[bool, "Fit a scan that the checks refuse, with a warning."] = (
        False
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self.outliers = choice("outliers", self.outliers or "none", OUTLIERS)
        self.excluded()

    def excluded(self) -> list[int]:
        """The volumes that `exclude` lists."""
        volumes: list[int] = []
        for word in " ".join(map(str, self.exclude or ())).replace(",", " ").split():
            match = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", word)
            first, last = (
                (int(match[1]), int(match[2] or match[1])) if match else (1, 0)
            )
            if not first <= last < MAX_VOLUMES:
                raise ValueError(
                    f"--exclude takes volumes, counting from 0, and ranges such as "
                    f"10-12, not {word!r}"
                )
            volumes += range(first, last + 1)
        return volumes


class Checked(NamedTuple):
    """A scan that has been checked, and how it is to be fitted."""

    scan: Scan
    check: "reconst.ScanCheck"
    #: What to give ``model.fit``.
    data: Any
    weights: np.ndarray | None
    #: The checks' flags, for the status map.
    status: np.ndarray
    #: The outliers (n_slices, N) that are left out, and those that the fit still uses.
    left_out: np.ndarray
    kept: np.ndarray
    #: Maps of what was mended voxel by voxel, by their files' stems.
    images: Mapping[str, np.ndarray] = {}
    #: The gradient nonlinearity (X, Y, Z, 9).
    grad_dev: np.ndarray | None = None

    @property
    def levelled(self) -> bool:
        return isinstance(self.data, Corrected) and self.data.level is not None

    def figures(self) -> dict[str, Any]:
        """The scan's quality, for report.json."""
        check, numbers = self.check, self.scan.volumes

        def listed(outliers: np.ndarray) -> list[dict[str, int]]:
            return [
                {"volume": int(numbers[volume]), "slice": int(k)}
                for volume, k in np.argwhere(outliers.T)
            ]

        counts = self.images.get("n_outliers")
        n_samples = self.scan.mask.sum() * len(numbers)
        return {
            "snr": check.snr,
            "sigma": float(np.median(check.sigma[self.scan.mask])) or None,
            "level_change": float(np.ptp(check.level)),
            "level": check.level if self.levelled else None,
            "volumes_left_out": np.setdiff1d(range(self.scan.n_stored), numbers),
            "slice_axis": self.scan.slice_axis,
            "slices_left_out": listed(self.left_out),
            "slices_kept": listed(self.kept),
            "outlier_share": None if counts is None else counts.sum() / n_samples,
            "findings": [finding.kind for finding in check.findings],
        }


def examine(
    scan: Scan,
    options: ScanOptions,
    require: Callable[[Scheme], object],
    *,
    kurtosis: bool,
    eddy_file: File | None,
    num_threads: int | None = None,
) -> Checked:
    """Check a scan; refuse it, or warn of each fault that the options do not mend.

    `require` raises a ValueError for a table that does not determine the model.
    """
    eddy = None
    if eddy_file is not None:  # eddy knows only the third axis
        scan = scan._replace(slice_axis=2)
        eddy = read_eddy_outliers(eddy_file, scan.n_stored, scan.mask.shape[2])
    check = reconst.check_scan(
        scan.data,
        scan.gtab,
        scan.mask,
        kurtosis=kurtosis,
        echo_times=scan.echo_times,
        slice_axis=scan.slice_axis,
        volumes=scan.volumes,
        num_threads=num_threads,
    )
    for finding in check.findings:
        if finding.fatal and not options.no_checks:
            raise ValueError(f"{finding} (--no_checks fits it all the same)")
        mended = options.level and finding.cure == REMOVE
        if finding.kind != "dropouts" and not mended:
            warnings.warn(str(finding), stacklevel=1)

    known = np.zeros_like(check.outliers) if eddy is None else eddy[:, scan.volumes]
    wanted = known | (check.outliers & (options.outliers != "none"))
    left_out = dispensable(
        wanted, check.slice_ratios, Scheme.from_gtab(scan.gtab), require
    )
    kept = (known | check.outliers) & ~left_out
    _report_outliers(left_out, kept, wanted, known, scan.volumes)
    status = check.status.copy()
    spoilt = ~slice_weights(kept, scan.slice_axis).all(axis=-1)
    status[scan.mask & spoilt] |= Status.OUTLIERS_KEPT.value
    weights = slice_weights(left_out, scan.slice_axis) if left_out.any() else None
    data = _levelled(scan.data, check.level) if options.level else scan.data
    return Checked(scan, check, data, weights, status, left_out, kept)


def _report_outliers(
    left_out: np.ndarray,
    kept: np.ndarray,
    wanted: np.ndarray,
    known: np.ndarray,
    numbers: np.ndarray,
) -> None:
    if count := int(np.sum(left_out & known)):
        logger.info("Left out %s that eddy marked", counted(count, "slice"))
    for outliers, outcome in (
        (left_out & ~known, "the fit leaves them out, unless --outliers is none"),
        (
            kept & wanted,
            "the model cannot do without them, so their slices are flagged",
        ),
        (
            kept & ~wanted,
            "their slices are flagged, and --outliers slices leaves them out",
        ),
    ):
        if outliers.any():
            warnings.warn(
                f"{dropouts(outliers, numbers).fact}; {outcome}", stacklevel=1
            )


def _levelled(data: np.ndarray, level: np.ndarray) -> np.ndarray | Corrected:
    if np.ptp(level) < 1e-9:
        message = (
            "--level has no effect without b=0 volumes at different times of the scan"
        )
        warnings.warn(message, stacklevel=1)
        return data
    logger.info("Removed a change of %.1f%% in the signal level", 100 * np.ptp(level))
    return Corrected(data, level)
