"""Compiled kernels, from the widest build that this processor runs.

``DIPY_DESIGN_SIMD=portable`` (or ``avx2``, ``avx512``) forces one build.
"""

import importlib
import importlib.util
import os

if importlib.util.find_spec(f"{__name__}.cpu") is None:
    raise ImportError(
        f"dipy_design was imported from {os.path.dirname(os.path.dirname(__file__))}, "
        "which has the source but no compiled kernels; start Python in another folder, "
        "or install with 'pip install -e .'"
    )

from dipy_design._ext import cpu


def _choose_target() -> str:
    usable = [
        target
        for target in cpu.supported_targets()
        if importlib.util.find_spec(f"{__name__}.{target}.lanes")
    ]
    wanted = os.environ.get("DIPY_DESIGN_SIMD")
    if wanted and wanted not in usable:
        raise ImportError(
            f"DIPY_DESIGN_SIMD={wanted} cannot run here; use one of {', '.join(usable)}"
        )
    if not usable:
        raise ImportError("dipy_design has no kernels for this processor; reinstall it")
    return wanted or usable[0]


TARGET = _choose_target()
# Makes ``dipy_design._ext.wls`` resolve to ``<TARGET>/wls``.
__path__.append(os.path.join(os.path.dirname(__file__), TARGET))
