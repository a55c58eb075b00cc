"""Where the modules that released pickles name have gone.

A pickle holds the module of each class and function in it. Add a row here whenever
one of those moves; ``tests/release`` opens what each release stored.
"""

import importlib
import sys
from functools import partial
from types import ModuleType
from typing import Any

#: A package and where to look now: its old modules, each without its underscore.
_MODULES = {
    ("design", "design"): "direction_tests evaluate k_optimal ordering prior simulate",
    ("design", "design.tissue._samples"): "samples",
    ("io", "io"): "tables",
    ("reconst", "reconst"): "dki_fwe dki_fwe_fit prior",
    ("reconst", "preprocess"): "quality quality._check quality._finding",
    ("viz", "viz"): "maps precision schemes trade_off",
    ("workflows", "workflows"): "bids convert design evaluate kopt fit_dki_ais "
    "fit_dki_fwe fit_hot fit_qti",
}
_CLASSES = {"Samples": "TissueSamples"}


def _find(module: str, name: str) -> Any:
    if name.startswith("__"):  # tools that look through every module import nothing
        raise AttributeError(name)
    found = importlib.import_module(f"dipy_design.{module}")
    return getattr(found, _CLASSES.get(name, name))


def keep_importable() -> None:
    """Let each old module answer with the names of its new one."""
    for (package, new), modules in _MODULES.items():
        for name in (f"dipy_design.{package}._{old}" for old in modules.split()):
            sys.modules[name] = ModuleType(name)
            vars(sys.modules[name])["__getattr__"] = partial(_find, new)
