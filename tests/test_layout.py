"""The direction of imports, and the public names."""

import ast
import graphlib
import importlib
from collections import Counter
from pathlib import Path

import pytest

import dipy_design

LAYERS = [
    "_lazy _ext",
    "core",
    "signals",
    "sims solvers",
    "preprocess",
    "design reconst",
    "io viz",
    "workflows",
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
ROOT = Path(dipy_design.__file__).parent


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            for alias in node.names:
                words = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(
                    "."
                )
                if words[0] == "dipy_design" and len(words) > 1:
                    yield words[1]


def test_imports_run_one_way():
    paths = list(ROOT.glob("*/**/*.py"))
    assert len(paths) > 50
    for path in paths:
        own = path.relative_to(ROOT).parts[0]
        for other in set(imported_parts(path)) - {own, "__version__"}:
            assert LEVEL[other] < LEVEL[own], f"{own}/{path.name} imports {other}"


@pytest.mark.parametrize("name", dipy_design._SUBPACKAGES)
def test_only_documented_names_are_public(name):
    package = importlib.import_module(f"dipy_design.{name}")
    assert all(getattr(package, public).__doc__ for public in package.__all__)
    assert all(path.name.startswith("_") for path in (ROOT / name).rglob("*.py"))


def trees():
    for path in ROOT.rglob("*.py"):
        name = ".".join(path.relative_to(ROOT.parent).with_suffix("").parts)
        yield name, ast.parse(path.read_text(encoding="utf-8"))


def test_no_modules_import_each_other_in_a_circle():
    graph = {
        name: {
            imported
            for node in ast.walk(tree)
            if isinstance(node, ast.ImportFrom)
            for alias in node.names
            for imported in (node.module, f"{node.module}.{alias.name}")
        }
        for name, tree in trees()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > len(graph)


def test_no_class_name_is_defined_twice():
    names = Counter(
        node.name.lstrip("_")
        for _, tree in trees()
        for node in ast.walk(tree)
        if isinstance(node, ast.ClassDef)
    )
    assert names.most_common(1)[0][1] == 1, names.most_common(3)
