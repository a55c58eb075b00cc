"""Which kernels setup.py builds on platforms that the tests do not run on."""

import ast
import os
from pathlib import Path
from types import SimpleNamespace

import pytest


def settings(platform):
    """What setup.py defines before it needs Cython."""
    tree = ast.parse((Path(__file__).parents[1] / "setup.py").read_text("utf-8"))
    tree.body = [
        node
        for node in tree.body
        if isinstance(node, ast.Assign)
        or getattr(node, "name", "") in ("spelled", "instruction_sets")
    ]
    system = SimpleNamespace(get_platform=lambda: platform)
    names = {"os": os, "Path": Path, "sysconfig": system}
    exec(compile(tree, "setup.py", "exec"), names)
    return names["FLAGS"], names["instruction_sets"]()


@pytest.mark.parametrize(
    ("platform", "compiler", "avx2"),
    [
        ("linux-x86_64", "", ["-mavx2", "-mfma"]),
        ("linux-aarch64", "", None),
        ("macosx-11.0-arm64", "", None),
        (
            "macosx-10.9-universal2",
            "",
            ["-Xarch_x86_64", "-mavx2", "-Xarch_x86_64", "-mfma"],
        ),
        ("win-amd64", "", None),
        ("win-amd64", "clang-cl.exe", ["/clang:-mavx2", "/clang:-mfma"]),
        ("mingw_x86_64_ucrt_gnu", "", None),
        ("win-arm64", "clang-cl", None),
    ],
)
def test_avx_is_built_where_the_compiler_can(monkeypatch, platform, compiler, avx2):
    monkeypatch.setenv("CC", compiler)
    monkeypatch.delenv("DIPY_DESIGN_TARGETS", raising=False)
    flags, targets = settings(platform)
    assert list(targets) == ["portable", *["avx2", "avx512"] * bool(avx2)]
    assert targets.get("avx2") == avx2
    assert bool(flags) == bool(compiler or not platform.startswith("win"))
