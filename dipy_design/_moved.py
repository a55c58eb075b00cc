"""Where the modules that released pickles name have gone.

A pickle holds the module of each class and function in it. Add a row here whenever
one of those moves; ``tests/release`` opens what each release stored.
"""

import importlib
import sys
from functools import partial
from types import ModuleType
from typing import Any

_MODULES = {
    "design._direction_tests": "design.search._direction_tests",
    "design._evaluate": "design.evaluation._evaluate",
    "design._k_optimal": "design.search._k_optimal",
    "design._ordering": "design.search._ordering",
    "design._prior": "design.tissue._prior",
    "design._samples": "design.tissue._samples",
    "design._simulate": "design.evaluation._simulate",
    "io._tables": "io.tables._tables",
    "reconst._dki_fwe": "reconst.free_water._model",
    "reconst._dki_fwe_fit": "reconst.free_water._fit",
    "reconst._prior": "reconst.free_water._prior",
    "reconst._quality": "preprocess",
    "reconst._quality._check": "preprocess",
    "reconst._quality._finding": "preprocess",
    "viz._maps": "viz",
    "viz._precision": "viz",
    "viz._schemes": "viz",
    "viz._trade_off": "viz",
    **{
        f"workflows._{name}": "workflows"
        for name in (
            *("bids", "convert", "design", "evaluate", "kopt"),
            *("fit_dki_ais", "fit_dki_fwe", "fit_hot", "fit_qti"),
        )
    },
}
_CLASSES = {"Samples": "TissueSamples"}


def _find(module: str, name: str) -> Any:
    if name.startswith("__"):  # tools that look through every module import nothing
        raise AttributeError(name)
    found = importlib.import_module(f"dipy_design.{module}")
    return getattr(found, _CLASSES.get(name, name))


def keep_importable() -> None:
    """Let each old module answer with the names of its new one."""
    for old, new in _MODULES.items():
        module = sys.modules[f"dipy_design.{old}"] = ModuleType(f"dipy_design.{old}")
        vars(module)["__getattr__"] = partial(_find, new)
