"""Gradient tables: one file for each format."""
