"""Scans and maps as NIfTI files, with the files that come with them."""
