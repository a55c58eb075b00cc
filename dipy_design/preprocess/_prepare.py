"""From a scan as it was read to one that is ready to fit."""

import warnings

from dipy_design.core._scan import ArrayOrFile, Scan
from dipy_design.core._validation import choice
from dipy_design.preprocess import _restore as restore
from dipy_design.preprocess import _steps as steps
from dipy_design.preprocess._axes import check_axes
from dipy_design.preprocess._dark_repair import repair_dark_voxels
from dipy_design.preprocess._outliers import leave_out_outliers
from dipy_design.preprocess.checks._check import run_checks
from dipy_design.preprocess.checks._slices import dropout_finding

OUTLIERS = ("none", "slices", "voxels")


def prepare(
    scan: Scan,
    *,
    b_max: float | None = None,
    exclude: steps.VolumeList | None = None,
    grad_dev: ArrayOrFile | None = None,
    eddy_outliers: ArrayOrFile | None = None,
    noise_map: float | ArrayOrFile | None = None,
    n_coils: int | None = None,
    bvec_axes: str = "auto",
    no_checks: bool = False,
    level: bool = False,
    outliers: str | None = "slices",
    denoise: bool = False,
    rician: bool = False,
    repair_dark: bool = False,
    kurtosis: bool = True,
    num_threads: int | None = None,
) -> Scan:
    """Check a scan and correct it, as the fit commands do with the same flags.

    It warns of each finding that the arguments do not cure.

    Parameters
    ----------
    scan : Scan
        From :func:`dipy_design.io.load_scan`, or made from arrays.
    b_max : float, optional
        Leave out the volumes above this b, in s/mm².
    exclude : sequence of int or str, optional
        Leave out these volumes, counting from 0, such as ``[3, "10-12"]``.
    grad_dev : path or array_like (..., 9), optional
        Gradient nonlinearity: each voxel's matrix L, column by column, as in HCP's
        file. There the table's vector g acts as ``(I + L) g``.
    eddy_outliers : path or array_like (n_volumes, n_slices), optional
        FSL eddy's ``.eddy_outlier_map``, whose slices are left out.
    noise_map : float, path or array_like (...), optional
        The noise level of the raw scan, in the data's unit. A scan that has been
        denoised needs it; of any other, the residuals tell it.
    n_coils : int, optional
        The image is the root sum of squares of this many channels. More than one
        implies `rician`.
    bvec_axes : {"auto", "fsl", "voxel"}, optional
        The axes of the table's vectors; see :class:`Scan`. "auto" keeps the scan's,
        unless the anatomy clearly shows the other.
    no_checks : bool, optional
        Only warn of a finding that would refuse the scan.
    level : bool, optional
        Remove signal drift and steps, by the b=0 volumes.
    outliers : {"slices", "voxels", "none"}, optional
        "slices" leaves out each slice of a volume that has dropped out. "voxels" also
        leaves out each sample that the rest of its voxel contradicts.
    denoise : bool, optional
        Denoise the voxels in the mask, and remove their noise floor.
    rician : bool, optional
        Remove the noise floor alone. Real-valued data have none, and are left alone.
    repair_dark : bool, optional
        Scale the b=0 samples where ringing makes MK far too low.
    kurtosis : bool, optional
        Whether kurtosis or QTI will be fitted, which need a higher b than a tensor
        does. It changes the findings alone.
    num_threads : int, optional
        By default, all cores.

    Returns
    -------
    Scan
        Build the model with its `gtab`, and give it to ``model.fit``.

    Raises
    ------
    ValueError
        For a finding that makes every map meaningless, such as another scan's table.
    """
    if not isinstance(scan, Scan):
        raise TypeError(f"expected a Scan, not {type(scan).__name__}")
    outliers = choice("outliers", outliers or "none", OUTLIERS)
    denoise, rician = denoise or scan.denoised, rician or scan.floor_removed
    scan = steps.select_volumes(scan._noisy, b_max=b_max, exclude=exclude)
    if grad_dev is not None:
        scan = steps.add_grad_dev(scan, grad_dev)
    if eddy_outliers is not None:
        scan = steps.leave_out_eddy_outliers(scan, eddy_outliers)
    scan = restore.describe_noise(
        scan, noise_map=noise_map, n_coils=n_coils, num_threads=num_threads
    )
    scan = run_checks(scan, kurtosis=kurtosis, num_threads=num_threads)
    scan = check_axes(scan, bvec_axes=bvec_axes)
    for finding in scan.findings:
        if finding.fatal and not no_checks:
            raise ValueError(f"{finding} (`no_checks=True` fits it all the same)")
        if finding.kind != "dropouts" and not (level and "level" in finding.arguments):
            warnings.warn(str(finding), stacklevel=2)
    _warn_of_dropouts(scan, kept=outliers == "none")
    if outliers == "none":  # the checks have left out the samples near 0
        scan = scan._with(_lost=None)
    if level:
        scan = steps.correct_drift(scan)
    if outliers != "none":
        scan = steps.leave_out_dropouts(scan)
    if outliers == "voxels":
        scan = leave_out_outliers(scan, num_threads=num_threads)
    if denoise:
        scan = restore.denoise(scan, num_threads=num_threads)
    if rician or scan._n_coils > 1:
        scan = restore.remove_floor(scan, num_threads=num_threads)
    if repair_dark:
        scan = repair_dark_voxels(scan, num_threads=num_threads)
    return scan


def _warn_of_dropouts(scan: Scan, kept: bool) -> None:
    """Of those that eddy has not marked already."""
    if (found := scan.dropouts & ~scan.slices_left_out).any():
        finding = dropout_finding(found, scan.volumes)
        outcome = 'the fit leaves them out if it can, unless `outliers="none"`'
        if kept:
            outcome = f"their slices are flagged, and {finding.cure}"
        warnings.warn(f"{finding.fact}; {outcome}", stacklevel=3)
