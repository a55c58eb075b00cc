"""Optimal diffusion MRI protocols, and fast fits of the data, for DIPY."""

import importlib
from types import ModuleType

from dipy_design._moved import keep_importable

__version__ = "0.1.0"

_SUBPACKAGES = (
    *("core", "design", "io", "preprocess"),
    *("reconst", "sims", "viz", "workflows"),
)
keep_importable()


def __getattr__(name: str) -> ModuleType:
    # Subpackages load on first use, so that a command pays only for its own.
    if name in _SUBPACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
