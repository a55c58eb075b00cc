"""All that comes before a fit: `prepare`, and each of its steps as a function."""

from dipy_design.core._findings import Finding, ScanCheck
from dipy_design.core._noise import NoiseModel
from dipy_design.core._scan import Scan
from dipy_design.preprocess._axes import check_axes
from dipy_design.preprocess._dark_repair import repair_dark_voxels
from dipy_design.preprocess._outliers import leave_out_outliers
from dipy_design.preprocess._prepare import prepare
from dipy_design.preprocess._restore import denoise, describe_noise, remove_floor
from dipy_design.preprocess._steps import (
    add_grad_dev,
    correct_drift,
    leave_out_dropouts,
    leave_out_eddy_outliers,
    select_volumes,
)
from dipy_design.preprocess.checks._check import check_scan, estimate_noise, run_checks

__all__ = [
    "Finding",
    "NoiseModel",
    "Scan",
    "ScanCheck",
    "add_grad_dev",
    "check_axes",
    "check_scan",
    "correct_drift",
    "denoise",
    "describe_noise",
    "estimate_noise",
    "leave_out_dropouts",
    "leave_out_eddy_outliers",
    "leave_out_outliers",
    "prepare",
    "remove_floor",
    "repair_dark_voxels",
    "run_checks",
    "select_volumes",
]
