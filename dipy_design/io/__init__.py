"""Scans and their maps, and gradient tables in the formats of scanners and tools."""

# ruff: noqa: F401
from typing import TYPE_CHECKING

from dipy_design._lazy import lazy_names

if TYPE_CHECKING:
    from dipy_design.io._save_maps import save_maps
    from dipy_design.io.images._scans import load_scan
    from dipy_design.io.tables._tables import read_table, write_table

_MODULES = {
    "load_scan": "images._scans",
    "read_table": "tables._tables",
    "save_maps": "_save_maps",
    "write_table": "tables._tables",
}
__all__ = list(_MODULES)
__getattr__ = lazy_names(__name__, _MODULES)
