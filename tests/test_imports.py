"""The package has no import circle, and declares the libraries that it imports."""

import ast
import sys
import tomllib
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
REQUIRED = [Requirement(line) for line in PROJECT["dependencies"]]


def imports(package):
    """What each module imports, also inside functions and under ``TYPE_CHECKING``."""
    files = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts): path
        for path in package.rglob("*.py")
    }
    files = {name.removesuffix(".__init__"): path for name, path in files.items()}
    graph = {name: set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{name} has a relative import"
                members = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[name] |= {each if each in files else node.module for each in members}
    return graph


def test_there_is_no_import_circle():
    graph = imports(ROOT / "pymc_cmf")
    order = list(TopologicalSorter(graph).static_order())
    assert order.index("pymc_cmf.data.relation") < order.index("pymc_cmf.fitting")


def test_a_circle_through_a_function_is_found(tmp_path):
    (package := tmp_path / "toy").mkdir()
    (package / "a.py").write_text("from toy import b")
    (package / "b.py").write_text("def f():\n    from toy.a import b")
    with pytest.raises(CycleError):
        TopologicalSorter(imports(package)).prepare()


def test_the_declared_libraries_are_the_imported_ones():
    imported = {name.split(".")[0] for each in imports(ROOT / "pymc_cmf").values() for name in each}
    imported.add("arviz")  # compat.py imports it by name, since the stacks differ
    imported -= {"pymc_cmf", *sys.stdlib_module_names}
    extras = PROJECT["optional-dependencies"]
    optional = {
        Requirement(line).name
        for extra in extras.keys() - {"test", "lint", "docs"}
        for line in extras[extra]
    }
    assert imported - optional == {each.name for each in REQUIRED}


def test_every_dependency_has_a_lower_bound():
    assert [each.name for each in REQUIRED if ">=" not in str(each.specifier)] == []
