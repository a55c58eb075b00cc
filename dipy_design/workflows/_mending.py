"""What a command mends voxel by voxel, once, before it fits in chunks."""

import warnings
from typing import Any

import numpy as np

from dipy_design.core._status import STATUS
from dipy_design.core._threads import thread_count
from dipy_design.core._voxels import Voxels
from dipy_design.core._words import counted
from dipy_design.preprocess._dropouts import without_slices
from dipy_design.workflows._flow import logger
from dipy_design.workflows._scan_checks import Checked


def mend(
    checked: Checked,
    model: Any,
    *,
    outliers: str,
    repair_dark: bool = False,
    num_threads: int | None = None,
) -> Checked:
    """`checked` without its voxels' outliers, and with its dark voxels repaired."""
    if hasattr(model, "directions"):
        for unused, option in (
            (outliers == "voxels", "--outliers voxels leaves out only slices"),
            (repair_dark, "--repair_dark has no effect"),
        ):
            if unused:
                message = f"{option} in the directional fit, which has no tensors"
                warnings.warn(message, stacklevel=1)
        return checked
    if outliers != "voxels" and not repair_dark:
        return checked
    scan, threads = checked.scan, thread_count(num_threads)
    voxels = without_slices(
        Voxels(checked.data, scan.mask, len(scan.volumes)),
        checked.left_out,
        np.zeros_like(checked.kept),  # `checked.status` has their flags
        scan.slice_axis,
    )
    images = {}
    if outliers == "voxels":
        voxels = model._without_voxel_outliers(voxels, threads)
        images["n_outliers"] = voxels.data.n_outliers
        share = images["n_outliers"].sum() / (len(voxels) * len(scan.volumes))
        logger.info("Left out %.2f%% of the samples as outliers", 100 * share)
    if repair_dark:
        voxels = model._repaired(voxels, scan.slice_axis, threads)
        images["b0_factors"] = voxels.data.b0_factors * scan.mask
        count = int(np.sum(voxels.data.b0_factors != 1))
        logger.info("Repaired the b=0 samples of %s", counted(count, "voxel"))
    status = checked.status | np.asarray(voxels.data.flags, dtype=STATUS)
    return checked._replace(
        data=voxels.data, weights=None, status=status, images=images
    )
