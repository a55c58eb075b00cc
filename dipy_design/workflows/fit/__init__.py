"""The commands that fit a scan."""
