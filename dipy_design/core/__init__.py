"""Gradient tables, and the status that every fit gives its voxels."""

from dipy_design.core._scheme import btensor_table
from dipy_design.core._status import Status

__all__ = ["Status", "btensor_table"]
