"""The step that settles the axes of a scan's table, and checks them."""

from dataclasses import replace

import numpy as np

from dipy_design.core._axes import BVEC_AXES, to_voxel_axes
from dipy_design.core._messages import logger
from dipy_design.core._scan import Scan
from dipy_design.core._threads import serial_blas
from dipy_design.core._validation import choice
from dipy_design.preprocess.checks._anatomy import axes_finding, judge_axes
from dipy_design.preprocess.checks._check import run_checks


@serial_blas()
def check_axes(
    scan: Scan, *, bvec_axes: str = "auto", num_threads: int | None = None
) -> Scan:
    """Compare the table's axes with the anatomy.

    The new scan has its `bvec_axes`, and a finding if they are clearly mirrored or
    swapped. A scan that was given no affine has no anatomy to go by.

    Parameters
    ----------
    scan, bvec_axes, num_threads
        As in :func:`prepare`. The scan is checked first, unless it has been.
    """
    scan = with_axes(scan, bvec_axes)
    scan = scan if scan.check else run_checks(scan, num_threads=num_threads)
    check = scan.check
    assert check
    findings = [x for x in scan.findings if x.kind != "axes"]
    misleading = any(x.fatal or x.kind == "directions" for x in findings)
    if misleading or scan._axes_reason == Scan._axes_reason:
        return scan
    changes, confirmed = judge_axes(scan._with(slices_left_out=scan.dropouts))
    ambiguous = to_voxel_axes(scan.affine, "fsl")[0] < 0
    if scan._axes_open and ambiguous and np.array_equal(changes, [np.diag([-1, 1, 1])]):
        other = "fsl" if scan.bvec_axes == "voxel" else "voxel"
        logger.info("The anatomy shows that the vectors are in %s axes", other)
        scan = scan._with(bvec_axes=other, _axes_reason="the anatomy clearly shows it")
    elif len(changes):
        findings.append(axes_finding(changes))
    elif confirmed and scan._axes_open and "anatomy" not in scan._axes_reason:
        scan = scan._with(_axes_reason=f"{scan._axes_reason}, and the anatomy agrees")
    return scan._with(check=replace(check, findings=findings))


def with_axes(scan: Scan, bvec_axes: str) -> Scan:
    """`scan` with a user's `bvec_axes`, unless that is auto."""
    if (axes := choice("bvec_axes", bvec_axes, BVEC_AXES)) == "auto":
        return scan
    return scan._with(bvec_axes=axes, _axes_reason="they were given", _axes_open=False)
