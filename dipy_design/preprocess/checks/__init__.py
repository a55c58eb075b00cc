"""The checks of a scan: one file for each kind of fault."""
