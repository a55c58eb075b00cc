"""Gradient tables, and the status that every fit gives its voxels."""

from typing import TYPE_CHECKING

from dipy_design._lazy import lazy_names

if TYPE_CHECKING:
    from dipy_design.core._scheme import btensor_table
    from dipy_design.core._status import Status

__all__ = ["Status", "btensor_table"]
__getattr__ = lazy_names(__name__, {"Status": "_status", "btensor_table": "_scheme"})
