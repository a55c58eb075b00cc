"""Residuals, the noise level and the checks of a scan. It imports no model."""
