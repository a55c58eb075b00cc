"""All that comes before a fit."""

from dipy_design.core._findings import Finding
from dipy_design.preprocess.checks._check import ScanCheck, check_scan

__all__ = ["Finding", "ScanCheck", "check_scan"]
