"""Imports point only up the list of packages, and no files import each other in a circle."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1] / "torchshot"
# What is not listed, such as the commands, may import anything.
ORDER = [
    "_startup",
    "errors",
    "activity",
    "linalg",
    "problems",
    "solvers",
    "inference",
    "analysis",
    "formats",
    "fem",
    "models",
    "runs",
]


def imports_under(root):
    """For each module, those that it imports: also in functions, for typing, or by a string."""
    paths = {
        ".".join(path.relative_to(root.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in root.rglob("*.py")
    }

    def named_by(node, path):
        if isinstance(node, ast.Import):
            return [alias.name for alias in node.names]
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            inside = [f"{node.module}.{alias.name}" for alias in node.names]
            return [name if name in paths else node.module for name in inside]
        if isinstance(node, ast.Call) and "import_module" in ast.unparse(node.func):
            return [x.value for x in node.args if isinstance(x, ast.Constant)]
        return []

    return {
        module: {
            name
            for node in ast.walk(ast.parse(path.read_text()))
            for name in named_by(node, path)
            if name in paths and name != module
        }
        for module, path in paths.items()
    }


def pointing_down(imports):
    def place(module):
        package = (module + ".").split(".")[1]
        return ORDER.index(package) if package in ORDER else len(ORDER)

    return [(a, b) for a, names in imports.items() for b in names if place(b) > place(a)]


def test_imports_point_up():
    imports = imports_under(ROOT)
    assert len(imports) > 100
    assert pointing_down(imports) == []


def test_there_is_no_cycle():
    TopologicalSorter(imports_under(ROOT)).prepare()


def test_these_checks_can_fail(tmp_path):
    (root := tmp_path / "torchshot").mkdir()
    (root / "linalg.py").write_text("def f():\n    from torchshot import solvers")
    (root / "solvers.py").write_text("importlib.import_module('torchshot.linalg')")
    assert pointing_down(imports_under(root)) == [("torchshot.linalg", "torchshot.solvers")]
    with pytest.raises(CycleError):
        TopologicalSorter(imports_under(root)).prepare()
