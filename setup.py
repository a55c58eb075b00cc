"""Build each kernel once for each instruction set; one is chosen at import.

Environment switches:

DIPY_DESIGN_CHECKS=1
    Turn Cython's bounds checks on.
DIPY_DESIGN_TARGETS=portable,avx2
    Build these instruction sets only. "scalar" is the one-lane build that MSVC makes
    of "portable"; other compilers make it on request, for the tests.
CC=clang-cl
    On Windows, compile with Clang, which has the vector types that MSVC lacks.
"""

import copy
import os
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCES = Path("cython_ext")
PACKAGE = "dipy_design._ext"
CHECKS = os.environ.get("DIPY_DESIGN_CHECKS") == "1"
PLATFORM = sysconfig.get_platform()
#: Python's own compiler on Windows is MSVC; MSYS2's Python has another platform.
WINDOWS = PLATFORM.startswith("win")
CLANG_CL = WINDOWS and Path(os.environ.get("CC", "")).stem.lower() == "clang-cl"
MSVC = WINDOWS and not CLANG_CL
#: GCC cannot align Windows' stack for AVX.
MINGW = PLATFORM.startswith("mingw")
GNU_FLAGS = ["-O3", "-g0", "-fno-wrapv", "-fno-math-errno", "-ffp-contract=fast"]
AVX2 = ["-mavx2", "-mfma"]
AVX512 = [*AVX2, "-mavx512f", "-mavx512dq"]


def spelled(flags: list[str]) -> list[str]:
    """GCC's `flags` for this platform's compiler."""
    if WINDOWS:
        return [f"/clang:{flag}" for flag in flags if CLANG_CL]
    return flags


FLAGS = spelled(GNU_FLAGS)


def instruction_sets() -> dict[str, list[str]]:
    targets: dict[str, list[str]] = {"portable": []}
    for name, flags in {"avx2": AVX2, "avx512": AVX512}.items():
        if PLATFORM.endswith("universal2"):  # the arm64 half never loads these
            targets[name] = [x for flag in flags for x in ("-Xarch_x86_64", flag)]
        elif ("x86_64" in PLATFORM or "amd64" in PLATFORM) and not (MSVC or MINGW):
            targets[name] = spelled(flags)
    wanted = os.environ.get("DIPY_DESIGN_TARGETS", ",".join(targets)).split(",")
    targets["scalar"] = ["-DDIPY_DESIGN_SCALAR"]
    return {name: flags for name, flags in targets.items() if name in wanted}


def extensions() -> list[Extension]:
    shared = f"{PACKAGE}._memoryviews"
    translated = cythonize(
        [
            Extension(
                f"{PACKAGE}.{path.stem}",
                [path.as_posix()],
                include_dirs=[str(SOURCES)],
                depends=[header.as_posix() for header in SOURCES.glob("*.h")],
                extra_compile_args=FLAGS,
            )
            for path in sorted(SOURCES.glob("*.pyx"))
        ]
        + [Extension(shared, ["_memoryviews.c"], extra_compile_args=FLAGS)],
        build_dir="build/checked" if CHECKS else "build/release",
        include_path=[str(SOURCES)],
        shared_utility_qualified_name=shared,
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKS,
            "initializedcheck": CHECKS,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
        },
    )
    modules = []
    for extension in translated:
        if extension.name in (shared, f"{PACKAGE}.cpu"):
            modules.append(extension)
            continue
        for target, flags in instruction_sets().items():
            variant = copy.deepcopy(extension)
            variant.name = extension.name.replace(PACKAGE, f"{PACKAGE}.{target}")
            variant.extra_compile_args = FLAGS + flags
            modules.append(variant)
    return modules


class BuildVariants(build_ext):
    """Keep apart the object files of modules that share a source file."""

    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or os.cpu_count()

    def build_extensions(self) -> None:
        if CLANG_CL:  # it takes MSVC's options, headers and linker
            self.compiler.initialize(self.plat_name)
            self.compiler.cc = os.environ["CC"]
        super().build_extensions()

    def build_extension(self, ext: Extension) -> None:
        builder = copy.copy(self)
        builder.build_temp = os.path.join(self.build_temp, ext.name)
        build_ext.build_extension(builder, ext)


setup(ext_modules=extensions(), cmdclass={"build_ext": BuildVariants})
