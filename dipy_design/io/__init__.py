"""Gradient tables in the formats of scanners and other tools."""

from typing import TYPE_CHECKING

from dipy_design._lazy import lazy_names

if TYPE_CHECKING:
    from dipy_design.io.tables._tables import read_table, write_table

__all__ = ["read_table", "write_table"]
__getattr__ = lazy_names(
    __name__, {"read_table": "tables._tables", "write_table": "tables._tables"}
)
